//! A library of many small MP4 files, no two the same, and a sender of it.

use std::fs;

use fuzzycast_tests::{Process, Stage, wrapped};

use crate::setting;

const IN_A_FOLDER: usize = 250;
const SUBJECTS: [&str; 5] = [
    "Linear Algebra",
    "Organic Chemistry",
    "Économie politique",
    "Roman Law",
    "Signals and Systems",
];
const TOPICS: [&str; 4] = ["Introduction", "Worked examples", "Questions and answers", "Revision"];

/// How many titles the full library has.
pub(crate) fn full_count() -> usize {
    setting("TITLES", 50_000) as usize
}

pub(crate) struct Lectures {
    /// Ten seconds of video, in about 8 kB.
    film: Vec<u8>,
    pub(crate) count: usize,
}

impl Lectures {
    /// Fills the stage's library, and waits until it is on the disk.
    pub(crate) fn write(stage: &Stage, count: usize) -> Self {
        let args = "-v error -f lavfi -i testsrc2=s=64x36:r=5:d=10 -c:v libx264 -b:v 5k \
                    -movflags faststart lecture.mp4";
        Process::spawn(stage.command(0, "ffmpeg", args)).finish().output();
        let lectures = Self { film: fs::read(stage.path("lecture.mp4")).unwrap(), count };
        (0..count).for_each(|number| lectures.add(stage, number));
        shell(stage, "sync --file-system library");
        lectures
    }

    pub(crate) fn add(&self, stage: &Stage, number: usize) {
        stage.add(&Self::name(number), self.bytes(number));
    }

    pub(crate) fn name(number: usize) -> String {
        let (course, lecture) = (number / IN_A_FOLDER, number % IN_A_FOLDER + 1);
        let (subject, topic) = (SUBJECTS[course % SUBJECTS.len()], TOPICS[number % TOPICS.len()]);
        format!("{subject}/Course {}/Lecture {lecture} - {topic}.mp4", course + 100)
    }

    /// The film, and then a `free` box that holds the number.
    pub(crate) fn bytes(&self, number: usize) -> Vec<u8> {
        [&self.film, &20u32.to_be_bytes()[..], format!("free{number:12}").as_bytes()].concat()
    }
}

/// Starts a sender of the library on host 0, with a hard limit of 1,024 open files.
pub(crate) fn start_sender(stage: &Stage, args: &str) -> Process {
    let sender = stage.sender_command(0, &format!("library {args}"));
    Process::spawn(wrapped("prlimit --nofile=1024:1024", &sender))
}

/// Whether a sender has been through all the files that were there when it started.
pub(crate) fn has_indexed_all(sender: &Process) -> bool {
    assert!(sender.is_running(), "the sender has ended");
    sender.log().contains(" on air on ")
}

/// Runs a script in the stage's folder.
pub(crate) fn shell(stage: &Stage, script: &str) {
    assert!(stage.command(0, "sh", "-ec").arg(script).status().unwrap().success(), "{script}");
}
