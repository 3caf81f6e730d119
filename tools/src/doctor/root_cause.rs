//! Finds the likeliest reason why none of a sender's multicast arrives.

use fuzzycast_common::text::plural;

use super::facts::{InterfaceFacts, IpRoute, LinkType, NetworkFacts, SenderFacts};
use super::finding::Diagnosis;

/// Blames a strict rp_filter on the interfaces other than the one on the `route` to the sender, if that is known.
/// A strict filter is common and mostly harmless, so it is blamed only if it has dropped something.
pub(super) fn rp_filter_fault(facts: &NetworkFacts, route: Option<&IpRoute>) -> Option<Diagnosis> {
    let is_suspect = |it: &&InterfaceFacts| {
        it.strict_rp_filter
            && it.defect.is_none()
            && it.link_type != LinkType::Loopback
            && route.is_none_or(|route| route.interface != it.name)
    };
    let names: Vec<_> = facts.interfaces.iter().filter(is_suspect).map(|it| &it.name[..]).collect();
    let drops = facts.reverse_path_drops.filter(|drops| *drops > 0 && !names.is_empty())?;
    let egress = route.map_or("another interface", |route| &route.interface);
    let settings: String =
        names.iter().map(|name| format!(" net/ipv4/conf/{name}/rp_filter=2")).collect();
    Some(Diagnosis::Fault(format!(
        "it is strict on {} and dropped {}, as it does when the route to the sender leaves by {egress}; as root, run: sysctl{settings}",
        names.join(" and "),
        plural(drops as usize, "packet")
    )))
}

/// For a sender that answers by HTTP but whose multicast does not arrive: the name of a check, and its fault.
pub(super) fn root_cause(facts: &NetworkFacts, sender: &SenderFacts) -> (&'static str, Diagnosis) {
    const OR_UNICAST: &str = "or play by unicast with --sender";
    let SenderFacts { address, ttl, .. } = sender;
    let route = sender.route.as_ref();
    if address.is_ipv4()
        && let Some(fault) = rp_filter_fault(facts, route)
    {
        return ("rp_filter", fault);
    }
    let egress = route.and_then(|route| facts.interface(&route.interface));
    let (check, message) = match (route, egress) {
        (_, Some(InterfaceFacts { name, link_type: LinkType::Tunnel, .. })) => {
            let cause = format!("{address} is reached through the tunnel {name}");
            ("VPN", format!("{cause}, and few carry multicast; leave the VPN, {OR_UNICAST}"))
        }
        (Some(IpRoute { router: Some(router), .. }), _) => {
            let cause = format!("{address} is beyond the router {router}");
            if *ttl <= 1 {
                let cure = "give the sender --ttl 16, and have the routers forward multicast";
                ("TTL", format!("{cause}, which its TTL of {ttl} cannot cross; {cure}"))
            } else {
                let cure = "have each router on the way forward multicast (PIM or an IGMP proxy)";
                ("router", format!("{cause}; {cure}, and raise --ttl if there are {ttl} or more"))
            }
        }
        _ if *ttl == 0 => {
            ("TTL", format!("with a TTL of 0, nothing leaves {address}; give the sender --ttl 1"))
        }
        (_, Some(InterfaceFacts { name, link_type: LinkType::WiFi, .. })) => {
            let cause = format!("{name} is Wi-Fi, where access points often drop multicast");
            ("Wi-Fi", format!("{cause}; use a cable, {OR_UNICAST}"))
        }
        (Some(IpRoute { interface, .. }), None) => (
            "interfaces",
            format!("{address} is reached through {interface}; give that as --interface"),
        ),
        (_, Some(egress)) if egress.defect.is_some() => ("interfaces", egress.describe()),
        _ => {
            let cause = "a firewall here or the switch likely drops it";
            let port = facts.port;
            let cure =
                format!("let in IGMP or MLD and UDP port {port}, and check the sender's --port");
            ("firewall", format!("HTTP works and multicast does not, so {cause}; {cure}"))
        }
    };
    (check, Diagnosis::Fault(message))
}
