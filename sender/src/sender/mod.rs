//! A running sender: starts its parts, and then follows the library and the config.

mod curator;

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, ensure};
use curator::Curator;
use fuzzycast_common::catalogue::Station;
use fuzzycast_common::http::Server;
use fuzzycast_common::net::Interface;
use fuzzycast_common::program::{Hangup, Stop, allow_many_files};
use fuzzycast_common::text::plural;
use fuzzycast_common::units::BitRate;
use parking_lot::Mutex;

use crate::air::Air;
use crate::config::{Config, Network};
use crate::http::{Api, Governor};
use crate::library::Library;
use crate::lineup::{Lineup, neighbours};
use crate::state::State;
use crate::status::{Count, Vitals};

/// A file that does not change for this long is taken to be whole, at start-up and after SIGHUP.
/// At start-up, other senders are heard meanwhile.
const QUICK_LOOK: Duration = Duration::from_millis(300);
/// How often the library is looked at otherwise.
const LOOK_EVERY: Duration = Duration::from_secs(2);

/// A sender on the air. It stops when dropped.
pub struct Sender {
    stop: Stop,
    curator: Curator,
    lineup: Arc<Mutex<Lineup>>,
    vitals: Arc<Vitals>,
    governor: Arc<Governor>,
    _http: Option<Server>,
}

impl Sender {
    /// Indexes the library and puts it on the air. A request to `stop` makes that fail, and later
    /// ends [`Self::run`].
    pub fn start(config: Config, stop: &Stop) -> anyhow::Result<Self> {
        let options = config.options.clone();
        let network = options.network.resolve()?;
        Library::check(&options.paths)?;
        allow_many_files();
        let library = Library::open(options.paths);
        let (state, vitals) = (State::open(options.state_dir.as_deref())?, Arc::new(Vitals::new()));
        let Network { interface, packet_size, ttl, .. } = &network;
        let air = Air::start(&network, Arc::clone(&vitals))
            .with_context(|| format!("cannot open a socket on {}", interface.name))?;
        let (listener, http) = options.network.bind_http(interface)?.unzip();
        let station = Station {
            key: state.key().public(),
            run: state.next_run()?,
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
            Arc::new(Mutex::new(Lineup::new(state.clone(), station, network.clone(), air)));
        neighbours::start(&network, &lineup).with_context(|| {
            format!("cannot listen on UDP port {}; give another --port", network.port)
        })?;
        let governor =
            Governor::start(network.max_rate, options.flow.clone(), Arc::clone(&vitals))?;

        let key = state.key().clone();
        let mut curator =
            Curator::new(config, *packet_size, library, state, &lineup, &vitals, stop);
        let copying = curator.open(QUICK_LOOK)?;
        // A service is set up before its library is filled.
        let may_wait = copying || options.config.is_some();
        ensure!(lineup.lock().len() > 0 || may_wait, "there is nothing to broadcast");

        let flow = (Arc::clone(&governor), options.flow);
        let serve = |listener| Api::start(key, &network, &lineup, flow, &vitals)?.serve(listener);
        let http = listener.map(serve).transpose().context("cannot serve HTTP")?;
        log::info!("viewers can --trust {}", station.key);
        http.iter()
            .for_each(|it| log::info!("serving repairs and its status at http://{}", it.address()));
        say_what_is_on(&lineup.lock(), &network);
        Ok(Self { stop: stop.clone(), curator, lineup, vitals, governor, _http: http })
    }

    /// Follows changes to the library until asked to stop. After a `hangup` it looks at once, and
    /// reads the config again.
    pub fn run(&mut self, hangup: &Hangup) -> anyhow::Result<()> {
        // Indexing must take no time from those who are watching.
        let pool = rayon::ThreadPoolBuilder::new().thread_name(|_| "index".into());
        let pool = pool.start_handler(|_| fuzzycast_common::sys::give_way()).build()?;
        while !self.stop.wait_unless(LOOK_EVERY, || hangup.is_pending()) {
            let standing = self.lineup.lock().wire_rate();
            self.lineup.lock().set_load(self.governor.load(standing))?;
            if hangup.take() {
                self.curator.reload();
                self.curator.follow(&pool)?;
                thread::sleep(QUICK_LOOK);
            }
            self.curator.follow(&pool)?;
        }
        Ok(())
    }

    /// Bytes multicast so far, with Ethernet, IPv4 and UDP headers.
    pub fn wire_bytes(&self) -> u64 {
        self.vitals.tally.get(Count::MulticastBytes)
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
    let titles = plural(lineup.len(), "title");
    log::info!("{titles} on air on {name} ({address}), port {port}, TTL {ttl}: {cost}");
}
