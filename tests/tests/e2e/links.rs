//! Switches, queues and interfaces that misbehave.

use std::thread::{self, sleep};
use std::time::Duration;

use fuzzycast_tests::{Stage, eventually, noise};

use crate::assert_same;

const ONE_WAY: &str = "--http off --wait 1s --bitrate 1M";

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_viewer_whom_the_switch_forgets_joins_again() {
    let stage = Stage::on_lan(2);
    let film = stage.add("film", noise(1_000_000, 1));
    let _sender = stage.broadcast(ONE_WAY);
    stage.lan().forget_members_after(4);
    let viewer = stage.receive(1, "play film -o -").finish();
    assert_eq!(viewer.log.matches("its multicast has stopped").count(), 1, "{}", viewer.log);
    assert_same(&viewer.output(), &film);
}

#[test]
#[ignore = "needs root and iproute2"]
fn nothing_is_lost_through_a_short_queue_at_seventy_percent_of_the_port() {
    // The port's queue is drained by a timer of this machine's, so a core that is held up loses packets
    // however well they are paced. Bursts that are too long would lose some in every run.
    let is_lossless = |_| drops_at_seventy_percent() == 0;
    assert!((0..3).any(is_lossless));
}

fn drops_at_seventy_percent() -> u64 {
    let stage = Stage::on_lan(2);
    let film = stage.add("film", noise(3_000_000, 1));
    // With one layer, the viewer's port carries all that is sent.
    let scheme = "--scheme fuzzycast --wait 2s --layers 1";
    let plan = stage.tool(0, &format!("plan 6s@4M {scheme} --json")).finish().json();
    let speed = (plan["wire_bps"].as_f64().unwrap() / 0.7) as u64;
    stage.lan().limit(1, speed);
    // The cap leaves bursts as they are. It stops a sender that a busy machine has held up from
    // catching up faster than the port.
    let _sender = stage.broadcast(&format!("{scheme} --bitrate 4M --max-rate {speed}"));
    assert_same(&stage.receive(1, "play film -o - --no-unicast").finish().output(), &film);
    stage.lan().queue_drops(1)
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_full_socket_is_counted_apart_and_the_sysctl_is_named() {
    let stage = Stage::on_lan(2);
    let film = stage.add("film", noise(8_000_000, 1));
    let _sender = stage.broadcast("--scheme fuzzycast --wait 1s --bitrate 10M");
    let viewer = stage.receive(1, "play film -o copy --report r.json");
    stage.wait_for_part("copy", 1);
    viewer.signal("STOP");
    eventually("the socket to overflow", || {
        let sockets = stage.lan().shell(1, "tail -n +2 /proc/net/udp");
        sockets.lines().any(|line| !line.trim_end().ends_with(" 0")).then_some(())
    });
    viewer.signal("CONT");
    let viewer = viewer.finish();
    assert!(
        viewer.log.contains("not the network") && viewer.log.contains("net.core.rmem_max"),
        "{}",
        viewer.log
    );
    viewer.output();
    assert_same(&std::fs::read(stage.path("copy")).unwrap(), &film);
    assert!(stage.figure("r.json", "host_overflows") > 0);
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn what_the_senders_own_queue_drops_is_counted_and_the_cure_is_named() {
    thread::scope(|scope| {
        for groups in ["239.193.0.0/16", "ff18::1:0/112"] {
            scope.spawn(move || {
                let stage = Stage::on_lan(2);
                let film = stage.add("film", noise(200_000, 1));
                let args = "--scheme fuzzycast --wait 1s --bitrate 1M --http 0.0.0.0";
                let mut sender =
                    stage.broadcast(&format!("{args}:{} --groups {groups}", stage.port));
                assert_eq!(stage.metric("send_errors_total"), 0.0);

                // It has room for nothing, so announcements are dropped too.
                stage.lan().shell(0, "tc qdisc add dev eth0 root pfifo limit 0");
                assert!(sender.wait_for("own queue for eth0 is full").contains("txqueuelen"));
                eventually("a second's drops", || {
                    (stage.metric("send_errors_total") > 200.0).then_some(())
                });
                stage.lan().shell(0, "tc qdisc delete dev eth0 root");
                let viewer = stage.receive(1, "play film -o - --no-unicast");
                assert_same(&viewer.finish().output(), &film);
                assert!(!sender.log().contains("cannot send"), "{}", sender.log());
            });
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn packets_fit_a_small_mtu_whole_and_carry_the_ttl() {
    // The sender finds the MTU on its own interface, or is told of one further along the path.
    let paths = [
        (0, "--groups ff18::1:0/112", "exthdr frag exists", "ip6 hoplimit"),
        (0, "", "ip frag-off & 0x3fff != 0", "ip ttl"),
        (1, "--mtu 1280", "ip frag-off & 0x3fff != 0", "ip ttl"),
    ];
    thread::scope(|scope| {
        for (narrow, args, fragment, ttl) in paths {
            scope.spawn(move || {
                let stage = Stage::on_lan(2);
                let (lan, film) = (stage.lan(), stage.add("film", noise(300_000, 1)));
                lan.shell(narrow, "ip link set eth0 mtu 1280");
                lan.switch(&format!("ip link set port{narrow} mtu 1280"));
                lan.count(1, "fragments", fragment);
                lan.count(1, "right", &format!("meta l4proto udp {ttl} 7"));
                lan.count(1, "wrong", &format!("meta l4proto udp {ttl} != 7"));
                // Encrypted packets are the largest.
                stage.tool(0, "keygen --secret s").finish().output();
                let sender = stage.broadcast(&format!("{ONE_WAY} --secret s --ttl 7 {args}"));
                assert!(sender.log().contains("TTL 7"));
                assert_same(
                    &stage.receive(1, "play film -o - --secret s").finish().output(),
                    &film,
                );
                assert!(lan.counted(1, "right") > 200);
                assert_eq!(
                    (lan.counted(1, "fragments"), lan.counted(1, "wrong")),
                    (0, 0),
                    "{args}"
                );
            });
        }
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn both_ends_carry_on_when_an_interface_comes_back() {
    thread::scope(|scope| {
        for (host, as_new_device) in [(0, false), (0, true), (1, false), (1, true)] {
            scope.spawn(move || {
                let stage = Stage::on_lan(2);
                let (lan, film) = (stage.lan(), stage.add("film", noise(800_000, 1)));
                let mut sender = stage.broadcast(ONE_WAY);
                let viewer = stage.receive(1, "play film -o copy");
                stage.wait_for_part("copy", 1);
                lan.shell(
                    host,
                    if as_new_device { "ip link delete eth0" } else { "ip link set eth0 down" },
                );
                match host {
                    0 => _ = sender.wait_for("cannot send on eth0"),
                    _ => sleep(Duration::from_secs(1)),
                }
                match as_new_device {
                    true => lan.plug(host),
                    false => _ = lan.shell(host, "ip link set eth0 up"),
                }
                assert_same(&stage.written(viewer, "copy"), &film);
                assert_eq!(sender.log().contains("sending on eth0 again"), host == 0);
            });
        }
    });
}
