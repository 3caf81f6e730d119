use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, FromArgMatches, ValueEnum};
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{BitRate, Moment, PlayTime};

use super::optimiser::{Bundle, Limits, allocate};
use super::*;
use crate::container::{Sample, timeline_of_samples};
use crate::smoothing::Algorithm;

fn bps(bps: impl Into<f64>) -> BitRate {
    BitRate::from_bps(bps.into())
}

fn key(host: u8) -> (IpAddr, LeaseId) {
    (Ipv4Addr::new(10, host, 0, 1).into(), LeaseId(host.into()))
}

fn playing(rate: f64) -> Want {
    Want { playing: bps(rate), downloading: BitRate::ZERO, most: bps(100e6) }
}

/// The most that whole rates can be worth, where a bit of priority p is worth 10^p.
fn brute_force(capacity: f64, bundles: &[Bundle]) -> f64 {
    let Some((first, rest)) = bundles.split_first() else { return 0.0 };
    let sum = |part: fn(&Limits) -> BitRate| {
        first.flows.iter().map(part).sum::<BitRate>().min(first.channel).bps()
    };
    (sum(|it| it.least) as u32..=sum(|it| it.most).min(capacity) as u32)
        .map(f64::from)
        .map(|rate| rate * 10f64.powi(first.priority.into()) + brute_force(capacity - rate, rest))
        .fold(f64::MIN, f64::max)
}

#[test]
fn allocations_keep_every_limit_and_are_worth_what_brute_force_finds() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..1000 {
        let bundle = |rng: &mut fastrand::Rng| {
            let flow = |rng: &mut fastrand::Rng, least: u32| Limits {
                least: bps(least),
                most: bps(least + rng.u32(..5)),
            };
            let flows: Vec<_> = (0..rng.u32(1..4)).map(|least| flow(rng, least)).collect();
            let channel = flows.iter().map(|it| it.least).sum::<BitRate>() + bps(rng.u32(..8));
            Bundle { priority: rng.u8(..3), channel, flows }
        };
        let bundles: Vec<_> = (0..rng.u32(1..5)).map(|_| bundle(&mut rng)).collect();
        let least: BitRate = bundles.iter().flat_map(|it| &it.flows).map(|it| it.least).sum();
        let (capacity, slack) = (least + bps(rng.u32(..16)), bps(1e-9));
        let (mut total, mut worth) = (BitRate::ZERO, 0.0);
        for (bundle, rates) in bundles.iter().zip(allocate(capacity, &bundles)) {
            let sum: BitRate = rates.iter().copied().sum();
            assert!(sum <= bundle.channel + slack);
            assert!(
                bundle
                    .flows
                    .iter()
                    .zip(rates)
                    .all(|(it, rate)| it.least <= rate + slack && rate <= it.most + slack)
            );
            (total, worth) = (total + sum, worth + sum.bps() * 10f64.powi(bundle.priority.into()));
        }
        assert!(total <= capacity + slack);
        assert!(
            (worth - brute_force(capacity.bps(), &bundles)).abs() < 1e-6,
            "{capacity} {bundles:?}"
        );
        let short: BitRate = allocate(least * 0.5, &bundles).into_iter().flatten().sum();
        assert!(short <= least * 0.5 + slack);
    }
}

#[test]
fn at_its_reserve_rate_a_buffer_stays_on_or_above_equation_15() {
    let (rate, length) = (500_000.0, 600.0);
    let layout =
        Layout::choose((rate * length) as u64, Duration::from_secs(600), Layout::FRAME_TIME)
            .unwrap();
    let timeline =
        Arc::new(Timeline::constant_rate(layout, PlayTime::from_millis(600_000)).unwrap());
    let reserve = Reserve::new(timeline, u64::MAX, &FlowOptions::default());
    for beta in [0.0, 0.05, 0.125, 0.2] {
        let mut held = 0.0;
        for time in (-20..5900).map(|tenths| f64::from(tenths) / 10.0) {
            let left = 1.0 - time.max(0.0) / length;
            assert!(
                held - rate * time >= rate * length * left * (1.0 - left.powf(beta)),
                "{beta} {time}"
            );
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
            let (mut held, mut before) = (0.0, BitRate::UNLIMITED);
            for time in -2..118 {
                let Want { playing, most, .. } = reserve.want_at(time.into(), held, false);
                assert!(
                    playing <= before * 1.01,
                    "{smoothing:?} at {time}: {playing} after {before}"
                );
                // The optimiser gives it anything from its reserve to all that it can take.
                held += (playing * if rng.bool() { 1.0 } else { 1.0 + rng.f64() }).min(most).bps()
                    / 8.0;
                let due = u32::try_from(time + 1)
                    .map_or(0, |time| timeline.rank(PlayTime::from_millis(time * 1000)));
                assert!(held + 1.0 >= due as f64 * frame_bytes, "{smoothing:?} stalls at {time}");
                before = playing;
            }
        }
    }
}

#[test]
fn admission_goes_by_reserves_and_a_seek_comes_before_newcomers() {
    let (mut book, now, capacity) =
        (FlowBook::new(FlowOptions::default()), Moment::ZERO, bps(10e6));
    let admitted =
        (0..30).filter(|host| book.claim(now, key(*host), playing(1e6), None, capacity).is_ok());
    assert_eq!(admitted.count(), 8);
    assert!(
        book.claim(now, key(0), playing(2e6), None, capacity).is_ok(),
        "it does without its beta"
    );
    assert!(matches!(book.claim(now, key(1), playing(2e6), None, capacity), Err(Full::Sender(..))));
    assert_eq!(book.rates((key(1).0, Some(key(1).1))).0, bps(1.125e6), "it keeps what it had");

    book.optimise(now + Duration::from_secs(6), capacity);
    assert_eq!(book.reserved(), BitRate::ZERO);
    let mut on_one_link =
        |id| book.claim(now, (key(0).0, LeaseId(id)), playing(1e6), Some(bps(2.5e6)), capacity);
    assert!(on_one_link(1).is_ok() && on_one_link(2).is_ok());
    assert!(matches!(on_one_link(3), Err(Full::Link(..))));
}

#[test]
fn a_class_has_its_own_beta_or_first_call_on_the_swing() {
    let parse = |args: &str| {
        let matches = FlowOptions::augment_args(clap::Command::new("it"))
            .try_get_matches_from(args.split(' '))?;
        FlowOptions::from_arg_matches(&matches)
    };
    assert!(
        parse("it --class 10.1.0.0/16,speed=1").is_err() && parse("it --class campus").is_err()
    );
    let options =
        parse("it --beta 0 --class 10.1.0.0/16,beta=0.5 --class 10.2.0.0/16,priority=1").unwrap();
    let mut book = FlowBook::new(options);
    (0..3).for_each(|host| {
        _ = book.claim(Moment::ZERO, key(host), playing(1e6), None, bps(10e6)).unwrap()
    });
    book.optimise(Moment::ZERO, bps(10e6));
    let targets =
        [0, 1, 2].map(|host| book.rates((key(host).0, Some(key(host).1))).1.bps().round());
    assert_eq!(targets, [1e6, 1.5e6, 7.5e6]);
}

#[test]
fn a_crowd_takes_nothing_from_those_admitted_and_repairs_go_first() {
    const CHUNK: u64 = 12_500;
    let (mut book, mut link, rate) =
        (FlowBook::new(FlowOptions::default()), Link::new(), bps(10e6));
    let flow = |host: u8| (key(host).0, Some(key(host).1).filter(|_| host < 8));
    (0..100).for_each(|host| link.push(Class::Flow(flow(host)), CHUNK, host));
    let (mut now, mut chunks) = (Moment::ZERO, [0u32; 101]);
    for second in 1..=20 {
        (0..8).for_each(|host| _ = book.claim(now, key(host), playing(1e6), None, rate).unwrap());
        (8..100).for_each(|host| _ = book.enter(now, flow(host)));
        book.optimise(now, rate);
        link.push(Class::Urgent, CHUNK, 100);
        while now < Moment::ZERO + Duration::from_secs(second) {
            let host = link.poll(now, rate, &mut book).unwrap();
            chunks[usize::from(host)] += 1;
            assert_eq!(u64::from(chunks[100]), second);
            (host < 100).then(|| link.push(Class::Flow(flow(host)), CHUNK, host));
            now = link.next_wake();
        }
    }
    assert!(chunks[..8].iter().all(|count| *count >= 224), "{chunks:?}");
    assert!(chunks[8..].iter().all(|count| *count > 0), "{chunks:?}");
    assert!((1999..=2001).contains(&chunks.iter().sum::<u32>()));
}

#[test]
fn openings_go_by_their_deadlines_and_read_ahead_goes_last() {
    let (mut book, mut link, rate) =
        (FlowBook::new(FlowOptions::default()), Link::new(), bps(10e6));
    let due = |seconds| Class::Due(Moment::ZERO + Duration::from_secs(seconds));
    let undated = book.enter(Moment::ZERO, (key(1).0, None));
    book.optimise(Moment::ZERO, rate);
    let classes = [due(60), Class::Flow(undated), due(2), due(0), Class::Urgent];
    classes.into_iter().enumerate().for_each(|(place, class)| link.push(class, 1000, place));
    let order = [(); 5].map(|()| link.poll(link.next_wake(), rate, &mut book).unwrap());
    assert_eq!(order, [4, 3, 2, 1, 0]);
}

#[test]
fn a_chunk_that_began_while_multicast_took_everything_holds_up_nothing_afterwards() {
    let (mut book, mut link) = (FlowBook::new(FlowOptions::default()), Link::new());
    (0..2).for_each(|chunk| link.push(Class::Due(Moment::ZERO), 62_500, chunk));
    assert_eq!(link.poll(Moment::ZERO, bps(100e3), &mut book), Some(0));
    let now = Moment::ZERO + Duration::from_millis(250);
    assert_eq!(link.poll(now, bps(10e6), &mut book), None);
    assert!(link.next_wake() < now + Duration::from_millis(50));
}
