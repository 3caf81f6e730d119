use std::time::Duration;

use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::WireError;
use fuzzycast_receiver::Report;

use super::facts::{Defect, Facts, Link, Medium, Route, Sender, Trial, Vigil};
use super::host::parse_link;
use super::judge::{Verdict, judge};

fn link(name: &str, medium: Medium) -> Link {
    Link { name: name.into(), medium, defect: None, mtu: Some(1500), strict_rp_filter: true }
}

fn healthy() -> Facts {
    let address = [10, 0, 0, 1].into();
    let mut report = Report::default();
    (report.heard_bytes, report.multicast_bytes) = (1200, 1000);
    Facts {
        port: 8700,
        links: vec![
            link("lo", Medium::Loopback),
            link("eth0", Medium::Wire),
            link("eth1", Medium::Wire),
        ],
        senders: vec![Sender {
            address,
            ttl: 1,
            largest_packet: 1464,
            heard_on: Some("eth0".into()),
            http: Some(Ok("http://10.0.0.1:8700".into())),
            route: Some(Route { interface: "eth0".into(), router: None }),
        }],
        reverse_path_drops: Some(0),
        buffer_limit: Some(212_992),
        fastest_title: Some(BitRate::from_bps(26e6)),
        trial: Some(Trial {
            title: "film".into(),
            sender: address,
            leased: false,
            promised: true,
            report,
            failure: None,
        }),
        ..Facts::default()
    }
}

/// HTTP answers, and no multicast comes.
fn deaf() -> Facts {
    let mut facts = healthy();
    facts.senders[0].heard_on = None;
    *report(&mut facts) = Report::default();
    report(&mut facts).unicast_bytes = 1000;
    facts
}

fn report(facts: &mut Facts) -> &mut Report {
    &mut facts.trial.as_mut().unwrap().report
}

fn route(facts: &mut Facts) -> &mut Route {
    facts.senders[0].route.as_mut().unwrap()
}

fn checks(facts: &Facts, verdict: Verdict) -> Vec<&'static str> {
    judge(facts).iter().filter(|it| it.verdict == verdict).map(|it| it.check).collect()
}

/// Checks that after a change just these are faults, and that one of them has these words.
#[track_caller]
fn assert_faults(mut facts: Facts, change: impl Fn(&mut Facts), faults: &[&str], words: &str) {
    change(&mut facts);
    let findings = judge(&facts);
    assert_eq!(checks(&facts, Verdict::Fault), faults, "{findings:#?}");
    let says_it =
        findings.iter().any(|it| it.verdict == Verdict::Fault && it.words.contains(words));
    assert!(says_it, "{findings:#?}");
}

#[test]
fn a_healthy_host_passes_every_check_that_its_system_allows() {
    let mut facts = healthy();
    let all = ["interfaces", "announcements", "HTTP", "MTU", "socket buffer", "reception"];
    assert_eq!((checks(&facts, Verdict::Well), judge(&facts).len()), (all.to_vec(), all.len()));

    (facts.buffer_limit, facts.reverse_path_drops, facts.senders[0].route) = (None, None, None);
    facts.links.iter_mut().for_each(|link| link.mtu = None);
    assert!(judge(&facts).iter().all(|it| it.verdict == Verdict::Well));
}

#[test]
fn where_only_http_works_the_one_likeliest_obstacle_is_named() {
    let blames = |check, words, change: &dyn Fn(&mut Facts)| {
        assert_faults(deaf(), change, &["announcements", check, "reception"], words)
    };
    let routed = |facts: &mut Facts| route(facts).router = Some([10, 0, 1, 1].into());
    blames("firewall", "UDP port 8700", &|_| {});
    blames("firewall", "UDP port 8700", &|facts| facts.senders[0].route = None);
    blames("Wi-Fi", "--sender", &|facts| facts.links[1].medium = Medium::WiFi);
    blames("interfaces", "eth0 multicast on", &|facts| {
        facts.links[1].defect = Some(Defect::NoMulticast)
    });
    blames("interfaces", "through eth0", &|facts| _ = facts.links.remove(1));
    blames("TTL", "--ttl 1", &|facts| facts.senders[0].ttl = 0);
    blames("TTL", "--ttl 16", &routed);
    blames("router", "PIM", &|facts| {
        routed(facts);
        facts.senders[0].ttl = 8;
    });
    blames("VPN", "tunnel eth0", &|facts| {
        routed(facts);
        facts.links[1].medium = Medium::Tunnel;
    });
    blames("rp_filter", "sysctl net/ipv4/conf/eth1/rp_filter=2", &|facts| {
        routed(facts);
        facts.reverse_path_drops = Some(20);
    });
    blames("firewall", "UDP", &|facts| {
        (facts.reverse_path_drops, facts.links[2].strict_rp_filter) = (Some(20), false)
    });
}

#[test]
fn with_no_sender_it_says_what_it_can() {
    let alone = || Facts { senders: Vec::new(), trial: None, ..healthy() };
    assert_faults(alone(), |_| {}, &["announcements"], "--sender");
    assert_faults(alone(), |it| it.refusals.push(WireError::WrongSecret), &["sender"], "--secret");
    assert_faults(
        alone(),
        |it| it.unanswered.push("refused".into()),
        &["HTTP", "announcements"],
        "TCP",
    );
    assert_faults(
        alone(),
        |it| it.reverse_path_drops = Some(9),
        &["announcements", "rp_filter"],
        "eth0 and eth1",
    );
    let unplug = |facts: &mut Facts| {
        (facts.links[1].defect, facts.links[2].defect) =
            (Some(Defect::Down), Some(Defect::NoCarrier))
    };
    assert_faults(alone(), unplug, &["interfaces", "announcements"], "ip link set eth0 up");
}

#[test]
fn a_sender_that_is_heard_may_still_not_play() {
    let blames = |check, words, change: &dyn Fn(&mut Facts)| {
        assert_faults(healthy(), change, &[check], words)
    };
    blames("HTTP", "timeout", &|facts| facts.senders[0].http = Some(Err("timeout".into())));
    blames("MTU", "--mtu 1400", &|facts| facts.links[1].mtu = Some(1400));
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
            facts.vigil = Some(Vigil::Broken { after, cured_by_joining })
        });
    }
}

#[test]
fn what_does_not_stop_a_title_is_only_a_warning() {
    let warns = |check: &str, change: fn(&mut Facts)| {
        let mut facts = healthy();
        change(&mut facts);
        assert_eq!(
            (checks(&facts, Verdict::Warning), checks(&facts, Verdict::Fault)),
            (vec![check], vec![])
        );
    };
    warns("sender", |facts| facts.refusals.push(WireError::Version(2)));
    warns("announcements", |facts| facts.senders[0].heard_on = None);
    warns("reception", |facts| report(facts).unicast_bytes = 100);
    warns("fast leave", |facts| facts.opb_title = Some("film".into()));
    warns("reception", |facts| report(facts).stalls = 1);
    warns("reception", |facts| {
        *report(facts) = Report::default();
        facts.trial.as_mut().unwrap().promised = false;
    });
}

#[test]
fn interfaces_are_read_from_what_ip_prints() {
    let read = |flags: &str, addresses: usize| {
        let flags: Vec<_> = flags.split(',').collect();
        let addr_info = vec![serde_json::json!({ "local": "10.0.0.2" }); addresses];
        let entry = serde_json::json!({ "ifname": "x", "mtu": 1420, "flags": flags, "addr_info": addr_info });
        parse_link(&entry).map(|link| (link.medium, link.defect)).unwrap()
    };
    assert_eq!(read("LOOPBACK,UP", 1), (Medium::Loopback, None));
    assert_eq!(read("POINTOPOINT,NOARP,UP", 1), (Medium::Tunnel, Some(Defect::NoMulticast)));
    assert_eq!(read("BROADCAST,MULTICAST", 0), (Medium::Wire, Some(Defect::Down)));
    assert_eq!(read("NO-CARRIER,MULTICAST,UP", 1), (Medium::Wire, Some(Defect::NoCarrier)));
    assert_eq!(read("MULTICAST,UP", 0), (Medium::Wire, Some(Defect::NoAddress)));
}
