//! Fetches catalogues where announcements do not reach: from the senders that the user named, and
//! from those that have fallen silent or have many pages to go.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{io, thread};

use anyhow::Context;
use fuzzycast_common::http::Route;
use fuzzycast_common::net::Interface;
use fuzzycast_common::units::Clock;
use fuzzycast_common::wire::{Page, decode_catalogue};

use super::SenderUrl;
use super::client::{Client, Tagged};
use crate::catalogue::Source;
use crate::engine::Noticeboard;

const EVERY: Duration = Duration::from_secs(1);
const MAX_CATALOGUE: usize = Page::MAX_COUNT as usize * 1500;
/// Catalogues are kept so that an unchanged one is not sent again, up to this many bytes in all.
const MAX_KEPT: usize = 2 * MAX_CATALOGUE;

/// Starts a thread for each named sender, or else one for the silent ones. They end with the board.
pub(crate) fn start_poller(
    named: &[SenderUrl],
    interface: Option<&str>,
    board: &Arc<Noticeboard>,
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
        };
        let board = Arc::downgrade(board);
        thread::Builder::new()
            .name("catalogue".into())
            .spawn(move || poller.run(named.as_ref(), &board))?;
    }
    Ok(())
}

struct Poller {
    client: Client,
    /// The user's choice of interface.
    interface: Option<String>,
    clock: Clock,
    known: HashMap<SenderUrl, Tagged>,
}

impl Poller {
    fn run(mut self, named: Option<&SenderUrl>, board: &Weak<Noticeboard>) {
        while let Some(board) = board.upgrade() {
            let urls = named.map_or_else(
                || board.directory.lock().unheard(self.clock.now()),
                |url| vec![url.clone()],
            );
            self.known.retain(|url, _| urls.contains(url));
            for url in &urls {
                let result = self
                    .poll(url, &board)
                    .with_context(|| format!("cannot get the catalogue from {url}"));
                if let (Some(_), Err(error)) = (named, result) {
                    board.directory.lock().handle_failure(url, format!("{error:#}"));
                }
                board.changed.notify_all();
            }
            drop(board);
            thread::sleep(if urls.is_empty() { EVERY / 10 } else { EVERY });
        }
    }

    fn poll(&mut self, url: &SenderUrl, board: &Noticeboard) -> anyhow::Result<()> {
        let known = self.known.remove(url);
        let fresh = self.client.get(url, Route::Catalogue, MAX_CATALOGUE, known.as_ref())?;
        let document = fresh.or(known).context("the answer was empty")?;
        let pages = decode_catalogue(&document.bytes)
            .ok()
            .filter(|pages| !pages.is_empty())
            .context("that is no Fuzzycast sender")?;
        let sender = board.directory.lock().admit_page(pages[0])?.station.address;
        // They are listed each time, since DHCP may answer after the receiver has started.
        let interfaces = Interface::select(self.interface.as_deref()).unwrap_or_default();
        let source = Source::Http(url, Interface::towards(sender, &interfaces));
        for page in pages {
            board.directory.lock().handle_page(self.clock.now(), source, page)?;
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
        let (interface, known, directory, changed) = Default::default();
        let mut poller = Poller { client: Client::new(), interface, clock: Clock::start(), known };
        let error = poller.poll(&server.address().into(), &Noticeboard { directory, changed });
        assert_eq!(error.unwrap_err().to_string(), "that is no Fuzzycast sender");
        assert!(poller.known.is_empty());
    }
}
