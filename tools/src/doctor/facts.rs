//! What the doctor knows. `None` is what this system would not say, or what was not tried.

use std::net::IpAddr;
use std::time::Duration;

use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::WireError;
use fuzzycast_receiver::Report;

#[derive(Clone, Debug, Default)]
pub(super) struct Facts {
    pub(super) port: u16,
    /// The interfaces that the user allows.
    pub(super) links: Vec<Link>,
    pub(super) senders: Vec<Sender>,
    /// Why senders that were heard, or that answered, were turned away.
    pub(super) refusals: Vec<WireError>,
    /// Why senders that the user named gave no answer.
    pub(super) unanswered: Vec<String>,
    /// Packets that rp_filter dropped while the doctor listened.
    pub(super) reverse_path_drops: Option<u64>,
    /// `net.core.rmem_max`, in bytes.
    pub(super) buffer_limit: Option<u64>,
    /// The most that a viewer of any one title receives.
    pub(super) fastest_title: Option<BitRate>,
    /// The name of a title that is sent by `opb`, if any is.
    pub(super) opb_title: Option<String>,
    pub(super) trial: Option<Trial>,
    pub(super) vigil: Option<Vigil>,
}

/// A network interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Link {
    pub(super) name: String,
    pub(super) medium: Medium,
    pub(super) defect: Option<Defect>,
    pub(super) mtu: Option<u32>,
    /// Whether it drops IPv4 packets from sources that are routed through another interface.
    pub(super) strict_rp_filter: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Medium {
    Loopback,
    WiFi,
    Tunnel,
    /// Or not known to be anything else.
    Wire,
}

/// Why an interface cannot receive multicast.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Defect {
    Down,
    NoCarrier,
    NoAddress,
    NoMulticast,
}

/// A sender that was heard, or that answered.
#[derive(Clone, Debug)]
pub(super) struct Sender {
    pub(super) address: IpAddr,
    pub(super) ttl: u8,
    /// Its largest IP packet, in bytes.
    pub(super) largest_packet: u32,
    /// The interface that its announcements arrive on, if they do.
    pub(super) heard_on: Option<String>,
    /// The URL that answered, or why it did not.
    pub(super) http: Option<Result<String, String>>,
    pub(super) route: Option<Route>,
}

/// This host's way to an address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Route {
    pub(super) interface: String,
    pub(super) router: Option<IpAddr>,
}

/// A few seconds of one title.
#[derive(Clone, Debug)]
pub(super) struct Trial {
    pub(super) title: String,
    pub(super) sender: IpAddr,
    /// Whether it is sent only to viewers who ask.
    pub(super) leased: bool,
    /// Whether its scheme was bound to multicast something in that time.
    pub(super) promised: bool,
    pub(super) report: Report,
    pub(super) failure: Option<String>,
}

/// How one join of the announcements' group fared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Vigil {
    Unbroken { lasted: Duration },
    Broken { after: Duration, cured_by_joining: bool },
}
