//! Reads `NAME.story.toml`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use fuzzycast_common::story::{Choice, Portion, PortionIndex, Snoop, Story};
use fuzzycast_common::text::line_at;
use serde::Deserialize;
use toml::Spanned;

use crate::toml_file;

/// A portion's choices must fit one packet.
const MAX_CHOICES: usize = 6;
const MAX_TEXT: usize = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    start: Spanned<String>,
    portion: BTreeMap<Spanned<String>, Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    file: Spanned<String>,
    #[serde(default)]
    next: Vec<Way>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Way {
    to: Spanned<String>,
    label: Option<String>,
    share: Option<f64>,
}

/// A story as it was written, checked in all but its files.
#[derive(Clone, Debug)]
pub struct StoryFile {
    /// Their durations are not known yet.
    portions: Vec<Portion>,
    files: Vec<(String, usize)>,
}

impl StoryFile {
    /// Whether a file is a story, by its name.
    pub fn is_story(name: &str) -> bool {
        name.to_ascii_lowercase().ends_with(".story.toml")
    }

    /// Reads and checks a story. An error gives the line.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        Self::parse(&toml_file::read(path)?)
    }

    fn parse(text: &str) -> anyhow::Result<Self> {
        let line = |span: Range<usize>| line_at(text, span.start);
        let at =
            |place: &Spanned<String>, what: String| anyhow!("line {}: {what}", line(place.span()));
        let document: Document =
            toml::from_str(text).map_err(|error| toml_file::explain(text, &error))?;
        ensure!(
            document.portion.len() <= Story::MAX_PORTIONS,
            "a story may have {} portions at most",
            Story::MAX_PORTIONS
        );

        let mut order = Vec::new();
        visit(&document, &document.start, &mut Vec::new(), &mut order)
            .map_err(|(place, what)| at(place, what))?;
        order.reverse();
        if let Some(name) = document.portion.keys().find(|name| !order.contains(name)) {
            return Err(at(name, format!("no choice leads to the portion {:?}", name.get_ref())));
        }
        let portion = |name: &&Spanned<String>| {
            let ways = &document.portion[*name].next;
            let shares = shares(name, ways).map_err(|what| at(name, what))?;
            let choice = |(way, share): (&Way, f64)| Choice {
                to: PortionIndex(
                    order.iter().position(|name| **name == way.to).expect("it was visited") as u8,
                ),
                label: way.label.clone().unwrap_or_else(|| way.to.get_ref().clone()),
                share,
            };
            Ok(Portion {
                name: name.get_ref().clone(),
                duration: Duration::ZERO,
                next: ways.iter().zip(shares).map(choice).collect(),
            })
        };
        let files = order
            .iter()
            .map(|name| &document.portion[*name].file)
            .map(|file| (file.get_ref().clone(), line(file.span())));
        Ok(Self {
            portions: order.iter().map(portion).collect::<anyhow::Result<_>>()?,
            files: files.collect(),
        })
    }

    /// Each portion's name and file as written, and the line that says so.
    pub fn files(&self) -> impl Iterator<Item = (&str, &str, usize)> {
        self.portions
            .iter()
            .zip(&self.files)
            .map(|(portion, (file, line))| (portion.name.as_str(), file.as_str(), *line))
    }

    /// The story, given how long each of those files plays.
    pub fn story(
        &self,
        durations: impl Iterator<Item = Duration>,
        snoop: Snoop,
    ) -> anyhow::Result<Story> {
        let portions = self
            .portions
            .iter()
            .zip(durations)
            .map(|(portion, duration)| Portion { duration, ..portion.clone() });
        Story::new(portions.collect(), snoop)
            .with_context(|| format!("a story may have {} paths at most", Story::MAX_PATHS))
    }
}

/// Adds a portion to `order` after all that follow it.
fn visit<'a>(
    document: &'a Document,
    wanted: &'a Spanned<String>,
    trail: &mut Vec<&'a str>,
    order: &mut Vec<&'a Spanned<String>>,
) -> Result<(), (&'a Spanned<String>, String)> {
    let unknown = || (wanted, format!("there is no [portion.{}]", wanted.get_ref()));
    let (name, entry) = document.portion.get_key_value(wanted).ok_or_else(unknown)?;
    if trail.contains(&name.get_ref().as_str()) {
        return Err((
            wanted,
            format!("this makes a cycle: {} -> {}", trail.join(" -> "), name.get_ref()),
        ));
    }
    if !order.contains(&name) {
        trail.push(name.get_ref());
        entry.next.iter().rev().try_for_each(|way| visit(document, &way.to, trail, order))?;
        trail.pop();
        order.push(name);
    }
    Ok(())
}

/// Checks a portion's name and choices. Without shares, all are as likely.
fn shares(name: &Spanned<String>, ways: &[Way]) -> Result<Vec<f64>, String> {
    let given: Vec<_> = ways.iter().filter_map(|way| way.share).collect();
    let (name, sum) = (name.get_ref(), given.iter().sum::<f64>());
    let twice = |(place, way): (usize, &Way)| ways[..place].iter().any(|other| other.to == way.to);
    if name.is_empty()
        || name.contains(',')
        || ways
            .iter()
            .filter_map(|way| way.label.as_ref())
            .chain([name])
            .any(|text| text.len() > MAX_TEXT)
    {
        Err(format!(
            "names and labels may be {MAX_TEXT} bytes at most, and a name needs a letter and no comma"
        ))
    } else if ways.len() > MAX_CHOICES || ways.iter().enumerate().any(twice) {
        Err(format!("{name:?} may have {MAX_CHOICES} choices at most, each to another portion"))
    } else if given.is_empty() {
        Ok(vec![1.0 / ways.len() as f64; ways.len()])
    } else if given.len() < ways.len()
        || !given.iter().all(|share| *share > 0.0)
        || (sum - 1.0).abs() > 0.015
    {
        Err(format!(
            "the shares of {name:?} must all be given, be over 0 and add up to 1; they add up to {sum:.2}"
        ))
    } else {
        Ok(given.iter().map(|share| share / sum).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIAMOND: &str = r#"start = "a"
[portion.d]
file = "d.ts"
[portion.a]
file = "a.ts"
next = [{ to = "b", label = "Left", share = 0.7 }, { to = "c", share = 0.3 }]
[portion.b]
file = "b.ts"
next = [{ to = "d" }]
[portion.c]
file = "c.ts"
next = [{ to = "d" }]
"#;

    #[test]
    fn paths_may_rejoin_and_portions_come_in_playing_order() {
        let story_file = StoryFile::parse(DIAMOND).unwrap();
        assert_eq!(
            story_file.files().collect::<Vec<_>>(),
            [("a", "a.ts", 5), ("b", "b.ts", 8), ("c", "c.ts", 11), ("d", "d.ts", 3)]
        );
        assert_eq!(
            story_file
                .story(std::iter::repeat(Duration::ZERO), Snoop::Allnext)
                .unwrap()
                .paths()
                .len(),
            2
        );
    }

    #[test]
    fn each_mistake_is_refused_with_its_line() {
        let mistakes = [
            ("start = \"a\"", "start = \"z\"", "line 1: there is no [portion.z]"),
            ("to = \"c\"", "to = \"x\"", "line 6: there is no [portion.x]"),
            ("start = \"a\"", "start = \"b\"", "line 4: no choice leads to the portion \"a\""),
            (
                "file = \"c.ts\"\nnext = [{ to = \"d\"",
                "file = \"c.ts\"\nnext = [{ to = \"a\"",
                "line 12: this makes a cycle: a -> c -> a",
            ),
            ("0.3", "0.5", "line 4: the shares of \"a\""),
            ("0.3", "nan", "line 4: the shares of \"a\""),
            ("file = \"b.ts\"", "flie = \"b.ts\"", "line 8: unknown field `flie`"),
        ];
        for (right, wrong, message) in mistakes {
            let error = StoryFile::parse(&DIAMOND.replace(right, wrong)).unwrap_err().to_string();
            assert!(error.starts_with(message), "{error}");
        }
    }
}
