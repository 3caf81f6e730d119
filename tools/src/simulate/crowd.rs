//! `--scheme unicast`: the sender's admission and optimiser, a second at a time, with flows as
//! fluids. Real-time streaming serves the same arrivals beside it.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::text::table;
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{BitRate, Moment, PlayTime};
use fuzzycast_sender::flow::{FlowBook, FlowOptions, Reserve};
use fuzzycast_sender::smoothing::{Algorithm, Constraints, Plan, PlayoutCurve};

use crate::meter::Meter;

pub(super) struct Crowd<'a> {
    pub(super) timeline: &'a Arc<Timeline>,
    pub(super) arrivals: &'a [Moment],
    pub(super) options: &'a FlowOptions,
    pub(super) max_rate: BitRate,
    pub(super) link_rate: Option<BitRate>,
    pub(super) buffer: u64,
}

#[derive(Debug, Default, serde::Serialize)]
pub(super) struct Service {
    viewers: usize,
    pub(super) served_viewers: usize,
    refused_viewers: usize,
    pub(super) stalled_viewers: usize,
    /// What is held ahead of play, over all viewers and all the time that they play.
    pub(super) mean_buffer_s: f64,
    mean_bps: f64,
    pub(super) peak_bps: f64,
    bound_bps: f64,
    least_bps: f64,
    pub(super) real_time_served_viewers: usize,
    real_time_mean_buffer_s: f64,
}

struct Member {
    key: (IpAddr, LeaseId),
    /// Seconds of play, and bytes.
    time: f64,
    held: f64,
    stalled: bool,
}

impl Crowd<'_> {
    /// `bound` and `least` are what multicast would need for the same viewers.
    pub(super) fn run(&self, bound: BitRate, least: &Meter) -> (Service, Meter) {
        let reserve = Reserve::new(Arc::clone(self.timeline), self.buffer, self.options);
        let (mut book, mut meter) = (FlowBook::new(self.options.clone()), Meter::default());
        let (layout, length) = (self.timeline.layout(), self.timeline.duration().as_secs_f64());
        let mut service =
            Service { viewers: self.arrivals.len(), bound_bps: bound.bps(), ..Service::default() };
        let (mut members, mut arrivals) =
            (Vec::<Member>::new(), (0..).zip(self.arrivals).peekable());
        let (mut now, mut samples) = (Moment::ZERO, 0.0);
        while arrivals.peek().is_some() || !members.is_empty() {
            let mut claim = |member: &Member| {
                let want = reserve.want_at(member.time, member.held, false);
                book.claim(now, member.key, want, self.link_rate, self.max_rate).is_ok()
            };
            members
                .iter()
                .filter(|it| it.held < layout.size() as f64)
                .for_each(|member| _ = claim(member));
            while let Some((number, _)) = arrivals.next_if(|(_, at)| **at <= now) {
                let key = (Ipv4Addr::from_bits(number).into(), LeaseId(0));
                let member =
                    Member { key, time: -Reserve::WAIT.as_secs_f64(), held: 0.0, stalled: false };
                if claim(&member) {
                    service.served_viewers += 1;
                    members.push(member);
                }
            }
            if members.is_empty() {
                now = arrivals.peek().map_or(now, |(_, at)| **at);
                continue;
            }
            book.optimise(now, self.max_rate);
            let mut sent = 0.0;
            for member in &mut members {
                let bytes = book.rates((member.key.0, Some(member.key.1))).1.bps() / 8.0;
                (sent, member.held, member.time) =
                    (sent + bytes, member.held + bytes, member.time + 1.0);
                if member.held + 1.0 >= layout.size() as f64 {
                    member.held = layout.size() as f64;
                    book.end(member.key);
                }
                let ahead = self.playable(layout, member.held).as_secs_f64() - member.time;
                member.stalled |= ahead < 0.0 && member.time < length;
                (service.mean_buffer_s, samples) =
                    (service.mean_buffer_s + ahead.max(0.0), samples + 1.0);
            }
            service.stalled_viewers +=
                members.extract_if(.., |it| it.time >= length).filter(|it| it.stalled).count();
            meter.add_frame_bytes(now, sent as u64);
            now += Duration::from_secs(1);
        }
        service.mean_buffer_s /= f64::max(samples, 1.0);
        (service.mean_bps, service.peak_bps) =
            (meter.mean(Moment::ZERO..now).bps(), meter.peak().bps());
        service.refused_viewers = service.viewers - service.served_viewers;
        service.least_bps = least.mean(Moment::ZERO..now).bps();
        service.real_time_served_viewers = self.real_time();
        service.real_time_mean_buffer_s = Reserve::WAIT.as_secs_f64();
        (service, meter)
    }

    /// How far these bytes let a viewer play.
    fn playable(&self, layout: Layout, held: f64) -> PlayTime {
        let next = self.timeline.play_order().get((held as usize + 1) / layout.frame_bytes());
        next.filter(|_| held < layout.size() as f64)
            .map_or(self.timeline.duration(), |frame| self.timeline.play_time(*frame))
    }

    /// Each viewer holds, for as long as it plays, the peak rate that a buffer of its wait needs.
    fn real_time(&self) -> usize {
        let (wait, mean) = (Reserve::WAIT, self.timeline.mean_rate());
        let constraints = Constraints { buffer: mean.bytes_in(wait), wait, residency: wait };
        let peak = Plan::new(&PlayoutCurve::of(self.timeline), Algorithm::Mvba, constraints).peak();
        let seats = if self.link_rate.is_none_or(|link| peak <= link) {
            (self.max_rate / peak + 1e-3) as usize
        } else {
            0
        };
        let mut ends = VecDeque::new();
        let is_served = |at: &&Moment| {
            ends.drain(..ends.partition_point(|end| end <= *at));
            (ends.len() < seats)
                .then(|| ends.push_back(**at + self.timeline.duration().as_duration()))
                .is_some()
        };
        self.arrivals.iter().filter(is_served).count()
    }
}

impl Service {
    pub(super) fn to_table(&self) -> String {
        let served = |count: usize| format!("{count} of {}", self.viewers);
        let rows = [
            ("", "OPTIMISED".into(), "REAL TIME".into()),
            ("viewers served", served(self.served_viewers), served(self.real_time_served_viewers)),
            (
                "mean buffer",
                format!("{:.0} s", self.mean_buffer_s),
                format!("{:.0} s", self.real_time_mean_buffer_s),
            ),
            ("viewers who stalled", self.stalled_viewers.to_string(), String::new()),
            ("sender's mean", BitRate::from_bps(self.mean_bps).to_string(), String::new()),
        ];
        table(rows.map(|(name, ours, theirs)| [name.into(), ours, theirs]))
    }
}
