//! A running receiver, as the commands and other programs use it.

use std::ops::Range;
use std::time::Duration;

use anyhow::{anyhow, bail};
use crossbeam_channel::bounded;
use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::units::Moment;

use crate::directory::Offer;
use crate::engine::{self, Command, Handle};
use crate::options::Options;
use crate::reader::Reader;
use crate::search;

/// By now every sender has been heard, even if one of its announcements was lost.
const ROLL_CALL: Duration = Duration::from_millis(600);
/// How long to listen for a first sender.
const NO_SENDER: Duration = Duration::from_secs(5);
/// How long to listen for the last pages of a catalogue.
const LAST_PAGES: Duration = Duration::from_secs(30);

/// Hears announcements, and receives whatever titles are opened. It stops when it and its readers
/// are dropped.
#[derive(Clone)]
pub struct Receiver {
    engine: Handle,
    /// For a message: where it listens.
    place: String,
}

impl Receiver {
    /// Starts listening for senders.
    pub fn start(options: Options) -> anyhow::Result<Self> {
        let interface = options.network.interface.as_deref().unwrap_or("any interface");
        let place = format!("{interface}, UDP port {}", options.network.port);
        Ok(Self { engine: engine::start(options)?, place })
    }

    /// Every title on offer, by name, once all senders have been heard.
    pub fn offers(&self) -> anyhow::Result<Vec<Offer>> {
        self.listen(|_| false)
    }

    /// The title that `query` names: by name, id or a unique prefix, in any letter case.
    pub fn find(&self, query: &str) -> anyhow::Result<Offer> {
        let offers = self.listen(|listing| search::is_exactly(query, listing))?;
        Ok(search::choose(query, &offers)?.clone())
    }

    /// All offers once the catalogues are whole, or sooner those that are `enough`.
    fn listen(&self, enough: impl Fn(&Listing) -> bool) -> anyhow::Result<Vec<Offer>> {
        let board = &self.engine.noticeboard;
        let mut directory = board.directory.lock();
        loop {
            let (found, listened) =
                (directory.offers(&enough), self.engine.clock.now() - Moment::ZERO);
            if !found.is_empty() {
                return Ok(found);
            } else if directory.has_senders() {
                if listened >= if directory.is_whole() { ROLL_CALL } else { LAST_PAGES } {
                    return Ok(directory.offers(|_| true));
                }
            } else if listened >= NO_SENDER {
                bail!(
                    "no sender was heard on {}; check that one is running with that --port, and that no firewall or router is in the way",
                    self.place
                );
            }
            board.changed.wait_for(&mut directory, Duration::from_millis(50));
        }
    }

    /// Starts receiving a title, for a reader who wants these bytes of it in order.
    ///
    /// # Panics
    /// If the range is empty or goes past the end of the title.
    pub fn open(&self, offer: &Offer, bytes: Range<u64>) -> anyhow::Result<Reader> {
        let layout = offer.listing.layout;
        assert!(!bytes.is_empty() && bytes.end <= layout.size());
        let frames = layout.frame_at(bytes.start)..layout.frame_at(bytes.end - 1).next();
        let (reply, answer) = bounded(1);
        self.engine.send(Command::Open(Box::new(offer.clone()), frames, reply));
        let seat = answer.recv().map_err(|_| anyhow!("the socket thread has stopped"))??;
        Ok(Reader::new(self.engine.clone(), seat, layout, bytes))
    }
}
