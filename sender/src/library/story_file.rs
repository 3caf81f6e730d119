//! Reads and checks a story file, `NAME.story.toml`.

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

/// A portion's listing must fit one packet, which limits its choices, and the bytes of each name and label.
const MAX_CHOICES: usize = 6;
const MAX_TEXT_BYTES: usize = 64;

/// The whole file. Errors that the operator sees quote the names of this struct and the next two.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    start: Spanned<String>,
    portion: BTreeMap<Spanned<String>, Entry>,
}

/// A `[portion.NAME]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    file: Spanned<String>,
    #[serde(default)]
    next: Vec<Way>,
}

/// One choice in a portion's `next` list. `share` is the fraction of viewers who are expected to take it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Way {
    to: Spanned<String>,
    label: Option<String>,
    share: Option<f64>,
}

/// A story file whose structure has been checked. The files that it names have not been opened.
#[derive(Clone, Debug)]
pub struct StoryFile {
    /// Each portion comes before those that it leads to. Their durations are zero until [`Self::story`] gives them.
    portions: Vec<Portion>,
    /// Each portion's file, and the number of the line that names it.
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
        let at = |key: &Spanned<String>, what: String| anyhow!("line {}: {what}", line(key.span()));
        let document: Document =
            toml::from_str(text).map_err(|error| toml_file::explain(text, &error))?;
        let max = Story::MAX_PORTIONS;
        ensure!(document.portion.len() <= max, "a story may have {max} portions at most");

        let mut order = Vec::new();
        visit(&document, &document.start, &mut Vec::new(), &mut order)
            .map_err(|(key, what)| at(key, what))?;
        order.reverse();
        if let Some(name) = document.portion.keys().find(|name| !order.contains(name)) {
            return Err(at(name, format!("no choice leads to the portion {:?}", name.get_ref())));
        }
        let choice = |(way, share): (&Way, f64)| {
            let to = order.iter().position(|name| **name == way.to).expect("it was visited");
            let label = way.label.clone().unwrap_or_else(|| way.to.get_ref().clone());
            Choice { to: PortionIndex(to as u8), label, share }
        };
        let (mut portions, mut files) = (Vec::new(), Vec::new());
        for &name in &order {
            let Entry { file, next } = &document.portion[name];
            let shares = shares(name, next).map_err(|what| at(name, what))?;
            let next = next.iter().zip(shares).map(choice).collect();
            portions.push(Portion { name: name.get_ref().clone(), duration: Duration::ZERO, next });
            files.push((file.get_ref().clone(), line(file.span())));
        }
        Ok(Self { portions, files })
    }

    /// For each portion: its name, its file as written, and the number of the line that names the file.
    pub fn files(&self) -> impl Iterator<Item = (&str, &str, usize)> {
        let portions = self.portions.iter().zip(&self.files);
        portions.map(|(portion, (file, line))| (portion.name.as_str(), file.as_str(), *line))
    }

    /// Makes the story, given the duration of each portion in the order of [`Self::files`].
    pub fn story(
        &self,
        durations: impl Iterator<Item = Duration>,
        snoop: Snoop,
    ) -> anyhow::Result<Story> {
        let timed = |(portion, duration): (&Portion, _)| Portion { duration, ..portion.clone() };
        Story::new(self.portions.iter().zip(durations).map(timed).collect(), snoop)
            .with_context(|| format!("a story may have {} paths at most", Story::MAX_PATHS))
    }
}

/// A depth-first search that appends the portion `wanted` to `order` after every portion that it leads to. `trail` is
/// the path from the start, for finding cycles. An error has the text at fault, and a message.
fn visit<'a>(
    document: &'a Document,
    wanted: &'a Spanned<String>,
    trail: &mut Vec<&'a str>,
    order: &mut Vec<&'a Spanned<String>>,
) -> Result<(), (&'a Spanned<String>, String)> {
    let unknown = || (wanted, format!("there is no [portion.{}]", wanted.get_ref()));
    let (name, entry) = document.portion.get_key_value(wanted).ok_or_else(unknown)?;
    if trail.contains(&name.get_ref().as_str()) {
        let cycle = format!("{} -> {}", trail.join(" -> "), name.get_ref());
        return Err((wanted, format!("this makes a cycle: {cycle}")));
    }
    if !order.contains(&name) {
        trail.push(name.get_ref());
        for way in entry.next.iter().rev() {
            visit(document, &way.to, trail, order)?;
        }
        trail.pop();
        order.push(name);
    }
    Ok(())
}

/// Checks a portion's name and choices, and returns each choice's share. If none is given, the shares are equal.
fn shares(name: &Spanned<String>, ways: &[Way]) -> Result<Vec<f64>, String> {
    let given: Vec<_> = ways.iter().filter_map(|way| way.share).collect();
    let sum: f64 = given.iter().sum();
    let name = name.get_ref();
    let is_repeat =
        |(place, way): (usize, &Way)| ways[..place].iter().any(|other| other.to == way.to);
    let mut texts = ways.iter().filter_map(|way| way.label.as_ref()).chain([name]);
    if name.is_empty() || name.contains(',') || texts.any(|text| text.len() > MAX_TEXT_BYTES) {
        Err(format!(
            "names and labels may be {MAX_TEXT_BYTES} bytes at most, and a name needs a letter and no comma"
        ))
    } else if ways.len() > MAX_CHOICES || ways.iter().enumerate().any(is_repeat) {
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
        let files = [("a", "a.ts", 5), ("b", "b.ts", 8), ("c", "c.ts", 11), ("d", "d.ts", 3)];
        assert_eq!(story_file.files().collect::<Vec<_>>(), files);
        let story = story_file.story(std::iter::repeat(Duration::ZERO), Snoop::Allnext).unwrap();
        assert_eq!(story.paths().len(), 2);
    }

    #[test]
    fn each_mistake_is_refused_with_its_line() {
        let c_leads_to = |next| format!("file = \"c.ts\"\nnext = [{{ to = \"{next}\"");
        let mistakes = [
            ("start = \"a\"", "start = \"z\"", "line 1: there is no [portion.z]"),
            ("to = \"c\"", "to = \"x\"", "line 6: there is no [portion.x]"),
            ("start = \"a\"", "start = \"b\"", "line 4: no choice leads to the portion \"a\""),
            (&c_leads_to("d"), &c_leads_to("a"), "line 12: this makes a cycle: a -> c -> a"),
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
