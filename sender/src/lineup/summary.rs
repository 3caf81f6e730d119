//! A *summary* is what it takes to offer a title again after a restart, without reading its index.
//!
//! Only leased films and subtitles have one. Other titles need their timelines at the start anyway.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use bytes::{BufMut, Bytes};
use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::{Fields, decode_listings, encode_listings};

use super::prepare::Prepared;
use crate::admission::TitleCost;
use crate::config::TitleOptions;
use crate::library::{Index, Indexer, TitleSource};
use crate::scheme::{PlanOptions, Recipe};
use crate::state::Stamp;
use crate::stats::Counters;
use crate::title::Title;

/// A title that has been made from its summary.
pub(crate) struct Restored {
    pub(crate) prepared: Prepared,
    /// Whether the file's change time differs, as after `chmod`. A sample of its frames should then be checked.
    pub(crate) needs_check: bool,
}

/// The summary of the titles that were prepared from this source with these options, if they can have one.
pub(crate) fn summarise(
    name: &str,
    source: &TitleSource,
    options: &TitleOptions,
    titles: &[Prepared],
) -> Option<Bytes> {
    let [Prepared { title, plan: None, .. }] = titles else { return None };
    Recipe::of_options(scheme_options(source, options)?)?;
    let mut out = fingerprint(name, source, options)?.to_vec();
    out.extend(source.file().stamp.encode());
    out.put_u64(title.cost.stream().bps().to_bits());
    out.extend(encode_listings([&title.listing]));
    out.extend(title.index.summarise()?);
    Some(Bytes::copy_from_slice(&out))
}

/// Makes a title from its summary. `None` if its options, or its file's path, size or modification time, have changed.
pub(crate) fn restore(
    summary: &[u8],
    name: &str,
    source: &TitleSource,
    options: &TitleOptions,
    indexer: &Indexer<'_>,
    total: &Arc<Counters>,
) -> Option<Restored> {
    let fields = &mut Fields::new(summary.strip_prefix(&fingerprint(name, source, options)?)?);
    let needs_check = Stamp::decode(fields)? != source.file().stamp;
    let stream_bps = f64::from_bits(fields.u64().ok()?);
    if !stream_bps.is_normal() || stream_bps < 0.0 {
        return None;
    }
    let listing_bytes = size_of::<u16>() + fields.clone().counted().ok()?.len();
    let listing = decode_listings(fields.bytes(listing_bytes).ok()?).ok()?.pop()?;
    let index = Index::restore(fields.rest(), source.file(), indexer)?;
    if (listing.id, listing.layout, &*listing.name) != (index.head.id, index.head.layout, name) {
        return None;
    }
    if needs_check {
        index.suspect();
    }
    let options = scheme_options(source, options)?;
    let cost = TitleCost::new(BitRate::from_bps(stream_bps), &options);
    let title = Title::leased(listing, index, Recipe::of_options(options)?, cost, total);
    Some(Restored { prepared: Prepared { title, plan: None, history: None }, needs_check })
}

fn scheme_options(source: &TitleSource, options: &TitleOptions) -> Option<PlanOptions> {
    match source {
        TitleSource::Film(_) => Some(options.scheme.clone()),
        TitleSource::Subtitles(..) => Some(options.scheme.for_subtitles()),
        TitleSource::Story(..) => None,
    }
}

/// A hash of all that a summary depends on, apart from the state folder. The options are hashed in their `Debug` form,
/// so that none is forgotten. If a release changes that form, its first start reads the indexes instead.
fn fingerprint(name: &str, source: &TitleSource, options: &TitleOptions) -> Option<[u8; 16]> {
    let file = source.file();
    let path = std::path::absolute(&file.path).ok()?;
    let modified = file.modified?.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
    let text = format!("{name:?} {path:?} {} {modified} {options:?}", file.stamp.size);
    blake3::hash(text.as_bytes()).as_bytes().first_chunk().copied()
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::sync::atomic::AtomicU64;
    use std::time::Duration;

    use fuzzycast_common::catalogue::Scheme;
    use fuzzycast_common::program::Stop;
    use fuzzycast_common::title::FrameIndex;
    use fuzzycast_common::units::{Clock, Share};

    use super::*;
    use crate::library::{Candidate, Effort, IndexFault, Mounts};
    use crate::lineup::prepare::prepare;
    use crate::state::State;

    fn options(layers: u8) -> TitleOptions {
        let scheme = PlanOptions::new(Scheme::Demand, Duration::from_secs(10));
        TitleOptions {
            bitrate: Some(BitRate::from_bps(1e6)),
            subtitle_encoding: None,
            scheme: PlanOptions { layers, loss: Some(Share::percent(2)), ..scheme },
        }
    }

    /// Calls `test` with a film, its title, its summary, and a function that restores from (summary, file, layers).
    fn with_film(
        test: impl FnOnce(&Candidate, &Title, &[u8], &dyn Fn(&[u8], &Candidate, u8) -> Option<Restored>),
    ) {
        let dir = tempfile::tempdir().unwrap();
        let state = &State::open(Some(&dir.path().join("state"))).unwrap();
        let (mounts, stop) = (&Mounts::new(Clock::start()), &Stop::default());
        let (read_bytes, total) = (&AtomicU64::new(0), &Arc::default());
        let indexer = Indexer { state, mounts, effort: Effort::Full, stop, read_bytes };
        fs::write(dir.path().join("film"), [1; 200_000]).unwrap();
        let file = Candidate::at(dir.path().join("film")).unwrap();
        let source = TitleSource::Film(file.clone());
        let titles = prepare("film", &source, &options(8), &indexer, total).unwrap();
        let summary = summarise("film", &source, &options(8), &titles).unwrap();
        test(&file, &titles[0].title, &summary, &|summary, file, layers| {
            restore(
                summary,
                "film",
                &TitleSource::Film(file.clone()),
                &options(layers),
                &indexer,
                total,
            )
        });
    }

    #[test]
    fn a_title_is_restored_without_its_file_and_then_reads_and_plans_as_before() {
        with_film(|file, old, summary, restore| {
            let away = file.path.with_extension("away");
            fs::rename(&file.path, &away).unwrap();
            let Restored { prepared, needs_check } = restore(summary, file, 8).unwrap();
            let new = prepared.title;
            assert!(!needs_check && new.is_listed_as(&old.listing));
            assert_eq!(new.cost.stream(), old.cost.stream());
            assert!(new.index.paths().eq(old.index.paths()) && new.index.paths().count() == 3);
            fs::rename(&away, &file.path).unwrap();
            let mut byte = [0];
            new.index.read(FrameIndex(1), 100, &mut byte).unwrap();
            assert_eq!((byte, new.plan().unwrap().layers()), ([1], &old.listing.layers));
        });
    }

    #[test]
    fn a_new_change_time_calls_for_a_check_and_other_changes_void_the_summary() {
        with_film(|file, title, summary, restore| {
            let (mut chmodded, mut touched) = (file.clone(), file.clone());
            chmodded.stamp.history[0] ^= 1;
            touched.modified = Some(UNIX_EPOCH);
            assert!(restore(summary, &chmodded, 8).unwrap().needs_check);
            assert!(restore(summary, &touched, 8).is_none() && restore(summary, file, 2).is_none());
            fs::remove_file(title.index.paths().last().unwrap()).unwrap();
            assert!(restore(summary, file, 8).is_none());
        });
    }

    #[test]
    fn a_summary_with_any_byte_changed_is_refused_or_is_found_out_when_it_is_planned() {
        with_film(|file, old, summary, restore| {
            for at in 0..summary.len() {
                let mut damaged = summary.to_vec();
                damaged[at] ^= 0x41;
                let Some(Restored { prepared, .. }) = restore(&damaged, file, 8) else { continue };
                match prepared.title.plan() {
                    Ok(plan) => assert_eq!(plan.layers(), &old.listing.layers),
                    Err(_) => assert_eq!(prepared.title.index.fault(), Some(IndexFault::LostState)),
                }
            }
        });
    }
}
