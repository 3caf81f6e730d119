//! The network options, and their resolution against this machine's interfaces.

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;

use anyhow::{Context, bail};
use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::net::{DEFAULT_PORT, GroupRange, Interface};
use fuzzycast_common::program::UsageError;
use fuzzycast_common::title::PacketSize;
use fuzzycast_common::units::BitRate;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Network")]
pub(crate) struct SenderNetworkOptions {
    /// The network to send on; required, so that nobody floods the wrong one
    #[arg(long, value_name = "NAME|ADDRESS")]
    interface: Option<String>,
    /// A cap on everything sent [default: 80% of the link's speed]
    #[arg(long, value_name = "RATE")]
    max_rate: Option<BitRate>,
    /// The multicast groups to use
    #[arg(long, value_name = "CIDR", default_value_t = GroupRange::DEFAULT)]
    groups: GroupRange,
    /// The UDP port; receivers must use the same
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// Where to serve repairs, instant starts and seeks; off for a one-way network
    /// [default: port 8700 of the interface]
    #[arg(long, value_name = "ADDRESS|off", value_parser = parse_http)]
    http: Option<HttpOption>,
    /// Send viewers to this HTTP cache first, such as 10.0.0.9:8701
    #[arg(long, value_name = "ADDRESS", value_parser = parse_cache)]
    cache: Option<SocketAddr>,
    /// Encrypt everything for those who hold this secret; `fuzzycast keygen` makes one
    #[arg(long, value_name = "FILE")]
    pub(super) secret: Option<PathBuf>,
    /// With --secret, refuse the leases of receivers of the first release, which can be replayed to any title
    #[arg(long)]
    strict_secret: bool,
    /// How many routers packets may cross, plus one
    #[arg(long, default_value_t = 1)]
    ttl: u8,
    /// The path's MTU, where it is smaller than the interface's
    #[arg(long, value_name = "BYTES")]
    mtu: Option<u32>,
    /// Keep all titles together within a 64 kB switch queue even above 1 Gb/s; it costs CPU
    #[arg(long)]
    short_bursts: bool,
}

/// The value of `--http`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum HttpOption {
    Off,
    /// On the interface's address.
    Port(u16),
    At(SocketAddr),
}

fn parse_http(text: &str) -> Result<HttpOption, &'static str> {
    if text.eq_ignore_ascii_case("off") {
        return Ok(HttpOption::Off);
    }
    let port = text.trim_start_matches(':').parse().ok().map(HttpOption::Port);
    port.or_else(|| text.parse().ok().map(HttpOption::At))
        .or_else(|| text.parse().ok().map(|ip| HttpOption::At(SocketAddr::new(ip, DEFAULT_PORT))))
        .ok_or("give off, a port, or an address such as 10.0.0.1:8700")
}

fn parse_cache(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text.parse().ok().filter(|it: &SocketAddr| it.port() != 0);
    address.ok_or("give an address and a port, such as 10.0.0.9:8701; a host name will not do")
}

/// The network options, checked against this machine.
#[derive(Clone, Debug)]
pub(crate) struct Network {
    pub(crate) interface: Interface,
    pub(crate) max_rate: BitRate,
    pub(crate) groups: GroupRange,
    pub(crate) port: u16,
    pub(crate) ttl: u8,
    pub(crate) packet_size: PacketSize,
    pub(crate) cache: Option<SocketAddr>,
    pub(crate) encryption: Encryption,
    pub(crate) strict_secret: bool,
    pub(crate) short_bursts: bool,
}

impl SenderNetworkOptions {
    pub(super) fn is_one_way(&self) -> bool {
        self.http == Some(HttpOption::Off)
    }

    /// These options without a secret that is a systemd credential, which only the service itself can read.
    pub(crate) fn outside_service(&self) -> Self {
        let secret = self.secret.clone().filter(|path| !path.starts_with("/run/credentials"));
        Self { secret, ..self.clone() }
    }

    /// Binds the HTTP port, and gives the address at which viewers reach it too. `None` with `--http off`.
    pub(crate) fn bind_http(
        &self,
        interface: &Interface,
    ) -> anyhow::Result<Option<(TcpListener, SocketAddr)>> {
        let bind = |address| {
            TcpListener::bind(address)
                .with_context(|| format!("cannot serve HTTP on {address}; give another --http"))
        };
        let listener = match self.http {
            Some(HttpOption::Off) => return Ok(None),
            Some(HttpOption::Port(port)) => bind(interface.socket_address(port))?,
            Some(HttpOption::At(address)) => bind(address)?,
            // The port is announced, so a second sender on this host can take any.
            None => bind(interface.socket_address(DEFAULT_PORT))
                .or_else(|_| bind(interface.socket_address(0)))?,
        };
        let mut address = listener.local_addr()?;
        if address.ip().is_unspecified() {
            address = SocketAddr::new(interface.address, address.port());
        }
        Ok(Some((listener, address)))
    }

    /// The interface, with the best address that it has now.
    pub(crate) fn interface_now(&self) -> Option<Interface> {
        let all = Interface::select(self.interface.as_deref()).ok()?;
        all.into_iter().find(|it| it.family() == self.groups.family())
    }

    /// Finds the interface, derives the packet size and the default rate cap from it, and loads the secret.
    pub(crate) fn resolve(&self) -> anyhow::Result<Network> {
        let Some(wanted) = &self.interface else {
            let choices = Interface::choices();
            bail!(UsageError(format!(
                "say which network to send on, with --interface or the config's `interface`, and one of: {choices}"
            )));
        };
        let family = self.groups.family();
        let all = Interface::select(Some(wanted))?;
        let interface = all.into_iter().find(|it| it.family() == family).with_context(|| {
            format!("{wanted} has no {family} address, which --groups {} needs", self.groups)
        })?;
        let mtu = interface.mtu().into_iter().chain(self.mtu).min().unwrap_or(1500);
        let too_small = || format!("an MTU of {mtu} is too small; use a path with 1200 or more");
        let packet_size = PacketSize::for_mtu(mtu).with_context(too_small)?;
        // Virtual links often give no speed.
        let usual_bps = if interface.address.is_loopback() { 10e9 } else { 1e9 };
        let link_speed = || interface.speed().unwrap_or(BitRate::from_bps(usual_bps));
        let max_rate = self.max_rate.unwrap_or_else(|| link_speed() * 0.8);
        Ok(Network {
            interface,
            max_rate,
            groups: self.groups,
            port: self.port,
            ttl: self.ttl,
            packet_size,
            cache: self.cache,
            short_bursts: self.short_bursts,
            strict_secret: self.strict_secret,
            encryption: Encryption::load(self.secret.as_deref())?,
        })
    }
}
