//! The doctor's checks, which turn facts into findings with no I/O.

use std::time::Duration;

use fuzzycast_common::text::plural;
use fuzzycast_common::units::{BitRate, ByteSize};

use super::facts::{
    InterfaceFacts, LinkType, MembershipTest, NetworkFacts, SenderFacts, TrialPlayback,
};
use super::finding::Diagnosis::{self, Fault, Pass, Warning};
use super::finding::Finding;
use super::root_cause::{root_cause, rp_filter_fault};

/// A snooping switch forgets a member after 260 s unless a querier asks again (RFC 3376, 8.4).
const MEMBERSHIP_TIMEOUT: Duration = Duration::from_secs(260);
/// A socket that holds less of a title than this overflows whenever the CPU is busy.
const MIN_SOCKET_BUFFER: Duration = Duration::from_millis(50);
const RAISE_BUFFER: &str = "as root, run: sysctl net.core.rmem_max=67108864";

/// Runs every check for which there are facts. The findings are in the order in which they are printed.
pub(super) fn run(facts: &NetworkFacts) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut note = |check, diagnosis: Option<Diagnosis>| {
        findings.extend(diagnosis.map(|diagnosis| Finding { check, diagnosis }));
    };
    note("interfaces", Some(interfaces(facts)));
    for why in &facts.refusals {
        let severity = if facts.senders.is_empty() { Fault } else { Warning };
        note("sender", Some(severity(format!("one is there, but {why}"))));
    }
    for why in &facts.unanswered {
        note("HTTP", Some(http_fault(why)));
    }
    if facts.senders.is_empty() && facts.refusals.is_empty() {
        note("announcements", Some(no_announcements(facts)));
        note("rp_filter", rp_filter_fault(facts, None));
    }
    for sender in &facts.senders {
        note("announcements", Some(announcements(facts, sender)));
        note("HTTP", Some(http(sender)));
        if multicast_arrives(facts, sender) {
            note("MTU", mtu(facts, sender));
        } else {
            let (check, cause) = root_cause(facts, sender);
            note(check, Some(cause));
        }
    }
    note("socket buffer", facts.rmem_max.zip(facts.fastest_title).map(socket_buffer));
    note("reception", facts.trial.as_ref().map(|trial| reception(trial, facts.port)));
    note("overflows", facts.trial.as_ref().and_then(overflows));
    note("fast leave", facts.opb_title.as_deref().map(fast_leave));
    note("querier", facts.membership.map(querier));
    findings
}

fn interfaces(facts: &NetworkFacts) -> Diagnosis {
    let list = |is_listed: &dyn Fn(&&InterfaceFacts) -> bool| {
        let listed = facts.interfaces.iter().filter(is_listed);
        listed.map(InterfaceFacts::describe).collect::<Vec<_>>().join("; ")
    };
    let usable = list(&|it| {
        facts.senders.iter().any(|sender| sender.announced_on.as_ref() == Some(&it.name))
            || (it.defect.is_none() && it.link_type != LinkType::Loopback)
    });
    let defective = list(&|it| it.defect.is_some());
    if !usable.is_empty() {
        Pass(usable)
    } else if defective.is_empty() {
        Warning("there is only loopback, where just this host's senders are heard".into())
    } else {
        Fault(defective)
    }
}

fn no_announcements(NetworkFacts { port, unanswered, .. }: &NetworkFacts) -> Diagnosis {
    let hint = ", then name it with --sender to learn what is in the way";
    let next = if unanswered.is_empty() { hint } else { "" };
    Fault(format!(
        "none arrive on UDP port {port}; check that a sender runs with that --port{next}"
    ))
}

/// Whether any of a sender's multicast arrived. Routers may forward a title's groups but not the announcement group.
fn multicast_arrives(facts: &NetworkFacts, sender: &SenderFacts) -> bool {
    let trial = facts.trial.as_ref().filter(|trial| trial.sender == sender.address);
    sender.announced_on.is_some() || trial.is_some_and(|trial| trial.report.heard_bytes > 0)
}

fn announcements(facts: &NetworkFacts, sender: &SenderFacts) -> Diagnosis {
    let SenderFacts { address, ttl, .. } = sender;
    let missing = format!("those of {address} do not arrive");
    match &sender.announced_on {
        Some(interface) => Pass(format!("{address} is heard on {interface}, TTL {ttl}")),
        None if multicast_arrives(facts, sender) => {
            Warning(format!("{missing}, but its titles do; give viewers --sender"))
        }
        None => Fault(missing),
    }
}

fn http_fault(why: &str) -> Diagnosis {
    Fault(format!(
        "{why}; check that the sender (--http) or its cache (--cache) serves there, and that firewalls pass that TCP port"
    ))
}

fn http(sender: &SenderFacts) -> Diagnosis {
    match &sender.http {
        Some(Ok(url)) => Pass(format!("{url} answers")),
        Some(Err(why)) => http_fault(why),
        None => Pass(format!("not used with {}, so viewers only listen", sender.address)),
    }
}

fn mtu(facts: &NetworkFacts, sender: &SenderFacts) -> Option<Diagnosis> {
    let name = sender.announced_on.as_ref().or(sender.route.as_ref().map(|it| &it.interface))?;
    let mtu = facts.interface(name)?.mtu?;
    let packets = format!("packets of {} bytes", sender.largest_packet);
    Some(if sender.largest_packet <= mtu {
        Pass(format!("{packets} fit {name}"))
    } else {
        Fault(format!("{packets} do not fit {name}; give the sender --mtu {mtu}"))
    })
}

fn socket_buffer((rmem_max, rate): (u64, BitRate)) -> Diagnosis {
    // Linux gives a socket twice the buffer that it asks for.
    let holds = rate.time_for(rmem_max.saturating_mul(2));
    let (size, holds_s) = (ByteSize(rmem_max), holds.as_secs_f64());
    let text =
        format!("net.core.rmem_max is {size}, or {holds_s:.2} s of the fastest title ({rate})");
    if holds < MIN_SOCKET_BUFFER { Fault(format!("{text}; {RAISE_BUFFER}")) } else { Pass(text) }
}

fn reception(trial: &TrialPlayback, port: u16) -> Diagnosis {
    const LOSSY: &str = "look for a slow or faulty port, Wi-Fi or a small MTU on the way, or give the sender --loss";
    let TrialPlayback { title, report, .. } = trial;
    let (multicast, fetched) = (report.multicast_bytes, report.unicast_bytes);
    let repaired = fetched as f64 / (multicast + fetched).max(1) as f64;
    let (size, percent) = (ByteSize(multicast), repaired * 100.0);
    let text = format!("{title}: {size} by multicast, {percent:.1}% repaired by unicast");
    if let Some(why) = &trial.failure {
        Fault(why.clone())
    } else if !trial.expects_multicast {
        Warning(format!("{title} is multicast too seldom for a short trial to tell"))
    } else if report.heard_bytes == 0 && trial.leased && fetched == 0 {
        Fault(format!("{title} is sent only on request, and the sender cannot be asked by HTTP"))
    } else if report.heard_bytes == 0 {
        Fault(format!(
            "none of the multicast of {title} arrives; its groups (the sender's --groups, UDP port {port}) must be let through"
        ))
    } else if multicast <= fetched {
        Fault(format!("{text}, so most frames are damaged; {LOSSY}"))
    } else if repaired > 0.05 {
        Warning(format!("{text}; {LOSSY}"))
    } else if report.stalls > 0 {
        Warning(format!("{text}, {}; {LOSSY}", plural(report.stalls as usize, "stall")))
    } else {
        Pass(text)
    }
}

fn overflows(trial: &TrialPlayback) -> Option<Diagnosis> {
    let count = trial.report.host_overflows as usize;
    let text = format!("this host, not the network, dropped {}", plural(count, "packet"));
    (count > 0).then(|| Fault(format!("{text}; {RAISE_BUFFER}")))
}

/// Always a warning, since a host cannot tell whether the switch has fast leave: once a group is left, the network
/// card drops its packets uncounted.
fn fast_leave(title: &str) -> Diagnosis {
    Warning(format!(
        "{title} is sent by opb, which stalls on a slow port unless the switch stops a group as soon as it is left; \
         that cannot be tested from here, so check that the switch has fast leave (immediate leave) on"
    ))
}

fn querier(test: MembershipTest) -> Diagnosis {
    const CURE: &str = "a switch snoops IGMP or MLD but the LAN has no querier; turn one on";
    match test {
        MembershipTest::Held { lasted } => {
            let is_too_short = lasted < MEMBERSHIP_TIMEOUT + Duration::from_secs(10);
            let hint =
                if is_too_short { "; most switches take --for 5m to forget one" } else { "" };
            Pass(format!("one join held for {} s{hint}", lasted.as_secs()))
        }
        MembershipTest::Expired { after, cured_by_joining } => {
            let stopped = format!("multicast stopped after {} s", after.as_secs());
            Fault(if cured_by_joining {
                format!("{stopped} and came back with a new join, so {CURE}")
            } else if after.abs_diff(MEMBERSHIP_TIMEOUT) <= Duration::from_secs(20) {
                // While another program on this host is in the group, a new join sends no report, and cures nothing.
                format!("multicast stopped after about 260 s, so {CURE}")
            } else {
                format!("{stopped}, and a new join did not help; check the sender and the link")
            })
        }
    }
}
