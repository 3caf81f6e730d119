//! Fetches catalogues where announcements do not reach: from the senders that the user named, and
//! from those that have fallen silent or have many pages to go. A large one is fetched in shards.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{io, thread};

use anyhow::Context;
use fuzzycast_common::http::Route;
use fuzzycast_common::net::Interface;
use fuzzycast_common::units::{Clock, Moment};
use fuzzycast_common::wire::{Page, decode_catalogue};

use super::client::{Caching, Client, Tagged};
use super::shards::ShardFetcher;
use crate::catalogue::SenderUrl;
use crate::catalogue::SharedDirectory;
use crate::catalogue::{FEW_PAGES, PageSource, WantedShards};

const EVERY: Duration = Duration::from_secs(1);
/// How soon it notices a new sender, or that more shards are wanted.
const STEP: Duration = Duration::from_millis(50);
const MAX_CATALOGUE: usize = Page::MAX_COUNT as usize * 1500;
/// Catalogues are kept so that an unchanged one is not sent again, up to this many bytes in all.
const MAX_KEPT: usize = 2 * MAX_CATALOGUE;

/// Starts a thread for each named sender, or else one for the silent ones. They end with the board.
pub(crate) fn start_poller(
    named: &[SenderUrl],
    interface: Option<&str>,
    directory: &Arc<SharedDirectory>,
    clock: Clock,
) -> io::Result<()> {
    let mut duties: Vec<_> = named.iter().cloned().map(Some).collect();
    duties.extend(named.is_empty().then_some(None));
    for named in duties {
        let poller = Poller {
            client: Client::new(),
            interface: interface.map(str::to_owned),
            clock,
            known: HashMap::new(),
            shards: ShardFetcher::default(),
        };
        let directory = Arc::downgrade(directory);
        thread::Builder::new()
            .name("catalogue".into())
            .spawn(move || poller.run(named.as_ref(), &directory))?;
    }
    Ok(())
}

struct Poller {
    client: Client,
    /// The user's choice of interface.
    interface: Option<String>,
    clock: Clock,
    known: HashMap<SenderUrl, Tagged>,
    shards: ShardFetcher,
}

impl Poller {
    fn run(mut self, named: Option<&SenderUrl>, shared: &Weak<SharedDirectory>) {
        let (mut poll_at, mut last_wanted) = (Moment::ZERO, WantedShards::default());
        while let Some(shared) = shared.upgrade() {
            let (now, directory) = (self.clock.now(), shared.lock());
            let urls = named.map_or_else(|| directory.unheard(now), |url| vec![url.clone()]);
            let wanted = directory.wanted();
            self.shards.forget_gone(now, |url| directory.page_count(url).is_some());
            drop(directory);
            self.known.retain(|url, _| urls.contains(url));
            if !urls.is_empty() && (now >= poll_at || wanted != last_wanted) {
                for url in &urls {
                    if let Err(error) = self.poll(url, &shared) {
                        let why = format!("cannot get the catalogue from {url}: {error:#}");
                        shared.lock().handle_failure(url, named.map(|_| why));
                    }
                    shared.changed.notify_all();
                }
                (poll_at, last_wanted) = (self.clock.now() + EVERY, wanted);
            }
            drop(shared);
            thread::sleep(STEP);
        }
    }

    fn poll(&mut self, url: &SenderUrl, directory: &SharedDirectory) -> anyhow::Result<()> {
        // They are listed each time, since DHCP may answer after the receiver has started.
        let interfaces = Interface::select(self.interface.as_deref()).unwrap_or_default();
        let may_be_large = directory.lock().page_count(url).is_none_or(|it| it > FEW_PAGES);
        if may_be_large
            && let Some(update) = self.shards.fetch(&self.client, url, self.clock, directory)?
        {
            let interface = Interface::towards(update.page.station.address, &interfaces);
            directory.lock().handle_shards(self.clock.now(), url, interface, update);
            return Ok(());
        }
        let known = self.known.remove(url);
        let fresh = self.client.get(
            url,
            Route::Catalogue,
            MAX_CATALOGUE,
            known.as_ref(),
            Caching::Allowed,
        )?;
        let document = fresh.or(known).context("the answer was empty")?;
        let pages = decode_catalogue(&document.bytes)
            .ok()
            .filter(|pages| !pages.is_empty())
            .context("that is no Fuzzycast sender")?;
        let sender = directory.lock().admit_page(pages[0])?.0.station.address;
        let source = PageSource::Http(url, Interface::towards(sender, &interfaces));
        for page in pages {
            directory.lock().handle_page(self.clock.now(), source, page)?;
        }
        if self.known.values().chain([&document]).map(|it| it.bytes.len()).sum::<usize>()
            <= MAX_KEPT
        {
            self.known.insert(url.clone(), document);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use fuzzycast_common::http::{Limits, Server, StatusCode, respond_text};

    use super::*;

    #[test]
    fn an_answer_that_is_no_catalogue_is_not_kept() {
        let limits =
            Limits { connections: 1, connections_each: 1, idle: EVERY * 60, stalled: None };
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server =
            Server::start(listener, limits, |_, _| respond_text(StatusCode::OK, "hello")).unwrap();
        let (interface, known, shards) = Default::default();
        let (client, clock) = (Client::new(), Clock::start());
        let mut poller = Poller { client, interface, clock, known, shards };
        let error = poller.poll(&server.address().into(), &SharedDirectory::default());
        assert_eq!(error.unwrap_err().to_string(), "that is no Fuzzycast sender");
        assert!(poller.known.is_empty());
    }
}
