//! Estimates a port's speed from the viewers' measurements, and its *budget*: how much of that speed may be used.

use std::collections::VecDeque;
use std::time::Duration;

use fuzzycast_common::units::{BitRate, Moment};

use super::packet_meter::Measurement;

/// The speed is the upper quartile of this many packet trains, since loss and other traffic only slow a train down.
const TRAINS: usize = 16;
/// Trains that are faster than this show the speed of the hosts, and not of a port.
const FASTEST: BitRate = BitRate::from_bps(1.2e9);
/// A fetch that is this many times as fast as the trains shows that they were wrong, or that the port has changed.
const DISPROOF: f64 = 2.0;
/// The speed of a fetch counts for this long.
const MEMORY: Duration = Duration::from_secs(20);
/// Loss is judged over at least this long, and this many packets.
const WINDOW: Duration = Duration::from_millis(500);
const WINDOW_PACKETS: u32 = 50;
/// This share of packets lost in runs is congestion, if the port is well used.
const CONGESTED: f64 = 0.2;
/// While this host uses less than this share of the port's speed, leaving layers would not end the loss.
const WELL_USED: f64 = 0.25;
/// This share lost in two windows in a row is congestion however fast the port seems, since a policer drops packets
/// without spacing them.
const SEVERE: f64 = 0.3;
/// Congestion cuts the budget to this part of what was in use.
const CUT: f64 = 0.8;
/// After a cut, loss is ignored for as long as a switch without fast leave goes on sending.
const LEAVE_TIME: Duration = Duration::from_secs(3);
/// From then on the budget grows by this factor each second, so that more layers are tried.
const GROWTH: f64 = 1.04;
/// For this long after a cut, only layers that fit the budget are joined, even if no train has come whole.
const CUT_MEMORY: Duration = Duration::from_secs(120);
const LEAST_BUDGET: BitRate = BitRate::from_bps(100e3);

#[derive(Debug, Default)]
pub(crate) struct PortEstimate {
    trains: VecDeque<BitRate>,
    speed: Option<BitRate>,
    /// The fastest that unicast has come of late, and when. The port is at least as fast.
    proven: (Moment, BitRate),
    /// The last cut for congestion: when it was, and to what.
    cut: Option<(Moment, BitRate)>,
    /// The window of loss that is being counted.
    began: Moment,
    received: u32,
    lost_in_runs: u32,
    is_full: bool,
    /// Whether the loss in the window before was severe.
    was_severe: bool,
}

impl PortEstimate {
    /// Whether multicast has shown the port's speed, or has overflowed it of late.
    pub(crate) fn is_measured(&self, now: Moment) -> bool {
        self.speed.is_some() || self.cut.is_some_and(|(at, _)| now < at + CUT_MEMORY)
    }

    /// The port's speed, or until it is measured the least that it can be.
    pub(crate) fn speed(&self) -> BitRate {
        self.speed.unwrap_or_default().max(self.proven.1)
    }

    /// How much of it may be used.
    pub(crate) fn budget(&self, now: Moment) -> BitRate {
        let grown = |(at, budget): (Moment, BitRate)| {
            budget * GROWTH.powf((now - (at + LEAVE_TIME)).as_secs_f64())
        };
        self.cut.map_or(BitRate::UNLIMITED, grown).min(self.speed())
    }

    pub(crate) fn handle_unicast(&mut self, now: Moment, rate: BitRate) {
        let (at, proven) = self.proven;
        if rate > proven || at + MEMORY < now {
            self.proven = (now, rate);
        }
        if self.speed.is_some_and(|speed| rate > speed * DISPROOF) {
            self.speed = None;
            self.trains.clear();
        }
    }

    pub(crate) fn handle_measurement(&mut self, measurement: &Measurement) {
        self.received = self.received.saturating_add(measurement.received);
        self.lost_in_runs = self.lost_in_runs.saturating_add(measurement.lost_in_runs);
        self.is_full |= measurement.is_full;
        if measurement.speeds.is_empty() {
            return;
        }
        if measurement.is_full {
            self.trains.clear();
        }
        self.trains.extend(&measurement.speeds);
        self.trains.drain(..self.trains.len().saturating_sub(TRAINS));
        let mut speeds = Vec::from(self.trains.clone());
        speeds.sort_by(|a, b| a.bps().total_cmp(&b.bps()));
        let speed = speeds[speeds.len() * 3 / 4];
        self.speed = Some(if speed > FASTEST { BitRate::UNLIMITED } else { speed });
    }

    /// Cuts the budget if the loss of late is congestion. `used` is the rate that was last allocated.
    pub(crate) fn judge_loss(&mut self, now: Moment, used: BitRate) {
        let is_leaving = self.cut.is_some_and(|(at, _)| now < at + LEAVE_TIME);
        if !is_leaving {
            if !self.is_full && (now < self.began + WINDOW || self.received < WINDOW_PACKETS) {
                return;
            }
            let lost = f64::from(self.lost_in_runs);
            let share = lost / (lost + f64::from(self.received)).max(1.0);
            let is_congested = self.is_full
                || (share >= CONGESTED && used > self.speed() * WELL_USED)
                || (share >= SEVERE && self.was_severe);
            if is_congested {
                let carried = used.min(self.speed.unwrap_or(used));
                self.cut = Some((now, (carried * CUT).max(LEAST_BUDGET)));
                // The port may have become slower.
                self.proven = (now, BitRate::ZERO);
            }
            self.was_severe = share >= SEVERE;
        }
        self.began = now;
        self.received = 0;
        self.lost_in_runs = 0;
        self.is_full = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn megabits(rate: f64) -> BitRate {
        BitRate::from_bps(rate * 1e6)
    }

    fn second(second: u64) -> Moment {
        Moment::ZERO + Duration::from_secs(second)
    }

    /// A port of this speed, of which 10 Mb/s are used, after two seconds with this loss in runs.
    fn after_loss(speed: f64, percent: u32) -> PortEstimate {
        let mut estimate = PortEstimate::default();
        for now in [1, 2].map(second) {
            let speeds = vec![megabits(speed); 4];
            estimate.handle_measurement(&Measurement {
                speeds,
                received: 100 - percent,
                lost_in_runs: percent,
                is_full: false,
            });
            estimate.judge_loss(now, megabits(10.0));
        }
        estimate
    }

    #[test]
    fn slow_and_bunched_trains_do_not_move_the_speed() {
        let speeds = [12.0, 3.0, 12.0, 900.0, 5.0, 12.0, 7.0, 12.0].map(megabits).into();
        let mut estimate = PortEstimate::default();
        estimate.handle_measurement(&Measurement { speeds, ..Measurement::default() });
        assert_eq!(estimate.speed(), megabits(12.0));
    }

    #[test]
    fn a_quick_fetch_outweighs_slow_trains_for_a_while() {
        let mut estimate = after_loss(4.0, 0);
        for (now, fetched, speed) in [(2, 7.0, 7.0), (10, 3.0, 7.0), (30, 0.0, 4.0)] {
            estimate.handle_unicast(second(now), megabits(fetched));
            assert_eq!(estimate.speed(), megabits(speed));
        }
        estimate.handle_unicast(second(31), megabits(100.0));
        assert!(!estimate.is_measured(second(31)));
    }

    #[test]
    fn loss_cuts_the_budget_only_on_a_port_that_is_well_used_unless_it_is_severe() {
        let budget = |speed, percent| after_loss(speed, percent).budget(second(2));
        assert_eq!(budget(12.0, 2), megabits(12.0));
        assert_eq!(budget(12.0, 25), megabits(8.0));
        assert_eq!(budget(1000.0, 25), megabits(1000.0));
        assert_eq!(budget(1000.0, 50), megabits(8.0));
    }

    #[test]
    fn a_port_that_lets_no_train_through_whole_is_held_to_the_speed_of_fetches() {
        let mut estimate = PortEstimate::default();
        estimate.handle_unicast(second(0), megabits(1000.0));
        for now in [1, 2].map(second) {
            estimate.handle_measurement(&Measurement {
                received: 60,
                lost_in_runs: 90,
                ..Measurement::default()
            });
            estimate.judge_loss(now, megabits(20.0));
        }
        estimate.handle_unicast(second(3), megabits(8.0));
        assert!(estimate.is_measured(second(3)));
        assert_eq!(estimate.budget(second(3)), megabits(8.0));
    }

    #[test]
    fn the_budget_grows_back_once_the_switch_has_had_time_to_stop() {
        let estimate = after_loss(12.0, 25);
        assert_eq!(estimate.budget(second(4)), megabits(8.0));
        assert!(estimate.budget(second(8)) > megabits(9.0));
        assert_eq!(estimate.budget(second(1_000_000)), megabits(12.0));
    }
}
