//! Fuzzes untrusted viewers' claims on a title with arbitrary play times, through a smoothing plan and the flow book.
//! No rate may become negative or NaN, and their sum must stay within the capacity.

#![no_main]

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use arbitrary::Arbitrary;
use clap::ValueEnum;
use fuzzycast_common::flow::{Claim, Need, Reading};
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{BitRate, Moment, PlayTime};
use fuzzycast_sender::flow::{FlowBook, FlowOptions, Reserve, Want};
use fuzzycast_sender::smoothing::Algorithm;

const CAPACITY: BitRate = BitRate::from_bps(10e6);
const FLOWS: u8 = 8;

#[derive(Arbitrary, Debug)]
struct ClaimsInput {
    /// In hundredths of a second.
    play_times: Vec<u16>,
    algorithm: u8,
    room_doublings: u8,
    events: Vec<FlowEvent>,
}

#[derive(Arbitrary, Debug)]
enum FlowEvent {
    Claim { flow: u8, needs: Vec<(Number, Number, u8)>, link_bps: Option<u64> },
    End { flow: u8 },
    Optimise { after_ms: u16 },
}

/// Any number, but often a small one, which is more likely to be in range.
#[derive(Arbitrary, Clone, Copy, Debug)]
enum Number {
    Small(i16),
    Large(i64),
}

impl Number {
    fn get(self) -> i64 {
        match self {
            Self::Small(number) => number.into(),
            Self::Large(number) => number,
        }
    }
}

fn key(flow: u8) -> (IpAddr, LeaseId) {
    ([192, 0, 2, flow % FLOWS / 2].into(), LeaseId((flow % FLOWS).into()))
}

fn need(&(frame, due_in_ms, reading): &(Number, Number, u8)) -> Need {
    let readings = [Reading::Playing, Reading::Paused, Reading::Downloading];
    let reading = readings[usize::from(reading % 3)];
    Need { frame: frame.get() as u32, due_in_ms: due_in_ms.get(), reading }
}

fn timeline(hundredths: &[u16]) -> Option<Timeline> {
    let frame_bytes = Layout::new(1, 44)?.frame_bytes() as u64;
    let layout = Layout::new((frame_bytes * hundredths.len() as u64).checked_sub(1000)?, 44)?;
    let times: Vec<_> =
        hundredths.iter().map(|it| PlayTime::from_millis(u32::from(*it) * 10)).collect();
    Timeline::new(layout, *times.iter().max()?, times)
}

fn check(rates: impl Iterator<Item = BitRate>) {
    let sum: f64 = rates.map(BitRate::bps).inspect(|bps| assert!(*bps > -1.0, "{bps}")).sum();
    assert!(sum < CAPACITY.bps() + 1.0, "{sum}");
}

libfuzzer_sys::fuzz_target!(|input: ClaimsInput| run(input));

fn run(input: ClaimsInput) {
    let Some(timeline) = timeline(&input.play_times) else { return };
    let algorithms = Algorithm::value_variants();
    let mut options = FlowOptions::default();
    options.smoothing = algorithms[usize::from(input.algorithm) % algorithms.len()];
    let room = timeline.layout().size().min(1 << (16 + input.room_doublings % 8));
    let reserve = Reserve::new(Arc::new(timeline), room, &options);
    let mut book = FlowBook::new(options);
    let mut now = Moment::ZERO;
    for event in input.events {
        match event {
            FlowEvent::Claim { flow, needs, link_bps } => {
                let wants = needs.iter().take(Claim::MAX_NEEDS).map(|it| reserve.want(need(it)));
                let link = link_bps.map(|bps| BitRate::from_bps(bps as f64));
                let want = wants.fold(Want::default(), Want::and);
                check(book.claim(now, key(flow), want, link, CAPACITY).into_iter());
            }
            FlowEvent::End { flow } => book.end(key(flow)),
            FlowEvent::Optimise { after_ms } => {
                now += Duration::from_millis(after_ms.into());
                book.optimise(now, CAPACITY);
                check((0..FLOWS).map(key).map(|(address, id)| book.rates((address, Some(id))).1));
            }
        }
        check([book.reserved()].into_iter());
    }
}
