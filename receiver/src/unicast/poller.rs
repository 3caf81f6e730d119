//! Polls catalogues by HTTP: from each `--sender`, or else from the discovered senders whose announcements have
//! stopped or have not brought the whole catalogue. A large catalogue is fetched in shards.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, ensure};
use fuzzycast_common::http::Route;
use fuzzycast_common::net::Interface;
use fuzzycast_common::units::{Clock, Moment};
use fuzzycast_common::wire::{Page, decode_catalogue};

use super::client::{Caching, Client, TaggedBody};
use super::shards::ShardFetcher;
use crate::catalogue::{FEW_PAGES, PageSource, SenderUrl, SharedDirectory, WantedShards};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How often the thread checks for a new sender to poll, or for more wanted shards.
const CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// The largest catalogue: the most pages, each no longer than an Ethernet payload.
const MAX_CATALOGUE_BYTES: usize = Page::MAX_COUNT as usize * 1500;
/// Fetched catalogues are kept for conditional requests, up to this many bytes in all.
const MAX_KEPT_BYTES: usize = 2 * MAX_CATALOGUE_BYTES;

/// Starts a thread for each named sender, or else one for all discovered senders. They end when `directory` is dropped.
pub(crate) fn start_poller(
    named: &[SenderUrl],
    interface: Option<&str>,
    directory: &Arc<SharedDirectory>,
    clock: Clock,
) -> io::Result<()> {
    let urls = named.iter().cloned().map(Some).collect();
    for url in if named.is_empty() { vec![None] } else { urls } {
        let poller = Poller::new(interface.map(str::to_owned), clock);
        let directory = Arc::downgrade(directory);
        let run = move || poller.run(url.as_ref(), &directory);
        thread::Builder::new().name("catalogue".into()).spawn(run)?;
    }
    Ok(())
}

struct Poller {
    client: Client,
    /// The value of `--interface`.
    interface: Option<String>,
    clock: Clock,
    /// The last whole catalogue from each URL.
    known: HashMap<SenderUrl, TaggedBody>,
    shards: ShardFetcher,
}

impl Poller {
    fn new(interface: Option<String>, clock: Clock) -> Self {
        let shards = ShardFetcher::default();
        Self { client: Client::new(), interface, clock, known: HashMap::new(), shards }
    }

    /// Polls the `named` sender or, with `None`, whichever discovered senders need it.
    fn run(mut self, named: Option<&SenderUrl>, shared: &Weak<SharedDirectory>) {
        let mut poll_at = Moment::ZERO;
        let mut last_wanted = WantedShards::default();
        while let Some(shared) = shared.upgrade() {
            let now = self.clock.now();
            let directory = shared.lock();
            let urls = named.map_or_else(|| directory.urls_to_poll(now), |url| vec![url.clone()]);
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
                poll_at = self.clock.now() + POLL_INTERVAL;
                last_wanted = wanted;
            }
            drop(shared);
            thread::sleep(CHECK_INTERVAL);
        }
    }

    fn poll(&mut self, url: &SenderUrl, directory: &SharedDirectory) -> anyhow::Result<()> {
        // The interfaces are listed each time, since DHCP may answer after the receiver has started.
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
        let limit = MAX_CATALOGUE_BYTES;
        let fresh =
            self.client.get(url, Route::Catalogue, limit, known.as_ref(), Caching::Allowed)?;
        let document = fresh.or(known).context("the answer was empty")?;
        let pages = decode_catalogue(&document.bytes).unwrap_or_default();
        ensure!(!pages.is_empty(), "that is no Fuzzycast sender");
        let sender = directory.lock().verify_page(pages[0])?.0.station.address;
        let source = PageSource::Http(url, Interface::towards(sender, &interfaces));
        for page in pages {
            directory.lock().handle_page(self.clock.now(), source, page)?;
        }
        let kept_bytes: usize = self.known.values().map(|it| it.bytes.len()).sum();
        if kept_bytes + document.bytes.len() <= MAX_KEPT_BYTES {
            self.known.insert(url.clone(), document);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use fuzzycast_common::http::{StatusCode, respond_text};

    use super::*;
    use crate::unicast::mock;

    #[test]
    fn an_answer_that_is_no_catalogue_is_not_kept() {
        let server = mock::serve(|_| respond_text(StatusCode::OK, "hello"));
        let mut poller = Poller::new(None, Clock::start());
        let error = poller.poll(&server.address().into(), &SharedDirectory::default());
        assert_eq!(error.unwrap_err().to_string(), "that is no Fuzzycast sender");
        assert!(poller.known.is_empty());
    }
}
