//! The part of judging that finds what keeps multicast out.

use fuzzycast_common::text::plural;

use super::facts::{Facts, Link, Medium, Route, Sender};
use super::judge::{Outcome, Verdict, describe, link};

/// A strict filter is common and mostly harmless, so it is blamed only if it has dropped something.
pub(super) fn reverse_path(facts: &Facts, route: Option<&Route>) -> Option<Outcome> {
    let is_suspect = |link: &&Link| {
        link.strict_rp_filter
            && link.defect.is_none()
            && link.medium != Medium::Loopback
            && route.is_none_or(|route| route.interface != link.name)
    };
    let names: Vec<_> = facts.links.iter().filter(is_suspect).map(|link| &link.name[..]).collect();
    let drops = facts.reverse_path_drops.filter(|drops| *drops > 0 && !names.is_empty())?;
    let way = route.map_or("another interface", |route| &route.interface);
    let settings: String =
        names.iter().map(|name| format!(" net/ipv4/conf/{name}/rp_filter=2")).collect();
    Some((
        Verdict::Fault,
        format!(
            "it is strict on {} and dropped {}, as it does when the route to the sender leaves by {way}; as root, run: sysctl{settings}",
            names.join(" and "),
            plural(drops as usize, "packet")
        ),
    ))
}

/// What most likely keeps out the multicast of a sender whose HTTP answers.
pub(super) fn obstacle(facts: &Facts, sender: &Sender) -> (&'static str, Outcome) {
    let (Sender { address, ttl, .. }, route) = (sender, sender.route.as_ref());
    if let Some(outcome) = reverse_path(facts, route).filter(|_| address.is_ipv4()) {
        return ("rp_filter", outcome);
    }
    let way = route.and_then(|route| link(facts, &route.interface));
    let medium = way.map(|link| (&link.name, link.medium));
    let (check, words) = match (route.and_then(|route| route.router), medium) {
        (_, Some((name, Medium::Tunnel))) => (
            "VPN",
            format!(
                "{address} is reached through the tunnel {name}, and few carry multicast; leave the VPN, or play by unicast with --sender"
            ),
        ),
        (Some(router), _) if *ttl <= 1 => (
            "TTL",
            format!(
                "{address} is beyond the router {router}, which its TTL of {ttl} cannot cross; give the sender --ttl 16, and have the routers forward multicast"
            ),
        ),
        (Some(router), _) => (
            "router",
            format!(
                "{address} is beyond the router {router}; have each router on the way forward multicast (PIM or an IGMP proxy), and raise --ttl if there are {ttl} or more"
            ),
        ),
        _ if *ttl == 0 => {
            ("TTL", format!("with a TTL of 0, nothing leaves {address}; give the sender --ttl 1"))
        }
        (None, Some((name, Medium::WiFi))) => (
            "Wi-Fi",
            format!(
                "{name} is Wi-Fi, where access points often drop multicast; use a cable, or play by unicast with --sender"
            ),
        ),
        _ => match (route, way) {
            (Some(Route { interface, .. }), None) => (
                "interfaces",
                format!("{address} is reached through {interface}; give that as --interface"),
            ),
            (_, Some(link)) if link.defect.is_some() => ("interfaces", describe(link)),
            _ => (
                "firewall",
                format!(
                    "HTTP works and multicast does not, so a firewall here or the switch likely drops it; let in IGMP or MLD and UDP port {}, and check the sender's --port",
                    facts.port
                ),
            ),
        },
    };
    (check, (Verdict::Fault, words))
}
