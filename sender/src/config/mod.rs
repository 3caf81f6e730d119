//! What the operator asks for. A title's table in the config file comes first, then the command
//! line, then the rest of the file.

mod file;
mod network;
mod options;
mod settings;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::io;
use std::path::Path;

use anyhow::{Context, ensure};
use clap::{ArgMatches, Args, Command, CommandFactory};
use file::{File, Override};
use fuzzycast_common::program::UsageError;
pub(crate) use network::Network;
pub(crate) use options::{Options, TitleOptions};
use settings::{PATHS, Settings};
use wildmatch::WildMatch;

use crate::library::Exclusions;
use crate::scheme::SchemeOptions;
use crate::state::State;
use crate::toml_file;

/// A sender's options, from its command line and its config file.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) options: Options,
    command_line: Settings,
    file: File,
}

impl Config {
    /// The command line of `fuzzycast-sender`.
    pub fn command() -> Command {
        Options::command()
    }

    /// Reads such a command line, without the program's name, and the config file that it names.
    pub fn from_args(args: impl IntoIterator<Item = impl Into<OsString>>) -> anyhow::Result<Self> {
        let args = args.into_iter().map(Into::into);
        Self::load(&Self::command().no_binary_name(true).try_get_matches_from(args)?)
    }

    /// The same, for one that [`Self::command`] has parsed.
    pub fn load(matches: &ArgMatches) -> anyhow::Result<Self> {
        Self::read(Settings::given(matches))
    }

    /// Reads the config file again.
    pub(crate) fn reload(&self) -> anyhow::Result<Self> {
        Self::read(self.command_line.clone())
    }

    fn read(command_line: Settings) -> anyhow::Result<Self> {
        let path = command_line.parse()?.config;
        let file = path.as_deref().map(read_file).transpose()?.unwrap_or_default();
        Self::new(command_line, file)
    }

    fn new(command_line: Settings, file: File) -> anyhow::Result<Self> {
        let mut options = file.settings.clone().under(&command_line).parse()?;
        // The two lists add up, so that one more pattern never puts hidden files on the air.
        if !command_line.get("exclude").is_empty() {
            let mut from_file = Settings::default();
            from_file.copy("exclude", &file.settings);
            options.exclude.extend(from_file.parse()?.exclude);
        }
        options.choose_scheme()?;
        ensure!(
            !options.paths.is_empty(),
            UsageError("say what to broadcast: give a PATH, or paths in a --config file".into())
        );
        let config = Self { options, command_line, file };
        let mut schemes = Vec::new();
        for table in &config.file.overrides {
            let options = config
                .merge([&table.settings])
                .map_err(|why| UsageError(format!("{}: {why}", config.place(table.line))))?;
            schemes.push((table, options.scheme));
        }
        config.check_client_rate(&schemes)?;
        Ok(config)
    }

    /// Refuses a client rate that no title would keep to. One in the file gets only a warning, since a file
    /// that an earlier release took must still be taken.
    fn check_client_rate(&self, tables: &[(&Override, SchemeOptions)]) -> Result<(), UsageError> {
        let is_set_in = |settings: &Settings| !settings.get("client-rate").is_empty();
        let mut is_inherited = false;
        for (table, options) in tables {
            match (options.check_client_rate(), is_set_in(&table.settings)) {
                (Err(why), true) => log::warn!("{}: {why}", self.place(table.line)),
                (Ok(()), false) => is_inherited = true,
                _ => {}
            }
        }
        match self.options.title.scheme.check_client_rate() {
            Err(why) if !is_inherited && is_set_in(&self.command_line) => return Err(why),
            Err(why) if !is_inherited => log::warn!("{why}"),
            _ => {}
        }
        Ok(())
    }

    fn place(&self, line: usize) -> String {
        format!("{}: line {line}", self.options.config.clone().unwrap_or_default().display())
    }

    fn settings(&self) -> Settings {
        self.file.settings.clone().under(&self.command_line)
    }

    fn merge<'a>(
        &self,
        tables: impl IntoIterator<Item = &'a Settings>,
    ) -> anyhow::Result<TitleOptions> {
        let mut options = tables.into_iter().fold(self.settings(), Settings::under).parse()?;
        options.choose_scheme()?;
        Ok(options.title)
    }

    /// The options of a title that goes by these names. Of the tables that match, the last wins.
    pub(crate) fn for_title(&self, names: &[&str]) -> anyhow::Result<TitleOptions> {
        let tables = self.file.overrides.iter();
        let tables = tables.filter(|table| names.iter().any(|name| table.pattern.matches(name)));
        match &tables.map(|table| &table.settings).collect::<Vec<_>>()[..] {
            [] => Ok(self.options.title.clone()),
            tables => self.merge(tables.iter().copied()),
        }
    }

    /// What a scan of the library is to leave out, for a sender that started with `running`.
    pub(crate) fn exclusions(&self, running: &Self) -> Exclusions {
        let Options { state_dir, config, network, .. } = &running.options;
        let private = [config, &network.secret, &self.options.network.secret];
        let private = private.into_iter().flatten().cloned();
        let tables = self.file.overrides.iter().filter(|it| !it.settings.get("bitrate").is_empty());
        let all = self.options.title.bitrate.map(|_| WildMatch::new("*"));
        Exclusions::new(&self.options.exclude, State::locate(state_dir.as_deref()), private)
            .with_bitrate_for(all.into_iter().chain(tables.map(|it| it.pattern.clone())).collect())
    }

    /// Warns of each table that matches none of these names, since that is usually a slip.
    pub(crate) fn warn_of_unused(&self, names: &[&str]) {
        for table in &self.file.overrides {
            if !names.iter().any(|name| table.pattern.matches(name)) {
                log::warn!("{}: no title is called {}", self.place(table.line), table.pattern);
            }
        }
    }

    /// The same, for a sender that started with `running`: whether it has HTTP decides the defaults.
    pub(crate) fn within(mut self, running: &Self) -> anyhow::Result<Self> {
        self.file.settings.copy("http", &running.file.settings);
        Self::new(self.command_line, self.file)
    }

    /// The options that differ in `new`, and that a running sender cannot change.
    pub(crate) fn needs_restart_for(&self, new: &Self) -> Vec<String> {
        let (old, new) = (self.settings(), new.settings());
        let of_titles = TitleOptions::augment_args(Command::new(""));
        let is_live = |key| {
            [PATHS, "exclude"].contains(&key)
                || of_titles.get_arguments().any(|it| settings::key(it) == key)
        };
        let all = Self::command();
        let keys = all.get_arguments().map(settings::key);
        keys.filter(|key| !is_live(*key) && old.get(key) != new.get(key)).map(Into::into).collect()
    }
}

fn read_file(path: &Path) -> anyhow::Result<File> {
    let folder = path.parent().unwrap_or(path);
    match toml_file::read(path).and_then(|text| File::parse(&text, folder)) {
        Err(error) if !error.is::<io::Error>() => {
            Err(UsageError(format!("{}: {error}", path.display())).into())
        }
        result => result.with_context(|| format!("cannot read the config {}", path.display())),
    }
}
