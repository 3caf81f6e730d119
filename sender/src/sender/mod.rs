//! A running sender: starts its parts, and then follows the library and the config.

mod index_jobs;
mod progress_bar;
mod watcher;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use fuzzycast_common::catalogue::Station;
use fuzzycast_common::http::Server;
use fuzzycast_common::net::Interface;
use fuzzycast_common::program::{Hangup, Stop, Throttle, allow_many_files};
use fuzzycast_common::text::plural;
use fuzzycast_common::units::{BitRate, Moment, is_due};
use parking_lot::Mutex;
use progress_bar::IndexingBar;
use watcher::LibraryWatcher;

use crate::config::{Config, Network};
use crate::http::Api;
use crate::library::Library;
use crate::lineup::{Lineup, SenderContext, neighbours};
use crate::rate_control::RateController;
use crate::state::State;
use crate::stats::{Counter, SenderStats};
use crate::status::Monitor;
use crate::transmit::TransmitThread;

/// The longest that one turn of the main loop waits, and so how soon a signal is noticed.
const TURN: Duration = Duration::from_millis(100);
const REPORT_EVERY: Duration = Duration::from_millis(500);
const CHECK_ADDRESS_EVERY: Duration = Duration::from_secs(2);
/// A new library is first announced once all of it is indexed, or with what is ready after this long.
const FIRST_ANNOUNCEMENT: Duration = Duration::from_millis(1500);
/// Making a catalogue holds the lineup's lock, so the next one waits this many times as long as the last took.
const ANNOUNCE_FACTOR: u32 = 20;
/// The limit of that wait, since the process may have been stopped or starved while it made the last one.
const MAX_ANNOUNCE_WAIT: Duration = Duration::from_secs(5);
/// The least time between two catalogues while more titles are being indexed.
const ANNOUNCE_EVERY: Duration = Duration::from_millis(500);

/// A running sender, which multicasts a library and serves it over HTTP.
///
/// [`Sender::start`] starts the threads that transmit and serve. [`Sender::run`] then keeps the titles and the
/// catalogue up to date. Dropping the sender stops its threads.
pub struct Sender {
    stop: Stop,
    watcher: LibraryWatcher,
    context: SenderContext,
    rate_controller: Arc<RateController>,
    monitor: Arc<Monitor>,
    /// When the last catalogue was made, and the earliest time for the next.
    announced_at: Moment,
    announce_from: Moment,
    report_at: Moment,
    /// The last warning that was logged about the library, while it still applies.
    trouble: Option<String>,
    /// `Some` during the *first pass*: until the files that were there at the start have been indexed.
    first_pass: Option<IndexingBar>,
    /// Whether to keep running even if the first pass finds no title.
    may_be_empty: bool,
    check_address_at: Moment,
    /// Whether the sender has closed its HTTP port to restart on a new address, and the restart has not yet succeeded.
    is_moving: bool,
    move_warnings: Throttle,
    http: Option<Server>,
}

impl Sender {
    /// Starts a sender, and blocks until the files in its library have been indexed. Each title is offered as soon as
    /// it is ready. Files that cannot be used are logged and skipped. Requesting `stop` later ends [`Self::run`].
    ///
    /// Fails if a library path, the state folder or a socket cannot be opened, or if `stop` is requested meanwhile.
    /// Without a config file, it also fails if there is nothing to broadcast.
    pub fn start(config: Config, stop: &Stop) -> anyhow::Result<Self> {
        let mut sender = Self::open(config, stop)?;
        while sender.first_pass.is_some() {
            ensure!(!stop.requested(), "stopped while indexing");
            sender.turn()?;
        }
        Ok(sender)
    }

    /// Like [`Self::start`], but returns at once, and leaves the first pass to [`Self::run`].
    pub(crate) fn open(config: Config, stop: &Stop) -> anyhow::Result<Self> {
        let network = config.options.network.resolve()?;
        Library::check(&config.options.paths)?;
        Self::open_on(network, config, stop)
    }

    /// Starts the sender's threads on `network`, without touching the library's disks.
    fn open_on(network: Network, config: Config, stop: &Stop) -> anyhow::Result<Self> {
        let options = config.options.clone();
        allow_many_files();
        let state = State::open(options.state_dir.as_deref())?;
        let stats = Arc::new(SenderStats::new());
        let Network { ref interface, packet_size, port, ttl, cache, .. } = network;
        let transmit = TransmitThread::start(&network, Arc::clone(&stats))
            .with_context(|| format!("cannot open a socket on {}", interface.name))?;
        let (listener, http) = options.network.bind_http(interface)?.unzip();
        let origin = http.filter(|own| cache.is_some() && own.ip() == interface.address);
        let station = Station {
            key: state.key().public(),
            run: state.next_run(),
            ttl,
            address: interface.address,
            http: http.map(|own| cache.unwrap_or(own)),
            origin_port: origin.map(|own| own.port()),
            packet_size,
            load: 0,
        };
        let lineup = Lineup::new(state.clone(), station, network.clone(), transmit);
        let context = SenderContext { state, network, lineup: Arc::new(Mutex::new(lineup)), stats };
        neighbours::start(&context)
            .with_context(|| format!("cannot listen on UDP port {port}; give another --port"))?;
        let rate_controller = RateController::start(&context, options.flow.clone())?;
        let watcher = LibraryWatcher::start(config, context.clone())?;
        let monitor = Monitor::start(context.clone())?;
        let serve = |it| Api::serve(it, &context, options.flow, &rate_controller, &monitor);
        let http = listener.map(serve).transpose().context("cannot serve HTTP")?;
        log::info!("viewers can --trust {}", station.key);
        if let Some(server) = &http {
            log::info!("serving repairs and its status at http://{}", server.address());
        }
        Ok(Self {
            stop: stop.clone(),
            watcher,
            context,
            rate_controller,
            monitor,
            announced_at: Moment::ZERO,
            announce_from: Moment::ZERO,
            report_at: Moment::ZERO,
            trouble: None,
            first_pass: Some(IndexingBar::default()),
            // A service is set up before its library is filled.
            may_be_empty: options.config.is_some(),
            check_address_at: Moment::ZERO,
            is_moving: false,
            move_warnings: Throttle::default(),
            http,
        })
    }

    /// Follows changes to the library and to the interface's address, and blocks until the `stop` that was given to
    /// [`Self::start`] is requested. Each `hangup` makes it read the config again and scan the whole library.
    ///
    /// Fails if the socket thread has died, or if a scan cannot start. An invalid new config is logged and ignored.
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

    /// Restarts the sender if its interface's address has changed. Viewers see an ordinary restart.
    fn follow_interface(&mut self) {
        let now = self.context.stats.clock.now();
        if !is_due(&mut self.check_address_at, now, CHECK_ADDRESS_EVERY) {
            return;
        }
        let config = &self.watcher.config;
        let old_address = self.context.network.interface.address;
        let is_new = |it: &Interface| self.is_moving || it.address != old_address;
        let new = config.options.network.interface_now().filter(is_new);
        let Some(Interface { name, address, .. }) = new else { return };
        self.is_moving = true;
        // Close the HTTP server first, since the next may bind the same port on all addresses.
        self.http = None;
        let open = |network| Self::open_on(network, config.clone(), &self.stop);
        match config.options.network.resolve().and_then(open) {
            Ok(sender) => {
                log::info!("{name} has a new address, {address}; following it");
                *self = Self { may_be_empty: true, ..sender };
            }
            Err(error) if self.move_warnings.allows(now) => {
                log::warn!("cannot follow {name} to {address}: {error:#}; trying again");
            }
            Err(_) => {}
        }
    }

    /// One turn of the main loop: updates the lineup, and announces and reports when those are due.
    fn turn(&mut self) -> anyhow::Result<()> {
        self.watcher.follow(TURN)?;
        let now = self.context.stats.clock.now();
        if self.first_pass.is_some() && self.watcher.is_idle() {
            return self.end_first_pass();
        }
        // Titles that become ready in quick succession share one catalogue.
        let is_gathering = !self.watcher.is_idle() && now < self.announced_at + ANNOUNCE_EVERY;
        let may_begin = self.watcher.has_loaded()
            && (self.watcher.has_old_titles || now >= Moment::ZERO + FIRST_ANNOUNCEMENT);
        let may_announce = now >= self.announce_from && (may_begin || self.first_pass.is_none());
        if self.watcher.needs_announcement && may_announce && !is_gathering {
            self.announce()?;
        }
        if now >= self.report_at { self.report() } else { Ok(()) }
    }

    fn end_first_pass(&mut self) -> anyhow::Result<()> {
        self.first_pass = None;
        self.watcher.end_first_pass();
        let has_titles = self.context.lineup.lock().name_count() > 0;
        let may_get_titles = self.watcher.library.has_unsettled || self.may_be_empty;
        ensure!(has_titles || may_get_titles, "there is nothing to broadcast");
        self.announce()?;
        self.report()?;
        self.monitor.take_snapshot();
        log_lineup(&self.context);
        Ok(())
    }

    fn announce(&mut self) -> anyhow::Result<()> {
        let began = self.context.stats.clock.now();
        self.watcher.needs_announcement = false;
        self.context.lineup.lock().announce(self.watcher.is_provisional)?;
        self.announced_at = self.context.stats.clock.now();
        let wait = (self.announced_at - began) * ANNOUNCE_FACTOR;
        self.announce_from = self.announced_at + wait.min(MAX_ANNOUNCE_WAIT);
        Ok(())
    }

    /// Reports the load to viewers, the library's state to the operator, and liveness to systemd's watchdog. Fails if
    /// the socket thread has ended.
    fn report(&mut self) -> anyhow::Result<()> {
        self.report_at = self.context.stats.clock.now() + REPORT_EVERY;
        if !self.context.stats.is_stuck() {
            fuzzycast_common::sys::feed_watchdog();
        }
        let indexing = self.watcher.jobs.progress();
        let trouble = self.watcher.trouble();
        if let Some(progress) = &mut self.first_pass {
            progress.show(indexing);
        }
        match (&self.trouble, &trouble) {
            (old, Some(new)) if *old != trouble => log::warn!("{new}"),
            (Some(_), None) => log::info!("all of the library is within reach again"),
            _ => {}
        }
        self.trouble.clone_from(&trouble);
        let lineup = self.context.lineup.lock();
        lineup.transmit.check()?;
        let (is_announced, always_on_rate) = (lineup.is_announced(), lineup.wire_rate());
        drop(lineup);
        let starting = (!is_announced).then(|| SenderStats::STARTING.into());
        self.context.stats.set_library(indexing, trouble.or(starting));
        let load = self.rate_controller.load(always_on_rate);
        let mut lineup = self.context.lineup.lock();
        self.watcher.needs_announcement |=
            is_announced && lineup.is_provisional() != self.watcher.is_provisional;
        lineup.set_load(load)
    }

    /// The bytes multicast, with Ethernet, IPv4 and UDP headers, since the start or the last change of address.
    pub fn wire_bytes(&self) -> u64 {
        self.context.stats.counters.get(Counter::MulticastBytes)
    }

    /// The lower bound on the mean rate of any broadcast of the always-on titles, with their waits. It leaves out
    /// headers, and titles that are sent only on demand.
    pub fn bound(&self) -> BitRate {
        self.context.lineup.lock().bound()
    }
}

fn log_lineup(SenderContext { lineup, network, .. }: &SenderContext) {
    let lineup = lineup.lock();
    let cost = match lineup.wire_rate() {
        BitRate::ZERO => "silent until someone watches".into(),
        rate => format!("{rate} on the wire, where the bound is {}", lineup.bound()),
    };
    let Network { interface: Interface { name, address, .. }, port, ttl, .. } = network;
    let titles = plural(lineup.name_count(), "title");
    log::info!("{titles} on air on {name} ({address}), port {port}, TTL {ttl}: {cost}");
}
