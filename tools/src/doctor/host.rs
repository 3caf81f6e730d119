//! What this host says of itself. Most of it takes Linux and iproute2, and is unknown elsewhere.
//!
//! `ip` is asked because it sees the caller's network namespace, which /sys may not, and follows
//! the policy routing that VPNs set up.

use std::fs;
use std::net::IpAddr;
use std::path::Path;
use std::process::Command;

use fuzzycast_common::net::Interface;
use serde_json::Value;

use super::facts::{Defect, Link, Medium, Route};

/// The entries that `ip` prints. Its folder is often not on an ordinary user's path.
fn ip(args: &[&str]) -> Option<Vec<Value>> {
    let run = |program| Command::new(program).args(["-json", "-details"]).args(args).output().ok();
    serde_json::from_slice(&["ip", "/sbin/ip"].into_iter().find_map(run)?.stdout).ok()
}

fn sysctl(path: &str) -> Option<u64> {
    fs::read_to_string(Path::new("/proc/sys").join(path)).ok()?.trim().parse().ok()
}

/// The interface with that name or address, or with `None` all of them.
pub(super) fn links(wanted: Option<&str>) -> Vec<Link> {
    let is_wanted = |entry: &&Value| {
        let mut addresses = entry["addr_info"].as_array().into_iter().flatten();
        wanted.is_none_or(|it| entry["ifname"] == it || addresses.any(|own| own["local"] == it))
    };
    let mut links: Vec<_> = match ip(&["address", "show"]) {
        Some(entries) => entries.iter().filter(is_wanted).filter_map(parse_link).collect(),
        None => Interface::select(wanted).iter().flatten().map(plain_link).collect(),
    };
    links.dedup_by(|a, b| a.name == b.name);
    for link in &mut links {
        let filter = |scope| sysctl(&format!("net/ipv4/conf/{scope}/rp_filter"));
        link.strict_rp_filter = filter("all").max(filter(&link.name)) == Some(1);
        if Path::new("/sys/class/net").join(&link.name).join("wireless").exists() {
            link.medium = Medium::WiFi;
        }
    }
    links
}

pub(super) fn parse_link(entry: &Value) -> Option<Link> {
    let flags = entry["flags"].as_array()?;
    let has = |flag: &str| flags.iter().any(|it| it == flag);
    let medium = if has("LOOPBACK") {
        Medium::Loopback
    } else if has("POINTOPOINT") || entry["linkinfo"]["info_kind"] == "tun" {
        Medium::Tunnel
    } else {
        Medium::Wire
    };
    let defects = [
        (!has("UP"), Defect::Down),
        (has("NO-CARRIER"), Defect::NoCarrier),
        (entry["addr_info"].as_array().is_none_or(Vec::is_empty), Defect::NoAddress),
        (!has("MULTICAST") && medium != Medium::Loopback, Defect::NoMulticast),
    ];
    Some(Link {
        name: entry["ifname"].as_str()?.into(),
        medium,
        defect: defects.into_iter().find_map(|(found, defect)| found.then_some(defect)),
        mtu: entry["mtu"].as_u64().and_then(|mtu| mtu.try_into().ok()),
        strict_rp_filter: false,
    })
}

fn plain_link(interface: &Interface) -> Link {
    Link {
        name: interface.name.clone(),
        medium: if interface.address.is_loopback() { Medium::Loopback } else { Medium::Wire },
        defect: None,
        mtu: interface.mtu(),
        strict_rp_filter: false,
    }
}

/// Nothing is sent.
pub(super) fn route_to(address: IpAddr) -> Option<Route> {
    let route = ip(&["route", "get", &address.to_string()])?.pop()?;
    let router = route["gateway"].as_str().or(route["via"]["host"].as_str());
    Some(Route {
        interface: route["dev"].as_str()?.into(),
        router: router.and_then(|router| router.parse().ok()),
    })
}

pub(super) fn buffer_limit() -> Option<u64> {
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
