//! Keeps a viewer within `--client-buffer` (the Fuzzycast paper, 3.1.3). The viewer ignores frames that play more than
//! a *lookahead* from now, and the sender repeats every frame at least that often.

use std::time::Duration;

use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::ByteSize;

use super::PlanOptions;

/// When frames reach a viewer, which decides how long they stay in its store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FrameArrival {
    /// Each frame arrives at a random point of its period (the paper's equation 14, with v = λ).
    Periodic,
    /// Any frame may arrive as soon as it is within the lookahead.
    Early,
}

/// The most bytes that a viewer holds.
pub(super) fn peak_buffer(
    timeline: &Timeline,
    wait: Duration,
    lookahead: Option<Duration>,
    arrival: FrameArrival,
) -> u64 {
    let lookahead = lookahead.map_or(f64::INFINITY, |it| it.as_secs_f64());
    let due_at = |frame: &_| (wait + timeline.play_time(*frame).as_duration()).as_secs_f64();
    let due: Vec<_> = timeline.play_order().iter().map(due_at).collect();
    // A frame is held with the chance 1 - (due - now) / period. This gives that as a constant and a factor of `now`.
    let terms = |due: f64| match arrival {
        FrameArrival::Early => (1.0, 0.0),
        FrameArrival::Periodic => (1.0 - due / due.min(lookahead), 1.0 / due.min(lookahead)),
    };
    // Both terms, summed over the frames that are due from `now` up to the rank `end`.
    let (mut fixed, mut per_second) = (0.0, 0.0);
    let mut end = 0;
    let mut peak = 0.0f64;
    for &now in &due {
        while end < due.len() && due[end] <= now + lookahead {
            fixed += terms(due[end]).0;
            per_second += terms(due[end]).1;
            end += 1;
        }
        peak = peak.max(fixed + per_second * now);
        fixed -= terms(now).0;
        per_second -= terms(now).1;
    }
    // Add three standard deviations of random arrivals, each √(mean / 3). The calendar is more even than random.
    let frames = if arrival == FrameArrival::Early { peak } else { peak + (3.0 * peak).sqrt() };
    ((frames + 1.0) as u64 * timeline.layout().frame_bytes() as u64).min(timeline.layout().size())
}

/// The longest lookahead that keeps a viewer within `--client-buffer`; `None` if no limit is needed. The error is the
/// smallest buffer that would do.
pub(super) fn longest_lookahead(
    &PlanOptions { client_buffer, wait, .. }: &PlanOptions,
    timeline: &Timeline,
    arrival: FrameArrival,
) -> Result<Option<Duration>, ByteSize> {
    /// With a shorter lookahead, guards would take up much of every period.
    const SHORTEST: Duration = Duration::from_secs(3);
    let peak = |lookahead| peak_buffer(timeline, wait, lookahead, arrival);
    let Some(ByteSize(buffer)) = client_buffer.filter(|size| size.0 < peak(None)) else {
        return Ok(None);
    };
    let (mut fits, mut too_long) = (SHORTEST, wait + timeline.duration().as_duration());
    if peak(Some(fits)) > buffer {
        return Err(ByteSize(peak(Some(fits))));
    }
    while too_long > fits + fits / 2000 {
        let middle = (fits + too_long) / 2;
        if peak(Some(middle)) <= buffer { fits = middle } else { too_long = middle }
    }
    Ok(Some(Duration::from_millis(fits.as_millis() as u64)))
}
