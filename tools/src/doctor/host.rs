//! Reads this host's interfaces, routes and kernel settings. Most of that takes Linux and iproute2.
//!
//! `ip` is asked because it sees the caller's network namespace, which /sys may not, and follows
//! the policy routing that VPNs set up.

use std::fs;
use std::net::IpAddr;
use std::path::Path;
use std::process::Command;

use fuzzycast_common::net::Interface;
use serde_json::Value;

use super::facts::{InterfaceDefect, InterfaceFacts, IpRoute, LinkType};

/// Runs `ip`, and returns the JSON entries that it prints. /sbin is often not on an ordinary user's path.
fn ip(args: &[&str]) -> Option<Vec<Value>> {
    let run = |program| Command::new(program).args(["-json", "-details"]).args(args).output().ok();
    serde_json::from_slice(&["ip", "/sbin/ip"].into_iter().find_map(run)?.stdout).ok()
}

fn sysctl(path: &str) -> Option<u64> {
    fs::read_to_string(Path::new("/proc/sys").join(path)).ok()?.trim().parse().ok()
}

/// The interface with that name or address, or with `None` all of them.
pub(super) fn interfaces(wanted: Option<&str>) -> Vec<InterfaceFacts> {
    let is_wanted = |entry: &&Value| {
        let mut addresses = entry["addr_info"].as_array().into_iter().flatten();
        wanted.is_none_or(|it| entry["ifname"] == it || addresses.any(|own| own["local"] == it))
    };
    let mut interfaces: Vec<_> = match ip(&["address", "show"]) {
        Some(entries) => entries.iter().filter(is_wanted).filter_map(parse_interface).collect(),
        None => Interface::select(wanted).iter().flatten().map(basic_facts).collect(),
    };
    interfaces.dedup_by(|a, b| a.name == b.name);
    for link in &mut interfaces {
        let filter = |scope| sysctl(&format!("net/ipv4/conf/{scope}/rp_filter"));
        link.strict_rp_filter = filter("all").max(filter(&link.name)) == Some(1);
        if Path::new("/sys/class/net").join(&link.name).join("wireless").exists() {
            link.link_type = LinkType::WiFi;
        }
    }
    interfaces
}

/// Reads one entry of `ip address show`.
pub(super) fn parse_interface(entry: &Value) -> Option<InterfaceFacts> {
    let flags = entry["flags"].as_array()?;
    let has = |flag: &str| flags.iter().any(|it| it == flag);
    let link_type = if has("LOOPBACK") {
        LinkType::Loopback
    } else if has("POINTOPOINT") || entry["linkinfo"]["info_kind"] == "tun" {
        LinkType::Tunnel
    } else {
        LinkType::Wired
    };
    let defects = [
        (!has("UP"), InterfaceDefect::Down),
        (has("NO-CARRIER"), InterfaceDefect::NoCarrier),
        (entry["addr_info"].as_array().is_none_or(Vec::is_empty), InterfaceDefect::NoAddress),
        (!has("MULTICAST") && link_type != LinkType::Loopback, InterfaceDefect::NoMulticast),
    ];
    Some(InterfaceFacts {
        name: entry["ifname"].as_str()?.into(),
        link_type,
        defect: defects.into_iter().find_map(|(found, defect)| found.then_some(defect)),
        mtu: entry["mtu"].as_u64().and_then(|mtu| mtu.try_into().ok()),
        strict_rp_filter: false,
    })
}

/// What can be learned of an interface without `ip`.
fn basic_facts(interface: &Interface) -> InterfaceFacts {
    let is_loopback = interface.address.is_loopback();
    InterfaceFacts {
        name: interface.name.clone(),
        link_type: if is_loopback { LinkType::Loopback } else { LinkType::Wired },
        defect: None,
        mtu: interface.mtu(),
        strict_rp_filter: false,
    }
}

/// Looks an address up in the routing table. No packet is sent.
pub(super) fn route_to(address: IpAddr) -> Option<IpRoute> {
    let route = ip(&["route", "get", &address.to_string()])?.pop()?;
    let router = route["gateway"].as_str().or(route["via"]["host"].as_str());
    Some(IpRoute {
        interface: route["dev"].as_str()?.into(),
        router: router.and_then(|router| router.parse().ok()),
    })
}

pub(super) fn rmem_max() -> Option<u64> {
    sysctl("net/core/rmem_max")
}

/// Packets that rp_filter has dropped since the host started.
pub(super) fn reverse_path_drops() -> Option<u64> {
    let text = fs::read_to_string("/proc/net/netstat").ok()?;
    let mut lines =
        text.lines().filter(|line| line.starts_with("TcpExt:")).map(str::split_whitespace);
    let mut counters = lines.next()?.zip(lines.next()?);
    counters.find(|(name, _)| *name == "IPReversePathFilter")?.1.parse().ok()
}
