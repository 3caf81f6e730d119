//! A running sender: starts its parts, and then follows the library and the config.

mod jobs;
mod progress;
mod watcher;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use fuzzycast_common::catalogue::Station;
use fuzzycast_common::http::Server;
use fuzzycast_common::net::Interface;
use fuzzycast_common::program::{Hangup, Stop, Throttle, allow_many_files};
use fuzzycast_common::text::plural;
use fuzzycast_common::units::{BitRate, Moment};
use parking_lot::Mutex;
use progress::Progress;
use watcher::LibraryWatcher;

use crate::config::{Config, Network};
use crate::http::Api;
use crate::library::Library;
use crate::lineup::{Lineup, neighbours};
use crate::rate_control::RateController;
use crate::state::State;
use crate::stats::{Counter, SenderStats};
use crate::status::Monitor;
use crate::transmit::TransmitThread;

/// How soon a signal is noticed.
const TURN: Duration = Duration::from_millis(100);
/// How often the load and the library are reported on.
const REPORT_EVERY: Duration = Duration::from_millis(500);
const CHECK_ADDRESS_EVERY: Duration = Duration::from_secs(2);
/// A new library is first announced once all of it is indexed, or with what is ready after this long.
const FIRST_ANNOUNCEMENT: Duration = Duration::from_millis(1500);
/// Making a catalogue takes the lineup's lock. The next waits this many times as long as that took,
const ANNOUNCE_FACTOR: u32 = 20;
/// and at least this long while more titles are on their way.
const ANNOUNCE_EVERY: Duration = Duration::from_millis(500);

/// A sender on the air. It stops when dropped.
pub struct Sender {
    stop: Stop,
    watcher: LibraryWatcher,
    lineup: Arc<Mutex<Lineup>>,
    stats: Arc<SenderStats>,
    rate_controller: Arc<RateController>,
    monitor: Arc<Monitor>,
    network: Network,
    /// When it last announced, and the soonest that it may again.
    announced: Moment,
    announce_at: Moment,
    report_at: Moment,
    /// What was last logged of the part of the library that is out of reach.
    trouble: Option<String>,
    /// Until the files that were there at the start have been indexed.
    first_pass: Option<Progress>,
    /// Whether it is to carry on even if none of those is a title.
    may_be_empty: bool,
    /// When next to look whether the interface has another address.
    check_address_at: Moment,
    /// Whether it has closed its HTTP port to start again, and that has failed so far.
    is_moving: bool,
    complaints: Throttle,
    http: Option<Server>,
}

impl Sender {
    /// Indexes the library, and puts each title on the air as it is ready. A request to `stop` makes that
    /// fail, and later ends [`Self::run`].
    pub fn start(config: Config, stop: &Stop) -> anyhow::Result<Self> {
        let mut sender = Self::open(config, stop)?;
        while sender.first_pass.is_some() {
            ensure!(!stop.requested(), "stopped while indexing");
            sender.turn()?;
        }
        Ok(sender)
    }

    /// The same, but [`Self::run`] does the indexing.
    pub(crate) fn open(config: Config, stop: &Stop) -> anyhow::Result<Self> {
        let network = config.options.network.resolve()?;
        Library::check(&config.options.paths)?;
        Self::open_on(network, config, stop)
    }

    /// It does not touch the library's disks.
    fn open_on(network: Network, config: Config, stop: &Stop) -> anyhow::Result<Self> {
        let options = config.options.clone();
        allow_many_files();
        let (state, stats) =
            (State::open(options.state_dir.as_deref())?, Arc::new(SenderStats::new()));
        let Network { interface, packet_size, ttl, .. } = &network;
        let transmit = TransmitThread::start(&network, Arc::clone(&stats))
            .with_context(|| format!("cannot open a socket on {}", interface.name))?;
        let (listener, http) = options.network.bind_http(interface)?.unzip();
        let station = Station {
            key: state.key().public(),
            run: state.next_run(),
            ttl: *ttl,
            address: interface.address,
            http: http.map(|own| network.cache.unwrap_or(own)),
            origin_port: http
                .filter(|own| network.cache.is_some() && own.ip() == interface.address)
                .map(|own| own.port()),
            packet_size: *packet_size,
            load: 0,
        };
        let lineup =
            Arc::new(Mutex::new(Lineup::new(state.clone(), station, network.clone(), transmit)));
        neighbours::start(&network, &lineup).with_context(|| {
            format!("cannot listen on UDP port {}; give another --port", network.port)
        })?;
        let rate_controller =
            RateController::start(network.max_rate, options.flow.clone(), Arc::clone(&stats))?;

        let key = state.key().clone();
        let watcher = LibraryWatcher::start(config, &network, state, &lineup, &stats)?;
        let flow = (Arc::clone(&rate_controller), options.flow);
        let monitor =
            Monitor::start(&network, station.key, Arc::clone(&lineup), Arc::clone(&stats))?;
        let serve = |listener| {
            Api::start(key, &network, &lineup, flow, &stats, Arc::clone(&monitor))?.serve(listener)
        };
        let http = listener.map(serve).transpose().context("cannot serve HTTP")?;
        log::info!("viewers can --trust {}", station.key);
        http.iter()
            .for_each(|it| log::info!("serving repairs and its status at http://{}", it.address()));
        Ok(Self {
            stop: stop.clone(),
            watcher,
            lineup,
            stats,
            rate_controller,
            monitor,
            network,
            announced: Moment::ZERO,
            announce_at: Moment::ZERO,
            report_at: Moment::ZERO,
            trouble: None,
            first_pass: Some(Progress::default()),
            // A service is set up before its library is filled.
            may_be_empty: options.config.is_some(),
            check_address_at: Moment::ZERO,
            is_moving: false,
            complaints: Throttle::default(),
            http,
        })
    }

    /// Follows changes to the library until asked to stop. After a `hangup` it looks at once, and
    /// reads the config again.
    pub fn run(&mut self, hangup: &Hangup) -> anyhow::Result<()> {
        while !self.stop.requested() {
            if hangup.take() {
                self.watcher.reload()?;
            }
            self.turn()?;
            self.follow_interface();
        }
        Ok(())
    }

    /// If the interface has another address now, starts again on that. To viewers it is a restart.
    fn follow_interface(&mut self) {
        let now = self.stats.clock.now();
        if now < self.check_address_at {
            return;
        }
        self.check_address_at = now + CHECK_ADDRESS_EVERY;
        let config = self.watcher.config();
        let is_new =
            |it: &Interface| self.is_moving || it.address != self.network.interface.address;
        let Some(new) = config.options.network.interface_now().filter(is_new) else { return };
        self.is_moving = true;
        // The next server may want the same port on all addresses.
        self.http = None;
        let open = |network| Self::open_on(network, config.clone(), &self.stop);
        match config.options.network.resolve().and_then(open) {
            Ok(sender) => {
                log::info!("{} has a new address, {}; following it", new.name, new.address);
                *self = Self { may_be_empty: true, ..sender };
            }
            Err(error) if self.complaints.allows(now) => {
                log::warn!(
                    "cannot follow {} to {}: {error:#}; trying again",
                    new.name,
                    new.address
                );
            }
            Err(_) => {}
        }
    }

    fn turn(&mut self) -> anyhow::Result<()> {
        self.watcher.follow(TURN)?;
        let now = self.stats.clock.now();
        if self.first_pass.is_some() && self.watcher.is_idle() {
            return self.end_first_pass();
        }
        let is_gathering = !self.watcher.is_idle() && now < self.announced + ANNOUNCE_EVERY;
        let may_begin = self.watcher.has_loaded()
            && (self.watcher.has_old_titles || now >= Moment::ZERO + FIRST_ANNOUNCEMENT);
        if self.watcher.has_news
            && now >= self.announce_at
            && !is_gathering
            && (may_begin || self.first_pass.is_none())
        {
            self.announce()?;
        }
        if now >= self.report_at { self.report() } else { Ok(()) }
    }

    fn end_first_pass(&mut self) -> anyhow::Result<()> {
        self.first_pass = None;
        self.watcher.end_first_pass();
        let has_titles = self.lineup.lock().name_count() > 0 || self.watcher.has_unsettled();
        ensure!(has_titles || self.may_be_empty, "there is nothing to broadcast");
        self.announce()?;
        self.report()?;
        self.monitor.look();
        say_what_is_on(&self.lineup.lock(), &self.network);
        Ok(())
    }

    fn announce(&mut self) -> anyhow::Result<()> {
        let began = self.stats.clock.now();
        self.watcher.has_news = false;
        self.lineup.lock().announce(self.watcher.is_provisional())?;
        self.announced = self.stats.clock.now();
        self.announce_at = self.announced + (self.announced - began) * ANNOUNCE_FACTOR;
        Ok(())
    }

    /// Tells viewers of the load, the operator of the library, and systemd that the sender is
    /// alive. It fails if the socket thread has ended.
    fn report(&mut self) -> anyhow::Result<()> {
        self.report_at = self.stats.clock.now() + REPORT_EVERY;
        if !self.stats.is_stuck() {
            fuzzycast_common::sys::feed_watchdog();
        }
        let (indexing, trouble) = (self.watcher.progress(), self.watcher.trouble());
        if let Some(progress) = &mut self.first_pass {
            progress.show(indexing);
        }
        match (&self.trouble, &trouble) {
            (old, Some(new)) if *old != trouble => log::warn!("{new}"),
            (Some(_), None) => log::info!("all of the library is within reach again"),
            _ => {}
        }
        self.trouble.clone_from(&trouble);
        let (is_announced, standing) = {
            let lineup = self.lineup.lock();
            lineup.transmit.check()?;
            (lineup.is_announced(), lineup.wire_rate())
        };
        let starting = (!is_announced).then(|| SenderStats::STARTING.into());
        self.stats.set_library(indexing, trouble.or(starting));
        let load = self.rate_controller.load(standing);
        let mut lineup = self.lineup.lock();
        self.watcher.has_news |=
            is_announced && lineup.is_provisional() != self.watcher.is_provisional();
        lineup.set_load(load)
    }

    /// Bytes multicast so far, with Ethernet, IPv4 and UDP headers.
    pub fn wire_bytes(&self) -> u64 {
        self.stats.counters.get(Counter::MulticastBytes)
    }

    /// The least mean rate that any broadcast of this library could have.
    pub fn bound(&self) -> BitRate {
        self.lineup.lock().bound()
    }
}

fn say_what_is_on(lineup: &Lineup, network: &Network) {
    let cost = match lineup.wire_rate() {
        BitRate::ZERO => "silent until someone watches".into(),
        rate => format!("{rate} on the wire, where the bound is {}", lineup.bound()),
    };
    let Network { interface: Interface { name, address, .. }, port, ttl, .. } = network;
    let titles = plural(lineup.name_count(), "title");
    log::info!("{titles} on air on {name} ({address}), port {port}, TTL {ttl}: {cost}");
}
