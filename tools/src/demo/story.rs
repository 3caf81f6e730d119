//! The demo's built-in story, and the paths that its viewers take through any story.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fuzzycast_common::story::Snoop;
use fuzzycast_sender::StoryFile;

use crate::clip::{ClipStyle, clip_of};

const STORY_FILE: &str = r#"start = "start"

[portion.start]
file = "start.mp4"
next = [
  { to = "cave", label = "Enter the cave", share = 0.7 },
  { to = "river", label = "Follow the river", share = 0.3 },
]

[portion.cave]
file = "cave.mp4"
next = [
  { to = "gold", label = "Dig for gold", share = 0.6 },
  { to = "home", label = "Turn back", share = 0.4 },
]

[portion.river]
file = "river.mp4"
next = [
  { to = "sea", label = "Sail on", share = 0.6 },
  { to = "home", label = "Row home", share = 0.4 },
]

[portion.gold]
file = "gold.mp4"

[portion.sea]
file = "sea.mp4"

[portion.home]
file = "home.mp4"
"#;

const PORTION_STYLES: [ClipStyle; 6] = [
    ClipStyle { name: "START", tint: [0, 0] },
    ClipStyle { name: "CAVE", tint: [-28, -2] },
    ClipStyle { name: "RIVER", tint: [-38, -36] },
    ClipStyle { name: "GOLD", tint: [-62, 20] },
    ClipStyle { name: "SEA", tint: [14, -40] },
    ClipStyle { name: "HOME", tint: [-28, 40] },
];

/// Writes the built-in story, whose portions each last `seconds`, and returns the path of its story file.
pub(super) fn write(dir: &Path, seconds: u32) -> std::io::Result<PathBuf> {
    for style in PORTION_STYLES {
        let file = format!("{}.mp4", style.name.to_lowercase());
        std::fs::write(dir.join(file), clip_of(style, seconds))?;
    }
    let story_file = dir.join("adventure.story.toml");
    std::fs::write(&story_file, STORY_FILE)?;
    Ok(story_file)
}

/// What one viewer watches.
pub(super) struct ViewerPath {
    /// The names of a story's portions after the first. A film has none.
    pub(super) choices: Vec<String>,
    /// The files whose bytes the viewer should receive, in order.
    pub(super) files: Vec<PathBuf>,
}

/// Every path through a title. A film has just one.
pub(super) fn paths(title: &Path) -> anyhow::Result<Vec<ViewerPath>> {
    if !StoryFile::is_story(&title.to_string_lossy()) {
        return Ok(vec![ViewerPath { choices: Vec::new(), files: vec![title.into()] }]);
    }
    let story_file = StoryFile::read(title)?;
    let files: HashMap<_, _> =
        story_file.files().map(|(name, file, _)| (name, title.with_file_name(file))).collect();
    // Neither durations nor the policy bear on which paths there are.
    let story = story_file.story(std::iter::repeat(Duration::ZERO), Snoop::Allnext)?;
    let paths = story.paths().into_iter().map(|(_, path)| {
        let names = path.iter().map(|portion| story.portion(*portion).name.as_str());
        ViewerPath {
            choices: names.clone().skip(1).map(String::from).collect(),
            files: names.map(|name| files[name].clone()).collect(),
        }
    });
    Ok(paths.collect())
}
