//! From facts to findings. Each finding that is not well names a cause, and then its cure.

use std::time::Duration;

use fuzzycast_common::text::plural;
use fuzzycast_common::units::{BitRate, ByteSize};

use super::facts::{Defect, Facts, Link, Medium, Sender, Trial, Vigil};
use super::obstacle::{obstacle, reverse_path};

/// A snooping switch forgets a member after 260 s unless a querier asks again (RFC 3376, 8.4).
const MEMBERSHIP: Duration = Duration::from_secs(260);
/// A socket that holds less of a title than this overflows whenever the CPU is busy.
const LEAST_BUFFER: Duration = Duration::from_millis(50);
const RAISE_BUFFER: &str = "as root, run: sysctl net.core.rmem_max=67108864";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Well,
    /// Titles play, but not as well as they could; or it could not be told.
    Warning,
    Fault,
}

impl Verdict {
    pub(super) fn word(self) -> &'static str {
        match self {
            Self::Well => "ok",
            Self::Warning => "warning",
            Self::Fault => "FAULT",
        }
    }
}

/// The outcome of one check.
#[derive(Debug)]
pub(super) struct Finding {
    pub(super) verdict: Verdict,
    pub(super) check: &'static str,
    pub(super) words: String,
}

pub(super) type Outcome = (Verdict, String);

pub(super) fn judge(facts: &Facts) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut note = |check, outcome: Option<Outcome>| {
        findings.extend(outcome.map(|(verdict, words)| Finding { verdict, check, words }));
    };
    note("interfaces", Some(interfaces(facts)));
    for why in &facts.refusals {
        let verdict = if facts.senders.is_empty() { Verdict::Fault } else { Verdict::Warning };
        note("sender", Some((verdict, format!("one is there, but {why}"))));
    }
    for why in &facts.unanswered {
        note("HTTP", Some(http_fault(why)));
    }
    if facts.senders.is_empty() && facts.refusals.is_empty() {
        note("announcements", Some(nobody_heard(facts)));
        note("rp_filter", reverse_path(facts, None));
    }
    for sender in &facts.senders {
        note("announcements", Some(announcements(facts, sender)));
        note("HTTP", Some(http(sender)));
        if reaches_here(facts, sender) {
            note("MTU", mtu(facts, sender));
        } else {
            let (check, cause) = obstacle(facts, sender);
            note(check, Some(cause));
        }
    }
    note("socket buffer", facts.buffer_limit.zip(facts.fastest_title).map(buffer));
    note("reception", facts.trial.as_ref().map(|trial| reception(trial, facts.port)));
    note("overflows", facts.trial.as_ref().and_then(overflows));
    note("fast leave", facts.opb_title.as_deref().map(fast_leave));
    note("querier", facts.vigil.map(querier));
    findings
}

pub(super) fn link<'a>(facts: &'a Facts, name: &str) -> Option<&'a Link> {
    facts.links.iter().find(|link| link.name == name)
}

pub(super) fn describe(Link { name, medium, defect, mtu, .. }: &Link) -> String {
    let medium = match medium {
        Medium::WiFi => " (Wi-Fi)",
        Medium::Tunnel => " (a tunnel)",
        Medium::Loopback | Medium::Wire => "",
    };
    let state = match (defect, mtu) {
        (Some(Defect::Down), _) => format!("is down (ip link set {name} up)"),
        (Some(Defect::NoCarrier), _) => "has no carrier (plug it in)".into(),
        (Some(Defect::NoAddress), _) => "has no address (give it one)".into(),
        (Some(Defect::NoMulticast), _) => {
            format!("has multicast off (ip link set {name} multicast on)")
        }
        (None, Some(mtu)) => format!("is up, MTU {mtu}"),
        (None, None) => "is up".into(),
    };
    format!("{name}{medium} {state}")
}

fn interfaces(facts: &Facts) -> Outcome {
    let carries =
        |link: &Link| facts.senders.iter().any(|it| it.heard_on.as_ref() == Some(&link.name));
    let is_usable =
        |link: &&Link| carries(link) || (link.defect.is_none() && link.medium != Medium::Loopback);
    let list = |links: Vec<&Link>| links.into_iter().map(describe).collect::<Vec<_>>().join("; ");
    match facts.links.iter().partition::<Vec<_>, _>(is_usable) {
        (usable, _) if !usable.is_empty() => (Verdict::Well, list(usable)),
        (_, rest) if rest.iter().all(|link| link.defect.is_none()) => (
            Verdict::Warning,
            "there is only loopback, where just this host's senders are heard".into(),
        ),
        (_, mut rest) => {
            rest.retain(|link| link.defect.is_some());
            (Verdict::Fault, list(rest))
        }
    }
}

fn nobody_heard(facts: &Facts) -> Outcome {
    let next = if facts.unanswered.is_empty() {
        ", then name it with --sender to learn what is in the way"
    } else {
        ""
    };
    let port = facts.port;
    (
        Verdict::Fault,
        format!("none arrive on UDP port {port}; check that a sender runs with that --port{next}"),
    )
}

/// A title's groups may be routed where the announcements' is not.
fn reaches_here(facts: &Facts, sender: &Sender) -> bool {
    let tried = facts.trial.as_ref().filter(|trial| trial.sender == sender.address);
    sender.heard_on.is_some() || tried.is_some_and(|trial| trial.report.heard_bytes > 0)
}

fn announcements(facts: &Facts, sender: &Sender) -> Outcome {
    let Sender { address, ttl, .. } = sender;
    match &sender.heard_on {
        Some(interface) => (Verdict::Well, format!("{address} is heard on {interface}, TTL {ttl}")),
        None if reaches_here(facts, sender) => (
            Verdict::Warning,
            format!("those of {address} do not arrive, but its titles do; give viewers --sender"),
        ),
        None => (Verdict::Fault, format!("those of {address} do not arrive")),
    }
}

fn http_fault(why: &str) -> Outcome {
    (
        Verdict::Fault,
        format!(
            "{why}; check that the sender (--http) or its cache (--cache) serves there, and that firewalls pass that TCP port"
        ),
    )
}

fn http(sender: &Sender) -> Outcome {
    match &sender.http {
        Some(Ok(url)) => (Verdict::Well, format!("{url} answers")),
        Some(Err(why)) => http_fault(why),
        None => {
            (Verdict::Well, format!("not used with {}, so viewers only listen", sender.address))
        }
    }
}

fn mtu(facts: &Facts, sender: &Sender) -> Option<Outcome> {
    let name = sender.heard_on.as_ref().or(sender.route.as_ref().map(|route| &route.interface))?;
    let (mtu, largest) = (link(facts, name)?.mtu?, sender.largest_packet);
    Some(if largest <= mtu {
        (Verdict::Well, format!("packets of {largest} bytes fit {name}"))
    } else {
        (
            Verdict::Fault,
            format!("packets of {largest} bytes do not fit {name}; give the sender --mtu {mtu}"),
        )
    })
}

fn buffer((limit, rate): (u64, BitRate)) -> Outcome {
    // Linux grants twice the limit.
    let holds = rate.time_for(limit.saturating_mul(2));
    let words = format!(
        "net.core.rmem_max is {}, or {:.2} s of the fastest title ({rate})",
        ByteSize(limit),
        holds.as_secs_f64()
    );
    if holds < LEAST_BUFFER {
        (Verdict::Fault, format!("{words}; {RAISE_BUFFER}"))
    } else {
        (Verdict::Well, words)
    }
}

fn reception(Trial { title, leased, promised, report, failure, .. }: &Trial, port: u16) -> Outcome {
    const LOSSY: &str = "look for a slow or faulty port, Wi-Fi or a small MTU on the way, or give the sender --loss";
    let (heard, fetched) = (report.multicast_bytes, report.unicast_bytes);
    let repaired = fetched as f64 / (heard + fetched).max(1) as f64;
    let words = format!(
        "{title}: {} by multicast, {:.1}% repaired by unicast",
        ByteSize(heard),
        repaired * 100.0
    );
    match failure {
        Some(why) => (Verdict::Fault, why.clone()),
        None if !promised => {
            (Verdict::Warning, format!("{title} is multicast too seldom for a short trial to tell"))
        }
        None if report.heard_bytes == 0 && *leased && fetched == 0 => (
            Verdict::Fault,
            format!("{title} is sent only on request, and the sender cannot be asked by HTTP"),
        ),
        None if report.heard_bytes == 0 => (
            Verdict::Fault,
            format!(
                "none of the multicast of {title} arrives; its groups (the sender's --groups, UDP port {port}) must be let through"
            ),
        ),
        None if heard <= fetched => {
            (Verdict::Fault, format!("{words}, so most frames are damaged; {LOSSY}"))
        }
        None if repaired > 0.05 => (Verdict::Warning, format!("{words}; {LOSSY}")),
        None if report.stalls > 0 => (
            Verdict::Warning,
            format!("{words}, {}; {LOSSY}", plural(report.stalls as usize, "stall")),
        ),
        None => (Verdict::Well, words),
    }
}

fn overflows(trial: &Trial) -> Option<Outcome> {
    let packets = Some(trial.report.host_overflows as usize).filter(|count| *count > 0)?;
    Some((
        Verdict::Fault,
        format!(
            "this host, not the network, dropped {}; {RAISE_BUFFER}",
            plural(packets, "packet")
        ),
    ))
}

/// A host cannot tell whether the switch has it: once a group is left, the network card drops its packets
/// uncounted.
fn fast_leave(title: &str) -> Outcome {
    (
        Verdict::Warning,
        format!(
            "{title} is sent by opb, which stalls on a slow port unless the switch stops a group as soon as it is left; \
             that cannot be tested from here, so check that the switch has fast leave (immediate leave) on"
        ),
    )
}

fn querier(vigil: Vigil) -> Outcome {
    const CURE: &str = "a switch snoops IGMP or MLD but the LAN has no querier; turn one on";
    match vigil {
        Vigil::Unbroken { lasted } if lasted < MEMBERSHIP + Duration::from_secs(10) => (
            Verdict::Well,
            format!(
                "one join held for {} s; most switches take --for 5m to forget one",
                lasted.as_secs()
            ),
        ),
        Vigil::Unbroken { lasted } => {
            (Verdict::Well, format!("one join held for {} s", lasted.as_secs()))
        }
        Vigil::Broken { after, cured_by_joining: true } => (
            Verdict::Fault,
            format!(
                "multicast stopped after {} s and came back with a new join, so {CURE}",
                after.as_secs()
            ),
        ),
        // While another program here is in the group, a new join sends no report.
        Vigil::Broken { after, .. } if after.abs_diff(MEMBERSHIP) <= Duration::from_secs(20) => {
            (Verdict::Fault, format!("multicast stopped after about 260 s, so {CURE}"))
        }
        Vigil::Broken { after, .. } => (
            Verdict::Fault,
            format!(
                "multicast stopped after {} s, and a new join did not help; check the sender and the link",
                after.as_secs()
            ),
        ),
    }
}
