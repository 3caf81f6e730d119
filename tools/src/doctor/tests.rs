//! Tests of the checks on made-up facts, and of reading what `ip` prints.

use std::time::Duration;

use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::WireError;
use fuzzycast_receiver::Report;

use super::checks;
use super::facts::*;
use super::host::parse_interface;

type Tweak<'a> = &'a dyn Fn(&mut NetworkFacts);

fn interface(name: &str, link_type: LinkType) -> InterfaceFacts {
    let name = name.into();
    InterfaceFacts { name, link_type, defect: None, mtu: Some(1500), strict_rp_filter: true }
}

fn healthy() -> NetworkFacts {
    let address = [10, 0, 0, 1].into();
    let mut report = Report::default();
    report.heard_bytes = 1200;
    report.multicast_bytes = 1000;
    NetworkFacts {
        port: 8700,
        interfaces: vec![
            interface("lo", LinkType::Loopback),
            interface("eth0", LinkType::Wired),
            interface("eth1", LinkType::Wired),
        ],
        senders: vec![SenderFacts {
            address,
            ttl: 1,
            largest_packet: 1464,
            announced_on: Some("eth0".into()),
            http: Some(Ok("http://10.0.0.1:8700".into())),
            route: Some(IpRoute { interface: "eth0".into(), router: None }),
        }],
        reverse_path_drops: Some(0),
        rmem_max: Some(212_992),
        fastest_title: Some(BitRate::from_bps(26e6)),
        trial: Some(TrialPlayback {
            title: "film".into(),
            sender: address,
            leased: false,
            expects_multicast: true,
            report,
            failure: None,
        }),
        ..NetworkFacts::default()
    }
}

/// HTTP answers, and no multicast comes.
fn http_only() -> NetworkFacts {
    let mut facts = healthy();
    facts.senders[0].announced_on = None;
    *report(&mut facts) = Report::default();
    report(&mut facts).unicast_bytes = 1000;
    facts
}

fn report(facts: &mut NetworkFacts) -> &mut Report {
    &mut facts.trial.as_mut().unwrap().report
}

fn route(facts: &mut NetworkFacts) -> &mut IpRoute {
    facts.senders[0].route.as_mut().unwrap()
}

/// The names of the checks whose findings have this severity.
fn checks_with(facts: &NetworkFacts, severity: &str) -> Vec<&'static str> {
    checks::run(facts).iter().filter(|it| it.row()[0] == severity).map(|it| it.check).collect()
}

/// Asserts that after `change` exactly the checks in `faults` fail, and that one's message contains `words`.
#[track_caller]
fn assert_faults(mut facts: NetworkFacts, faults: &[&str], words: &str, change: Tweak<'_>) {
    change(&mut facts);
    let findings = checks::run(&facts);
    assert_eq!(checks_with(&facts, "FAULT"), faults, "{findings:#?}");
    let has_words = |[severity, _, text]: [&str; 3]| severity == "FAULT" && text.contains(words);
    assert!(findings.iter().map(|it| it.row()).any(has_words), "{findings:#?}");
}

#[test]
fn a_healthy_host_passes_every_check_that_its_system_allows() {
    let mut facts = healthy();
    let all = ["interfaces", "announcements", "HTTP", "MTU", "socket buffer", "reception"];
    assert_eq!(checks_with(&facts, "ok"), all);
    assert_eq!(checks::run(&facts).len(), all.len());

    facts.rmem_max = None;
    facts.reverse_path_drops = None;
    facts.senders[0].route = None;
    for interface in &mut facts.interfaces {
        interface.mtu = None;
    }
    assert_eq!(checks_with(&facts, "ok").len(), checks::run(&facts).len());
}

#[test]
fn where_only_http_works_the_one_likeliest_cause_is_named() {
    let blames = |check, words, change: Tweak<'_>| {
        assert_faults(http_only(), &["announcements", check, "reception"], words, change)
    };
    let routed = |facts: &mut NetworkFacts| route(facts).router = Some([10, 0, 1, 1].into());
    blames("firewall", "UDP port 8700", &|_| {});
    blames("firewall", "UDP port 8700", &|facts| facts.senders[0].route = None);
    blames("Wi-Fi", "--sender", &|facts| facts.interfaces[1].link_type = LinkType::WiFi);
    blames("interfaces", "eth0 multicast on", &|facts| {
        facts.interfaces[1].defect = Some(InterfaceDefect::NoMulticast)
    });
    blames("interfaces", "through eth0", &|facts| _ = facts.interfaces.remove(1));
    blames("TTL", "--ttl 1", &|facts| facts.senders[0].ttl = 0);
    blames("TTL", "--ttl 16", &routed);
    blames("router", "PIM", &|facts| {
        routed(facts);
        facts.senders[0].ttl = 8;
    });
    blames("VPN", "tunnel eth0", &|facts| {
        routed(facts);
        facts.interfaces[1].link_type = LinkType::Tunnel;
    });
    blames("rp_filter", "sysctl net/ipv4/conf/eth1/rp_filter=2", &|facts| {
        routed(facts);
        facts.reverse_path_drops = Some(20);
    });
    blames("firewall", "UDP", &|facts| {
        facts.reverse_path_drops = Some(20);
        facts.interfaces[2].strict_rp_filter = false;
    });
}

#[test]
fn with_no_sender_the_faults_on_this_host_are_still_named() {
    let blames = |checks: &[&str], words, change: Tweak<'_>| {
        let alone = NetworkFacts { senders: Vec::new(), trial: None, ..healthy() };
        assert_faults(alone, checks, words, change)
    };
    blames(&["announcements"], "--sender", &|_| {});
    blames(&["sender"], "--secret", &|it| it.refusals.push(WireError::WrongSecret));
    blames(&["HTTP", "announcements"], "TCP", &|it| it.unanswered.push("refused".into()));
    blames(&["announcements", "rp_filter"], "eth0 and eth1", &|it| it.reverse_path_drops = Some(9));
    blames(&["interfaces", "announcements"], "ip link set eth0 up", &|facts| {
        facts.interfaces[1].defect = Some(InterfaceDefect::Down);
        facts.interfaces[2].defect = Some(InterfaceDefect::NoCarrier);
    });
}

#[test]
fn a_sender_whose_announcements_arrive_may_still_not_play() {
    let blames =
        |check, words, change: Tweak<'_>| assert_faults(healthy(), &[check], words, change);
    blames("HTTP", "timeout", &|facts| facts.senders[0].http = Some(Err("timeout".into())));
    blames("MTU", "--mtu 1400", &|facts| facts.interfaces[1].mtu = Some(1400));
    blames("socket buffer", "rmem_max=", &|facts| {
        facts.fastest_title = Some(BitRate::from_bps(200e6))
    });
    blames("overflows", "3 packets", &|facts| report(facts).host_overflows = 3);
    blames("reception", "--groups", &|facts| *report(facts) = Report::default());
    blames("reception", "damaged", &|facts| report(facts).multicast_bytes = 0);
    for (seconds, cured_by_joining, words) in
        [(30, true, "no querier"), (255, false, "no querier"), (30, false, "check the sender")]
    {
        let after = Duration::from_secs(seconds);
        blames("querier", words, &|facts| {
            facts.membership = Some(MembershipTest::Expired { after, cured_by_joining })
        });
    }
}

#[test]
fn what_does_not_stop_a_title_is_only_a_warning() {
    let warns = |check: &str, change: fn(&mut NetworkFacts)| {
        let mut facts = healthy();
        change(&mut facts);
        assert_eq!(checks_with(&facts, "warning"), [check]);
        assert!(checks_with(&facts, "FAULT").is_empty());
    };
    warns("sender", |facts| facts.refusals.push(WireError::Version(2)));
    warns("announcements", |facts| facts.senders[0].announced_on = None);
    warns("reception", |facts| report(facts).unicast_bytes = 100);
    warns("fast leave", |facts| facts.opb_title = Some("film".into()));
    warns("reception", |facts| report(facts).stalls = 1);
    warns("reception", |facts| {
        *report(facts) = Report::default();
        facts.trial.as_mut().unwrap().expects_multicast = false;
    });
}

#[test]
fn interfaces_are_read_from_what_ip_prints() {
    use InterfaceDefect::{Down, NoAddress, NoCarrier, NoMulticast};
    let read = |flags: &str, addresses: usize| {
        let flags: Vec<_> = flags.split(',').collect();
        let addr_info = vec![serde_json::json!({ "local": "10.0.0.2" }); addresses];
        let entry = serde_json::json!({ "ifname": "x", "mtu": 1420, "flags": flags, "addr_info": addr_info });
        parse_interface(&entry).map(|interface| (interface.link_type, interface.defect)).unwrap()
    };
    assert_eq!(read("LOOPBACK,UP", 1), (LinkType::Loopback, None));
    assert_eq!(read("POINTOPOINT,NOARP,UP", 1), (LinkType::Tunnel, Some(NoMulticast)));
    assert_eq!(read("BROADCAST,MULTICAST", 0), (LinkType::Wired, Some(Down)));
    assert_eq!(read("NO-CARRIER,MULTICAST,UP", 1), (LinkType::Wired, Some(NoCarrier)));
    assert_eq!(read("MULTICAST,UP", 0), (LinkType::Wired, Some(NoAddress)));
}
