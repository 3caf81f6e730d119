use std::sync::Arc;

use fuzzycast_common::lease::Terms;
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::PlayTime;

use super::*;
use crate::scheme::{ClientRate, SchemeOptions};

const STREAM: BitRate = BitRate::from_bps(1e6);

/// A sender with room for so many streams, whose viewers play from where they begin.
struct Bench {
    admission: Admission<u32>,
    now: Moment,
    leases: u64,
}

impl Bench {
    fn new(streams: f64) -> Self {
        Self { admission: Admission::new(STREAM * streams), now: Moment::ZERO, leases: 0 }
    }

    fn renew(
        &mut self,
        title: u32,
        lease: u64,
        renewal: &Renewal,
    ) -> Result<(Speed, Advice), NoRoom> {
        let (key, mut renewal) = ((title, LeaseId(lease)), renewal.clone());
        let cost = TitleCost { stream: STREAM, shares_openings: true, allows_spare: true };
        let advice =
            self.admission.handle_renewal(self.now, key, &mut renewal, cost, BitRate::ZERO)?;
        Ok((renewal.speed, advice))
    }

    /// Takes the next lease, numbered from zero.
    fn come(&mut self, title: u32, renewal: &Renewal) -> Result<(Speed, Advice), NoRoom> {
        self.leases += 1;
        self.renew(title, self.leases - 1, renewal)
    }

    /// Time passes, in which this many streams are sent.
    fn pass(&mut self, seconds: u64, streams: f64) {
        for _ in 0..seconds {
            self.now += Duration::from_secs(1);
            self.admission.handle_sample(self.now, STREAM * streams);
        }
    }

    fn committed(&self) -> f64 {
        self.admission.committed() / STREAM
    }
}

fn at(speed: f64) -> Renewal {
    Renewal::new(Terms::default(), speed.into())
}

fn assumed(speed: f64) -> Renewal {
    let mut renewal = at(speed);
    renewal.assumed = true;
    renewal
}

#[test]
fn cold_titles_fill_nine_tenths_of_the_cap_and_a_viewer_who_leaves_makes_room() {
    let mut bench = Bench::new(10.5);
    assert_eq!((0..30).filter(|title| bench.come(*title, &at(1.0)).is_ok()).count(), 9);
    assert!(matches!(bench.come(30, &at(1.0)), Err(NoRoom::Full(needed, _)) if needed == STREAM));
    bench.admission.handle_end((0, LeaseId(0)));
    assert!(bench.come(30, &at(2.0)).is_err(), "a declared speed counts in full");
    assert!(bench.come(30, &at(1.0)).is_ok());
}

#[test]
fn those_who_are_playing_may_renew_speed_up_and_seek_when_it_is_full() {
    let mut bench = Bench::new(2.3);
    assert!(bench.come(0, &at(1.0)).is_ok() && bench.come(1, &at(1.0)).is_ok());
    assert_eq!(bench.renew(0, 0, &at(2.0)).unwrap().0, 2.0.into());
    let mut seek = at(1.0);
    seek.continues = Some(true);
    assert!(bench.come(1, &seek).is_ok());
    assert!(bench.come(2, &at(1.0)).is_err());
}

#[test]
fn a_newcomer_who_shares_is_let_in_while_one_to_a_cold_title_is_not() {
    let mut bench = Bench::new(20.5);
    (0..18).for_each(|title| assert!(bench.come(title, &at(1.0)).is_ok()));
    bench.pass(2, 18.0);
    assert!(matches!(bench.come(99, &at(1.0)), Err(NoRoom::Full(..))));
    assert!(bench.come(0, &at(1.0)).is_ok() && bench.come(0, &at(1.0)).is_ok());
    assert_eq!(bench.come(0, &at(1.0)), Err(NoRoom::Busy), "two openings take all that is left");
    bench.pass(600, 18.0);
    assert!(bench.come(0, &at(1.0)).is_err(), "ten minutes behind, it shares nothing for as long");
}

#[test]
fn viewers_spread_over_a_title_count_for_little_more_than_the_bound() {
    let mut bench = Bench::new(1000.0);
    for _ in 0..100 {
        bench.come(0, &at(1.0)).unwrap();
        bench.pass(36, 0.0);
    }
    assert!((101f64.ln()..101f64.ln() + 1.7).contains(&bench.committed()), "{}", bench.committed());
}

#[test]
fn undeclared_speed_is_given_up_before_any_newcomer_is_refused() {
    let mut bench = Bench::new(10.5);
    let speeds: Vec<f64> =
        (0..9).map(|title| bench.come(title, &assumed(2.0)).unwrap().0.into()).collect();
    assert_eq!(speeds, [2.0, 2.0, 2.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]);
    let (speed, advice) = bench.renew(0, 0, &assumed(2.0)).unwrap();
    assert_eq!((speed, advice.spare), (Speed::NORMAL, false));
    (1..9).for_each(|lease| bench.admission.handle_end((lease, LeaseId(lease.into()))));
    assert!(bench.renew(0, 0, &assumed(1.0)).unwrap().1.spare);
}

#[test]
fn what_is_sent_beyond_the_estimate_counts_too_and_what_is_not_sent_is_still_kept() {
    let mut bench = Bench::new(10.0);
    bench.come(0, &at(1.0)).unwrap();
    bench.pass(60, 8.5);
    assert!(bench.come(1, &at(1.0)).is_err());
    bench.pass(60, 0.0);
    assert_eq!(bench.committed(), 1.0, "a paused viewer keeps its place");
}

#[test]
fn the_more_who_start_together_the_less_of_its_opening_each_fetches() {
    let (mut bench, mut newcomer) = (Bench::new(100.0), at(1.0));
    newcomer.continues = Some(false);
    let mut advised = Vec::new();
    for pause_s in [0, 0, 0, 0, 2, 10, 0] {
        advised.push(bench.come(0, &newcomer).unwrap().1.opening_ms);
        bench.pass(pause_s, 0.0);
    }
    assert_eq!(advised, [None, None, Some(1500), Some(1500), Some(0), Some(1500), None]);
}

#[test]
fn under_merge_a_client_rate_that_the_operator_gives_rules_out_undeclared_speed() {
    let layout = Layout::new(6_000_000, 10).unwrap();
    let timeline =
        Arc::new(Timeline::constant_rate(layout, PlayTime::from_millis(60_000)).unwrap());
    let speeds = [None, Some(ClientRate::Times(1.2))].map(|client_rate| {
        let options = SchemeOptions { client_rate, ..SchemeOptions::new(Scheme::Merge, MEMORY) };
        let cost = TitleCost::of(&TitlePlan::new(Arc::clone(&timeline), &options).unwrap());
        let (mut admission, mut renewal) = (Admission::new(STREAM * 100.0), assumed(2.0));
        admission
            .handle_renewal(Moment::ZERO, (0, LeaseId(0)), &mut renewal, cost, BitRate::ZERO)
            .unwrap();
        f64::from(renewal.speed)
    });
    assert_eq!(speeds, [2.0, 1.0]);
}
