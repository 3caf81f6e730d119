//! Keeps the lineup in step with the library and the config. It never waits for the library's disks.
//!
//! Each name has a life of its own. A file that has settled is first looked for in the state folder: by its
//! summary, and then by its index. Only if it is not there is it read. One that is on offer stays so through
//! any change that leaves its size and a sample of its frames the same. If it may have been written to, it is
//! read again meanwhile, and otherwise when it is next on the air.

mod failure;
mod upkeep;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::select;
use failure::{Failure, Retry};
use fuzzycast_common::text::plural;
use fuzzycast_common::title::PacketSize;
use fuzzycast_common::units::Moment;
use parking_lot::Mutex;
use upkeep::Upkeep;

use super::jobs::{Found, Jobs, Order, Outcome, Priority};
use crate::config::{Config, Network};
use crate::library::{
    Change, Effort, Index, Library, NotIndexed, Scanners, Source, Unsettled, is_side_file, skip,
};
use crate::lineup::Lineup;
use crate::lineup::prepare::Prepared;
use crate::state::{State, Summaries};
use crate::stats::{Indexing, SenderStats};

/// At the start, the titles of the paths that have been scanned wait this long at most for those of the others.
const SCAN_PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct LibraryWatcher {
    config: Config,
    /// As the sender started, for the options that keep their values until it ends.
    first_config: Config,
    packet_size: PacketSize,
    library: Library,
    scanners: Scanners,
    jobs: Jobs,
    summaries: Summaries,
    lineup: Arc<Mutex<Lineup>>,
    stats: Arc<SenderStats>,
    /// Names whose files may have been written to since they were indexed.
    written: HashSet<String>,
    /// Names whose titles on offer have options that no longer hold.
    reconfigured: HashSet<String>,
    failures: HashMap<String, Failure>,
    /// At the start, titles that are always on the air but were not in the last run wait here, so that
    /// those that were get their room first.
    waiting: Option<BTreeMap<String, Vec<Prepared>>>,
    is_provisional: bool,
    /// Whether the state folder had no index at the start, so that looking for one would waste time.
    is_first_start: bool,
    /// Whether some title was indexed before the start, so that it may have viewers from the last run.
    pub(super) has_old_titles: bool,
    /// Whether each title that goes on the air is logged. Those of the start are only counted.
    logs_titles: bool,
    /// Whether the lineup has changed since this was last cleared.
    pub(super) has_news: bool,
    upkeep: Upkeep,
}

impl LibraryWatcher {
    /// Begins to scan the library.
    pub(super) fn start(
        config: Config,
        network: &Network,
        state: State,
        lineup: &Arc<Mutex<Lineup>>,
        stats: &Arc<SenderStats>,
    ) -> anyhow::Result<Self> {
        let mut watcher = Self {
            first_config: config.clone(),
            config,
            packet_size: network.packet_size,
            library: Library::default(),
            scanners: Scanners::new(stats.clock),
            summaries: Summaries::load(&state, network.port),
            is_first_start: state.is_empty(Index::FORMAT.folder),
            jobs: Jobs::new(state, stats),
            lineup: Arc::clone(lineup),
            stats: Arc::clone(stats),
            written: HashSet::new(),
            reconfigured: HashSet::new(),
            failures: HashMap::new(),
            waiting: Some(BTreeMap::new()),
            is_provisional: true,
            has_old_titles: false,
            logs_titles: false,
            has_news: false,
            upkeep: Upkeep::default(),
        };
        watcher.watch()?;
        Ok(watcher)
    }

    fn watch(&mut self) -> anyhow::Result<()> {
        let paths = &self.config.options.paths;
        self.library.set_paths(paths.clone());
        self.is_provisional |= !self.is_scanned();
        Ok(self.scanners.watch(paths, self.config.exclusions(&self.first_config))?)
    }

    /// Whether every title that was indexed before the start is on offer, apart from those on a slow or stuck mount.
    pub(super) fn has_loaded(&self) -> bool {
        self.waiting.is_none()
    }

    /// Whether every file that has settled is on offer, or has been skipped.
    pub(super) fn is_idle(&self) -> bool {
        self.has_loaded() && self.jobs.is_idle() && self.is_scanned()
    }

    /// Whether some title of the last run may yet be offered, since its path was slow to scan or hung.
    pub(super) fn is_provisional(&self) -> bool {
        self.is_provisional
    }

    /// Whether every path has been looked at.
    fn is_scanned(&self) -> bool {
        self.library.unscanned().next().is_none()
    }

    /// The files that were there at the start have been indexed.
    pub(super) fn end_first_pass(&mut self) {
        self.logs_titles = true;
        self.library.warn_of_empty_paths();
        self.warn_of_unused_tables();
        self.summaries.save();
    }

    /// Whether some file is still being written.
    pub(super) fn has_unsettled(&self) -> bool {
        self.library.has_unsettled()
    }

    pub(super) fn config(&self) -> &Config {
        &self.config
    }

    pub(super) fn progress(&self) -> Indexing {
        self.jobs.progress()
    }

    /// Why some of the library cannot be served, if that is so.
    pub(super) fn trouble(&self) -> Option<String> {
        let failure = || self.failures.values().filter_map(|failure| failure.trouble).min();
        self.out_of_reach().or_else(|| failure().map(Into::into))
    }

    /// Why some of the library cannot be scanned, if that is so.
    fn out_of_reach(&self) -> Option<String> {
        let stuck = self.jobs.mounts.stuck().or_else(|| self.scanners.stuck().into_iter().next());
        let stuck = stuck
            .map(|path| format!("{} is not answering; its titles wait for it", path.display()));
        stuck.or_else(|| self.library.trouble().map(Into::into))
    }

    fn warn_of_unused_tables(&self) {
        self.config.warn_of_unused(&self.library.all().map(|(name, _)| name).collect::<Vec<_>>());
    }

    /// Reads the config again, and has the library scanned at once. If the config is wrong, the old one stands.
    pub(super) fn reload(&mut self) -> anyhow::Result<()> {
        let checked = |new: Config| {
            // A path that is in use already may be on a mount that hangs.
            let mut added = new.options.paths.clone();
            added.retain(|path| !self.config.options.paths.contains(path));
            Library::check(&added)?;
            for key in self.first_config.needs_restart_for(&new) {
                log::warn!("a new {key} takes effect only after a restart");
            }
            new.within(&self.first_config)
        };
        let new = match self.config.reload().and_then(checked) {
            Ok(new) => new,
            Err(error) => {
                log::error!("{error:#}; carrying on as before");
                return self.watch();
            }
        };
        let differs = |(name, source): &(&str, &Source)| {
            let names = source.names(name);
            self.config.for_title(&names).ok() != new.for_title(&names).ok()
        };
        let changed: Vec<_> =
            self.library.all().filter(differs).map(|it| it.0.to_owned()).collect();
        log::info!("reloading; the options of {} have changed", plural(changed.len(), "file"));
        self.config = new;
        self.reconfigured.extend(changed.clone());
        for name in changed.into_iter().chain(std::mem::take(&mut self.failures).into_keys()) {
            self.look_up(&name);
        }
        self.warn_of_unused_tables();
        self.watch()
    }

    /// Waits up to `patience` for a scan or a job to end, and brings the lineup up to date.
    pub(super) fn follow(&mut self, patience: Duration) -> anyhow::Result<()> {
        select! {
            recv(self.scanners.reports) -> report => {
                for (path, report) in report.into_iter().chain(self.scanners.reports.try_iter()) {
                    self.library.handle_report(path, report);
                }
            }
            recv(self.jobs.outcomes) -> outcome => self.handle_outcome(outcome?)?,
            default(patience) => {}
        }
        let changes = self.library.poll();
        changes.skipped.iter().for_each(|(path, why)| skip(path, why));
        for name in &changes.withdrawn {
            self.jobs.cancel(name);
            self.summaries.set(name, None);
            self.failures.remove(name);
            self.written.remove(name);
            self.reconfigured.remove(name);
            if self.withdraw(name)? {
                log::info!(
                    "{name} is withdrawn from new viewers, since its file has changed, gone or been excluded"
                );
            }
        }
        for (name, change) in changes.settled {
            if change == Change::Written {
                self.written.insert(name.clone());
                self.failures.remove(&name);
            }
            if let Change::Moved(old_path) = change {
                self.failures.remove(&name);
                self.start_job(&name, Effort::Cached, Priority::Foreground, Some(old_path));
            } else if self.is_first_start && !self.has_loaded() {
                self.prepare(&name, Effort::Full, Priority::Foreground);
            } else {
                self.look_up(&name);
            }
        }
        if !self.has_loaded() && !self.jobs.is_loading() && self.has_waited_for_scans() {
            for (name, titles) in self.waiting.take().unwrap_or_default() {
                self.add(&name, titles);
            }
        }
        self.is_provisional = self.is_provisional && (self.jobs.is_loading() || !self.is_scanned());
        self.keep_up()
    }

    fn has_waited_for_scans(&self) -> bool {
        let stuck = self.scanners.stuck();
        self.library.unscanned().all(|path| stuck.contains(path))
            || (self.stats.clock.now() >= Moment::ZERO + SCAN_PATIENCE
                && self.library.all().next().is_some())
    }

    /// Starts a job that looks for a name's titles in the state folder.
    fn look_up(&mut self, name: &str) {
        let is_offered = self.lineup.lock().offers(name);
        let priority = if is_offered { Priority::Background } else { Priority::Foreground };
        self.prepare(name, Effort::Cached, priority);
    }

    fn prepare(&mut self, name: &str, effort: Effort, priority: Priority) {
        self.start_job(name, effort, priority, None);
    }

    /// Starts a job for a name, if it is still in the library.
    fn start_job(
        &mut self,
        name: &str,
        effort: Effort,
        priority: Priority,
        old_path: Option<PathBuf>,
    ) {
        let Some(source) = self.library.get(name).cloned() else { return };
        let is_new = (effort, priority) == (Effort::Cached, Priority::Foreground);
        let summary = self.summaries.get(name).filter(|_| is_new && old_path.is_none());
        let started = self.config.for_title(&source.names(name)).and_then(|mut options| {
            options.scheme.packet_size = self.packet_size;
            self.jobs.start(name, Order { source, options, effort, priority, summary, old_path })
        });
        if let Err(error) = started {
            self.fail(name, &error, self.retry_later(Duration::ZERO));
        }
    }

    fn handle_outcome(&mut self, outcome: Outcome) -> anyhow::Result<()> {
        let Some(name) = self.jobs.finish(&outcome) else { return Ok(()) };
        self.has_old_titles |= outcome.was_indexed();
        match outcome.found {
            Ok(Found::Restored(restored)) => {
                self.written.remove(&name);
                self.offer(&name, vec![restored.prepared])?;
                if restored.needs_check {
                    self.prepare(&name, Effort::Cached, Priority::Background);
                }
            }
            Ok(Found::Indexed(titles, summary)) => {
                let is_sampled = titles.iter().any(|it| it.title.index.is_outdated());
                self.summaries.set(&name, summary);
                self.offer(&name, titles)?;
                if is_sampled && self.written.contains(&name) {
                    self.prepare(&name, Effort::Full, Priority::Background);
                } else {
                    self.written.remove(&name);
                }
            }
            Err(error) if error.is::<NotIndexed>() => {
                // With new options, the old titles serve until the new ones are ready.
                if !self.reconfigured.contains(&name) {
                    self.withdraw(&name)?;
                }
                self.summaries.set(&name, None);
                self.prepare(&name, Effort::Full, Priority::Foreground);
            }
            // What is on offer stays.
            Err(error) if failure::may_pass(&error) => {
                self.fail(&name, &error, self.retry_later(outcome.took));
            }
            Err(error) => {
                self.withdraw(&name)?;
                self.summaries.set(&name, None);
                self.fail(&name, &error, Retry::Never);
            }
        }
        Ok(())
    }

    /// Puts titles in the place of those that have the name, unless they are the same.
    fn offer(&mut self, name: &str, titles: Vec<Prepared>) -> anyhow::Result<()> {
        let titles = match self.reconfigured.remove(name) {
            true => titles,
            false => {
                let Err(titles) = self.lineup.lock().refresh(name, titles) else {
                    self.failures.remove(name);
                    return Ok(());
                };
                titles
            }
        };
        self.withdraw(name)?;
        let listing = &titles[0].title.listing;
        if let Some(waiting) = self.waiting.as_mut().filter(|_| !listing.pickup.leased) {
            let journal = self.lineup.lock().journal_path(listing.id);
            if !journal.exists() {
                waiting.insert(name.into(), titles);
                return Ok(());
            }
        }
        self.add(name, titles);
        Ok(())
    }

    fn add(&mut self, name: &str, mut titles: Vec<Prepared>) {
        if !titles.iter().all(|it| it.title.listing.interleaved) {
            log::warn!(
                "{name} stores its tracks one after another, so a pipe will pause on it; remux it"
            );
        }
        for prepared in titles.iter_mut().filter(|it| !it.title.listing.pickup.leased) {
            let journal = self.lineup.lock().journal(&prepared.title.listing);
            prepared.history = journal.recall();
        }
        let (mut lineup, is_standing) =
            (self.lineup.lock(), !titles[0].title.listing.pickup.leased);
        let (added, wait) = (lineup.add(name, titles), is_standing.then(|| lineup.transmit.mark()));
        self.upkeep.wire_rate = self.upkeep.wire_rate.max(lineup.wire_rate());
        drop(lineup);
        // One at a time leaves the socket thread time to send in between.
        if let Some(wait) = wait {
            wait();
        }
        self.has_news = true;
        match added {
            Err(error) if failure::wants_room(&error) => {
                self.fail(name, &error, Retry::WhenThereIsRoom)
            }
            Err(error) => self.fail(name, &error, Retry::Never),
            Ok(()) => {
                self.failures.remove(name);
                if self.logs_titles {
                    log::info!("{name} is on air");
                }
            }
        }
    }

    /// Says whether the name was on offer.
    fn withdraw(&mut self, name: &str) -> anyhow::Result<bool> {
        if let Some(waiting) = &mut self.waiting {
            waiting.remove(name);
        }
        let withdrawn = self.lineup.lock().withdraw(name, Some(self.stats.clock.now()))?;
        let Some(other_names) = withdrawn else { return Ok(false) };
        for name in &other_names {
            self.look_up(name);
        }
        self.has_news = true;
        Ok(true)
    }

    fn retry_later(&self, took: Duration) -> Retry {
        Retry::after(self.stats.clock.now(), took, self.failures.len())
    }

    fn fail(&mut self, name: &str, error: &anyhow::Error, retry: Retry) {
        let Some(path) = self.library.get(name).map(Source::path) else { return };
        let failure = Failure::new(error, retry, self.lineup.lock().offers(name));
        let is_news = self.failures.get(name).is_none_or(|old| !failure.repeats(old));
        if is_news && !is_side_file(path) && !error.is::<Unsettled>() {
            skip(path, &failure.why);
        }
        self.failures.insert(name.into(), failure);
    }
}
