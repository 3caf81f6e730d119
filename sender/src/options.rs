use std::path::PathBuf;

use anyhow::{Context, bail};
use fuzzycast_common::net::{DEFAULT_PORT, GroupRange, Interface};
use fuzzycast_common::program::UsageError;
use fuzzycast_common::title::PacketSize;
use fuzzycast_common::units::BitRate;

use crate::scheme::SchemeOptions;

/// Broadcasts a library of videos, so that any number of viewers can start any title at any time
#[derive(Clone, Debug, clap::Parser)]
#[command(name = "fuzzycast-sender", version)]
pub struct Options {
    /// Files, or folders of files
    #[arg(value_name = "PATH", required = true)]
    pub(crate) paths: Vec<PathBuf>,
    /// The play rate of files that have no timeline, such as 4M
    #[arg(long, value_name = "RATE")]
    pub(crate) bitrate: Option<BitRate>,
    /// Where the signing key and the indexes are kept [default: ~/.local/state/fuzzycast]
    #[arg(long, value_name = "DIR")]
    pub(crate) state_dir: Option<PathBuf>,

    #[command(flatten)]
    pub(crate) scheme: SchemeOptions,
    #[command(flatten)]
    pub(crate) network: NetworkOptions,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Network")]
pub(crate) struct NetworkOptions {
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
    /// How many routers packets may cross, plus one
    #[arg(long, default_value_t = 1)]
    ttl: u8,
    /// The path's MTU, where it is smaller than the interface's
    #[arg(long, value_name = "BYTES")]
    mtu: Option<u32>,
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
}

impl NetworkOptions {
    pub(crate) fn resolve(&self) -> anyhow::Result<Network> {
        let Some(wanted) = &self.interface else {
            let choices = Interface::choices();
            bail!(UsageError(format!(
                "say which network to send on, with --interface and one of: {choices}"
            )));
        };
        let family = self.groups.family();
        let interface =
            Interface::select(Some(wanted))?.into_iter().find(|it| it.family() == family);
        let interface = interface.with_context(|| {
            format!("{wanted} has no {family} address, which --groups {} needs", self.groups)
        })?;
        let mtu = interface.mtu().into_iter().chain(self.mtu).min().unwrap_or(1500);
        let packet_size = PacketSize::for_mtu(mtu).with_context(|| {
            format!("an MTU of {mtu} is too small; use a path with 1200 or more")
        })?;
        // Virtual links often give no speed.
        let usual_speed =
            BitRate::from_bps(if interface.address.is_loopback() { 10e9 } else { 1e9 });
        let max_rate =
            self.max_rate.unwrap_or_else(|| interface.speed().unwrap_or(usual_speed) * 0.8);
        Ok(Network {
            interface,
            max_rate,
            groups: self.groups,
            port: self.port,
            ttl: self.ttl,
            packet_size,
        })
    }
}
