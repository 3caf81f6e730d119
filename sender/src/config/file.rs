//! Reads the config file. Its keys are the options' names, and the same parsers read their values.

use std::error::Error;
use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use clap::{Arg, ArgAction, Command, CommandFactory, ValueHint};
use fuzzycast_common::text::line_at;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};
use wildmatch::WildMatch;

use super::raw_options::{RawOptions, key};
use super::{SenderOptions, TitleOptions};
use crate::library::nfc;
use crate::toml_file;

/// The key of the `[title."PATTERN"]` tables.
const TITLES: &str = "title";
/// These say what to do with a config, so they cannot be in one.
const COMMAND_LINE_ONLY: [&str; 2] = ["config", "check"];

/// A config file whose entries have each been checked.
#[derive(Clone, Debug, Default)]
pub(super) struct ConfigFile {
    /// The entries before the first table.
    pub(super) settings: RawOptions,
    /// The title tables, in the file's order.
    pub(super) tables: Vec<TitleTable>,
}

/// A `[title."PATTERN"]` table.
#[derive(Clone, Debug)]
pub(super) struct TitleTable {
    pub(super) pattern: WildMatch,
    pub(super) line: usize,
    pub(super) settings: RawOptions,
}

type TomlEntry<'a, 'i> = (&'a Spanned<DeString<'i>>, &'a Spanned<DeValue<'i>>);

impl ConfigFile {
    /// Relative paths in `text` start from `folder`. An error's message begins with its line number.
    pub(super) fn parse(text: &str, folder: &Path) -> anyhow::Result<Self> {
        let table = DeTable::parse(text).map_err(|error| toml_file::explain(text, &error))?;
        let all = SenderOptions::command();
        let of_titles = TitleOptions::command();
        let parser = EntryParser { text, folder, all: &all };
        let mut file = Self::default();
        for entry @ (name, value) in in_order(table.get_ref()) {
            if name.get_ref() != TITLES {
                parser.set(entry, &all, &mut file.settings).map_err(parser.at(name))?;
                continue;
            }
            for (pattern, table) in in_order(titles_table(value).map_err(parser.at(name))?) {
                let mut settings = RawOptions::default();
                for entry in in_order(titles_table(table).map_err(parser.at(pattern))?) {
                    parser.set(entry, &of_titles, &mut settings).map_err(parser.at(entry.0))?;
                }
                let line = line_at(text, pattern.span().start);
                let pattern = WildMatch::new_case_insensitive(&nfc(&**pattern.get_ref()));
                file.tables.push(TitleTable { pattern, line, settings });
            }
        }
        Ok(file)
    }
}

/// A table's entries in the order in which they were written.
fn in_order<'a, 'i>(table: &'a DeTable<'i>) -> Vec<TomlEntry<'a, 'i>> {
    let mut entries: Vec<_> = table.iter().collect();
    entries.sort_by_key(|(name, _)| name.span().start);
    entries
}

fn titles_table<'a, 'i>(value: &'a Spanned<DeValue<'i>>) -> anyhow::Result<&'a DeTable<'i>> {
    let advice = "put a title's options under a heading such as [title.\"film.mp4\"]";
    value.get_ref().as_table().context(advice)
}

/// Turns the entries of one config file into command-line arguments.
struct EntryParser<'a> {
    text: &'a str,
    folder: &'a Path,
    /// Every option of the sender.
    all: &'a Command,
}

impl EntryParser<'_> {
    /// A function that puts the line number of `place` before an error.
    fn at<T>(&self, place: &Spanned<T>) -> impl FnOnce(anyhow::Error) -> anyhow::Error {
        let offset = place.span().start;
        move |error| anyhow!("line {}: {error}", line_at(self.text, offset))
    }

    /// Checks an entry against the options that are `allowed` where it stands, and adds it.
    fn set(
        &self,
        (name, value): TomlEntry<'_, '_>,
        allowed: &Command,
        settings: &mut RawOptions,
    ) -> anyhow::Result<()> {
        let (name, value) = (name.get_ref(), value.get_ref());
        let Some(option) = find(allowed, name) else { bail!(self.unknown(name, value, allowed)) };
        let values = match value {
            DeValue::Array(items) if matches!(option.get_action(), ArgAction::Append) => {
                items.iter().map(|item| self.argument(option, item.get_ref())).collect()
            }
            _ => self.argument(option, value).map(|argument| vec![argument]),
        }?;
        let mut alone = RawOptions::default();
        alone.set(option, values.clone());
        alone.parse().map_err(|error| anyhow!("{name}: {}", explain_bad_value(option, &error)))?;
        ensure!(settings.set(option, values), "{name} is set twice");
        Ok(())
    }

    /// The message for a key that is not among the `allowed` options.
    fn unknown(&self, name: &str, value: &DeValue<'_>, allowed: &Command) -> String {
        let is_top = std::ptr::eq(allowed, self.all);
        if find(self.all, name).is_some() {
            return format!("{name} is for the whole sender; move it above the first [title]");
        } else if value.is_table() && !is_top {
            return "put a name with a dot in quotes, as in [title.\"film.mp4\"]".into();
        } else if value.is_table() {
            return format!("unknown table {name:?}; the only tables are [title.\"NAME\"]");
        }
        let likeness = |known: &&str| strsim::jaro_winkler(known, &name.to_lowercase());
        let keys = options(allowed).map(key).chain(is_top.then_some(TITLES));
        let nearest = keys.max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default();
        format!("unknown key {name:?}; the nearest is {nearest:?}")
    }

    /// A value, as it would be on the command line.
    fn argument(&self, option: &Arg, value: &DeValue<'_>) -> anyhow::Result<OsString> {
        let name = key(option);
        let is_switch = !option.get_action().takes_values();
        Ok(match value {
            DeValue::Boolean(on) => on.to_string().into(),
            _ if is_switch => bail!("{name} is true or false, without quotes"),
            DeValue::String(path) if option.get_value_hint() == ValueHint::AnyPath => {
                ensure!(!path.is_empty(), "{name} has an empty path");
                match path.strip_prefix("~/").zip(std::env::home_dir()) {
                    Some((rest, home)) => home.join(rest).into(),
                    None => self.folder.join(&**path).into(),
                }
            }
            DeValue::String(text) => (&**text).into(),
            DeValue::Integer(number) => number.to_string().into(),
            DeValue::Float(number) => number.as_str().into(),
            _ => bail!("{name} takes one value, and this is of the type {}", value.type_str()),
        })
    }
}

fn options(command: &Command) -> impl Iterator<Item = &Arg> {
    command.get_arguments().filter(|option| !COMMAND_LINE_ONLY.contains(&key(option)))
}

/// The option called `name`, in which `_` may stand for `-`.
fn find<'a>(command: &'a Command, name: &str) -> Option<&'a Arg> {
    options(command).find(|option| key(option) == name.replace('_', "-"))
}

/// What is wrong with a value, without clap's advice about the command line.
fn explain_bad_value(option: &Arg, error: &clap::Error) -> String {
    let choices = option.get_possible_values();
    let choices: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
    match error.source() {
        Some(cause) => cause.to_string(),
        None if choices.is_empty() => error.kind().to_string(),
        None => format!("give one of {}, in lower case", choices.join(", ")),
    }
}
