//! `fuzzycast doctor`, on networks with one thing wrong.

use fuzzycast_tests::{Process, Stage, noise};

fn lan_with_sender(hosts: usize, args: &str) -> (Stage, Process) {
    let stage = Stage::on_lan(hosts);
    stage.add("film", noise(400_000, 1));
    let sender = stage.broadcast(&format!("--wait 2s --bitrate 1M {args}"));
    (stage, sender)
}

fn named(stage: &Stage) -> String {
    format!("--sender 10.88.0.1:{}", stage.port)
}

/// Checks that just these checks fail, and that all these words are printed.
#[track_caller]
fn assert_finds(doctor: Process, faults: &[&str], words: &[&str]) {
    let doctor = doctor.finish();
    let text = String::from_utf8(doctor.stdout).unwrap();
    let found: Vec<_> = text
        .lines()
        .filter_map(|line| line.strip_prefix("FAULT")?.split_whitespace().next())
        .collect();
    assert_eq!(found, faults, "{text}{}", doctor.log);
    assert_eq!(doctor.code, Some((!faults.is_empty()).into()), "{text}{}", doctor.log);
    assert!(words.iter().all(|word| text.contains(word)), "{words:?} are not all in: {text}");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_healthy_lan_has_no_fault() {
    std::thread::scope(|scope| {
        for (scheme, http) in [("--scheme demand", "answers"), ("--http off", "only listen")] {
            scope.spawn(move || {
                let (stage, _sender) = lan_with_sender(2, scheme);
                let words = [
                    "eth0 is up, MTU 1500",
                    "10.88.0.1 is heard on eth0",
                    http,
                    "rmem_max",
                    "by multicast",
                    "one join held",
                ];
                assert_finds(stage.doctor(1, "--for 1s"), &[], &words);
            });
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn blocked_multicast_blocked_groups_and_a_small_mtu_are_told_apart() {
    let (stage, _sender) = lan_with_sender(4, "--scheme fuzzycast");
    stage.lan().lose(1, 100);
    stage.lan().lose_if(2, "ip daddr 239.193.0.0/16");
    stage.lan().shell(3, "ip link set eth0 mtu 1280");
    let [blind, blocked, groups, narrow] = [(1, ""), (1, &named(&stage)), (2, ""), (3, "")]
        .map(|(host, args)| stage.doctor(host, args));
    assert_finds(blind, &["announcements"], &["--sender"]);
    let port = format!("UDP port {}", stage.port);
    assert_finds(blocked, &["announcements", "firewall", "reception"], &["answers", &port]);
    assert_finds(groups, &["reception"], &["--groups"]);
    assert_finds(narrow, &["MTU", "reception"], &["--mtu 1280"]);
}

/// Has host 2 reach the sender through host 1, over a second network.
fn route_through_host_1(stage: &Stage) {
    let lan = stage.lan();
    lan.cable(1, 2);
    lan.shell(1, "echo 1 > /proc/sys/net/ipv4/ip_forward");
    lan.shell(0, "ip route add 10.99.0.0/24 via 10.88.0.2");
    lan.shell(2, "ip route add 10.88.0.1 via 10.99.0.2");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_ttl_that_cannot_cross_the_router_is_named() {
    let (stage, _sender) = lan_with_sender(3, "");
    route_through_host_1(&stage);
    stage.lan().shell(2, "ip link delete eth0");
    let faults = ["announcements", "TTL", "reception"];
    assert_finds(stage.doctor(2, &named(&stage)), &faults, &["router 10.99.0.2", "--ttl"]);
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_strict_rp_filter_is_named_and_its_cure_works() {
    let (stage, _sender) = lan_with_sender(3, "--scheme fuzzycast");
    route_through_host_1(&stage);
    let set = |mode| {
        let write = format!("echo 0 > all/rp_filter; echo {mode} > eth0/rp_filter");
        stage.lan().shell(2, &format!("cd /proc/sys/net/ipv4/conf; {write}"))
    };
    set(1);
    let (blind, informed) = (stage.doctor(2, ""), stage.doctor(2, &named(&stage)));
    let cure = "net/ipv4/conf/eth0/rp_filter=2";
    assert_finds(blind, &["announcements", "rp_filter"], &[cure]);
    assert_finds(informed, &["announcements", "rp_filter", "reception"], &["leaves by eth1", cure]);
    set(2);
    assert_finds(stage.doctor(2, ""), &[], &["is heard on eth0"]);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_missing_querier_is_named() {
    let (stage, _sender) = lan_with_sender(2, "--scheme fuzzycast");
    stage.lan().forget_members_after(8);
    assert_finds(stage.doctor(1, "--for 1m"), &["querier"], &["no querier"]);
}

#[test]
fn a_title_under_opb_brings_a_word_on_fast_leave() {
    let stage = Stage::loopback();
    stage.add("film", noise(100_000, 1));
    let _sender = stage.broadcast("--scheme opb --wait 1s --bitrate 1M");
    let text = String::from_utf8(stage.doctor(0, "").finish().stdout).unwrap();
    assert!(text.contains("film is sent by opb") && text.contains("fast leave"), "{text}");
}

#[test]
fn a_missing_secret_and_a_closed_port_are_named() {
    let stage = Stage::loopback();
    stage.add("film", noise(100_000, 1));
    stage.tool(0, "keygen --secret s").finish().output();
    let named = format!("--sender 127.0.0.1:{}", stage.port);
    let sender = stage.broadcast("--scheme fuzzycast --wait 2s --bitrate 1M --secret s");
    let [heard, asked, right] = ["", &named, "--secret s"].map(|args| stage.doctor(0, args));
    assert_finds(heard, &["sender"], &["give its --secret"]);
    assert_finds(asked, &["sender"], &["give its --secret"]);
    assert_finds(right, &[], &["127.0.0.1 is heard"]);
    drop(sender);
    assert_finds(stage.doctor(0, &named), &["HTTP", "announcements"], &["refused"]);
}
