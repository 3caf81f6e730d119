//! Strangers' terms, at any times, through a real scheduler under each scheme that takes leases.
//! Once the strangers have gone, nothing of theirs lasts.

#![no_main]

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arbitrary::Arbitrary;
use clap::ValueEnum;
use fuzzycast_common::catalogue::{Channel, Scheme};
use fuzzycast_common::lease::{LeaseId, Renewal, Terms};
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{BitRate, Moment, PlayTime, Share};
use fuzzycast_fuzz::Air;
use fuzzycast_sender::schedule::TitleKey;
use fuzzycast_sender::scheme::{ClientRate, SchemeOptions, TitlePlan};

const DURATION: PlayTime = PlayTime::from_millis(20_000);

/// Merge snoops at three times the title's rate, and skims at the lower one.
static PLANS: LazyLock<Vec<TitlePlan>> = LazyLock::new(|| {
    let layout = Layout::new(2748 * 60, 2).unwrap();
    // A dense opening, a gap, and an index at the end of the file.
    let millis = |frame| match frame {
        0..20 => frame * 200,
        59 => 0,
        _ => 4000 + frame * 250,
    };
    let times = (0..60).map(millis).map(PlayTime::from_millis).collect();
    let timeline = Arc::new(Timeline::new(layout, DURATION, times).unwrap());
    let plans = |scheme: &Scheme| {
        [(3.0, 0), (1.4, 0), (1.9, 2)].map(|(factor, loss)| {
            let mut options = SchemeOptions::new(*scheme, Duration::from_secs(5));
            options.client_rate = Some(ClientRate::Times(factor));
            options.stop_idle = true;
            options.loss = Some(Share::percent(loss));
            TitlePlan::new(Arc::clone(&timeline), &options).unwrap()
        })
    };
    Scheme::value_variants().iter().flat_map(plans).filter(|plan| plan.pickup().leased).collect()
});

#[derive(Arbitrary, Debug)]
enum Event<'a> {
    Json {
        lease: u8,
        json: &'a [u8],
    },
    Wild {
        lease: u8,
        position_ms: u32,
        due_in_ms: i32,
        held: Vec<u8>,
        layers: Vec<u8>,
        speed: f64,
    },
    Likely {
        lease: u8,
        position_ms: u16,
        due_in_ms: i16,
        half_speeds: u8,
    },
    /// As many leases as there are channels, each due that much later than the one before.
    Crowd {
        due_in_ms: i32,
        step_ms: i16,
    },
    End {
        lease: u8,
    },
    Pass {
        millis: u8,
    },
    Wait {
        seconds: u8,
    },
    /// The socket thread is not run for a while.
    Suspend {
        millis: u16,
    },
}

fn handle(air: &mut Air, key: TitleKey, event: Event<'_>) {
    let mut renew = |lease: u8, renewal| {
        air.scheduler.handle_renewal(air.now, key, LeaseId(lease.into()), renewal);
    };
    match event {
        Event::Json { lease, json } => {
            serde_json::from_slice(json).into_iter().for_each(|renewal| renew(lease, renewal));
        }
        Event::Wild { lease, position_ms, due_in_ms, held, layers, speed } => {
            let terms = Terms { position_ms, due_in_ms, held, layers: layers.into() };
            renew(lease, Renewal::new(terms, speed.into()));
        }
        Event::Likely { lease, position_ms, due_in_ms, half_speeds } => {
            let position_ms = u32::from(position_ms) % DURATION.as_millis();
            let terms = Terms { position_ms, due_in_ms: due_in_ms.into(), ..Terms::default() };
            renew(lease, Renewal::new(terms, (f64::from(half_speeds % 8) / 2.0).into()));
        }
        Event::Crowd { due_in_ms, step_ms } => {
            for lease in 0..Channel::COUNT {
                let due_in_ms = due_in_ms.saturating_add(i32::from(lease) * i32::from(step_ms));
                renew(lease, Renewal::new(Terms { due_in_ms, ..Terms::default() }, 1.0.into()));
            }
        }
        Event::End { lease } => air.scheduler.handle_lease_end(air.now, key, LeaseId(lease.into())),
        Event::Pass { millis } => _ = air.run(Duration::from_millis(millis.into()) * 4),
        Event::Wait { seconds } => _ = air.run(Duration::from_secs((seconds % 16).into())),
        Event::Suspend { millis } => air.now += Duration::from_millis(millis.into()),
    }
}

libfuzzer_sys::fuzz_target!(|input: (u8, u32, Vec<Event<'_>>)| {
    let (plan, uptime_s, events) = input;
    let plan = &PLANS[usize::from(plan) % PLANS.len()];
    // Up to 34 years.
    let now = Moment::ZERO + Duration::from_secs((uptime_s / 4).into());
    let mut air = Air::new(now, BitRate::UNLIMITED);
    let key = air.scheduler.add_title(now, plan.clone());
    events.into_iter().take(64).for_each(|event| handle(&mut air, key, event));

    (0..=u8::MAX).for_each(|lease| handle(&mut air, key, Event::End { lease }));
    air.run(DURATION.as_duration() + plan.wait() * 2);
    let terms = Terms { due_in_ms: plan.wait().as_millis() as i32, ..Terms::default() };
    let directions = air.scheduler.handle_lease(air.now, key, LeaseId(256), terms);
    assert!(directions.channels.is_none_or(|channels| !channels.is_empty()), "no channel is free");
    air.scheduler.remove_title(key);
});
