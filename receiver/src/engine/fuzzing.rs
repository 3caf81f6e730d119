//! For the fuzz targets: the real directory and session, with no sockets.

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::Moment;
use mio::Poll;

use super::Bell;
use super::session::Session;
use super::{BELL, Drops};
use crate::catalogue::Offer;
use crate::catalogue::search;
use crate::catalogue::{Directory, Source, Whereabouts};
use crate::gateway::title_path;
use crate::options::Options;
use crate::viewer::{Fetch, ReaderId, Viewer};

fn directory(now: Moment, pages: &[Vec<u8>]) -> Directory {
    let (mut directory, url) = (Directory::default(), "sender.invalid".parse().expect("a host"));
    for page in pages {
        let _ = directory.handle_page(now, Source::Http(&url, None), page);
    }
    directory
}

/// What a receiver offers once it has these pages. Each title is listed and looked up too.
pub fn offers(pages: &[Vec<u8>]) -> Vec<Offer> {
    let directory = directory(Moment::ZERO, pages);
    let offers = directory.offers(|_| true);
    for offer in &offers {
        assert_eq!(offer.summary()["name"], offer.listing.name);
        assert!(title_path(&offer.listing).is_ascii());
        assert!(matches!(directory.follow(offer), Whereabouts::Offered(_)));
        let found = search::choose(&offer.listing.name, &offers);
        assert!(!matches!(found, Err(search::SearchError::Unknown(..))));
    }
    offers
}

/// A title that is being received.
pub struct Reception {
    session: Session,
    drops: Drops,
    _poll: Poll,
}

impl Reception {
    /// Starts the title's session, and its store's thread.
    pub fn open(offer: Offer, options: &Options) -> anyhow::Result<Self> {
        let poll = Poll::new()?;
        let bell = Arc::new(Bell::new(poll.registry(), BELL)?);
        let spill = options.store.spill_dir()?;
        let mut session = Session::open(Moment::ZERO, offer, options, &spill, &bell)?;
        session.set_memory(options.store.memory);
        Ok(Self { session, drops: Drops::default(), _poll: poll })
    }

    /// Its core.
    pub fn viewer(&mut self) -> &mut Viewer {
        &mut self.session.intake.viewer
    }

    /// A datagram has come from the sender's address.
    pub fn handle_datagram(&mut self, now: Moment, datagram: &[u8]) {
        let from = self.session.intake.offer.station.address;
        self.session.intake.handle_datagram(
            now,
            from,
            now - Moment::ZERO,
            datagram,
            &mut self.drops,
        );
    }

    /// A fetch has brought as many bytes as it asked for.
    pub fn handle_answer(&mut self, now: Moment, fetch: &Fetch, bytes: &[u8]) {
        let _ = self.session.intake.handle_answer(now, fetch, bytes, &mut self.drops);
    }

    /// These pages are announced now. Returns the status that the web player would get.
    pub fn handle_pages(&mut self, now: Moment, pages: &[Vec<u8>]) -> serde_json::Result<String> {
        let _ = self.session.tick(now, &mut directory(now, pages));
        serde_json::to_string(&self.session.status(now))
    }

    /// Trades with the store's thread and waits for it, so that a run can be repeated.
    pub fn exchange(&mut self, now: Moment) {
        let intake = &mut self.session.intake;
        intake.exchange(now, &mut self.drops).expect("with unicast, no disk error is fatal");
        intake.keeper.flush(intake.viewer.floor());
    }

    /// The bytes that a reader would get of a frame, if it is on the shelf.
    pub fn take(&mut self, reader: ReaderId, frame: FrameIndex) -> Option<Vec<u8>> {
        let (keeper, mut bytes) = (&self.session.intake.keeper, Vec::new());
        let len = keeper.shape.layout.frame_len(frame);
        let taken = keeper.shelf.take(reader, frame, len, &mut bytes, Duration::ZERO);
        taken.ok()?.then_some(bytes)
    }
}
