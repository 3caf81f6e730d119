//! Tests of which files become titles, and when.

#[cfg(target_os = "linux")]
mod notifications;

use std::fs;
use std::io::Write;
use std::time::UNIX_EPOCH;

use tempfile::TempDir;
use wildmatch::WildMatch;

use super::*;
use crate::library::errors::UNSETTLED;
use crate::library::{Candidate, Change, Changes, Library};
use crate::state::State;

fn write(dir: &Path, name: &str, bytes: &[u8]) {
    let path = dir.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

pub(crate) fn names(changes: &Changes) -> Vec<&str> {
    changes.settled.iter().map(|(name, _)| name.as_str()).collect()
}

fn folder(names: &[&str]) -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    for name in names {
        write(dir.path(), name, b"x");
    }
    dir
}

fn scan(dir: &Path, exclusions: &Exclusions) -> Changes {
    Library::scan(&[dir.to_owned()], exclusions).poll()
}

/// A library of one path, which is scanned in virtual time.
struct TestLibrary {
    root: ScanRoot,
    library: Library,
}

impl TestLibrary {
    fn new(path: &Path) -> Self {
        let mut library = Library::default();
        library.set_paths(vec![path.to_owned()]);
        Self { root: ScanRoot::new(path.to_owned()), library }
    }

    /// A library whose files have settled, after scans at seconds 0 and 2.
    fn settled(path: &Path) -> Self {
        let mut test = Self::new(path);
        test.scan(0);
        test.scan(2);
        test
    }

    fn scan(&mut self, second: u64) -> Changes {
        self.root.scan_all(&env_at(second, &Exclusions::default()));
        self.poll()
    }

    /// Passes any changes to the library, as a scanning thread does.
    fn poll(&mut self) -> Changes {
        while self.root.read_side_file() {}
        if self.root.needs_report {
            self.library.handle_report(self.root.path.clone(), self.root.report());
        }
        self.library.poll()
    }
}

fn env_at(second: u64, exclusions: &Exclusions) -> ScanEnv<'_> {
    let now = Moment::ZERO + Duration::from_secs(second);
    ScanEnv { now, exclusions, forgets_lost_mounts: false, progress: &|| {} }
}

#[test]
fn titles_are_named_by_their_path_below_the_folder() {
    let dir = folder(&["films/a.mp4", "films/year 1/b.TS", "films/.hidden", "films/.git/c"]);
    write(dir.path(), "alone.mkv", b"x");
    write(dir.path(), "a.mp4", b"x");
    let paths = ["films", "alone.mkv", "a.mp4", "missing"].map(|name| dir.path().join(name));
    let mut library = Library::scan(&paths, &Exclusions::default());
    let changes = library.poll();
    assert_eq!(names(&changes), ["a.mp4", "alone.mkv", "year 1/b.TS"]);
    let skipped: Vec<_> = changes.skipped.iter().map(|(path, _)| path.clone()).collect();
    assert_eq!(skipped, ["a.mp4", "missing"].map(|name| dir.path().join(name)));
    library.set_paths(paths.to_vec());
    assert!(library.poll().skipped.is_empty(), "each is said once");
}

#[test]
fn bins_snapshots_partial_downloads_and_the_operators_patterns_are_left_out_in_silence() {
    let bins = ["#recycle/a.mp4", "$Recycle.Bin/b.mp4", "#snapshot/1/d.mp4"];
    let thumbnails = ["x/@eaDir/kept.mp4/c.mp4", "Thumbs.db"];
    let downloads = ["e.mp4.part", "f.mp4.crdownload"];
    let excluded = ["x/drafts/g.mp4", "h.iso"];
    let dir = folder(&[&["kept.mp4"][..], &bins, &thumbnails, &downloads, &excluded].concat());
    let changes = scan(dir.path(), &Exclusions::new(&["drafts".into(), "*.iso".into()], None, []));
    assert_eq!((names(&changes), changes.skipped.len()), (vec!["kept.mp4"], 0));
}

#[cfg(unix)]
#[test]
fn the_senders_own_files_are_found_by_no_path_or_link() {
    use std::os::unix::fs::symlink;
    let dir = folder(&["film", "secret", "sender.toml", "state/index/abc", "state/later"]);
    let at = |name: &str| dir.path().join(name);
    State::open(Some(&at("state"))).unwrap();
    let links = [("state/key", "a"), ("state", "b"), ("state/index/abc", "c"), ("secret", "d")];
    for (target, link) in links {
        symlink(at(target), at(link)).unwrap();
    }
    fs::hard_link(at("state/key"), at("e")).unwrap();
    write(dir.path(), "s.story.toml", b"start = 'k'\n[portion.k]\nfile = 'state/key'\n");
    let exclusions = Exclusions::new(&[], Some(at("state")), ["secret", "sender.toml"].map(at));

    let changes = scan(dir.path(), &exclusions);
    assert_eq!(names(&changes), ["film"]);
    assert!(changes.skipped[0].1.contains("the sender's own"), "{:?}", changes.skipped);
    assert_eq!(names(&scan(&at("state"), &exclusions)), ["later"]);
    for path in ["state/key", "state/index", "state/index/abc", "a", "e"] {
        assert!(scan(&at(path), &exclusions).settled.is_empty(), "{path}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn names_are_compared_in_nfc_and_kept_distinct() {
    use std::os::unix::ffi::OsStrExt;
    let dir = folder(&["Ame\u{301}lie.mp4", "Am\u{e9}lie.fr.srt", "e\u{301}.ts", "\u{e9}.ts"]);
    for name in [b"\xe4.mp4", b"\xeb.mp4"] {
        fs::write(dir.path().join(std::ffi::OsStr::from_bytes(name)), b"x").unwrap();
    }
    let expected = ["%E4.mp4", "%EB.mp4", "Amélie.fr.srt", "Amélie.mp4", "é (2).ts", "é.ts"];
    assert_eq!(names(&scan(dir.path(), &Exclusions::default())), expected);
}

#[test]
fn subtitles_need_a_film_beside_them() {
    let dir = folder(&["a.mp4", "a.EN.SRT", "a.vtt", "b.srt", "other/a.srt", "Subs/a.nl.srt"]);
    let mut library = Library::scan(&[dir.path().to_owned()], &Exclusions::default());
    let changes = library.poll();
    assert_eq!(names(&changes), ["a.EN.SRT", "a.mp4", "a.nl.srt", "a.vtt"]);
    assert_eq!(changes.skipped.len(), 2);
    assert_eq!(library.get("a.vtt").unwrap().names("a.vtt"), ["a.mp4", "a.vtt"]);
}

#[test]
fn a_copy_in_progress_waits_and_a_file_of_another_size_is_withdrawn() {
    let dir = folder(&["a"]);
    let mut test = TestLibrary::new(dir.path());
    test.scan(0);
    write(dir.path(), "a", b"123");
    let copying = test.scan(2);
    assert!(copying.settled.is_empty() && copying.skipped[0].1 == UNSETTLED);
    assert_eq!(names(&test.scan(4)), ["a"]);
    assert!(test.scan(6).settled.is_empty());

    write(dir.path(), "a", b"12");
    assert_eq!(test.scan(8).withdrawn, ["a"]);
    assert_eq!(names(&test.scan(10)), ["a"]);
}

#[cfg(unix)]
#[test]
fn a_file_that_keeps_its_size_is_not_withdrawn() {
    let dir = folder(&["a", "b"]);
    let mut test = TestLibrary::settled(dir.path());
    let stamp = || Candidate::at(dir.path().join("a")).unwrap().stamp;
    let before = stamp();
    let permissions = dir.path().join("a").metadata().unwrap().permissions();
    // Repeat until the file system's clock has ticked, so that the change time differs.
    while stamp() == before {
        fs::set_permissions(dir.path().join("a"), permissions.clone()).unwrap();
    }
    fs::File::open(dir.path().join("b")).unwrap().set_modified(UNIX_EPOCH).unwrap();
    let (first, second) = (test.scan(4), test.scan(6));
    assert!(first.withdrawn.is_empty() && second.withdrawn.is_empty());
    assert_eq!(second.settled, [("a".into(), Change::Attributes), ("b".into(), Change::Written)]);
}

#[cfg(unix)]
#[test]
fn a_film_that_is_moved_is_known_by_its_old_path_unless_it_has_been_written() {
    let dir = folder(&["old/a", "old/b"]);
    let mut test = TestLibrary::settled(dir.path());
    test.scan(98);
    fs::rename(dir.path().join("old"), dir.path().join("new")).unwrap();
    write(dir.path(), "new/b", b"longer");
    assert_eq!(test.scan(100).withdrawn, ["old/a", "old/b"]);
    let moved = Change::Moved(dir.path().join("old/a"));
    let settled = test.scan(102).settled;
    assert_eq!(settled, [("new/a".into(), moved), ("new/b".into(), Change::Written)]);
}

#[test]
fn patterns_that_match_nothing_are_known() {
    let dir = folder(&["drafts/a", "b.tmp"]);
    let patterns = ["drafts", "dr*", "*.tmp", "/srv/films/drafts", "*.{a,b}"].map(String::from);
    let exclusions = Exclusions::new(&patterns, None, []);
    scan(dir.path(), &exclusions);
    assert!(exclusions.unmatched().eq(&patterns[3..]));
}

/// When a file that grows every 8 s until `last_write` settles ("on") and is withdrawn ("off"), in seconds up to
/// `end`. There is a scan every 2 s, and a full scan every `full_scan_every` seconds.
fn slow_recording(last_write: u64, full_scan_every: u64, end: u64) -> Vec<(u64, &'static str)> {
    let dir = folder(&["a"]);
    let mut file = fs::File::options().append(true).open(dir.path().join("a")).unwrap();
    let mut test = TestLibrary::new(dir.path());
    let mut events = Vec::new();
    for second in (0..end).step_by(2) {
        if second % 8 == 0 && second <= last_write {
            file.write_all(b"more").unwrap();
        }
        let is_full = second % full_scan_every == 0;
        let changed = if is_full { vec![dir.path().to_owned()] } else { Vec::new() };
        test.root.scan_changed(&changed, &env_at(second, &Exclusions::default()));
        let changes = test.poll();
        events.extend(changes.settled.iter().map(|_| (second, "on")));
        events.extend(changes.withdrawn.iter().map(|_| (second, "off")));
    }
    events
}

#[test]
fn a_slow_recording_is_withdrawn_once_and_returns_when_it_has_ended() {
    assert_eq!(slow_recording(96, 2, 200), [(2, "on"), (8, "off"), (128, "on")]);
}

#[test]
fn a_slow_recording_is_withdrawn_once_where_only_rare_scans_find_changes() {
    assert_eq!(slow_recording(400, 70, 700), [(2, "on"), (70, "off"), (640, "on")]);
}

#[cfg(unix)]
#[test]
fn unreachable_files_are_not_withdrawn() {
    let dir = folder(&["films/a", "films/sub/b"]);
    let (sub, aside) = (dir.path().join("films/sub"), dir.path().join("aside"));
    let mut test = TestLibrary::new(&dir.path().join("films"));
    test.scan(0);
    assert_eq!(names(&test.scan(2)), ["a", "sub/b"]);
    // A link to itself fails with ELOOP, even for root.
    fs::rename(&sub, &aside).and_then(|()| std::os::unix::fs::symlink("sub", &sub)).unwrap();
    assert!(test.scan(4).withdrawn.is_empty());
    assert!(test.library.trouble().unwrap().contains("films/sub"));
    fs::remove_file(&sub).unwrap();
    assert_eq!((test.scan(6).withdrawn, test.library.trouble()), (vec!["sub/b".into()], None));
}

#[test]
fn a_growing_recording_causes_scans_of_itself_alone_and_no_more_reports() {
    let dir = folder(&["a", "b", "sub/c"]);
    let (path, exclusions) = (dir.path().join("a"), Exclusions::default());
    let mut file = fs::File::options().append(true).open(&path).unwrap();
    let mut test = TestLibrary::settled(dir.path());
    let mut reports = Vec::new();
    for second in (4..40).step_by(2) {
        file.write_all(b"more").unwrap();
        let changed = if second == 4 { vec![path.clone()] } else { Vec::new() };
        let scanned = test.root.scan_changed(&changed, &env_at(second, &exclusions));
        assert_eq!(scanned, [&*path]);
        if test.root.needs_report {
            reports.push(second);
        }
        test.poll();
    }
    assert_eq!(reports, [4, 6]);
    test.root.scan_changed(&[], &env_at(100, &exclusions));
    assert_eq!(test.poll().settled, [("a".into(), Change::Written)]);
    assert!(test.root.scan_changed(&[], &env_at(102, &exclusions)).is_empty());
}

#[test]
fn a_poster_or_a_note_is_a_title_only_if_it_is_a_film_is_named_or_has_a_bitrate() {
    let dir = folder(&["poster.jpg", "about.txt"]);
    let mp4 = b"\0\0\0\x10ftypisom\0\0\0\0";
    write(dir.path(), "film.TXT", mp4);
    assert_eq!(names(&scan(dir.path(), &Exclusions::default())), ["film.TXT"]);
    assert_eq!(names(&scan(&dir.path().join("about.txt"), &Exclusions::default())), ["about.txt"]);
    let with_bitrate = Exclusions::default().with_bitrate_for(vec![WildMatch::new("p*")]);
    assert_eq!(names(&scan(dir.path(), &with_bitrate)), ["film.TXT", "poster.jpg"]);

    let mut test = TestLibrary::settled(dir.path());
    test.scan(98);
    write(dir.path(), "about.txt", mp4);
    test.scan(100);
    assert_eq!(names(&test.scan(102)), ["about.txt"]);
}

#[cfg(unix)]
#[test]
fn links_are_followed_except_to_a_folder_above() {
    let dir = folder(&["films/sub/a", "other/b"]);
    for (target, link) in [("..", "films/sub/up"), ("../other", "films/c"), ("none", "films/d")] {
        std::os::unix::fs::symlink(target, dir.path().join(link)).unwrap();
    }
    let changes = scan(&dir.path().join("films/"), &Exclusions::default());
    assert_eq!(names(&changes), ["c/b", "sub/a"]);
    let [(_, dangling), (_, cycle)] = &changes.skipped[..] else { panic!("{changes:?}") };
    assert!(dangling.contains("No such file") && cycle.contains("a folder above it"));
}

#[test]
fn a_path_with_too_many_files_keeps_its_titles_and_says_so() {
    let dir = folder(&["x", "y"]);
    let mut test = TestLibrary::new(dir.path());
    test.root.max_entries = 5;
    test.scan(0);
    test.scan(2);
    for number in 0..20 {
        write(dir.path(), &format!("many/{number}"), b"x");
    }
    assert!(test.scan(4).withdrawn.is_empty() && test.scan(6).withdrawn.is_empty());
    assert!(test.library.trouble().unwrap().contains("holds over 5 files"));
    assert!(test.library.all().count() <= 5);
    fs::remove_dir_all(dir.path().join("many")).unwrap();
    test.scan(8);
    assert_eq!((test.library.all().count(), test.library.trouble()), (2, None));
}
