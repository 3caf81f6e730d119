//! Looks that follow the kernel's notifications, against full scans of the same folder.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::{io, slice};

use fastrand::Rng;

use super::scans::{Bench, look_at};
use super::*;
use crate::library::notifications::Notifications;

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

/// Makes one change below `root`, or fails to. Few names are used, so that changes often meet.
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

/// Notifications, and a second folder that tells when all of them have come.
struct Listener {
    notifications: Notifications,
    marks: Root,
}

impl Listener {
    /// The kernel keeps events in order, so those of `root` come before that of a new mark.
    fn named(&mut self, root: &Path, mark: u64) -> Vec<PathBuf> {
        let (mark, mut named) = (self.marks.path.join(mark.to_string()), Vec::new());
        fs::create_dir(&mark).unwrap();
        for _ in 0..60_000 {
            self.notifications.collect();
            named.extend(self.notifications.named(root));
            if self.notifications.named(&self.marks.path).contains(&mark) {
                return named;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        panic!("no notification came");
    }
}

#[test]
fn looks_that_follow_notifications_find_what_full_scans_do() {
    let (exclusions, mut story_changes) = (Exclusions::default(), 0);
    for seed in 0..20 {
        let (dir, mut rng) = (tempfile::tempdir().unwrap(), Rng::with_seed(seed));
        let [path, marks] = ["films/", "marks"].map(|name| dir.path().join(name));
        [&path, &marks].iter().for_each(|folder| fs::create_dir(folder).unwrap());
        symlink("loop", dir.path().join("loop")).unwrap();
        let (mut partial, mut full) = (Bench::new(&path), Bench::new(&path));
        let mut marks = Root::new(marks);
        let mut notifications = Notifications::default();
        for root in [&mut marks, &mut partial.root] {
            root.scan(&look_at(0, &exclusions));
            notifications.follow(&root.path, slice::from_ref(&root.path), &root.folders, &|| {});
        }
        // New watches name their folders, which would hide the first mark.
        notifications.collect();
        let mut listener = Listener { notifications, marks };

        for second in (2..200).step_by(2) {
            (0..rng.usize(..5)).for_each(|_| _ = change(&path, &mut rng));
            let look = look_at(second, &exclusions);
            let tops = partial.root.look_at(&listener.named(&path, second), &look);
            assert!(listener.notifications.follow(&path, &tops, &partial.root.folders, &|| {}));
            let changes = partial.poll();

            // This library hears of every scan, and names its titles anew each time.
            full.root.scan(&look);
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
