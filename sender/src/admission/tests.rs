//! Tests of admission, with rates in whole streams.

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::lease::Terms;

use super::*;
use crate::schedule::tests::plan_with;
use crate::scheme::ClientRate;

const STREAM: BitRate = BitRate::from_bps(1e6);

/// The speed that a lease was granted and the advice with it, or the refusal.
type LeaseResult = Result<(Speed, Advice), LeaseRefusal>;

/// An [`Admission`] in virtual time, whose titles all have the rate [`STREAM`].
struct TestSender {
    admission: Admission<u32>,
    now: Moment,
    leases: u64,
}

impl TestSender {
    fn new(streams: f64) -> Self {
        Self { admission: Admission::new(STREAM * streams), now: Moment::ZERO, leases: 0 }
    }

    fn renew(&mut self, title: u32, lease: u64, mut renewal: Renewal) -> LeaseResult {
        let key = (title, LeaseId(lease));
        let cost = TitleCost { stream: STREAM, shares_openings: true, allows_spare: true };
        let advice =
            self.admission.handle_renewal(self.now, key, &mut renewal, cost, BitRate::ZERO)?;
        Ok((renewal.speed, advice))
    }

    /// Takes the next lease, numbered from zero.
    fn take_lease(&mut self, title: u32, renewal: Renewal) -> LeaseResult {
        self.leases += 1;
        self.renew(title, self.leases - 1, renewal)
    }

    /// Whether a new viewer of `title` at 1x is admitted.
    fn admits(&mut self, title: u32) -> bool {
        self.take_lease(title, declared(1.0)).is_ok()
    }

    /// Advances the time, with a measured multicast rate of `streams` streams.
    fn run_for(&mut self, seconds: u64, streams: f64) {
        for _ in 0..seconds {
            self.now += Duration::from_secs(1);
            self.admission.handle_sample(self.now, STREAM * streams);
        }
    }

    fn committed(&self) -> f64 {
        self.admission.committed() / STREAM
    }
}

fn declared(speed: f64) -> Renewal {
    Renewal::new(Terms::default(), speed.into())
}

fn assumed(speed: f64) -> Renewal {
    let mut renewal = declared(speed);
    renewal.assumed = true;
    renewal
}

#[test]
fn unshared_viewers_fill_nine_tenths_of_the_cap_and_a_viewer_who_leaves_makes_room() {
    let mut sender = TestSender::new(10.5);
    assert_eq!((0..30).filter(|title| sender.admits(*title)).count(), 9);
    let refused = sender.take_lease(30, declared(1.0));
    assert!(matches!(refused, Err(LeaseRefusal::Full(needed, _)) if needed == STREAM));
    sender.admission.handle_end((0, LeaseId(0)));
    assert!(sender.take_lease(30, declared(2.0)).is_err(), "a declared speed counts in full");
    assert!(sender.admits(30));
}

#[test]
fn playing_viewers_may_renew_speed_up_and_seek_when_the_sender_is_full() {
    let mut sender = TestSender::new(2.3);
    assert!(sender.admits(0) && sender.admits(1));
    assert_eq!(sender.renew(0, 0, declared(2.0)).unwrap().0, 2.0.into());
    let mut seek = declared(1.0);
    seek.continues = Some(true);
    assert!(sender.take_lease(1, seek).is_ok());
    assert!(!sender.admits(2));
}

#[test]
fn a_new_viewer_that_shares_is_admitted_while_one_of_an_idle_title_is_refused() {
    let mut sender = TestSender::new(20.5);
    assert!((0..18).all(|title| sender.admits(title)));
    sender.run_for(2, 18.0);
    assert!(matches!(sender.take_lease(99, declared(1.0)), Err(LeaseRefusal::Full(..))));
    assert!(sender.admits(0) && sender.admits(0));
    let third = sender.take_lease(0, declared(1.0));
    assert_eq!(third, Err(LeaseRefusal::Busy), "two openings take all that is left");
    sender.run_for(600, 18.0);
    assert!(!sender.admits(0), "ten minutes behind, it shares nothing for as long");
}

#[test]
fn viewers_spread_over_a_title_count_for_little_more_than_the_bound() {
    let mut sender = TestSender::new(1000.0);
    for _ in 0..100 {
        assert!(sender.admits(0));
        sender.run_for(36, 0.0);
    }
    let bound = 101f64.ln();
    assert!((bound..bound + 1.7).contains(&sender.committed()), "{}", sender.committed());
}

#[test]
fn undeclared_speed_is_given_up_before_any_newcomer_is_refused() {
    let mut sender = TestSender::new(10.5);
    let speeds: Vec<f64> =
        (0..9).map(|title| sender.take_lease(title, assumed(2.0)).unwrap().0.into()).collect();
    assert_eq!(speeds, [2.0, 2.0, 2.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]);
    let (speed, advice) = sender.renew(0, 0, assumed(2.0)).unwrap();
    assert_eq!((speed, advice.spare), (Speed::NORMAL, false));
    for lease in 1..9 {
        sender.admission.handle_end((lease, LeaseId(lease.into())));
    }
    assert!(sender.renew(0, 0, assumed(1.0)).unwrap().1.spare);
}

#[test]
fn what_is_sent_beyond_the_estimate_counts_too_and_what_is_not_sent_stays_committed() {
    let mut sender = TestSender::new(10.0);
    assert!(sender.admits(0));
    sender.run_for(60, 8.5);
    assert!(!sender.admits(1));
    sender.run_for(60, 0.0);
    assert_eq!(sender.committed(), 1.0, "a paused viewer keeps its place");
}

#[test]
fn the_more_who_start_together_the_less_of_its_opening_each_fetches() {
    let mut sender = TestSender::new(100.0);
    let mut newcomer = declared(1.0);
    newcomer.continues = Some(false);
    let mut advised = Vec::new();
    for pause_s in [0, 0, 0, 0, 2, 10, 0] {
        advised.push(sender.take_lease(0, newcomer.clone()).unwrap().1.opening_ms);
        sender.run_for(pause_s, 0.0);
    }
    assert_eq!(advised, [None, None, Some(1500), Some(1500), Some(0), Some(1500), None]);
}

#[test]
fn under_merge_a_client_rate_that_the_operator_gives_rules_out_undeclared_speed() {
    let wait = Duration::from_secs(10);
    let speeds = [None, Some(ClientRate::Times(1.2))].map(|client_rate| {
        let options = PlanOptions { client_rate, ..PlanOptions::new(Scheme::Merge, wait) };
        let cost = TitleCost::of(&plan_with(60, 0.8, &options));
        let mut renewal = assumed(2.0);
        Admission::new(STREAM * 100.0)
            .handle_renewal(Moment::ZERO, (0, LeaseId(0)), &mut renewal, cost, BitRate::ZERO)
            .unwrap();
        f64::from(renewal.speed)
    });
    assert_eq!(speeds, [2.0, 1.0]);
}
