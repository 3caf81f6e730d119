//! Tests of libraries at and past their limits, from made-up scan reports.

use super::*;
use crate::library::scan::tests::names;
use crate::library::{Candidate, Changes, Library, MAX_SUBTITLE_TRACKS, MAX_TITLES, Subtitles};
use crate::state::Stamp;

fn files(names: impl IntoIterator<Item = String>) -> Vec<ReportedFile> {
    let file = |name: String| {
        let stamp = Stamp { size: 1, ..Stamp::default() };
        let file = Candidate { path: (&name).into(), stamp, modified: None, id: None };
        let source = if Subtitles::is_subtitle_file(&name) {
            TitleSource::Subtitles(file, String::new())
        } else {
            TitleSource::Film(file)
        };
        ReportedFile { name: name.into(), source: Arc::new(source), is_settled: true }
    };
    names.into_iter().map(file).collect()
}

fn poll(library: &mut Library, parts: &[&[ReportedFile]]) -> Changes {
    library.set_paths(vec!["films".into()]);
    let report = ScanReport { files: parts.concat(), ..ScanReport::default() };
    library.handle_report("films".into(), report);
    library.poll()
}

#[test]
fn titles_on_offer_keep_their_places_and_the_excess_gives_one_warning() {
    let lectures = |end| files((0..MAX_TITLES).map(|number| format!("lecture {number:06}.{end}")));
    let (films, tracks) = (lectures("mp4"), lectures("srt"));
    let posters = files(["a.jpg".into()]);
    let library = &mut Library::default();
    let full = poll(library, &[&posters, &films, &tracks]);
    assert_eq!((full.settled.len(), library.trouble()), (MAX_TITLES + MAX_SUBTITLE_TRACKS, None));

    let new = files(["a.mp4", "b.mp4", "b.srt"].map(String::from));
    let past = poll(library, &[&new, &films, &tracks]);
    assert!(past.settled.is_empty() && past.withdrawn.is_empty() && past.skipped.is_empty());
    let trouble = library.trouble().unwrap();
    assert!(trouble.contains("has 200002 titles"), "{trouble}");
    assert!(trouble.contains("leaves out 2;"), "{trouble}");

    let extra_track = files(["a.fr.srt".into()]);
    let room = poll(library, &[&extra_track, &new, &films[2..], &tracks[2..]]);
    assert_eq!(names(&room), ["a.fr.srt", "a.mp4", "b.mp4", "b.srt"]);
    assert_eq!((room.withdrawn.len(), library.trouble()), (4, None));

    let extra_tracks = files(["a.de.srt", "a.fr.srt"].map(String::from));
    assert!(poll(library, &[&extra_tracks, &new, &films[2..], &tracks[2..]]).settled.is_empty());
    assert!(library.trouble().unwrap().contains("200001 subtitle tracks"));
}
