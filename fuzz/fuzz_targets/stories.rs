//! A story's file, and the plans for whatever story comes of it.

#![no_main]

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use clap::ValueEnum;
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::story::Snoop;
use fuzzycast_common::title::PacketSize;
use fuzzycast_fuzz::{Film, in_file, sow};
use fuzzycast_sender::StoryFile;
use fuzzycast_sender::scheme::{SchemeOptions, TitlePlan};

const SEED: &str = r#"start = "a"
[portion]
a = { file = "a", next = [{ to = "b", label = "Left", share = 0.7 }, { to = "c", share = 0.3 }] }
b = { file = "b", next = [{ to = "c" }, { to = "d" }] }
c = { file = "c", next = [{ to = "d" }] }
d = { file = "d" }
"#;

static FILM: LazyLock<Film> = LazyLock::new(|| Film::new(Scheme::Fuzzycast, PacketSize::FULL, 0));

libfuzzer_sys::fuzz_target!(init: sow("stories", [SEED]), |text: &[u8]| {
    let story_file = in_file(text, StoryFile::read);
    story_file.into_iter().for_each(|story_file| plan(&story_file, text.len()));
});

/// Plans it under the scheme and the policy that `choice` picks.
fn plan(story_file: &StoryFile, choice: usize) {
    let schemes = Scheme::value_variants();
    let scheme = schemes[choice % schemes.len()];
    let snoop = Snoop::of(scheme)[choice / schemes.len() % Snoop::of(scheme).len()];
    let timelines = vec![Arc::clone(&FILM.timeline); story_file.files().count()];
    let durations = timelines.iter().map(|timeline| timeline.duration().as_duration());
    let Ok(story) = story_file.story(durations, snoop) else { return };
    let likeliest = story.path(&[""; 0]).unwrap();
    assert!(story.paths().iter().any(|(_, path)| *path == likeliest));
    let options =
        SchemeOptions { snoop: Some(snoop), ..SchemeOptions::new(scheme, Duration::from_secs(3)) };
    if let Ok(plans) = TitlePlan::for_story(&story, &timelines, &options) {
        assert_eq!(plans.len(), timelines.len());
    }
}
