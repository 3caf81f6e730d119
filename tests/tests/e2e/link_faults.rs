//! Faults between sender and receiver: expired memberships, full queues, small MTUs and interfaces that go down.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_tests::{TestBed, assert_same, in_parallel, wait_until};

use crate::fixtures::ONE_WAY;

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_viewer_joins_again_when_the_switch_expires_its_membership() {
    let (bed, film) = TestBed::on_lan(2).with_film(1_000_000);
    let _sender = bed.broadcast(ONE_WAY);
    bed.lan().forget_members_after(4);
    let viewer = bed.receive(1, "play film -o -").finish();
    assert_eq!(viewer.log.matches("its multicast has stopped").count(), 1, "{}", viewer.log);
    assert_same(&viewer.output(), &film);
}

#[test]
#[ignore = "needs root and iproute2"]
fn nothing_is_lost_through_a_short_queue_at_seventy_percent_of_the_port() {
    // A kernel timer drains the port's queue, so a busy core loses packets however well they are paced.
    // One lossless run in three is enough, since bursts that were too long would lose packets in every run.
    let is_lossless = |_| drops_at_seventy_percent() == 0;
    assert!((0..3).any(is_lossless));
}

/// Plays a film through a port that it fills to 70%, and returns how many packets the port's queue dropped.
fn drops_at_seventy_percent() -> u64 {
    let (bed, film) = TestBed::on_lan(2).with_film(3_000_000);
    // With one layer, the viewer's port carries all that is sent.
    let scheme = "--scheme fuzzycast --wait 2s --layers 1";
    let plan = bed.tool(&format!("plan 6s@4M {scheme} --json")).json();
    let speed = (plan["wire_bps"].as_f64().unwrap() / 0.7) as u64;
    bed.lan().limit(1, speed);
    // `--max-rate` does not shorten bursts. It only stops a sender that a busy machine has delayed from
    // catching up faster than the port's speed.
    let _sender = bed.broadcast(&format!("{scheme} --bitrate 4M --max-rate {speed}"));
    assert_same(&bed.receive(1, "play film -o - --no-unicast").output(), &film);
    bed.lan().queue_drops(1)
}

#[test]
#[ignore = "needs root and iproute2"]
fn overflows_of_the_receive_buffer_are_counted_separately_and_the_sysctl_is_named() {
    let (bed, film) = TestBed::on_lan(2).with_film(8_000_000);
    let _sender = bed.broadcast("--scheme fuzzycast --wait 1s --bitrate 10M");
    let viewer = bed.receive(1, "play film -o copy --report r.json");
    bed.wait_for_part("copy", 1);
    viewer.signal("STOP");
    wait_until("the socket to overflow", || {
        // The last column counts each socket's drops.
        let sockets = bed.lan().shell(1, "tail -n +2 /proc/net/udp");
        sockets.lines().any(|line| !line.trim_end().ends_with(" 0"))
    });
    viewer.signal("CONT");
    viewer.finish().assert_exit(0, &["not the network", "net.core.rmem_max"]);
    assert_same(&bed.read("copy"), &film);
    assert!(bed.counter("r.json", "host_overflows") > 0);
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn drops_in_the_senders_own_queue_are_counted_and_the_fix_is_named() {
    in_parallel(["239.193.0.0/16", "ff18::1:0/112"], |groups| {
        let (bed, film) = TestBed::on_lan(2).with_film(200_000);
        let args = "--scheme fuzzycast --wait 1s --bitrate 1M --http 0.0.0.0";
        let mut sender = bed.broadcast(&format!("{args}:{} --groups {groups}", bed.port));
        assert_eq!(bed.metric("send_errors_total"), 0.0);

        // A queue of length 0 drops every packet, announcements included.
        bed.lan().shell(0, "tc qdisc add dev eth0 root pfifo limit 0");
        assert!(sender.wait_for("own queue for eth0 is full").contains("txqueuelen"));
        wait_until("a second's drops", || bed.metric("send_errors_total") > 200.0);
        bed.lan().shell(0, "tc qdisc delete dev eth0 root");
        assert_same(&bed.receive(1, "play film -o - --no-unicast").output(), &film);
        assert!(!sender.log().contains("cannot send"), "{}", sender.log());
    });
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn packets_fit_a_small_mtu_whole_and_carry_the_ttl() {
    // The sender finds the MTU on its own interface, or is told of one further along the path. Each case has the
    // host with the small MTU, the sender's options, and the nftables expressions for a fragment and for the TTL.
    let paths = [
        (0, "--groups ff18::1:0/112", "exthdr frag exists", "ip6 hoplimit"),
        (0, "", "ip frag-off & 0x3fff != 0", "ip ttl"),
        (1, "--mtu 1280", "ip frag-off & 0x3fff != 0", "ip ttl"),
    ];
    in_parallel(paths, |(narrow, args, fragment, ttl)| {
        let (bed, film) = TestBed::on_lan(2).with_film(300_000);
        let lan = bed.lan();
        lan.shell(narrow, "ip link set eth0 mtu 1280");
        lan.switch(&format!("ip link set port{narrow} mtu 1280"));
        lan.count(1, "fragments", fragment);
        lan.count(1, "right", &format!("meta l4proto udp {ttl} 7"));
        lan.count(1, "wrong", &format!("meta l4proto udp {ttl} != 7"));
        // Encrypted packets are the largest.
        bed.make_secret("s");
        let sender = bed.broadcast(&format!("{ONE_WAY} --secret s --ttl 7 {args}"));
        assert!(sender.log().contains("TTL 7"));
        assert_same(&bed.receive(1, "play film -o - --secret s").output(), &film);
        assert!(lan.counted(1, "right") > 200);
        assert_eq!((lan.counted(1, "fragments"), lan.counted(1, "wrong")), (0, 0), "{args}");
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn both_ends_carry_on_when_an_interface_comes_back() {
    in_parallel([(0, false), (0, true), (1, false), (1, true)], |(host, as_new_device)| {
        let (bed, film) = TestBed::on_lan(2).with_film(800_000);
        let lan = bed.lan();
        let mut sender = bed.broadcast(ONE_WAY);
        let viewer = bed.receive(1, "play film -o copy");
        bed.wait_for_part("copy", 1);
        let fault = if as_new_device { "delete eth0" } else { "set eth0 down" };
        lan.shell(host, &format!("ip link {fault}"));
        if host == 0 {
            sender.wait_for("cannot send on eth0");
        } else {
            sleep(Duration::from_secs(1));
        }
        if as_new_device {
            lan.plug(host);
        } else {
            lan.shell(host, "ip link set eth0 up");
        }
        assert_same(&bed.written(viewer, "copy"), &film);
        assert_eq!(sender.log().contains("sending on eth0 again"), host == 0);
    });
}
