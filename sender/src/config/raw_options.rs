//! Options as they were written, before they are parsed, so that one set of them can override another.

use std::collections::BTreeMap;
use std::ffi::OsString;

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, CommandFactory, Parser};

use super::SenderOptions;

/// The one option that is not a flag.
pub(super) const PATHS: &str = "paths";

/// An option's key in the config file: its long name without the leading dashes.
pub(super) fn key(option: &Arg) -> &str {
    option.get_long().unwrap_or(PATHS)
}

/// The command-line arguments for each option that is set, by key. A switch that is turned off has an empty list.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct RawOptions(BTreeMap<String, Vec<OsString>>);

impl RawOptions {
    /// The options that were given on the command line, without defaults.
    pub(super) fn from_command_line(matches: &ArgMatches) -> Self {
        let mut settings = Self::default();
        for option in SenderOptions::command().get_arguments() {
            let id = option.get_id().as_str();
            if matches.value_source(id) == Some(ValueSource::CommandLine) {
                settings.set(option, matches.get_raw(id).into_iter().flatten().map(Into::into));
            }
        }
        settings
    }

    /// Sets `option`, and returns false if it was set already. The value of a switch is `true` or `false`.
    pub(super) fn set(&mut self, option: &Arg, values: impl IntoIterator<Item = OsString>) -> bool {
        let argument = |value: OsString| match option.get_long() {
            None => Some(value),
            Some(name) if option.get_action().takes_values() => {
                Some([format!("--{name}=").into(), value].into_iter().collect())
            }
            Some(name) => (value == "true").then(|| format!("--{name}").into()),
        };
        let arguments = values.into_iter().filter_map(argument).collect();
        self.0.insert(key(option).into(), arguments).is_none()
    }

    /// These options, with every option that `other` sets taken from `other`.
    pub(super) fn overridden_by(mut self, other: &Self) -> Self {
        self.0.extend(other.0.clone());
        self
    }

    /// Sets one option as it is in `other`.
    pub(super) fn copy(&mut self, key: &str, other: &Self) {
        self.0.insert(key.into(), other.get(key).to_vec());
    }

    /// The arguments for one option.
    pub(super) fn get(&self, key: &str) -> &[OsString] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    pub(super) fn parse(&self) -> Result<SenderOptions, clap::Error> {
        let flags = self.0.iter().filter(|(key, _)| *key != PATHS).flat_map(|(_, flags)| flags);
        let [program, end_of_flags] = ["fuzzycast-sender", "--"].map(OsString::from);
        let arguments = [&program].into_iter().chain(flags).chain([&end_of_flags]);
        SenderOptions::try_parse_from(arguments.chain(self.get(PATHS)))
    }
}
