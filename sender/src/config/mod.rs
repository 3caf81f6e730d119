//! The sender's options. In order of precedence: a title's table in the config file, the command line, the config file.

mod file;
mod network;
mod options;
mod raw_options;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::io;
use std::path::Path;

use anyhow::{Context, ensure};
use clap::{ArgMatches, Command, CommandFactory};
use file::{ConfigFile, TitleTable};
use fuzzycast_common::program::UsageError;
pub(crate) use network::Network;
pub(crate) use options::{SenderOptions, TitleOptions};
use raw_options::{PATHS, RawOptions, key};
use wildmatch::WildMatch;

use crate::library::{Exclusions, Library};
use crate::scheme::PlanOptions;
use crate::state::State;
use crate::toml_file;

/// A sender's options, from its command line and its config file.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) options: SenderOptions,
    command_line: RawOptions,
    file: ConfigFile,
}

impl Config {
    /// The command line of `fuzzycast-sender`.
    pub fn command() -> Command {
        SenderOptions::command()
    }

    /// Parses the arguments of `fuzzycast-sender`, without the program's name, and reads the config file, if any.
    pub fn from_args(args: impl IntoIterator<Item = impl Into<OsString>>) -> anyhow::Result<Self> {
        let args = args.into_iter().map(Into::into);
        Self::load(&Self::command().no_binary_name(true).try_get_matches_from(args)?)
    }

    /// Like [`Self::from_args`], for arguments that [`Self::command`] has already parsed.
    pub fn load(matches: &ArgMatches) -> anyhow::Result<Self> {
        Self::read(RawOptions::from_command_line(matches))
    }

    /// Reads the config file again.
    pub(crate) fn reload(&self) -> anyhow::Result<Self> {
        Self::read(self.command_line.clone())
    }

    fn read(command_line: RawOptions) -> anyhow::Result<Self> {
        let path = command_line.parse()?.config;
        let file = path.as_deref().map(read_file).transpose()?.unwrap_or_default();
        Self::new(command_line, file)
    }

    fn new(command_line: RawOptions, file: ConfigFile) -> anyhow::Result<Self> {
        let mut options = file.settings.clone().overridden_by(&command_line).parse()?;
        // Both lists of exclusions apply, so that adding a pattern never puts files that were excluded on offer.
        if !command_line.get("exclude").is_empty() {
            let mut from_file = RawOptions::default();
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
        for table in &config.file.tables {
            let located = |why| UsageError(format!("{}: {why}", config.place(table.line)));
            schemes.push((table, config.merge(&[table]).map_err(located)?.scheme));
        }
        config.check_client_rate(&schemes)?;
        Ok(config)
    }

    /// Refuses a `--client-rate` that no title's scheme would use. One in the config file gets only a warning, since a
    /// file that an earlier release accepted must still be accepted.
    fn check_client_rate(&self, tables: &[(&TitleTable, PlanOptions)]) -> Result<(), UsageError> {
        let is_set_in = |settings: &RawOptions| !settings.get("client-rate").is_empty();
        // Whether some table inherits the general client rate, and has no conflict with it.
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

    /// The config file's path and a line number, for the start of a message.
    fn place(&self, line: usize) -> String {
        format!("{}: line {line}", self.options.config.clone().unwrap_or_default().display())
    }

    /// The options that apply to every title: the file's, overridden by the command line's.
    fn settings(&self) -> RawOptions {
        self.file.settings.clone().overridden_by(&self.command_line)
    }

    /// The title options that result from applying `tables`, in order, to the general options.
    fn merge(&self, tables: &[&TitleTable]) -> anyhow::Result<TitleOptions> {
        let mut settings = self.settings();
        for table in tables {
            settings = settings.overridden_by(&table.settings);
        }
        let mut options = settings.parse()?;
        options.choose_scheme()?;
        Ok(options.title)
    }

    /// The options of a title that has these names. Where several tables match and set an option, the last wins.
    pub(crate) fn for_title(&self, names: &[&str]) -> anyhow::Result<TitleOptions> {
        let matches = |table: &&TitleTable| names.iter().any(|name| table.pattern.matches(name));
        let tables: Vec<_> = self.file.tables.iter().filter(matches).collect();
        if tables.is_empty() { Ok(self.options.title.clone()) } else { self.merge(&tables) }
    }

    /// What a scan of the library is to leave out, for a sender that started with `running`.
    pub(crate) fn exclusions(&self, running: &Self) -> Exclusions {
        let SenderOptions { state_dir, config, network, .. } = &running.options;
        let private = [config, &network.secret, &self.options.network.secret];
        let private = private.into_iter().flatten().cloned();
        let tables = self.file.tables.iter().filter(|it| !it.settings.get("bitrate").is_empty());
        let all = self.options.title.bitrate.map(|_| WildMatch::new("*"));
        Exclusions::new(&self.options.exclude, State::locate(state_dir.as_deref()), private)
            .with_bitrate_for(all.into_iter().chain(tables.map(|it| it.pattern.clone())).collect())
    }

    /// Warns of each table that matches no title of the library, since that is usually a mistake.
    pub(crate) fn warn_of_unused_tables(&self, library: &Library) {
        for table in &self.file.tables {
            if !library.all().any(|(name, _)| table.pattern.matches(name)) {
                log::warn!("{}: no title is called {}", self.place(table.line), table.pattern);
            }
        }
    }

    /// This config with the `http` option of `running`, which a reload cannot change and on which defaults depend.
    pub(crate) fn with_http_of(mut self, running: &Self) -> anyhow::Result<Self> {
        self.file.settings.copy("http", &running.file.settings);
        Self::new(self.command_line, self.file)
    }

    /// The options that differ in `new`, and that a running sender cannot change.
    pub(crate) fn needs_restart_for(&self, new: &Self) -> Vec<String> {
        let (old, new) = (self.settings(), new.settings());
        let of_titles = TitleOptions::command();
        let is_title_option = |name| of_titles.get_arguments().any(|option| key(option) == name);
        let can_reload = |name| name == PATHS || name == "exclude" || is_title_option(name);
        let all = Self::command();
        let changed = all.get_arguments().map(key).filter(|key| old.get(key) != new.get(key));
        changed.filter(|key| !can_reload(*key)).map(Into::into).collect()
    }
}

fn read_file(path: &Path) -> anyhow::Result<ConfigFile> {
    let folder = path.parent().unwrap_or(path);
    match toml_file::read(path).and_then(|text| ConfigFile::parse(&text, folder)) {
        Err(error) if !error.is::<io::Error>() => {
            Err(UsageError(format!("{}: {error}", path.display())).into())
        }
        result => result.with_context(|| format!("cannot read the config {}", path.display())),
    }
}
