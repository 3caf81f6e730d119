//! Fuzzes a timeline document that an untrusted host has signed. Whatever the order of its play times, and however
//! badly they fit the listing's layers, a viewer whose fetches are all answered must get the whole title.

#![no_main]

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::fuzzing::sign_timeline;
use fuzzycast_common::keys::SIGNATURE_BYTES;
use fuzzycast_common::title::{FrameIndex, PacketSize, Timeline};
use fuzzycast_common::units::Moment;
use fuzzycast_fuzz::{KEY, SampleTitle, TITLE, write_seeds};
use fuzzycast_receiver::viewer::{LeaseRequest, ReaderId, Start, Via, Viewer};

const READER: ReaderId = ReaderId(0);

fn seed() -> Vec<u8> {
    let document = TITLE.timeline.encode(&KEY, SampleTitle::ID);
    document[..document.len() - SIGNATURE_BYTES].to_vec()
}

libfuzzer_sys::fuzz_target!(init: write_seeds("timelines", [seed()]), |times: &[u8]| {
    let document = sign_timeline(&KEY, SampleTitle::ID, times);
    if let Ok(timeline) = Timeline::decode(&document, &KEY.public(), &TITLE.offer.listing) {
        watch(&Arc::new(timeline));
    }
});

fn watch(timeline: &Arc<Timeline>) {
    let listing = &TITLE.offer.listing;
    let mut viewer =
        Viewer::new(listing.layout, listing.pickup, listing.layers.clone(), PacketSize::FULL, 0);
    let mut next = FrameIndex(0);
    let end = FrameIndex(SampleTitle::FRAMES);
    viewer.handle_open(Moment::ZERO, READER, next..end, Start::After(listing.wait));
    viewer.handle_timeline(Arc::clone(timeline));
    // Each frame that is out of order may stall play for as long as the title.
    for now in (0..60).map(|step| Moment::ZERO + Duration::from_secs(step * step)) {
        if let Some(LeaseRequest::Renew(id, _) | LeaseRequest::End(id)) = viewer.poll_lease(now) {
            viewer.handle_lease_answer(now, id, None);
        }
        while let Some(fetch) = viewer.poll_fetch(now) {
            for frame in (fetch.frames().start.0..fetch.frames().end.0).map(FrameIndex) {
                viewer.handle_frame(now, frame, timeline.play_time(frame), Via::Unicast);
            }
            viewer.handle_fetch_end(now, &fetch);
        }
        while viewer.holds(next) {
            next = next.next();
            viewer.handle_progress(now, READER, next);
        }
    }
    assert_eq!(next, end);
}
