//! For the fuzz targets: a real session, with no sockets.

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::Moment;
use mio::Poll;

use super::WAKER;
use super::session::Session;
use crate::catalogue::{Directory, Offer, PageSource};
use crate::options::Options;
use crate::viewer::{Fetch, ReaderId, Viewer};
use crate::waker::Waker;

pub(crate) fn directory(now: Moment, pages: &[Vec<u8>]) -> Directory {
    let (mut directory, url) = (Directory::default(), "sender.invalid".parse().expect("a host"));
    for page in pages {
        let _ = directory.handle_page(now, PageSource::Http(&url, None), page);
    }
    directory
}

/// A title that is being received.
pub struct Reception {
    session: Session,
    _poll: Poll,
}

impl Reception {
    /// Starts the title's session, and its store's thread.
    pub fn open(offer: Offer, options: &Options) -> anyhow::Result<Self> {
        let poll = Poll::new()?;
        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        let spill = options.store.spill_dir()?;
        let mut session = Session::open(Moment::ZERO, offer, options, &spill, &waker)?;
        session.intake.set_memory(options.store.memory);
        Ok(Self { session, _poll: poll })
    }

    /// The session's viewer.
    pub fn viewer(&mut self) -> &mut Viewer {
        &mut self.session.intake.viewer
    }

    /// A datagram has come from the sender's address.
    pub fn handle_datagram(&mut self, now: Moment, datagram: &[u8]) {
        let intake = &mut self.session.intake;
        let from = intake.offer.station.address;
        intake.handle_datagram(now, from, now - Moment::ZERO, datagram);
    }

    /// A fetch has brought as many bytes as it asked for.
    pub fn handle_answer(&mut self, now: Moment, fetch: &Fetch, bytes: &[u8]) {
        let _ = self.session.intake.handle_answer(now, fetch, bytes);
    }

    /// These pages are announced now. Returns the status that the web player would get.
    pub fn handle_pages(&mut self, now: Moment, pages: &[Vec<u8>]) -> serde_json::Result<String> {
        let _ = self.session.tick(now, &mut directory(now, pages));
        serde_json::to_string(&self.session.status(now))
    }

    /// Gives the store writer its jobs and waits for it, so that a run can be repeated.
    pub fn exchange(&mut self, now: Moment) {
        let intake = &mut self.session.intake;
        intake.sync_with_store(now).expect("with unicast, no disk error is fatal");
        intake.writer.flush(intake.viewer.floor());
    }

    /// The bytes that a reader would get of a frame, if it is in the store.
    pub fn take(&mut self, reader: ReaderId, frame: FrameIndex) -> Option<Vec<u8>> {
        let (writer, mut bytes) = (&self.session.intake.writer, Vec::new());
        let len = self.session.intake.offer.listing.layout.frame_len(frame);
        let taken = writer.shared_store.take(reader, frame, len, &mut bytes, Duration::ZERO);
        taken.ok()?.then_some(bytes)
    }
}
