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
use crate::directory::Source;
use crate::engine::Noticeboard;

const EVERY: Duration = Duration::from_secs(1);
const MAX_CATALOGUE: usize = Page::MAX_COUNT as usize * 1500;

/// Starts a thread for each named sender, or else one for the silent ones. They end with the board.
pub(crate) fn start_poller(
    named: &[SenderUrl],
    interfaces: Vec<Interface>,
    board: &Arc<Noticeboard>,
    clock: Clock,
) -> io::Result<()> {
    let mut duties: Vec<_> = named.iter().cloned().map(Some).collect();
    duties.extend(named.is_empty().then_some(None));
    for named in duties {
        let poller = Poller {
            client: Client::new(),
            interfaces: interfaces.clone(),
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
    /// Those that the user allows.
    interfaces: Vec<Interface>,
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
        if let Some(fresh) =
            self.client.get(url, Route::Catalogue, MAX_CATALOGUE, self.known.get(url))?
        {
            self.known.insert(url.clone(), fresh);
        }
        let document = self.known.get(url).context("the answer was empty")?;
        let pages = decode_catalogue(&document.bytes)
            .ok()
            .filter(|pages| !pages.is_empty())
            .context("that is no Fuzzycast sender")?;
        let sender = board.directory.lock().admit_page(pages[0])?.station.address;
        let source = Source::Http(url, Interface::towards(sender, &self.interfaces));
        pages.iter().try_for_each(|page| {
            Ok(board.directory.lock().handle_page(self.clock.now(), source, page)?)
        })
    }
}
