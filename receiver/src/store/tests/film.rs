//! A two-hour film under the paper's disk model (Fuzzycast 3.4).

use super::*;

const FRAMES: u32 = 216_000;
const FRAME_RATE: u32 = 30;

struct DiskShare {
    /// The time that the disk is busy, as a share of the play time.
    time: f64,
    /// The peak disk space, as a share of the film's size.
    space: f64,
}

/// Plays the film with a cache of `percent` of its size. Each frame arrives once, at a random time within its period.
fn disk_share(policy: BufferPolicy, percent: u32, wait_s: u32) -> DiskShare {
    let wait = wait_s * FRAME_RATE;
    let mut random = fastrand::Rng::with_seed(1);
    let mut arrivals: Vec<_> =
        (0..FRAMES).map(|frame| (random.u32(..wait + frame), frame)).collect();
    arrivals.sort_unstable();
    let mut arrivals = arrivals.into_iter().peekable();

    let capacity = (FRAMES * percent / 100) as usize;
    let mut store = Store::new(NullMedium::new(1), policy, capacity);
    for now in 0..wait + FRAMES {
        while let Some((_, frame)) = arrivals.next_if(|(time, _)| *time == now) {
            store.insert(FrameIndex(frame), &[]).unwrap();
            assert!(store.cache.len() < capacity);
        }
        let Some(frame) = now.checked_sub(wait).map(FrameIndex) else { continue };
        let before = store.stats();
        assert!(store.get(frame).unwrap().is_some());
        assert_eq!(store.stats(), before, "frame {frame} was not read ahead");
        store.set_cursors(&[frame.next()]);
        store.discard_before(frame.next());
        store.read_ahead().unwrap();
        assert!(store.cache.len() < capacity);
    }

    let stats = store.stats();
    let time = stats.model_time().as_secs_f64() / f64::from(FRAMES / FRAME_RATE);
    let space = stats.peak_disk_bytes as f64 / f64::from(FRAMES);
    println!("{policy:?}, {percent}% cache, {wait_s} s wait: {time:.3} time, {space:.3} space");
    DiskShare { time, space }
}

#[test]
fn mcs_keeps_the_disk_mostly_idle_with_a_cache_of_one_percent() {
    for wait_s in [10, 30] {
        let share = disk_share(BufferPolicy::Mcs, 1, wait_s);
        assert!(share.time < 0.14);
        // Up to 1/e of the film is held at once (Fuzzycast 3.1), so holes add almost nothing.
        assert!(share.space < 0.38);
    }
}

#[test]
fn mcs_beats_mdp() {
    for percent in [1, 2] {
        let [mcs, mdp] =
            [BufferPolicy::Mcs, BufferPolicy::Mdp].map(|policy| disk_share(policy, percent, 30));
        assert!(mcs.time < mdp.time && mdp.time < 0.25);
    }
}
