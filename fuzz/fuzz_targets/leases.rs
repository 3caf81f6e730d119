//! Fuzzes untrusted viewers' leases, at arbitrary times, through a real scheduler under each scheme that takes leases.
//! Once those leases have ended, a new viewer must be able to get a channel.

#![no_main]

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arbitrary::Arbitrary;
use clap::ValueEnum;
use fuzzycast_common::catalogue::{Channel, Scheme};
use fuzzycast_common::lease::{LeaseId, Renewal, Terms};
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{BitRate, Moment, PlayTime, Share};
use fuzzycast_fuzz::VirtualSender;
use fuzzycast_sender::schedule::TitleKey;
use fuzzycast_sender::scheme::{ClientRate, PlanOptions, TitlePlan};

const DURATION: PlayTime = PlayTime::from_millis(20_000);

/// The client rates cover both modes of `merge`: it snoops at 3 times the title's rate, and skims below 2.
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
            let mut options = PlanOptions::new(*scheme, Duration::from_secs(5));
            options.client_rate = Some(ClientRate::Times(factor));
            options.stop_idle = true;
            options.loss = Some(Share::percent(loss));
            TitlePlan::for_title(Arc::clone(&timeline), &options).unwrap()
        })
    };
    let all = Scheme::value_variants().iter().flat_map(plans);
    all.filter(|plan| plan.scheme_info().leased).collect()
});

#[derive(Arbitrary, Debug)]
enum LeaseEvent<'a> {
    /// A renewal from arbitrary bytes, if they parse.
    Json { lease: u8, json: &'a [u8] },
    /// A renewal with any values at all.
    AnyTerms {
        lease: u8,
        position_ms: u32,
        due_in_ms: i32,
        held: Vec<u8>,
        layers: Vec<u8>,
        speed: f64,
    },
    /// A renewal with a position within the title, and a speed in steps of 0.5x.
    PlausibleTerms { lease: u8, position_ms: u16, due_in_ms: i16, half_speeds: u8 },
    /// As many leases as there are channels, each due `step_ms` later than the one before.
    Crowd { due_in_ms: i32, step_ms: i16 },
    /// A lease is given up.
    End { lease: u8 },
    /// The scheduler runs for four times `millis`: up to about a second.
    Pass { millis: u8 },
    /// The scheduler runs for up to 15 seconds.
    Wait { seconds: u8 },
    /// Time passes while the socket thread is not run.
    Suspend { millis: u16 },
}

fn handle(sender: &mut VirtualSender, key: TitleKey, event: LeaseEvent<'_>) {
    let mut renew = |lease: u8, renewal| {
        sender.scheduler.handle_renewal(sender.now, key, LeaseId(lease.into()), renewal);
    };
    match event {
        LeaseEvent::Json { lease, json } => {
            if let Ok(renewal) = serde_json::from_slice(json) {
                renew(lease, renewal);
            }
        }
        LeaseEvent::AnyTerms { lease, position_ms, due_in_ms, held, layers, speed } => {
            let terms = Terms { position_ms, due_in_ms, held, layers: layers.into() };
            renew(lease, Renewal::new(terms, speed.into()));
        }
        LeaseEvent::PlausibleTerms { lease, position_ms, due_in_ms, half_speeds } => {
            let position_ms = u32::from(position_ms) % DURATION.as_millis();
            let terms = Terms { position_ms, due_in_ms: due_in_ms.into(), ..Terms::default() };
            renew(lease, Renewal::new(terms, (f64::from(half_speeds % 8) / 2.0).into()));
        }
        LeaseEvent::Crowd { due_in_ms, step_ms } => {
            for lease in 0..Channel::COUNT {
                let due_in_ms = due_in_ms.saturating_add(i32::from(lease) * i32::from(step_ms));
                renew(lease, Renewal::new(Terms { due_in_ms, ..Terms::default() }, 1.0.into()));
            }
        }
        LeaseEvent::End { lease } => {
            sender.scheduler.handle_lease_end(sender.now, key, LeaseId(lease.into()))
        }
        LeaseEvent::Pass { millis } => _ = sender.run(Duration::from_millis(millis.into()) * 4),
        LeaseEvent::Wait { seconds } => _ = sender.run(Duration::from_secs((seconds % 16).into())),
        LeaseEvent::Suspend { millis } => sender.now += Duration::from_millis(millis.into()),
    }
}

libfuzzer_sys::fuzz_target!(|input: (u8, u32, Vec<LeaseEvent<'_>>)| {
    let (plan, uptime_s, events) = input;
    let plan = &PLANS[usize::from(plan) % PLANS.len()];
    // Up to 34 years.
    let now = Moment::ZERO + Duration::from_secs((uptime_s / 4).into());
    let mut sender = VirtualSender::new(now, BitRate::UNLIMITED);
    let key = sender.scheduler.add_title(now, plan.clone());
    let end_all = (0..=u8::MAX).map(|lease| LeaseEvent::End { lease });
    for event in events.into_iter().take(64).chain(end_all) {
        handle(&mut sender, key, event);
    }
    sender.run(DURATION.as_duration() + plan.wait() * 2);
    let terms = Terms { due_in_ms: plan.wait().as_millis() as i32, ..Terms::default() };
    let directions = sender.scheduler.handle_lease(sender.now, key, LeaseId(256), terms);
    assert!(directions.channels.is_none_or(|channels| !channels.is_empty()), "no channel is free");
    sender.scheduler.remove_title(key);
});
