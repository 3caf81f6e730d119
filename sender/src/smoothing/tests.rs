//! Tests of the smoothing algorithms, on random titles and against brute force.

use clap::ValueEnum;

use super::*;

const SECOND: Duration = Duration::from_secs(1);

fn playout(sizes: &[u64]) -> PlayoutCurve {
    PlayoutCurve::new((0..).map(|picture| SECOND * picture).zip(sizes.iter().copied())).unwrap()
}

#[test]
fn every_plan_stays_in_the_corridor_and_all_but_tcba_have_the_least_peak() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..400 {
        let (mut sizes, mut scale) = (vec![1], 1000);
        for _ in 0..rng.usize(0..300) {
            scale = if rng.u8(..30) == 0 { 1 << rng.u8(..24) } else { scale };
            sizes.push(rng.u64(..=scale));
        }
        let playout = playout(&sizes);
        let wait = SECOND.mul_f64(0.1 + 9.0 * rng.f64());
        let residency = SECOND * rng.u32(1..80) / 4;
        let buffer = rng.u64(..1 << 26) >> rng.u8(..20);
        let constraints = Constraints { buffer, wait, residency };
        let least = Plan::new(&playout, Algorithm::Mvba, constraints).peak();
        for &algorithm in Algorithm::value_variants() {
            let plan = Plan::new(&playout, algorithm, constraints);
            let (times, heights): (Vec<_>, Vec<_>) = plan.corners.iter().copied().unzip();
            assert!(heights.windows(2).all(|run| run[1] > run[0] - 0.5), "{algorithm:?} {sizes:?}");
            for (time, used) in playout.points() {
                let held = height(&times, &heights, time) - used;
                assert!(-0.5 < held && held < buffer as f64 + 0.5, "{algorithm:?} holds {held}");
            }
            if algorithm == Algorithm::Tcba {
                assert!(plan.residency(&playout) <= residency + SECOND / 1000);
            } else {
                let error = plan.peak() / least - 1.0;
                assert!(error.abs() < 1e-4, "{algorithm:?} {sizes:?} {constraints:?}");
            }
        }
    }
}

/// The fewest changes and increases, and the least sum of squared rates, of all plans within the
/// peak that send a whole number of bytes in each second.
fn brute_force(corridor: &Corridor, peak: f64, path: &mut Vec<i64>, best: &mut [i64; 3]) {
    if path.len() == corridor.times.len() {
        let rates: Vec<_> = path.windows(2).map(|pair| pair[1] - pair[0]).collect();
        let changes = rates.windows(2).filter(|it| it[0] != it[1]).count() as i64;
        let increases = rates.windows(2).filter(|it| it[0] < it[1]).count() as i64;
        let costs = [changes, increases, rates.iter().map(|rate| rate * rate).sum()];
        *best = std::array::from_fn(|kind| best[kind].min(costs[kind]));
        return;
    }
    let (under, over) = (corridor.under[path.len()] as i64, corridor.over[path.len()] as i64);
    let sent = path[path.len() - 1];
    for next in sent.max(under)..=over.min(sent + (peak + 1e-9) as i64) {
        path.push(next);
        brute_force(corridor, peak, path, best);
        path.pop();
    }
}

#[test]
fn no_plan_that_brute_force_finds_is_better() {
    let (mut rng, mut compared, mut equalled) = (fastrand::Rng::with_seed(2), 0, 0);
    for _ in 0..600 {
        let sizes: Vec<_> = (0..7).map(|at| 2 * rng.u64(..7) + u64::from(at == 0) * 2).collect();
        let constraints = Constraints { buffer: rng.u64(..6), wait: SECOND, residency: SECOND };
        let [cba, mcba, mvba] = [Algorithm::Cba, Algorithm::Mcba, Algorithm::Mvba]
            .map(|algorithm| Plan::new(&playout(&sizes), algorithm, constraints));
        let mut best = [i64::MAX; 3];
        brute_force(&mvba.corridor, mvba.peak().bps() / 8.0, &mut vec![0], &mut best);
        let squares: f64 =
            mvba.runs().map(|(start, end, rate)| (end - start) * (rate.bps() / 8.0).powi(2)).sum();
        // A plan may change rate within a second, so it can beat brute force.
        assert!(mcba.changes() as i64 <= best[0], "{sizes:?} {constraints:?}");
        assert!(cba.increases() as i64 <= best[1], "{sizes:?} {constraints:?}");
        assert!(squares <= best[2] as f64 + 1e-6, "{sizes:?} {constraints:?}");
        assert!(mcba.changes() <= cba.changes().min(mvba.changes()));
        compared += u32::from(best[0] < i64::MAX);
        equalled += u32::from(mcba.changes() as i64 == best[0]);
    }
    assert!(compared > 300 && equalled > 100, "{compared} {equalled}");
}

#[test]
fn rtcba_keeps_bytes_long_only_where_the_peak_needs_it() {
    let playout = playout(&[vec![10; 100], vec![200; 10], vec![10; 100]].concat());
    let constraints = Constraints { buffer: 1000, wait: SECOND, residency: SECOND * 3 };
    let residency = |algorithm| Plan::new(&playout, algorithm, constraints).residency(&playout);
    assert!(residency(Algorithm::Tcba) < residency(Algorithm::Rtcba));
    assert!(residency(Algorithm::Rtcba).abs_diff(residency(Algorithm::Rcbs)) < SECOND / 1000);
    assert!(residency(Algorithm::Rtcba) < residency(Algorithm::Mvba) / 2);
}
