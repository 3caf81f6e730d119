//! A *summary* is what it takes to offer a title again after a restart, without reading its index.
//!
//! Only leased films and subtitles have one. Other titles need their timelines at the start anyway.

use std::time::UNIX_EPOCH;

use bytes::{BufMut, Bytes};
use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::{Fields, decode_listings, encode_listings};

use super::prepare::{Prepared, TitleSpec};
use crate::admission::TitleCost;
use crate::library::{Index, Mounts, TitleSource};
use crate::scheme::Recipe;
use crate::state::{Stamp, State};
use crate::title::Title;

/// A title that has been made from its summary.
pub(crate) struct Restored {
    pub(crate) prepared: Prepared,
    /// Whether the file's change time differs, as after `chmod`. A sample of its frames should then be checked.
    pub(crate) needs_check: bool,
}

/// The summary of the titles that were prepared from `spec`, if they can have one.
pub(crate) fn summarise(spec: &TitleSpec, titles: &[Prepared]) -> Option<Bytes> {
    let [Prepared { title, plan: None, .. }] = titles else { return None };
    recipe(spec)?;
    let mut out = fingerprint(spec)?.to_vec();
    out.extend(spec.source.file().stamp.encode());
    out.put_u64(title.cost.stream.bps().to_bits());
    out.extend(encode_listings([&title.listing]));
    out.extend(title.index.summarise()?);
    Some(Bytes::copy_from_slice(&out))
}

/// Makes a title from its summary. `None` if its options, or its file's path, size or modification time, have changed.
pub(crate) fn restore(
    spec: &TitleSpec,
    summary: &[u8],
    state: &State,
    mounts: &Mounts,
) -> Option<Restored> {
    let TitleSpec { name, source, .. } = spec;
    let fields = &mut Fields::new(summary.strip_prefix(&fingerprint(spec)?)?);
    let needs_check = Stamp::decode(fields)? != source.file().stamp;
    let stream_bps = f64::from_bits(fields.u64().ok()?);
    if !stream_bps.is_normal() || stream_bps < 0.0 {
        return None;
    }
    let listing_bytes = size_of::<u16>() + fields.clone().counted().ok()?.len();
    let listing = decode_listings(fields.bytes(listing_bytes).ok()?).ok()?.pop()?;
    let index = Index::restore(fields.rest(), source.file(), state, mounts)?;
    if (listing.id, listing.layout, &listing.name) != (index.head.id, index.head.layout, name) {
        return None;
    }
    if needs_check {
        index.mark_suspect();
    }
    let recipe = recipe(spec)?;
    let cost = TitleCost::new(BitRate::from_bps(stream_bps), &recipe.options);
    let title = Title::leased(listing, index, recipe, cost);
    Some(Restored { prepared: Prepared { title, plan: None, history: None }, needs_check })
}

/// `None` for a title whose plan takes more than its options and its timeline to make.
fn recipe(spec: &TitleSpec) -> Option<Recipe> {
    match spec.source {
        TitleSource::Film(_) => Recipe::of_options(spec.options.scheme.clone()),
        TitleSource::Subtitles(..) => Recipe::of_options(spec.options.scheme.for_subtitles()),
        TitleSource::Story(..) => None,
    }
}

/// A hash of all that a summary depends on, apart from the state folder. The options are hashed in their `Debug` form,
/// so that none is forgotten. If a release changes that form, its first start reads the indexes instead.
fn fingerprint(TitleSpec { name, source, options }: &TitleSpec) -> Option<[u8; 16]> {
    let file = source.file();
    let path = std::path::absolute(&file.path).ok()?;
    let modified = file.modified?.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
    let text = format!("{name:?} {path:?} {} {modified} {options:?}", file.stamp.size);
    blake3::hash(text.as_bytes()).as_bytes().first_chunk().copied()
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::time::Duration;

    use fuzzycast_common::catalogue::Scheme;
    use fuzzycast_common::title::FrameIndex;
    use fuzzycast_common::units::Share;

    use super::*;
    use crate::config::TitleOptions;
    use crate::library::{Candidate, Effort, IndexFault, TestFilm};
    use crate::scheme::PlanOptions;

    fn spec(file: &Candidate, layers: u8) -> TitleSpec {
        let scheme = PlanOptions::new(Scheme::Demand, Duration::from_secs(10));
        let scheme = PlanOptions { layers, loss: Some(Share::percent(2)), ..scheme };
        let bitrate = Some(BitRate::from_bps(1e6));
        let options = TitleOptions { bitrate, subtitle_encoding: None, scheme };
        TitleSpec { name: "film".into(), source: TitleSource::Film(file.clone()), options }
    }

    /// A film, its file, and its title and summary with eight layers.
    fn summarised() -> (TestFilm, Candidate, Title, Bytes) {
        let film = TestFilm::in_folder(tempfile::tempdir().unwrap(), &[1; 200_000]);
        let file = Candidate::at(film.path()).unwrap();
        let mut titles = spec(&file, 8).prepare(&film.indexer(Effort::Full)).unwrap();
        let summary = summarise(&spec(&file, 8), &titles).unwrap();
        (film, file, titles.remove(0).title, summary)
    }

    #[test]
    fn a_title_is_restored_without_its_file_and_then_reads_and_plans_as_before() {
        let (film, file, old, summary) = summarised();
        let away = file.path.with_extension("away");
        fs::rename(&file.path, &away).unwrap();
        let restored = restore(&spec(&file, 8), &summary, &film.state, &film.mounts).unwrap();
        let new = restored.prepared.title;
        assert!(!restored.needs_check && new.is_listed_as(&old.listing));
        assert_eq!(new.cost.stream, old.cost.stream);
        assert!(new.index.paths().eq(old.index.paths()) && new.index.paths().count() == 3);
        fs::rename(&away, &file.path).unwrap();
        let mut byte = [0];
        new.index.read(FrameIndex(1), 100, &mut byte).unwrap();
        assert_eq!((byte, new.plan().unwrap().layers()), ([1], &old.listing.layers));
    }

    #[test]
    fn a_new_change_time_calls_for_a_check_and_other_changes_void_the_summary() {
        let (film, file, title, summary) = summarised();
        let restore =
            |file, layers| restore(&spec(file, layers), &summary, &film.state, &film.mounts);
        let (mut chmodded, mut touched) = (file.clone(), file.clone());
        chmodded.stamp.times_hash[0] ^= 1;
        touched.modified = Some(UNIX_EPOCH);
        assert!(restore(&chmodded, 8).unwrap().needs_check);
        assert!(restore(&touched, 8).is_none() && restore(&file, 2).is_none());
        fs::remove_file(title.index.paths().last().unwrap()).unwrap();
        assert!(restore(&file, 8).is_none());
    }

    #[test]
    fn a_summary_with_any_byte_changed_is_refused_or_is_found_out_when_it_is_planned() {
        let (film, file, old, summary) = summarised();
        for at in 0..summary.len() {
            let mut damaged = summary.to_vec();
            damaged[at] ^= 0x41;
            let restored = restore(&spec(&file, 8), &damaged, &film.state, &film.mounts);
            let Some(Restored { prepared, .. }) = restored else { continue };
            match prepared.title.plan() {
                Ok(plan) => assert_eq!(plan.layers(), &old.listing.layers),
                Err(_) => assert_eq!(prepared.title.index.fault(), Some(IndexFault::LostState)),
            }
        }
    }
}
