//! `fuzzycast doctor`, on networks with one thing wrong.

use fuzzycast_tests::{Process, TestBed, in_parallel};

fn lan_with_sender(hosts: usize, args: &str) -> (TestBed, Process) {
    let (bed, _) = TestBed::on_lan(hosts).with_film(400_000);
    let sender = bed.broadcast(&format!("--wait 2s --bitrate 1M {args}"));
    (bed, sender)
}

/// Checks that exactly the checks named in `faults` fail, and that the output contains each of `words`.
#[track_caller]
fn assert_finds(doctor: Process, faults: &[&str], words: &[&str]) {
    let doctor = doctor.finish();
    let text = String::from_utf8(doctor.stdout).unwrap();
    let lines = text.lines().filter_map(|line| line.strip_prefix("FAULT"));
    let found: Vec<_> = lines.filter_map(|line| line.split_whitespace().next()).collect();
    assert_eq!(found, faults, "{text}{}", doctor.log);
    assert_eq!(doctor.code, Some((!faults.is_empty()).into()), "{text}{}", doctor.log);
    assert!(words.iter().all(|word| text.contains(word)), "{words:?} are not all in: {text}");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_healthy_lan_has_no_fault() {
    let cases = [("--scheme demand", "answers"), ("--http off", "only listen")];
    in_parallel(cases, |(scheme, http)| {
        let (bed, _sender) = lan_with_sender(2, scheme);
        let sender = "10.88.0.1 is heard on eth0";
        let words =
            ["eth0 is up, MTU 1500", sender, http, "rmem_max", "by multicast", "one join held"];
        assert_finds(bed.doctor(1, "--for 1s"), &[], &words);
    });
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn blocked_multicast_blocked_groups_and_a_small_mtu_are_told_apart() {
    let (bed, _sender) = lan_with_sender(4, "--scheme fuzzycast");
    bed.lan().lose(1, 100);
    bed.lan().lose_if(2, "ip daddr 239.193.0.0/16");
    bed.lan().shell(3, "ip link set eth0 mtu 1280");
    let [unnamed, blocked, groups, narrow] = [(1, ""), (1, &bed.sender_option()), (2, ""), (3, "")]
        .map(|(host, args)| bed.doctor(host, args));
    assert_finds(unnamed, &["announcements"], &["--sender"]);
    let port = format!("UDP port {}", bed.port);
    assert_finds(blocked, &["announcements", "firewall", "reception"], &["answers", &port]);
    assert_finds(groups, &["reception"], &["--groups"]);
    assert_finds(narrow, &["MTU", "reception"], &["--mtu 1280"]);
}

/// Routes host 2's unicast to the sender through host 1, over a second network.
fn route_through_host_1(bed: &TestBed) {
    let lan = bed.lan();
    lan.cable(1, 2);
    lan.shell(1, "echo 1 > /proc/sys/net/ipv4/ip_forward");
    lan.shell(0, "ip route add 10.99.0.0/24 via 10.88.0.2");
    lan.shell(2, "ip route add 10.88.0.1 via 10.99.0.2");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_ttl_that_cannot_cross_the_router_is_named() {
    let (bed, _sender) = lan_with_sender(3, "");
    route_through_host_1(&bed);
    bed.lan().shell(2, "ip link delete eth0");
    let faults = ["announcements", "TTL", "reception"];
    assert_finds(bed.doctor(2, &bed.sender_option()), &faults, &["router 10.99.0.2", "--ttl"]);
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_strict_rp_filter_is_named_and_the_suggested_fix_works() {
    let (bed, _sender) = lan_with_sender(3, "--scheme fuzzycast");
    route_through_host_1(&bed);
    let set = |mode| {
        let write = format!("echo 0 > all/rp_filter; echo {mode} > eth0/rp_filter");
        bed.lan().shell(2, &format!("cd /proc/sys/net/ipv4/conf; {write}"))
    };
    set(1);
    let [unnamed, named] = ["", &bed.sender_option()].map(|args| bed.doctor(2, args));
    let fix = "net/ipv4/conf/eth0/rp_filter=2";
    assert_finds(unnamed, &["announcements", "rp_filter"], &[fix]);
    assert_finds(named, &["announcements", "rp_filter", "reception"], &["leaves by eth1", fix]);
    set(2);
    assert_finds(bed.doctor(2, ""), &[], &["is heard on eth0"]);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_missing_querier_is_named() {
    let (bed, _sender) = lan_with_sender(2, "--scheme fuzzycast");
    bed.lan().forget_members_after(8);
    assert_finds(bed.doctor(1, "--for 1m"), &["querier"], &["no querier"]);
}

#[test]
fn a_title_under_opb_brings_advice_on_fast_leave() {
    let (bed, _) = TestBed::loopback().with_film(100_000);
    let _sender = bed.broadcast("--scheme opb --wait 1s --bitrate 1M");
    let text = String::from_utf8(bed.doctor(0, "").finish().stdout).unwrap();
    assert!(text.contains("film is sent by opb") && text.contains("fast leave"), "{text}");
}

#[test]
fn a_missing_secret_and_a_closed_port_are_named() {
    let (bed, _) = TestBed::loopback().with_film(100_000);
    bed.make_secret("s");
    let named = bed.sender_option();
    let sender = bed.broadcast("--scheme fuzzycast --wait 2s --bitrate 1M --secret s");
    let [listened, asked, right] = ["", &named, "--secret s"].map(|args| bed.doctor(0, args));
    assert_finds(listened, &["sender"], &["give its --secret"]);
    assert_finds(asked, &["sender"], &["give its --secret"]);
    assert_finds(right, &[], &["127.0.0.1 is heard"]);
    drop(sender);
    assert_finds(bed.doctor(0, &named), &["HTTP", "announcements"], &["refused"]);
}
