//! The demo's built-in story, and the ways through any story.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fuzzycast_common::story::Snoop;
use fuzzycast_sender::StoryFile;

use crate::clip::{Scene, clip_of};

const SCRIPT: &str = r#"start = "start"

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

const SCENES: [Scene; 6] = [
    Scene { name: "START", tint: [0, 0] },
    Scene { name: "CAVE", tint: [-28, -2] },
    Scene { name: "RIVER", tint: [-38, -36] },
    Scene { name: "GOLD", tint: [-62, 20] },
    Scene { name: "SEA", tint: [14, -40] },
    Scene { name: "HOME", tint: [-28, 40] },
];

/// Writes the built-in story, with portions of this length, and returns the path of its script.
pub(super) fn write(dir: &Path, seconds: u32) -> std::io::Result<PathBuf> {
    for scene in SCENES {
        let file = format!("{}.mp4", scene.name.to_lowercase());
        std::fs::write(dir.join(file), clip_of(scene, seconds))?;
    }
    let story_file = dir.join("adventure.story.toml");
    std::fs::write(&story_file, SCRIPT)?;
    Ok(story_file)
}

/// What one viewer watches.
pub(super) struct Route {
    /// A story's portions after the first. A film has none.
    pub(super) choices: Vec<String>,
    /// The files whose bytes it should get, in order.
    pub(super) files: Vec<PathBuf>,
}

/// Every way through a title, of which a film has one.
pub(super) fn routes(title: &Path) -> anyhow::Result<Vec<Route>> {
    if !StoryFile::is_story(&title.to_string_lossy()) {
        return Ok(vec![Route { choices: Vec::new(), files: vec![title.into()] }]);
    }
    let story_file = StoryFile::read(title)?;
    let files: HashMap<_, _> =
        story_file.files().map(|(name, file, _)| (name, title.with_file_name(file))).collect();
    // Neither durations nor the policy bear on which paths there are.
    let story = story_file.story(std::iter::repeat(Duration::ZERO), Snoop::Allnext)?;
    let routes = story.paths().into_iter().map(|(_, path)| {
        let names = path.iter().map(|portion| story.portion(*portion).name.as_str());
        Route {
            choices: names.clone().skip(1).map(String::from).collect(),
            files: names.map(|name| files[name].clone()).collect(),
        }
    });
    Ok(routes.collect())
}
