//! The titles that are being received, which share one memory budget.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use fuzzycast_common::title::{FrameIndex, Layout, TitleId};
use fuzzycast_common::units::{ByteSize, Moment};
use mio::Token;

use super::last_reports::LastReports;
use super::session::{Intake, Session};
use super::slow_port_notice::SlowPortNotice;
use super::{DISCOVERY, NewReader, OpenReader, SessionId, Status};
use crate::catalogue::{Directory, Offer};
use crate::options::{Options, SpillDir};
use crate::report::Report;
use crate::shared_store::Failure;
use crate::viewer::{Playback, PlayerId, Port, ReaderId, Start, share_client_rate};
use crate::waker::Waker;

/// Each session takes a few threads and, however small its share of the memory, up to 4 MB.
const MAX_SESSIONS: usize = 128;
/// Titles that nobody reads keep their frames for a while, since a paused browser hangs up.
const MAX_IDLE: usize = 3;
const IDLE_TIME: Duration = Duration::from_secs(15 * 60);
/// A limit on the frames of all open titles, each of which costs nine bytes in the frame map and the timeline. It
/// comes to 600 MB, and leaves room for the largest title however large the idle ones are.
const MAX_FRAMES: u32 = (MAX_IDLE as u32 + 1) * Layout::MAX_FRAMES;
/// A player reads this far ahead of what it shows, so it starts this long after the wait.
const PLAYER_LEAD: Duration = Duration::from_millis(500);

pub(super) struct Sessions {
    options: Options,
    waker: Arc<Waker>,
    open: HashMap<SessionId, Session>,
    players: LastReports,
    port: Port,
    slow_port: SlowPortNotice,
    /// The last number given to a session or a reader.
    serial: usize,
    /// The summed figures of the sessions that have ended.
    ended: Report,
    /// Why the last few titles failed, for the status route, since an HTTP response that has begun cannot say.
    failures: VecDeque<(TitleId, Failure)>,
}

impl Sessions {
    pub(super) fn new(options: Options, waker: Arc<Waker>) -> Self {
        Self {
            options,
            waker,
            open: HashMap::new(),
            players: LastReports::default(),
            port: Port::default(),
            slow_port: SlowPortNotice::default(),
            serial: DISCOVERY.0,
            ended: Report::default(),
            failures: VecDeque::new(),
        }
    }

    pub(super) fn get(&mut self, id: SessionId) -> Option<&mut Session> {
        self.open.get_mut(&id)
    }

    /// Does something to a session, unless it has ended.
    pub(super) fn with(&mut self, id: SessionId, change: impl FnOnce(&mut Session)) {
        if let Some(session) = self.get(id) {
            change(session);
        }
    }

    /// Fails unless one more title is within the limits.
    fn check_room_for(&self, offer: &Offer) -> anyhow::Result<()> {
        ensure!(self.open.len() < MAX_SESSIONS, "{MAX_SESSIONS} titles are being received already");
        let offers = self.open.values().map(|session| &*session.intake.offer).chain([offer]);
        ensure!(
            offers.map(|offer| offer.listing.layout.frame_count()).sum::<u32>() <= MAX_FRAMES,
            "the titles that are being received are too large to leave room for another"
        );
        Ok(())
    }

    /// Adds a reader to the title's session. If there is none it opens one, or without a `spill` folder gives `None`.
    pub(super) fn open_reader(
        &mut self,
        now: Moment,
        offer: Offer,
        NewReader { frames, start, player }: NewReader,
        spill: Option<SpillDir>,
    ) -> anyhow::Result<Option<OpenReader>> {
        self.serial += 1;
        let reader = ReaderId(self.serial as u64);
        let can_start_at_once = offer.url.is_some() && !offer.listing.pickup.unicast_only;
        let usual_wait = if can_start_at_once { Duration::ZERO } else { offer.listing.wait };
        let wait = self.options.wait.unwrap_or(usual_wait);
        let open = self.open.iter().find(|(_, session)| session.intake.offer.is_same_title(&offer));
        let id = open.map_or(SessionId(Token(self.serial)), |(id, _)| *id);
        if open.is_none() {
            self.check_room_for(&offer)?;
            let Some(spill) = spill else { return Ok(None) };
            self.failures.retain(|(failed, _)| *failed != offer.listing.id);
            self.open.insert(id, Session::open(now, offer, &self.options, &spill, &self.waker)?);
            self.share_memory();
        }
        let Session { intake, wait_ends, .. } = self.open.get_mut(&id).expect("it is there by now");
        let Intake { offer, viewer, writer, .. } = intake;
        // A player would start as soon as it had a few frames, but later frames come in time only for a viewer that has
        // waited, so it is held back. In a story, the wait for each later portion passes during play.
        let must_wait = player.is_some()
            && frames.start == FrameIndex(0)
            && !wait.is_zero()
            && !offer.listing.pickup.unicast_only
            && !offer.is_later_portion();
        viewer.handle_open_for(now, reader, frames, start.unwrap_or(Start::After(wait)), player);
        if let Some(player) = player.and_then(|player| player.id)
            && let Some(playback) = self.players.current(now, player)
        {
            viewer.handle_playback(now, player, playback);
        }
        if must_wait && *wait_ends <= now && !viewer.holds(FrameIndex(0)) {
            // An always-on title's frames all come in time after its own wait, even if `--wait` is longer.
            let needed =
                if offer.listing.pickup.leased { wait } else { wait.min(offer.listing.wait) };
            *wait_ends = now + needed + PLAYER_LEAD;
        }
        let not_before = if must_wait { *wait_ends } else { Moment::ZERO };
        // With parity, a frame that has been played may yet be needed to recover another.
        let consumes = self.options.one_reader && offer.listing.pickup.parity == 0;
        let shared_store = Arc::clone(&writer.shared_store);
        Ok(Some(OpenReader { session: id, reader, wait, not_before, consumes, shared_store }))
    }

    /// A player has reported. It may be reading several titles, if they are portions of a story.
    pub(super) fn handle_playback(&mut self, now: Moment, player: PlayerId, playback: Playback) {
        self.players.note(now, player, playback);
        for session in self.open.values_mut() {
            session.intake.viewer.handle_playback(now, player, playback);
        }
    }

    /// Decides which layers of all titles fit the client rates and the port. Returns the latest time to do so again.
    pub(super) fn allocate_layers(&mut self, now: Moment) -> Moment {
        self.share_client_rates(now);
        let mut viewers = Vec::new();
        for session in self.open.values_mut().filter(|session| session.is_listening(now)) {
            if session.intake.offer.station.address.is_loopback() {
                session.intake.viewer.congestion.bypass_port();
            } else {
                viewers.push(&mut session.intake.viewer);
            }
        }
        self.port.share(now, &mut viewers);
        let limit = self.port.limit();
        if self.slow_port.is_due(now, limit.is_some())
            && let Some(rate) = limit
        {
            log::info!("this host's port carries about {rate}; what does not fit comes by unicast");
        }
        self.port.next_wake()
    }

    /// Holds the portions of each story to one client rate together.
    fn share_client_rates(&mut self, now: Moment) {
        let place = |session: &Session| {
            session.intake.offer.listing.part.as_ref().map(|part| (part.first, part.index))
        };
        let mut portions: Vec<_> = self
            .open
            .values_mut()
            .filter_map(|session| Some((place(session)?, &mut session.intake.viewer)))
            .collect();
        portions.sort_by_key(|(place, _)| *place);
        for story in portions.chunk_by_mut(|((a, _), _), ((b, _), _)| a == b) {
            let mut viewers: Vec<_> = story.iter_mut().map(|(_, viewer)| &mut **viewer).collect();
            share_client_rate(now, &mut viewers);
        }
    }

    pub(super) fn status(&mut self, now: Moment, title: TitleId) -> Option<Status> {
        let Some(session) =
            self.open.values_mut().find(|session| session.intake.offer.listing.id == title)
        else {
            let (_, failure) = self.failures.iter().find(|(failed, _)| *failed == title)?;
            return Some(Status { trouble: Some(failure.to_string()), ..Status::default() });
        };
        session.used = now;
        let port_bps = self.port.limit().map(|speed| speed.bps() as u64);
        Some(Status { port_bps, ..session.status(now) })
    }

    /// The figures of every title so far, added up.
    pub(super) fn report(&self) -> Report {
        let readers = self.open.values().map(|it| it.intake.viewer.readers.cursors().count()).sum();
        self.open.values().map(Session::report).fold(Report { readers, ..self.ended }, Report::and)
    }

    /// Why some title cannot join its groups, if one cannot.
    pub(super) fn join_failure(&self) -> Option<String> {
        self.open.values().find_map(Session::join_failure)
    }

    /// Gives each session a turn, and ends those that fail.
    pub(super) fn each(
        &mut self,
        mut turn: impl FnMut(SessionId, &mut Session) -> Result<(), Failure>,
    ) {
        let fail = |(&id, session)| Some((id, turn(id, session).err()?));
        for (id, failure) in self.open.iter_mut().filter_map(fail).collect::<Vec<_>>() {
            self.end(id, failure);
        }
    }

    /// Brings the directory up to date, and each session with it.
    pub(super) fn tick(&mut self, now: Moment, directory: &mut Directory) {
        if let Some(suspension) = directory.handle_tick(now) {
            self.open.values_mut().for_each(|session| session.handle_suspension(suspension));
        }
        self.each(|_, session| session.tick(now, directory));
    }

    /// Ends sessions that are idle, and shares out the memory again.
    pub(super) fn close_idle(&mut self, now: Moment) {
        let idle = self.open.iter().filter(|(_, session)| !session.has_readers());
        let mut idle: Vec<_> = idle.map(|(id, session)| (now - session.used, id.0)).collect();
        idle.sort();
        for (rank, (time, token)) in idle.into_iter().enumerate() {
            if rank >= MAX_IDLE || time > IDLE_TIME {
                self.end(SessionId(token), Failure("nobody was reading it".into()));
            }
        }
        self.share_memory();
    }

    fn end(&mut self, id: SessionId, failure: Failure) {
        if let Some(session) = self.open.remove(&id) {
            self.ended = session.report().and(std::mem::take(&mut self.ended));
            if session.has_readers() {
                self.failures.truncate(16);
                self.failures.push_front((session.intake.offer.listing.id, failure.clone()));
            }
            session.intake.writer.finish(failure);
        }
    }

    fn share_memory(&mut self) {
        let share = ByteSize(self.options.store.memory.0 / self.open.len().max(1) as u64);
        self.open.values_mut().for_each(|session| session.intake.set_memory(share));
    }
}
