//! Fuzzes the story file's parser, and plans any story that it accepts.

#![no_main]

use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::story::Snoop;
use fuzzycast_fuzz::{TITLE, with_file, write_seeds};
use fuzzycast_sender::StoryFile;
use fuzzycast_sender::scheme::{PlanOptions, TitlePlan};

const SEED: &str = r#"start = "a"
[portion]
a = { file = "a", next = [{ to = "b", label = "Left", share = 0.7 }, { to = "c", share = 0.3 }] }
b = { file = "b", next = [{ to = "c" }, { to = "d" }] }
c = { file = "c", next = [{ to = "d" }] }
d = { file = "d" }
"#;

libfuzzer_sys::fuzz_target!(init: write_seeds("stories", [SEED]), |text: &[u8]| {
    if let Ok(story_file) = with_file(text, StoryFile::read) {
        plan(&story_file, text.len());
    }
});

/// Plans the story. `choice` is any number, and picks the scheme and the snooping policy.
fn plan(story_file: &StoryFile, choice: usize) {
    let schemes = Scheme::value_variants();
    let scheme = schemes[choice % schemes.len()];
    let snoop = Snoop::of(scheme)[choice / schemes.len() % Snoop::of(scheme).len()];
    let timelines = vec![Arc::clone(&TITLE.timeline); story_file.files().count()];
    let durations = timelines.iter().map(|timeline| timeline.duration().as_duration());
    let Ok(story) = story_file.story(durations, snoop) else { return };
    let likeliest = story.path(&[""; 0]).unwrap();
    assert!(story.paths().iter().any(|(_, path)| *path == likeliest));
    let options =
        PlanOptions { snoop: Some(snoop), ..PlanOptions::new(scheme, Duration::from_secs(3)) };
    if let Ok(plans) = TitlePlan::for_portions(&story, &timelines, &options) {
        assert_eq!(plans.len(), timelines.len());
    }
}
