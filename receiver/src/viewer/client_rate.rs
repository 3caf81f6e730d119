//! Holds the viewers of a story's portions to one client rate between them.

use fuzzycast_common::units::Moment;

use super::state_machine::Viewer;

/// Holds the viewers of one story's portions to the client rate together. Give them in the story's order, whenever the
/// layers or the leases of any have changed.
pub fn share_client_rate(now: Moment, viewers: &mut [&mut Viewer]) {
    viewers.sort_by_key(|viewer| viewer.readers.begins());
    match viewers.first().and_then(|viewer| viewer.frames.scheme().concurrency) {
        Some(limit) => share_layers(now, viewers, limit),
        None => share_streams(viewers),
    }
}

/// Under OPB, `limit` layers may be joined in all. Portions that begin sooner get theirs first, and portions that would
/// begin together take turns.
fn share_layers(now: Moment, viewers: &mut [&mut Viewer], limit: u8) {
    let mut wanted = Vec::new();
    for (place, viewer) in viewers.iter_mut().enumerate() {
        let begins = viewer.readers.begins();
        let layers =
            viewer.layer_filter.within_lookahead(now, &viewer.frames, &viewer.readers).first(limit);
        if begins < Moment::NEVER {
            wanted.extend(layers.iter().map(|layer| (begins, layer, place)));
        }
    }
    wanted.sort_unstable();
    wanted.truncate(limit.into());
    for (place, viewer) in viewers.iter_mut().enumerate() {
        let count = wanted.iter().filter(|(.., owner)| *owner == place).count();
        viewer.layer_filter.limit = Some(count as u8);
    }
}

/// Under stream merging, a later portion may have a lease only while no earlier one snoops on a second stream. Of
/// portions that would begin together, only the one that is closest behind a running stream keeps its lease.
fn share_streams(viewers: &mut [&mut Viewer]) {
    let mut has_spare_rate = true;
    for rivals in viewers.chunk_by_mut(|a, b| a.readers.begins() == b.readers.begins()) {
        let unfinished = rivals.iter_mut().filter(|viewer| !viewer.has_everything());
        let mut leases: Vec<_> =
            unfinished.map(|viewer| &mut viewer.leases).filter(|it| it.is_enabled()).collect();
        let lags: Option<Vec<_>> = leases.iter().map(|leases| leases.lag_ms()).collect();
        let closest = lags.and_then(|lags| (0..lags.len()).min_by_key(|place| lags[*place]));
        let is_candidate = has_spare_rate;
        for (place, leases) in leases.iter_mut().enumerate() {
            leases.allow(is_candidate && closest.is_none_or(|it| it == place), is_candidate);
            has_spare_rate &= !leases.snoops();
        }
    }
}
