//! Tests of the optimiser, the reserve rates, admission of flows, and the regulator.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, FromArgMatches, ValueEnum};
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{BitRate, Moment, PlayTime};

use super::optimiser::{BundleLimits, FlowLimits, allocate};
use super::*;
use crate::container::{Sample, timeline_of_samples};
use crate::smoothing::Algorithm;

const CAPACITY: BitRate = BitRate::from_bps(10e6);

fn bps(bps: impl Into<f64>) -> BitRate {
    BitRate::from_bps(bps.into())
}

fn address(host: u8) -> IpAddr {
    Ipv4Addr::new(10, host, 0, 1).into()
}

/// The flow that [`claim`] asks for.
fn flow_of(host: u8) -> FlowKey {
    (address(host), Some(LeaseId(0)))
}

fn playing(rate: f64) -> Want {
    Want { playing: bps(rate), downloading: BitRate::ZERO, most: bps(100e6) }
}

fn claim(book: &mut FlowBook, now: Moment, host: u8, rate: f64) -> Result<BitRate, Full> {
    book.claim(now, (address(host), LeaseId(0)), playing(rate), None, CAPACITY)
}

fn empty_book_and_regulator<T>() -> (FlowBook, Regulator<T>) {
    (FlowBook::new(FlowOptions::default()), Regulator::new())
}

/// The highest worth of any allocation of whole-number rates, where a bit of priority p is worth 10^p.
fn brute_force(capacity: f64, bundles: &[BundleLimits]) -> f64 {
    let Some((first, rest)) = bundles.split_first() else { return 0.0 };
    let sum = |part: fn(&FlowLimits) -> BitRate| {
        first.flows.iter().map(part).sum::<BitRate>().min(first.link).bps()
    };
    (sum(|it| it.min) as u32..=sum(|it| it.max).min(capacity) as u32)
        .map(f64::from)
        .map(|rate| rate * 10f64.powi(first.priority.into()) + brute_force(capacity - rate, rest))
        .fold(f64::MIN, f64::max)
}

fn random_bundle(rng: &mut fastrand::Rng) -> BundleLimits {
    let minima = 0..rng.u32(1..4);
    let flow = |min: u32| FlowLimits { min: bps(min), max: bps(min + rng.u32(..5)) };
    let flows: Vec<_> = minima.map(flow).collect();
    let link = flows.iter().map(|flow| flow.min).sum::<BitRate>() + bps(rng.u32(..8));
    BundleLimits { priority: rng.u8(..3), link, flows }
}

#[test]
fn allocations_keep_every_limit_and_are_worth_what_brute_force_finds() {
    let mut rng = fastrand::Rng::with_seed(1);
    let slack = bps(1e-9);
    for _ in 0..1000 {
        let bundles: Vec<_> = (0..rng.u32(1..5)).map(|_| random_bundle(&mut rng)).collect();
        let min: BitRate = bundles.iter().flat_map(|it| &it.flows).map(|flow| flow.min).sum();
        let capacity = min + bps(rng.u32(..16));
        let mut total = BitRate::ZERO;
        let mut worth = 0.0;
        for (bundle, rates) in bundles.iter().zip(allocate(capacity, &bundles)) {
            let sum: BitRate = rates.iter().copied().sum();
            assert!(sum <= bundle.link + slack);
            for (flow, rate) in bundle.flows.iter().zip(rates) {
                assert!(flow.min <= rate + slack && rate <= flow.max + slack);
            }
            total = total + sum;
            worth += sum.bps() * 10f64.powi(bundle.priority.into());
        }
        assert!(total <= capacity + slack);
        let best = brute_force(capacity.bps(), &bundles);
        assert!((worth - best).abs() < 1e-6, "{capacity} {bundles:?}");
        let short: BitRate = allocate(min * 0.5, &bundles).into_iter().flatten().sum();
        assert!(short <= min * 0.5 + slack);
    }
}

#[test]
fn at_its_reserve_rate_a_buffer_stays_on_or_above_equation_15() {
    let rate = 500_000.0;
    let length = 600.0;
    let duration = Duration::from_secs_f64(length);
    let layout = Layout::choose((rate * length) as u64, duration, Layout::FRAME_TIME).unwrap();
    let timeline = Arc::new(Timeline::constant_rate(layout, duration.into()).unwrap());
    let reserve = Reserve::new(timeline, u64::MAX, &FlowOptions::default());
    for beta in [0.0, 0.05, 0.125, 0.2] {
        let mut held = 0.0;
        for time in (-20..5900).map(|tenths| f64::from(tenths) / 10.0) {
            let left = 1.0 - time.max(0.0) / length;
            let min_level = rate * length * left * (1.0 - left.powf(beta));
            assert!(held - rate * time >= min_level, "{beta} {time}");
            held += reserve.want_at(time, held, false).playing.bps() / 8.0 * (1.0 + beta) / 10.0;
        }
    }
}

#[test]
fn reserve_rates_never_rise_and_never_let_a_viewer_stall() {
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..20 {
        let mut scale = 5000;
        let sample = |picture| {
            scale = if rng.u8(..200) == 0 { 1000 << rng.u8(..6) } else { scale };
            Sample { bytes: rng.u64(1..scale), decode_time: Duration::from_millis(40) * picture }
        };
        let samples: Vec<_> = (0..3000).map(sample).collect();
        let timeline = Arc::new(timeline_of_samples(&samples, Layout::FRAME_TIME).unwrap());
        let frame_bytes = timeline.layout().frame_bytes() as f64;
        for &smoothing in Algorithm::value_variants() {
            let mut options = FlowOptions::default();
            options.smoothing = smoothing;
            let reserve = Reserve::new(Arc::clone(&timeline), 200_000 << rng.u8(..8), &options);
            let mut held = 0.0;
            let mut last = BitRate::UNLIMITED;
            for time in -2..118 {
                let Want { playing, most, .. } = reserve.want_at(time.into(), held, false);
                assert!(playing <= last * 1.01, "{smoothing:?} at {time}: {playing} after {last}");
                // The optimiser may give a flow anything from its reserve to its maximum.
                let target = playing * if rng.bool() { 1.0 } else { 1.0 + rng.f64() };
                held += target.min(most).bps() / 8.0;
                let due = u32::try_from(time + 1)
                    .map_or(0, |time| timeline.rank(PlayTime::from_millis(time * 1000)));
                assert!(held + 1.0 >= due as f64 * frame_bytes, "{smoothing:?} stalls at {time}");
                last = playing;
            }
        }
    }
}

#[test]
fn admission_goes_by_reserves_and_a_seek_has_priority_over_new_flows() {
    let mut book = FlowBook::new(FlowOptions::default());
    let now = Moment::ZERO;
    assert_eq!((0..30).filter(|host| claim(&mut book, now, *host, 1e6).is_ok()).count(), 8);
    assert!(claim(&mut book, now, 0, 2e6).is_ok(), "it does without its beta");
    assert!(matches!(claim(&mut book, now, 1, 2e6), Err(Full::Sender(..))));
    assert_eq!(book.rates(flow_of(1)).0, bps(1.125e6), "it keeps what it had");

    book.optimise(now + Duration::from_secs(6), CAPACITY);
    assert_eq!(book.reserved(), BitRate::ZERO);
    let link = Some(bps(2.5e6));
    let mut on_link = |id| book.claim(now, (address(0), LeaseId(id)), playing(1e6), link, CAPACITY);
    assert!(on_link(1).is_ok() && on_link(2).is_ok());
    assert!(matches!(on_link(3), Err(Full::Link(..))));
}

#[test]
fn a_class_has_its_own_beta_or_priority_for_the_swing() {
    let parse = |args: &str| {
        let command = FlowOptions::augment_args(clap::Command::new("it").no_binary_name(true));
        FlowOptions::from_arg_matches(&command.try_get_matches_from(args.split(' '))?)
    };
    assert!(parse("--class 10.1.0.0/16,speed=1").is_err() && parse("--class campus").is_err());
    let options = parse("--beta 0 --class 10.1.0.0/16,beta=0.5 --class 10.2.0.0/16,priority=1");
    let mut book = FlowBook::new(options.unwrap());
    assert!((0..3).all(|host| claim(&mut book, Moment::ZERO, host, 1e6).is_ok()));
    book.optimise(Moment::ZERO, CAPACITY);
    let targets = [0, 1, 2].map(|host| book.rates(flow_of(host)).1.bps().round());
    assert_eq!(targets, [1e6, 1.5e6, 7.5e6]);
}

#[test]
fn a_crowd_takes_nothing_from_admitted_flows_and_repairs_go_first() {
    const CHUNK: u64 = 12_500;
    let (mut book, mut regulator) = empty_book_and_regulator();
    // Hosts 0 to 7 are admitted, and 8 to 99 are not. A chunk's token is its host, or 100 for a repair.
    let flow = |host: u8| if host < 8 { flow_of(host) } else { (address(host), None) };
    for host in 0..100 {
        regulator.push(ChunkClass::Flow(flow(host)), CHUNK, host);
    }
    let mut now = Moment::ZERO;
    let mut chunks = [0u32; 101];
    for second in 1..=20 {
        assert!((0..8).all(|host| claim(&mut book, now, host, 1e6).is_ok()));
        assert!((8..100).all(|host| book.resolve(now, flow(host)) == flow(host)));
        book.optimise(now, CAPACITY);
        regulator.push(ChunkClass::Urgent, CHUNK, 100);
        while now < Moment::ZERO + Duration::from_secs(second) {
            let host = regulator.poll(now, CAPACITY, &mut book).unwrap();
            chunks[usize::from(host)] += 1;
            assert_eq!(u64::from(chunks[100]), second);
            if host < 100 {
                regulator.push(ChunkClass::Flow(flow(host)), CHUNK, host);
            }
            now = regulator.next_wake();
        }
    }
    assert!(chunks[..8].iter().all(|count| *count >= 224), "{chunks:?}");
    assert!(chunks[8..].iter().all(|count| *count > 0), "{chunks:?}");
    assert!((1999..=2001).contains(&chunks.iter().sum::<u32>()));
}

#[test]
fn openings_go_by_their_deadlines_and_read_ahead_goes_last() {
    let (mut book, mut regulator) = empty_book_and_regulator();
    let due = |seconds| ChunkClass::Due(Moment::ZERO + Duration::from_secs(seconds));
    let undated = ChunkClass::Flow(book.resolve(Moment::ZERO, (address(1), None)));
    book.optimise(Moment::ZERO, CAPACITY);
    for (token, class) in (0..).zip([due(60), undated, due(2), due(0), ChunkClass::Urgent]) {
        regulator.push(class, 1000, token);
    }
    let next = |()| regulator.poll(regulator.next_wake(), CAPACITY, &mut book).unwrap();
    assert_eq!([(); 5].map(next), [4, 3, 2, 1, 0]);
}

#[test]
fn a_chunk_that_began_while_multicast_took_everything_holds_up_nothing_afterwards() {
    let (mut book, mut regulator) = empty_book_and_regulator();
    regulator.push(ChunkClass::Due(Moment::ZERO), 62_500, 0);
    regulator.push(ChunkClass::Due(Moment::ZERO), 62_500, 1);
    assert_eq!(regulator.poll(Moment::ZERO, bps(100e3), &mut book), Some(0));
    let now = Moment::ZERO + Duration::from_millis(250);
    assert_eq!(regulator.poll(now, CAPACITY, &mut book), None);
    assert!(regulator.next_wake() < now + Duration::from_millis(50));
}
