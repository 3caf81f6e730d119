//! Fuzzes the calendar's journal, with valid checksums. The title must always resume, and send every frame.

#![no_main]

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{BitRate, Moment, PlayTime};
use fuzzycast_fuzz::{VirtualSender, plan, write_seeds};
use fuzzycast_sender::fuzzing::resume;
use fuzzycast_sender::scheme::TitlePlan;

const MAGIC: &[u8] = b"FZJL\x01";
const CHECKSUM_BYTES: usize = 8;

static PLAN: LazyLock<TitlePlan> = LazyLock::new(|| {
    let layout = Layout::new(10_000, 2).unwrap();
    let timeline = Timeline::constant_rate(layout, PlayTime::from_millis(1000)).unwrap();
    plan(&Arc::new(timeline), Scheme::Fuzzycast, false).unwrap()
});

fn seed() -> Vec<u8> {
    let mut journal = MAGIC.to_vec();
    for (frames, clock) in [(0..4u32, 0u64), (1..2, 500_000_000)] {
        journal.extend((frames.len() as u32).to_be_bytes());
        journal.extend([1_700_000_000_000, clock].map(u64::to_be_bytes).as_flattened());
        journal.extend(frames.flat_map(|frame| [frame, 700]).flat_map(u32::to_be_bytes));
        journal.extend([0; CHECKSUM_BYTES]);
    }
    journal
}

/// Corrects the checksum of each whole record. The `Option` only lets `?` stop at the end of the input.
fn fix_checksums(journal: &mut [u8]) -> Option<()> {
    let mut rest = journal.get_mut(MAGIC.len()..)?;
    loop {
        let entries = u32::from_be_bytes(*rest.first_chunk()?) as usize;
        let checksum = blake3::hash(rest.split_off_mut(..20 + 8 * entries)?);
        rest.split_off_mut(..CHECKSUM_BYTES)?
            .copy_from_slice(&checksum.as_bytes()[..CHECKSUM_BYTES]);
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds("journal", [seed()]), |journal: &[u8]| {
    let mut journal = journal.to_vec();
    fix_checksums(&mut journal);
    let mut sender = VirtualSender::new(Moment::ZERO, BitRate::UNLIMITED);
    resume(&mut sender.scheduler, sender.now, PLAN.clone(), &journal);
    let sent: BTreeSet<_> = sender.run(Duration::from_secs(5)).iter().map(|burst| burst.frame).collect();
    assert!(sent.into_iter().eq(PLAN.timeline().layout().frames()));
});
