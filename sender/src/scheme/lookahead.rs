//! Small disks (Fuzzycast 3.1.3). A viewer ignores frames that play more than a *lookahead* from
//! now, and the sender repeats every frame at least that often.

use std::time::Duration;

use fuzzycast_common::title::Timeline;

/// How frames lie in a viewer's store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Arrival {
    /// Each comes at some point of its period (the paper's equation 14, with v = λ).
    Periodic,
    /// Any may come as soon as it is accepted.
    Early,
}

/// The most bytes that a viewer holds.
pub(super) fn peak_buffer(
    timeline: &Timeline,
    wait: Duration,
    lookahead: Option<Duration>,
    arrival: Arrival,
) -> u64 {
    let lookahead = lookahead.map_or(f64::INFINITY, |it| it.as_secs_f64());
    let due: Vec<_> = timeline
        .play_order()
        .iter()
        .map(|frame| (wait + timeline.play_time(*frame).as_duration()).as_secs_f64())
        .collect();
    // A frame is held with the chance 1 - (due - now) / period. These sum that over the window.
    let terms = |due: f64| {
        if arrival == Arrival::Early {
            (1.0, 0.0)
        } else {
            (1.0 - due / due.min(lookahead), 1.0 / due.min(lookahead))
        }
    };
    let (mut fixed, mut per_second, mut end, mut peak) = (0.0, 0.0, 0, 0.0f64);
    for &now in &due {
        while let Some((more, faster)) =
            due.get(end).filter(|due| **due <= now + lookahead).map(|due| terms(*due))
        {
            (fixed, per_second, end) = (fixed + more, per_second + faster, end + 1);
        }
        peak = peak.max(fixed + per_second * now);
        (fixed, per_second) = (fixed - terms(now).0, per_second - terms(now).1);
    }
    // Chance alone would scatter it by the root of a third of the mean. The calendar is more even
    // than chance, so three of those cover it.
    let frames = if arrival == Arrival::Early { peak } else { peak + (3.0 * peak).sqrt() };
    ((frames + 1.0) as u64 * timeline.layout().frame_bytes() as u64).min(timeline.layout().size())
}

/// The longest lookahead that keeps a viewer within `buffer`; `None` if it needs no limit. An error
/// is the least buffer that would do.
pub(super) fn within(
    buffer: u64,
    timeline: &Timeline,
    wait: Duration,
    arrival: Arrival,
) -> Result<Option<Duration>, u64> {
    /// Any shorter, and guards would be most of every period.
    const SHORTEST: Duration = Duration::from_secs(3);
    let peak = |lookahead| peak_buffer(timeline, wait, lookahead, arrival);
    if peak(None) <= buffer {
        return Ok(None);
    }
    let (mut fits, mut too_long) = (SHORTEST, wait + timeline.duration().as_duration());
    if peak(Some(fits)) > buffer {
        return Err(peak(Some(fits)));
    }
    while too_long > fits + fits / 2000 {
        let middle = (fits + too_long) / 2;
        *(if peak(Some(middle)) <= buffer { &mut fits } else { &mut too_long }) = middle;
    }
    Ok(Some(Duration::from_millis(fits.as_millis() as u64)))
}
