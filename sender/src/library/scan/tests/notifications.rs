//! Compares partial scans, which follow the kernel's notifications, with full scans of the same folder.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::slice;

use fastrand::Rng;

use super::*;
use crate::library::StoryFile;
use crate::library::scan::notifications::Notifications;

const FOLDERS: [&str; 4] = ["d", "d e", "Subs", "#recycle"];
const FILES: [&str; 8] =
    ["a.mp4", "b.mp4", "a.srt", "a.jpg", "\u{e9}.ts", "e\u{301}.ts", "a.part", "s.story.toml"];
const STORY: &[u8] = b"start = 'a'
[portion.a]
file = 'a.mp4'
next = [{ to = 'b' }]
[portion.b]
file = './d/b.mp4'
";

/// Tries to make one random change below `root`. Few names are used, so that changes often touch the same file.
fn change(root: &Path, rng: &mut Rng) -> io::Result<()> {
    let mut folder = |least| {
        let parts = (0..rng.usize(least..3)).map(|_| FOLDERS[rng.usize(..4) * rng.usize(..2)]);
        parts.fold(root.to_owned(), |path, part| path.join(part))
    };
    let (here, there, sub, other_sub) = (folder(0), folder(0), folder(1), folder(1));
    let name = FILES[rng.usize(..FILES.len()) % rng.usize(2..=FILES.len() * 2)];
    let file = here.join(name);
    match rng.usize(..20) {
        0..10 => {
            fs::create_dir_all(here)?;
            let film = [&b"\0\0\0\x10ftyp"[..rng.usize(7..=8)], &[0; 3][..rng.usize(..3)]].concat();
            fs::write(file, if StoryFile::is_story(name) { STORY } else { &film })
        }
        10 | 11 => fs::remove_file(file),
        12 => fs::rename(file, there.join(name)),
        13 => fs::set_permissions(file, fs::Permissions::from_mode(0o600 | rng.u32(..8))),
        14 | 15 => fs::rename(sub, other_sub),
        16 => fs::remove_dir_all(sub),
        17 => fs::remove_dir_all(&sub).and_then(|()| fs::create_dir(sub)),
        18 => fs::rename(&sub, root.join(".aside"))
            .and_then(|()| fs::rename(root.join(".aside"), sub)),
        // A loop of links cannot be read, which puts the files that were there out of reach.
        _ => fs::remove_dir_all(&sub).and_then(|()| symlink(root.with_file_name("loop"), sub)),
    }
}

/// Notifications, and a second watched folder, `marks`, that is used to tell when all events have arrived.
struct EventWaiter {
    notifications: Notifications,
    marks: ScanRoot,
}

impl EventWaiter {
    /// The changed paths below `root`. Makes a marker folder and waits for its event, which comes after all others.
    fn changed_paths(&mut self, root: &Path, mark: u64) -> Vec<PathBuf> {
        let mark = self.marks.path.join(mark.to_string());
        let mut changed = Vec::new();
        fs::create_dir(&mark).unwrap();
        for _ in 0..60_000 {
            self.notifications.collect();
            changed.extend(self.notifications.changed_paths(root));
            if self.notifications.changed_paths(&self.marks.path).contains(&mark) {
                return changed;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        panic!("no notification came");
    }
}

#[test]
fn partial_scans_that_follow_notifications_find_what_full_scans_do() {
    let exclusions = Exclusions::default();
    let mut story_changes = 0;
    for seed in 0..20 {
        let dir = tempfile::tempdir().unwrap();
        let mut rng = Rng::with_seed(seed);
        let [path, marks] = ["films/", "marks"].map(|name| dir.path().join(name));
        fs::create_dir(&path).and_then(|()| fs::create_dir(&marks)).unwrap();
        symlink("loop", dir.path().join("loop")).unwrap();
        let (mut partial, mut full) = (TestLibrary::new(&path), TestLibrary::new(&path));
        let mut marks = ScanRoot::new(marks);
        let mut notifications = Notifications::default();
        for root in [&mut marks, &mut partial.root] {
            root.scan_all(&env_at(0, &exclusions));
            notifications.update_watches(root, slice::from_ref(&root.path), &|| {});
        }
        // A new watch marks its whole folder as changed, which would hide the first marker.
        notifications.collect();
        let mut waiter = EventWaiter { notifications, marks };

        for second in (2..200).step_by(2) {
            for _ in 0..rng.usize(..5) {
                let _ = change(&path, &mut rng);
            }
            let env = env_at(second, &exclusions);
            let subtrees = partial.root.scan_changed(&waiter.changed_paths(&path, second), &env);
            assert!(waiter.notifications.update_watches(&partial.root, &subtrees, &|| {}));
            let changes = partial.poll();

            // The reference library gets a report of every full scan, and names its titles afresh each time.
            full.root.scan_all(&env);
            while full.root.read_side_file() {}
            full.library.set_paths(vec![path.clone()]);
            full.library.handle_report(path.clone(), full.root.report());
            let expected = full.library.poll();

            let place = format!("seed {seed}, second {second}");
            assert_eq!(partial.root.report(), full.root.report(), "{place}");
            assert_eq!(partial.root.folders, full.root.folders, "{place}");
            assert_eq!(format!("{changes:?}"), format!("{expected:?}"), "{place}");
            assert!(partial.library.all().eq(full.library.all()), "{place}");
            assert_eq!(partial.library.trouble(), full.library.trouble(), "{place}");
            story_changes += changes.settled.iter().filter(|it| StoryFile::is_story(&it.0)).count();
        }
    }
    assert!(story_changes > 20, "only {story_changes} changes were to stories");
}
