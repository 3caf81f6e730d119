//! Keeps the lineup in step with the library and the config.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::program::Stop;
use fuzzycast_common::text::plural;
use fuzzycast_common::title::PacketSize;
use parking_lot::Mutex;
use rayon::ThreadPool;
use rayon::prelude::*;

use crate::config::Config;
use crate::library::{Indexer, Library, Source, skip};
use crate::lineup::prepare::{Prepared, prepare};
use crate::lineup::{Lineup, NoRoom};
use crate::state::State;
use crate::status::Vitals;

pub(super) struct Curator {
    config: Config,
    /// As the sender started, for the options that keep their values until it ends.
    first_config: Config,
    packet_size: PacketSize,
    library: Library,
    state: State,
    lineup: Arc<Mutex<Lineup>>,
    vitals: Arc<Vitals>,
    stop: Stop,
    /// Names to prepare again at the next look.
    stale: BTreeSet<String>,
    /// Names that could not go on the air, and whether for want of room alone.
    failed: BTreeSet<(String, bool)>,
}

impl Curator {
    pub(super) fn new(
        config: Config,
        packet_size: PacketSize,
        library: Library,
        state: State,
        lineup: &Arc<Mutex<Lineup>>,
        vitals: &Arc<Vitals>,
        stop: &Stop,
    ) -> Self {
        let (lineup, vitals, stop) = (Arc::clone(lineup), Arc::clone(vitals), stop.clone());
        let (first_config, (stale, failed)) = (config.clone(), Default::default());
        Self {
            config,
            first_config,
            packet_size,
            library,
            state,
            lineup,
            vitals,
            stop,
            stale,
            failed,
        }
    }

    /// Puts the files that stay the same for a `pause` on the air, if they all fit. Says whether
    /// there are others.
    pub(super) fn open(&mut self, pause: Duration) -> anyhow::Result<bool> {
        std::thread::sleep(pause);
        let changes = self.library.poll();
        changes.skipped.iter().for_each(|(path, why)| skip(path, why));
        self.warn_of_unused_tables();
        let titles = self.prepare(changes.settled.into_iter().collect());
        anyhow::ensure!(!self.stop.requested(), "stopped while indexing");
        self.lineup.lock().check_room(titles.iter().flat_map(|(_, titles)| titles))?;
        titles.into_iter().for_each(|(name, titles)| _ = self.add(&name, titles));
        self.lineup.lock().announce().map(|()| !changes.unsettled.is_empty())
    }

    fn warn_of_unused_tables(&self) {
        self.config.warn_of_unused(&self.library.all().map(|(name, _)| name).collect::<Vec<_>>());
    }

    /// Reads the config again. If it is wrong, the old one stands.
    pub(super) fn reload(&mut self) {
        let checked = |new: Config| {
            Library::check(&new.options.paths)?;
            for key in self.first_config.needs_restart_for(&new) {
                log::warn!("a new {key} takes effect only after a restart");
            }
            new.within(&self.first_config)
        };
        let new = match self.config.reload().and_then(checked) {
            Ok(new) => new,
            Err(error) => return log::error!("{error:#}; carrying on as before"),
        };
        let differs = |(name, source): &(&str, &Source)| {
            let names = source.names(name);
            self.config.for_title(&names).ok() != new.for_title(&names).ok()
        };
        let changed: Vec<_> =
            self.library.all().filter(differs).map(|it| it.0.to_owned()).collect();
        log::info!("reloading; the options of {} have changed", plural(changed.len(), "file"));
        self.stale.extend(changed);
        self.stale.extend(std::mem::take(&mut self.failed).into_iter().map(|(name, _)| name));
        self.library.set_paths(new.options.paths.clone());
        self.config = new;
        self.warn_of_unused_tables();
    }

    /// Looks at the library once, and brings the lineup up to date. `pool` does the indexing.
    pub(super) fn follow(&mut self, pool: &ThreadPool) -> anyhow::Result<()> {
        let changes = self.library.poll();
        changes.skipped.iter().for_each(|(path, why)| skip(path, why));
        let titles = self.lineup.lock().titles();
        for (title, _) in titles.iter().filter(|(it, retired)| !retired && it.has_lost_state()) {
            let name = &title.listing.name;
            log::warn!("{name}: its index or parity in the state folder must be made again");
            self.stale.insert(name.clone());
        }
        drop(titles);
        let (mut names, now) = (std::mem::take(&mut self.stale), self.vitals.clock.now());
        for name in changes.withdrawn.iter().chain(&names.clone()) {
            self.failed.retain(|(failed, _)| failed != name);
            if let Some(other_names) = self.lineup.lock().withdraw(name, Some(now))? {
                names.extend(other_names);
                if self.library.get(name).is_none() {
                    log::info!(
                        "{name} is withdrawn from new viewers, since its file has changed or gone"
                    );
                }
            }
        }
        names.extend(changes.settled);
        let is_news = !names.is_empty() || !changes.withdrawn.is_empty();
        for (name, titles) in pool.install(|| self.prepare(names)) {
            if self.add(&name, titles) {
                log::info!("{name} is on air");
            }
        }
        let swept = self.lineup.lock().sweep(self.vitals.clock.now(), &changes.unsettled)?;
        if swept {
            let crowded_out = self.failed.extract_if(.., |(_, no_room)| *no_room);
            self.stale.extend(crowded_out.map(|(name, _)| name));
        }
        if is_news || swept { self.lineup.lock().announce() } else { Ok(()) }
    }

    /// Indexes and plans them on all cores.
    fn prepare(&mut self, names: BTreeSet<String>) -> Vec<(String, Vec<Prepared>)> {
        let sources: Vec<_> =
            names.into_iter().filter_map(|name| Some((self.library.get(&name)?, name))).collect();
        if sources.is_empty() {
            return Vec::new();
        }
        let bytes = sources.iter().map(|(source, _)| source.size()).sum();
        let indexer = Indexer::new(&self.state, &self.stop, bytes);
        let prepare = |(source, name): &(&Source, String)| {
            let mut options = self.config.for_title(&source.names(name))?;
            options.scheme.packet_size = self.packet_size;
            prepare(name, source, &options, &indexer, &self.vitals.tally)
        };
        let results: Vec<_> = sources.par_iter().map(prepare).collect();
        drop(indexer);
        let mut prepared = Vec::new();
        for ((source, name), result) in sources.into_iter().zip(results) {
            match result {
                Ok(titles) => prepared.push((name, titles)),
                Err(_) if self.stop.requested() => {}
                Err(why) => {
                    skip(source.path(), why);
                    self.failed.insert((name, false));
                }
            }
        }
        prepared
    }

    /// Says whether it went on the air.
    fn add(&mut self, name: &str, titles: Vec<Prepared>) -> bool {
        if !titles.iter().all(|it| it.title.listing.interleaved) {
            log::warn!(
                "{name} stores its tracks one after another, so a pipe will pause on it; remux it"
            );
        }
        let (mut lineup, is_standing) =
            (self.lineup.lock(), !titles[0].title.listing.pickup.leased);
        let (added, wait) = (lineup.add(name, titles), is_standing.then(|| lineup.air.mark()));
        drop(lineup);
        // One at a time leaves the socket thread time to send in between.
        wait.into_iter().for_each(|wait| wait());
        let Err(why) = added else { return true };
        self.library.get(name).inspect(|source| skip(source.path(), &why));
        self.failed.insert((name.into(), why.is::<NoRoom>()));
        false
    }
}
