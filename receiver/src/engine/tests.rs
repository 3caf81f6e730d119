//! The socket thread's parts, in virtual time and with no multicast.

use std::fs;

use clap::{Args, FromArgMatches};
use fuzzycast_common::catalogue::{Layer, Layers, Listing, Station};
use fuzzycast_common::title::{FrameIndex, Layout, TitleId};
use fuzzycast_common::units::PlayTime;
use fuzzycast_common::wire::fixtures;

use super::session::Session;
use super::*;
use crate::catalogue::Offer;
use crate::options::SpillDir;
use crate::shared_store::{BufferLayout, FrameBuffer, StoreJob};
use crate::viewer::{Pieces, ReaderId, Start};

pub(crate) fn at(seconds: u64) -> Moment {
    Moment::ZERO + Duration::from_secs(seconds)
}

/// A title of the most frames, from a sender that has no unicast.
pub(crate) fn largest_title(number: u8) -> Offer {
    let (frames, duration) = (Layout::MAX_FRAMES, PlayTime::from_millis(1000));
    let layout = Layout::new(2748 * u64::from(frames), 2).unwrap();
    let station = Station { load: 0, run: 1, http: None, origin_port: None, ..fixtures::station() };
    let listing = Listing {
        id: TitleId([number; 16]),
        media_type: "video/mp4".into(),
        layout,
        duration,
        pickup: Default::default(),
        buffer_bytes: 0,
        layers: Layers::new(vec![Layer { end: duration, frames }], layout).unwrap(),
        groups: None,
        ..fixtures::listing(&number.to_string(), 1)
    };
    Offer {
        station,
        listing,
        interface: None,
        url: None,
        encryption: Default::default(),
        portions: None,
        subtitles: Vec::new(),
    }
}

pub(crate) fn options(args: &[&str]) -> Options {
    let command = Options::augment_args(clap::Command::new("test").no_binary_name(true));
    Options::from_arg_matches(&command.get_matches_from(args)).unwrap()
}

fn waker() -> Arc<Waker> {
    Arc::new(Waker::new(Poll::new().unwrap().registry(), WAKER).unwrap())
}

fn first_frame() -> NewReader {
    NewReader { frames: FrameIndex(0)..FrameIndex(1), start: None, player: None }
}

/// A folder that cannot be made or written to.
fn no_disk() -> SpillDir {
    SpillDir { path: "/dev/null/spill".into(), room: u64::MAX / 2 }
}

/// Opens a reader, and says whether there was room.
fn open_reader(sessions: &mut Sessions, offer: Offer) -> bool {
    sessions.open_reader(Moment::ZERO, offer, first_frame(), Some(no_disk())).is_ok()
}

fn sessions() -> Sessions {
    Sessions::new(options(&["--buffer-dir", no_disk().path.to_str().unwrap()]), waker())
}

#[test]
fn titles_that_claim_too_many_frames_between_them_are_refused() {
    let mut sessions = sessions();
    let opened = [1, 2, 3, 4, 5, 1].map(|number| open_reader(&mut sessions, largest_title(number)));
    assert_eq!(opened, [true, true, true, true, false, true]);
}

#[test]
fn a_sender_is_given_up_after_a_minute_of_listening_however_long_the_receiver_was_suspended() {
    let (mut sessions, mut directory) = (sessions(), Directory::default());
    assert!(open_reader(&mut sessions, largest_title(1)));
    let given_up = (0..=20).chain(1000..1100).find(|second| {
        sessions.tick(at(*second), &mut directory);
        sessions.report().readers == 0
    });
    assert_eq!(given_up, Some(1040));
    assert_eq!(directory.listened(at(1040)), Duration::from_secs(61));
    let trouble = sessions.status(at(1040), TitleId([1; 16])).unwrap().trouble.unwrap();
    assert!(trouble.contains("gone for a minute"), "{trouble}");
}

#[test]
fn the_socket_thread_opens_a_title_without_touching_the_disk() {
    let mut sessions = sessions();
    let mut is_opened = |spill| {
        sessions
            .open_reader(Moment::ZERO, largest_title(1), first_frame(), spill)
            .unwrap()
            .is_some()
    };
    assert_eq!([None, Some(no_disk()), None].map(&mut is_opened), [false, true, true]);
}

#[test]
fn frames_are_kept_ahead_again_once_the_disk_has_recovered() {
    let dir = tempfile::tempdir().unwrap();
    let spill = SpillDir { path: dir.path().join("spill"), ..no_disk() };
    fs::write(&spill.path, "a file, where the folder should be").unwrap();
    let offer = Offer { url: Some("sender.invalid".parse().unwrap()), ..largest_title(1) };
    let options = options(&["--memory", "64KiB"]);
    let intake = &mut Session::open(at(0), offer, &options, &spill, &waker()).unwrap().intake;
    let far = FrameIndex(1000);
    intake.viewer.handle_open(at(0), ReaderId(1), FrameIndex(0)..far.next(), Start::After(TICK));
    for frame in (0..=intake.writer.budget().cached as u32).map(FrameIndex) {
        let layout = BufferLayout::new(&intake.offer, 100);
        let buffer = FrameBuffer { frame, bytes: vec![0; 100], pieces: Pieces::default(), layout };
        intake.writer.submit(StoreJob::Add { buffer, is_checked: true }, FrameIndex(0));
    }
    // The store's thread is real, so each step waits for it. The clock stands still meanwhile.
    let mut comes_to = |now, wanted| {
        (0..60_000).any(|_| {
            intake.sync_with_store(now).unwrap();
            intake.writer.dispatch();
            thread::sleep(Duration::from_millis(1));
            intake.viewer.wants(far) == wanted
        })
    };
    assert!(comes_to(at(0), false));
    fs::remove_file(&spill.path).unwrap();
    assert!(comes_to(at(5), true));
}
