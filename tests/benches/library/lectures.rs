//! A library of many small MP4 files, no two the same, and a sender for it.

use fuzzycast_tests::{Process, TestBed, wrapped};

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
    /// Writes `count` lectures to the library, and waits until they are on the disk.
    pub(crate) fn write(bed: &TestBed, count: usize) -> Self {
        let source = "-f lavfi -i testsrc2=s=64x36:r=5:d=10";
        bed.ffmpeg(&format!("{source} -c:v libx264 -b:v 5k -movflags faststart lecture.mp4"));
        let lectures = Self { film: bed.read("lecture.mp4"), count };
        for number in 0..count {
            lectures.add(bed, number);
        }
        bed.shell("sync --file-system library");
        lectures
    }

    pub(crate) fn add(&self, bed: &TestBed, number: usize) {
        bed.add(&Self::name(number), self.bytes(number));
    }

    pub(crate) fn name(number: usize) -> String {
        let (course, lecture) = (number / IN_A_FOLDER, number % IN_A_FOLDER + 1);
        let (subject, topic) = (SUBJECTS[course % SUBJECTS.len()], TOPICS[number % TOPICS.len()]);
        format!("{subject}/Course {}/Lecture {lecture} - {topic}.mp4", course + 100)
    }

    /// A lecture's file: the film, and then an MP4 `free` box with the number, which makes the file unique.
    pub(crate) fn bytes(&self, number: usize) -> Vec<u8> {
        [&self.film, &20u32.to_be_bytes()[..], format!("free{number:12}").as_bytes()].concat()
    }
}

/// Starts a sender of the library on host 0, with a hard limit of 1,024 open files.
pub(crate) fn start_sender(bed: &TestBed, args: &str) -> Process {
    let sender = bed.sender_command(0, &format!("library {args}"));
    Process::spawn(wrapped("prlimit --nofile=1024:1024", &sender))
}

/// Whether a sender has indexed all the files that were there when it started. Panics if it has exited.
pub(crate) fn has_indexed_all(sender: &Process) -> bool {
    assert!(sender.is_running(), "the sender has ended");
    sender.is_ready()
}
