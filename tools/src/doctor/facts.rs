//! What the doctor has learned of this host and the network. `None` means that a fact is unknown, or was not tested.

use std::net::IpAddr;
use std::time::Duration;

use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::WireError;
use fuzzycast_receiver::Report;

#[derive(Clone, Debug, Default)]
pub(super) struct NetworkFacts {
    pub(super) port: u16,
    /// The interface that `--interface` names, or else all of them.
    pub(super) interfaces: Vec<InterfaceFacts>,
    pub(super) senders: Vec<SenderFacts>,
    /// Why announcements or catalogues that did arrive were rejected.
    pub(super) refusals: Vec<WireError>,
    /// Why senders that the user named gave no answer.
    pub(super) unanswered: Vec<String>,
    /// Packets that rp_filter dropped while the doctor listened.
    pub(super) reverse_path_drops: Option<u64>,
    /// `net.core.rmem_max`, in bytes.
    pub(super) rmem_max: Option<u64>,
    /// The highest rate that a viewer of any one title receives.
    pub(super) fastest_title: Option<BitRate>,
    /// The name of a title that is sent by `opb`, if any is.
    pub(super) opb_title: Option<String>,
    pub(super) trial: Option<TrialPlayback>,
    pub(super) membership: Option<MembershipTest>,
}

impl NetworkFacts {
    pub(super) fn interface(&self, name: &str) -> Option<&InterfaceFacts> {
        self.interfaces.iter().find(|interface| interface.name == name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct InterfaceFacts {
    pub(super) name: String,
    pub(super) link_type: LinkType,
    pub(super) defect: Option<InterfaceDefect>,
    pub(super) mtu: Option<u32>,
    /// Whether it drops IPv4 packets from sources that are routed through another interface.
    pub(super) strict_rp_filter: bool,
}

impl InterfaceFacts {
    /// The interface's name and state for the user, with the cure for any defect.
    pub(super) fn describe(&self) -> String {
        let name = &self.name;
        let kind = match self.link_type {
            LinkType::WiFi => " (Wi-Fi)",
            LinkType::Tunnel => " (a tunnel)",
            LinkType::Loopback | LinkType::Wired => "",
        };
        let state = match self.defect {
            Some(InterfaceDefect::Down) => format!("is down (ip link set {name} up)"),
            Some(InterfaceDefect::NoCarrier) => "has no carrier (plug it in)".into(),
            Some(InterfaceDefect::NoAddress) => "has no address (give it one)".into(),
            Some(InterfaceDefect::NoMulticast) => {
                format!("has multicast off (ip link set {name} multicast on)")
            }
            None => self.mtu.map_or("is up".into(), |mtu| format!("is up, MTU {mtu}")),
        };
        format!("{name}{kind} {state}")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LinkType {
    Loopback,
    WiFi,
    Tunnel,
    /// Also any interface whose type is unknown.
    Wired,
}

/// Why an interface cannot receive multicast.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum InterfaceDefect {
    Down,
    NoCarrier,
    NoAddress,
    NoMulticast,
}

/// A sender whose announcements arrived, or that answered by HTTP.
#[derive(Clone, Debug)]
pub(super) struct SenderFacts {
    pub(super) address: IpAddr,
    pub(super) ttl: u8,
    /// Its largest IP packet, in bytes.
    pub(super) largest_packet: u32,
    /// The interface that its announcements arrive on, if they do.
    pub(super) announced_on: Option<String>,
    /// The URL that answered, or why it did not. `None` if there was no URL to try.
    pub(super) http: Option<Result<String, String>>,
    pub(super) route: Option<IpRoute>,
}

/// This host's route to an address. Without a `router`, the address is on the interface's own link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct IpRoute {
    pub(super) interface: String,
    pub(super) router: Option<IpAddr>,
}

/// The result of playing one title for a few seconds.
#[derive(Clone, Debug)]
pub(super) struct TrialPlayback {
    pub(super) title: String,
    pub(super) sender: IpAddr,
    /// Whether the title is sent only to viewers who hold a lease.
    pub(super) leased: bool,
    /// Whether the title's scheme was certain to multicast something during the trial.
    pub(super) expects_multicast: bool,
    pub(super) report: Report,
    pub(super) failure: Option<String>,
}

/// How long a single join of the announcement group kept delivering, and if it stopped, whether a new join helped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MembershipTest {
    Held { lasted: Duration },
    Expired { after: Duration, cured_by_joining: bool },
}
