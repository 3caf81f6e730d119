//! Media players, with unicast that answers at once and no multicast.

use fuzzycast_common::lease::{Advice, Renewal};
use fuzzycast_common::units::Speed;

use super::*;

const ID: PlayerId = PlayerId(7);
const STEP_MS: u64 = 5;

/// A viewer, and the one reader of a player.
struct PlayerRig {
    viewer: Viewer,
    millis: u64,
    /// The first frame that the reader has not taken.
    next: u32,
    fetched: usize,
    renewals: Vec<Renewal>,
}

impl PlayerRig {
    fn open(player: Player, first: u32) -> Self {
        let mut viewer = leased();
        let (frames, now) = (FrameIndex(first)..FrameIndex(FRAMES), Start::After(Duration::ZERO));
        viewer.handle_open_for(at(0), READER, frames, now, Some(player));
        Self { viewer, millis: 0, next: first, fetched: 0, renewals: Vec::new() }
    }

    fn silent(max_speed: f64) -> Self {
        let head_start = Duration::from_secs(if max_speed > 1.0 { 10 } else { 0 });
        Self::open(Player { max_speed: max_speed.into(), head_start, ..Player::default() }, 0)
    }

    fn reporting() -> Self {
        Self::open(Player { id: Some(ID), max_speed: 2.0.into(), ..Player::default() }, 0)
    }

    /// Runs until a time. The reader takes what comes, up to the frame that `limit` gives for each time.
    fn read_until(&mut self, millis: u64, limit: impl Fn(u64) -> u64) {
        while self.millis < millis {
            self.millis += STEP_MS;
            let now = at(self.millis);
            self.fetched += fetch_all(&mut self.viewer, self.millis).len();
            while self.viewer.holds(FrameIndex(self.next))
                && u64::from(self.next) < limit(self.millis)
            {
                self.next += 1;
                self.viewer.handle_progress(now, READER, FrameIndex(self.next));
            }
            if let Some((id, renewal)) = self.viewer.poll_renewal(now) {
                self.viewer.handle_lease_answer(now, id, Some(BY_LAYERS));
                self.renewals.extend(renewal);
            }
        }
    }

    /// The same, for a reader who takes whatever comes.
    fn run_until(&mut self, millis: u64) {
        self.read_until(millis, |_| u64::MAX);
    }

    fn report(&mut self, position_s: f64, speed: f64, state: PlayerState) {
        let playback = Playback::from_seconds(position_s, speed.into(), state).unwrap();
        self.viewer.handle_playback(at(self.millis), ID, playback);
    }

    /// Plays from a position until a time, and reports each second.
    fn play_until(&mut self, millis: u64, position_s: f64, speed: f64) {
        let began = self.millis;
        while self.millis < millis {
            let played = (self.millis - began) as f64 / 1e3 * speed;
            self.report(position_s + played, speed, PlayerState::Playing);
            self.run_until(millis.min(self.millis + 1000));
        }
    }

    /// The reader has come this many seconds into the title, give or take one request.
    #[track_caller]
    fn assert_read(&self, seconds: u32) {
        assert!((seconds * 10..seconds * 10 + 16).contains(&self.next), "{}", self.next);
    }

    fn leased_speed(&self) -> f64 {
        self.renewals.last().unwrap().speed.into()
    }
}

#[test]
fn a_player_that_reports_is_kept_two_seconds_ahead_at_its_own_speed() {
    for speed in [0.5, 1.0, 1.5, 2.0, 4.0] {
        let mut rig = PlayerRig::reporting();
        rig.play_until(10_000, 0.0, speed);
        rig.assert_read((12.0 * speed) as u32);
        assert_eq!(rig.leased_speed(), speed);
    }
}

#[test]
fn a_change_of_speed_is_leased_at_once_and_a_pause_stops_the_supply() {
    let mut rig = PlayerRig::reporting();
    rig.play_until(10_000, 0.0, 1.0);
    rig.play_until(10_300, 10.0, 2.0);
    assert_eq!(rig.leased_speed(), 2.0);
    rig.play_until(15_000, 10.6, 2.0);
    rig.report(20.0, 2.0, PlayerState::Paused);
    rig.run_until(100_000);
    rig.assert_read(24);
}

#[test]
fn a_skip_by_reading_on_is_served_at_once_however_many_come_in_a_row() {
    let mut rig = PlayerRig::reporting();
    rig.play_until(5000, 0.0, 1.0);
    for position_s in [15, 25, 35, 45] {
        rig.report(position_s.into(), 1.0, PlayerState::Loading);
        rig.run_until(rig.millis + 20);
        rig.assert_read(position_s + 2);
    }
    assert_eq!(rig.viewer.stats().stalls, 0);
}

#[test]
fn what_is_fetched_for_an_opening_or_a_skip_is_not_held_against_multicast() {
    let mut rig = PlayerRig::reporting();
    for position_s in [0.0, 10.0, 20.0, 5.0] {
        rig.play_until(rig.millis + 400, position_s, 1.0);
    }
    assert_eq!(rig.viewer.fetches.last_miss(), None);
    rig.play_until(10_000, 5.4, 1.0);
    assert!(rig.viewer.fetches.last_miss() > Some(at(9000)));
}

#[test]
fn a_far_seek_ends_the_read_that_it_waits_behind_and_does_not_bring_what_lies_between() {
    let mut rig = PlayerRig::reporting();
    rig.play_until(1000, 0.0, 1.0);
    assert_eq!(rig.next, 50);
    rig.report(50.0, 1.0, PlayerState::Loading);
    rig.run_until(1100);
    // One request, which takes up to a block.
    assert!((54..=64).contains(&rig.next), "{}", rig.next);
}

#[test]
fn a_player_that_goes_on_loading_gets_whatever_it_reads_until_it_plays() {
    let mut rig = PlayerRig::reporting();
    rig.report(0.0, 1.0, PlayerState::Loading);
    rig.run_until(140);
    rig.assert_read(5);
    rig.read_until(250, |_| 300);
    assert_eq!(rig.next, 300);
    rig.play_until(10_000, 0.0, 1.0);
    assert!(rig.fetched <= 400, "{}", rig.fetched);
    assert_eq!(rig.viewer.stats().start_delay, Some(Duration::from_millis(250)));
}

#[test]
fn a_clock_that_starts_again_does_not_hold_the_supply_back() {
    let mut rig = PlayerRig::reporting();
    rig.play_until(10_000, 0.0, 1.0);
    rig.play_until(20_000, 0.0, 1.0);
    rig.assert_read(22);
}

#[test]
fn the_stalls_that_a_player_reports_are_counted_and_its_seeks_are_not() {
    let mut rig = PlayerRig::reporting();
    let reports = [
        (0, PlayerState::Loading),
        (100, PlayerState::Playing),
        (1000, PlayerState::Stalled),
        (1200, PlayerState::Stalled),
        (1500, PlayerState::Playing),
        (2000, PlayerState::Loading),
        (2300, PlayerState::Playing),
        (3000, PlayerState::Stalled),
        (3100, PlayerState::Paused),
    ];
    for (millis, state) in reports {
        rig.run_until(millis);
        rig.report(1.0, 1.0, state);
    }
    let ViewerStats { stalls, stalled, .. } = rig.viewer.stats();
    assert_eq!((stalls, stalled), (2, Duration::from_millis(600)));
}

#[test]
fn a_player_that_stops_reporting_is_served_as_one_that_never_did() {
    let mut rig = PlayerRig::reporting();
    rig.play_until(1000, 0.0, 1.0);
    rig.run_until(15_000);
    assert_eq!(rig.leased_speed(), 2.0);
    rig.assert_read(5 + 2 * 12);
}

#[test]
fn a_silent_player_gets_its_head_start_and_then_its_greatest_speed() {
    for (max_speed, seconds) in [(1.0, 12), (2.0, 10 + 24), (3.0, 10 + 36)] {
        let mut rig = PlayerRig::silent(max_speed);
        rig.run_until(10_000);
        assert!(rig.next.abs_diff(seconds * 10) < 16, "{max_speed}: {}", rig.next);
        assert_eq!(rig.leased_speed(), max_speed);
    }
}

#[test]
fn a_silent_player_that_pushes_back_is_leased_at_1x_until_it_speeds_up() {
    let mut rig = PlayerRig::silent(2.0);
    // Multicast keeps ahead of it, so it could always take more.
    multicast(&mut rig.viewer, 0, 0..FRAMES - 1);
    rig.read_until(20_000, |millis| 30 + millis / 100);
    assert_eq!(rig.leased_speed(), 1.0);
    rig.read_until(32_000, |millis| 230 + (millis - 20_000) / 50);
    assert_eq!(rig.leased_speed(), 2.0);
}

#[test]
fn a_busy_sender_is_asked_for_no_speed_that_a_player_has_not_declared() {
    let (mut silent, mut reporting) = (PlayerRig::silent(2.0), PlayerRig::reporting());
    silent.viewer.readers.sender_is_busy = true;
    reporting.viewer.readers.sender_is_busy = true;
    silent.run_until(10_000);
    reporting.play_until(10_000, 0.0, 2.0);
    silent.assert_read(12);
    assert_eq!([silent.leased_speed(), reporting.leased_speed()], [1.0, 2.0]);
}

#[test]
fn a_probe_costs_about_what_it_reads() {
    for (frames, lasts_ms, most) in [(1, 10, 2), (10, 100, 15)] {
        let mut rig =
            PlayerRig::open(Player { max_speed: Speed::FASTEST, ..Player::default() }, 300);
        rig.read_until(lasts_ms, |_| 300 + frames);
        rig.viewer.handle_close(at(lasts_ms), READER);
        rig.read_until(10_000, |_| 0);
        assert_eq!(u64::from(rig.next), 300 + frames);
        assert!(rig.fetched <= most && rig.renewals.is_empty(), "{}", rig.fetched);
    }
}

#[test]
fn what_a_silent_player_reads_on_opening_comes_as_fast_as_it_reads() {
    let opening_bytes = 400 * (14_080 - 68);
    let mut probing = PlayerRig::open(Player { opening_bytes, ..Player::default() }, 0);
    probing.run_until(200);
    assert!((400..430).contains(&probing.next), "{}", probing.next);

    let mut walking = PlayerRig::silent(1.0);
    walking.viewer.readers.read_whole_on_opening = true;
    walking.run_until(200);
    assert_eq!(walking.next, FRAMES);
}

#[test]
fn a_seek_into_what_is_due_on_opening_gets_the_rest_on_time() {
    let mut viewer = listener();
    let times = (0..FRAMES).map(|frame| play_time(if frame < 400 { 0 } else { frame })).collect();
    let timeline = Timeline::new(viewer.frames.layout(), play_time(FRAMES), times).unwrap();
    viewer.handle_timeline(Arc::new(timeline));
    open(&mut viewer, 0, 1, 300, 0);
    assert_eq!(viewer.deadline(READER, play_time(400)), Some(at(10_000)));
}

#[test]
fn with_room_for_the_whole_title_what_was_skipped_is_still_received() {
    let mut viewer = with_unicast();
    viewer.set_rewind(FRAMES);
    open(&mut viewer, 0, 1, 400, 0);
    viewer.handle_progress(at(20_000), READER, FrameIndex(450));
    multicast(&mut viewer, 20_000, 0..100);
    assert!(viewer.holds(FrameIndex(0)));
    assert_eq!(joined(&mut viewer), [1, 2]);
}

#[test]
fn assumed_speed_is_not_multicast_until_the_player_has_had_its_opening() {
    let mut rig = PlayerRig::silent(2.0);
    let (id, starved) = rig.viewer.poll_renewal(at(500)).unwrap();
    // At 2x, the frame that plays at 5.1 s is wanted 2 s before 2.55 s.
    assert!((3000..3100).contains(&starved.unwrap().terms.due_in_ms));
    rig.viewer.handle_lease_answer(at(500), id, Some(BY_LAYERS));
    rig.millis = 500;
    rig.run_until(1500);
    assert!(rig.renewals.last().unwrap().terms.due_in_ms < 1000, "{:?}", rig.renewals);
}

#[test]
fn on_a_full_sender_a_new_playout_is_not_multicast_to_until_it_has_fetched_its_lead() {
    let mut viewer = leased();
    open(&mut viewer, 0, 1, 0, 0);
    let mut advice = Advice::default();
    advice.spare = false;
    let renew = |viewer: &mut Viewer, millis| {
        let (id, renewal) = viewer.poll_renewal(at(millis)).unwrap();
        let answer = LeaseAnswer::Granted(BY_LAYERS, advice.clone());
        viewer.handle_renewal_answer(at(millis), id, answer);
        renewal.unwrap().terms.due_in_ms
    };
    // The frame that plays at 5 s is wanted 2 s before that.
    assert_eq!(renew(&mut viewer, 500), 2500);
    assert_eq!(renew(&mut viewer, 600), 2400 + 3000);
    assert_eq!(renew(&mut viewer, 900), 2100 + 3000);
    for frame in 0..50 {
        viewer.handle_frame(at(900), FrameIndex(frame), play_time(frame), Via::Unicast);
    }
    // It began 0.9 s late, and has its lead.
    viewer.handle_progress(at(900), ReaderId(1), FrameIndex(10));
    assert_eq!(renew(&mut viewer, 1200), 1800 + 900);
}
