//! A running sender: keeps what is on the air in step with the library.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::{Context, ensure};
use fuzzycast_common::catalogue::Station;
use fuzzycast_common::http::Server;
use fuzzycast_common::net::Interface;
use fuzzycast_common::program::Stop;
use fuzzycast_common::text::plural;
use fuzzycast_common::units::BitRate;
use parking_lot::Mutex;
use rayon::prelude::*;

use crate::air::{self, Counters};
use crate::http::{Claims, Governor};
use crate::library::{Indexer, Library, Parity, Source};
use crate::lineup::{Entry, Lineup};
use crate::options::{Network, Options};
use crate::prepare::Preparer;
use crate::state::State;
use crate::{http, neighbours};

/// A file that does not change for this long at start-up is taken to be whole. Meanwhile, other
/// senders are heard.
const FIRST_LOOK: Duration = Duration::from_millis(300);
/// How often the library is looked at afterwards.
const LOOK_EVERY: Duration = Duration::from_secs(2);

/// A sender on the air. It stops when dropped.
pub struct Sender {
    options: Options,
    network: Network,
    state: State,
    library: Library,
    lineup: Arc<Mutex<Lineup>>,
    http: Option<Server>,
    counters: Arc<Counters>,
    governor: Arc<Governor>,
}

impl Sender {
    /// Indexes the library and puts it on the air.
    pub fn start(mut options: Options) -> anyhow::Result<Self> {
        options.choose_scheme()?;
        let network = options.network.resolve()?;
        options.scheme.packet_size = network.packet_size;
        for path in &options.paths {
            path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
        }
        let library = Library::open(options.paths.clone());
        let state = State::open(options.state_dir.as_deref())?;
        let counters = Arc::default();
        let air = air::start(&network, Arc::clone(&counters))
            .with_context(|| format!("cannot open a socket on {}", network.interface.name))?;
        let (listener, http) = options.network.bind_http(&network.interface)?.unzip();
        let Network { interface, packet_size, .. } = &network;
        let station = Station {
            key: state.key().public(),
            run: state.next_run()?,
            ttl: network.ttl,
            address: interface.address,
            http,
            packet_size: *packet_size,
            load: 0,
        };
        let lineup =
            Arc::new(Mutex::new(Lineup::new(state.clone(), station, network.clone(), air)));
        neighbours::start(&network, &lineup).with_context(|| {
            format!("cannot listen on UDP port {}; give another --port", network.port)
        })?;
        let governor =
            Governor::start(network.max_rate, options.flow.clone(), Arc::clone(&counters))?;
        let mut sender =
            Self { options, network, state, library, lineup, http: None, counters, governor };

        thread::sleep(FIRST_LOOK);
        let changes = sender.library.poll();
        changes.skipped.iter().for_each(|(path, why)| skip(path, why));
        let titles = sender.prepare(changes.settled);
        sender.lineup.lock().check_room(titles.iter().flat_map(|(entries, ..)| entries))?;
        titles.into_iter().for_each(|title| _ = sender.add(title));
        ensure!(
            sender.lineup.lock().len() > 0 || changes.unsettled,
            "there is nothing to broadcast"
        );
        sender.lineup.lock().announce()?;
        let serve = |listener| {
            http::serve(
                listener,
                sender.state.key().clone(),
                &sender.network,
                Arc::clone(&sender.lineup),
                Claims::new(
                    Arc::clone(&sender.governor),
                    sender.options.flow.clone(),
                    sender.options.scheme.client_buffer.map(|size| size.0),
                    sender.network.cache.map(|cache| cache.ip()),
                ),
            )
        };
        sender.http = listener.map(serve).transpose().context("cannot serve HTTP")?;
        sender.say_hello();
        Ok(sender)
    }

    fn say_hello(&self) {
        let (network, lineup) = (&self.network, self.lineup.lock());
        log::info!("viewers can --trust {}", self.state.key().public());
        if let Some(server) = &self.http {
            log::info!("serving repairs at http://{}", server.address());
        }
        let cost = match lineup.wire_rate() {
            BitRate::ZERO => "silent until someone watches".into(),
            rate => format!("{rate} on the wire, where the bound is {}", lineup.bound()),
        };
        let (titles, Interface { name, address, .. }) =
            (plural(lineup.len(), "title"), &network.interface);
        log::info!(
            "{titles} on air on {name} ({address}), port {}, TTL {}: {cost}",
            network.port,
            network.ttl
        );
    }

    /// Follows changes to the library until asked to stop.
    pub fn run(&mut self, stop: &Stop) -> anyhow::Result<()> {
        while !stop.wait(LOOK_EVERY) {
            let standing = self.lineup.lock().wire_rate();
            self.lineup.lock().set_load(self.governor.load(standing))?;
            let mut changes = self.library.poll();
            changes.skipped.iter().for_each(|(path, why)| skip(path, why));
            for name in &changes.withdrawn {
                self.withdraw(name, "its file has changed or gone", &mut changes.settled)?;
            }
            let caches = self.lineup.lock().caches();
            for (name, _, _) in caches.into_iter().filter(|(_, index, parity)| {
                index.is_lost() || parity.as_ref().is_some_and(Parity::is_lost)
            }) {
                self.withdraw(
                    &name,
                    "its index or parity in the state folder must be made again",
                    &mut changes.settled,
                )?;
                changes.settled.extend(
                    self.library.settled(name).filter(|again| !changes.settled.contains(again)),
                );
            }
            if !changes.withdrawn.is_empty() || !changes.settled.is_empty() {
                for title in self.prepare(changes.settled) {
                    self.add(title).inspect(|name| log::info!("{name} is on air"));
                }
                self.lineup.lock().announce()?;
            }
        }
        Ok(())
    }

    /// Other names for the same bytes go with it, and are added to `again`.
    fn withdraw(
        &self,
        name: &str,
        why: &str,
        again: &mut Vec<(String, Source)>,
    ) -> anyhow::Result<()> {
        if let Some(orphans) = self.lineup.lock().withdraw(name)? {
            log::warn!("{name} is off the air: {why}");
            again.extend(orphans.into_iter().filter_map(|name| self.library.settled(name)));
        }
        Ok(())
    }

    /// Bytes sent so far, with Ethernet, IPv4 and UDP headers.
    pub fn wire_bytes(&self) -> u64 {
        self.counters.wire_bytes.load(Relaxed)
    }

    /// The least mean rate that any broadcast of this library could have.
    pub fn bound(&self) -> BitRate {
        self.lineup.lock().bound()
    }

    fn prepare(&self, sources: Vec<(String, Source)>) -> Vec<Prepared> {
        let indexer = Indexer::new(
            &self.state,
            self.options.bitrate,
            sources.iter().map(|(_, source)| source.size()).sum(),
        );
        let preparer =
            Preparer { state: &self.state, indexer: &indexer, options: &self.options.scheme };
        let results: Vec<_> = sources
            .into_par_iter()
            .map(|(name, source)| (preparer.prepare(&name, &source), name, source))
            .collect();
        drop(indexer);
        let keep = |(result, name, source): (anyhow::Result<_>, _, Source)| {
            Some((result.map_err(|why| skip(source.path(), why)).ok()?, name, source))
        };
        results.into_iter().filter_map(keep).collect()
    }

    /// Returns the title's name if it went on the air.
    fn add(&mut self, (entries, name, source): Prepared) -> Option<String> {
        if !entries.iter().all(|entry| entry.listing.interleaved) {
            log::warn!(
                "{name} stores its tracks one after another, so a pipe will pause on it; remux it"
            );
        }
        self.lineup
            .lock()
            .add(&name, entries)
            .map_err(|why| skip(source.path(), why))
            .ok()
            .map(|()| name)
    }
}

/// A title's entries, its name, and what it was made from.
type Prepared = (Vec<Entry>, String, Source);

fn skip(path: &Path, why: impl std::fmt::Display) {
    log::warn!("skipping {}: {why:#}", path.display());
}
