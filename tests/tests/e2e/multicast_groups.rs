//! IPv6 and source-specific groups, hosts on two networks, and senders that share a LAN.

use std::collections::HashSet;

use fuzzycast_tests::{TestBed, assert_same, eventually, http, in_parallel, noise, wait_until};

use crate::fixtures::ONE_WAY;

/// The lines of the switch's multicast table that put `host` in a group whose address begins with `prefix`.
fn memberships(bed: &TestBed, host: usize, prefix: &str) -> Vec<String> {
    let table = bed.lan().switch("bridge mdb show");
    let wanted = format!("port{host} grp {prefix}");
    table.lines().filter(|line| line.contains(&wanted)).map(str::to_owned).collect()
}

#[test]
#[ignore = "needs root and iproute2"]
fn ipv6_and_source_specific_groups_carry_a_title() {
    // Each case has the sender's `--groups`, their prefix in the switch's table, and the source filter shown there.
    let ranges = [
        ("ff18::1:0/112", "ff18::1:", None),
        ("232.1.0.0/16", "232.1.", Some("src 10.88.0.1")),
        ("ff38::8000:0/112", "ff38::8000:", Some("src fd88::1")),
    ];
    in_parallel(ranges, |(range, prefix, source)| {
        let (bed, film) = TestBed::on_lan(3).with_film(600_000);
        let args = format!("--scheme fuzzycast --wait 1s --bitrate 1M --groups {range}");
        let _sender = bed.broadcast(&args);
        let listener = bed.receive(1, "play film -o - --no-unicast");
        let viewer = bed.receive(2, "play film -o - --report r.json");
        // Host 1 receives the announcements on eth0, so a receiver that is bound to lo must not see them.
        let elsewhere = bed.receive(1, "list --interface lo");
        eventually("the switch to learn of the viewer", || {
            let has_source = |line: &String| line.contains(source.unwrap_or_default());
            memberships(&bed, 1, prefix).into_iter().find(has_source)
        });
        assert_same(&listener.output(), &film);
        assert_same(&viewer.output(), &film);
        assert!(bed.counter("r.json", "unicast_bytes") > 0, "{range}");
        elsewhere.finish().assert_exit(1, &["no sender was heard"]);
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_host_with_two_networks_uses_the_right_one_for_each_sender() {
    let bed = TestBed::on_lan(3);
    let lan = bed.lan();
    lan.cable(1, 2);
    lan.shell(2, "ip route add default dev eth0");
    let films =
        [("near", 1), ("far", 2)].map(|(name, seed)| (name, bed.add(name, noise(300_000, seed))));
    let _near = bed.broadcast_from(0, &format!("library/near {ONE_WAY}"));
    let _far = bed.broadcast_from(2, &format!("library/far {ONE_WAY} --interface eth1"));
    let viewers = films.map(|(name, film)| (bed.receive(1, &format!("play {name} -o -")), film));
    assert_eq!(bed.title_names(1, ""), ["far", "near"]);
    assert_eq!(bed.title_names(1, "--interface eth0"), ["near"]);
    assert_eq!(bed.title_names(1, "--interface 10.99.0.2"), ["far"]);
    for (viewer, film) in viewers {
        assert_same(&viewer.output(), &film);
    }
    assert!(lan.sent(2) < 20_000, "{} bytes went to the wrong network", lan.sent(2));
}

#[test]
#[ignore = "needs root, iproute2 and ffmpeg"]
fn one_receiver_joins_over_a_hundred_groups_with_default_sysctls() {
    let bed = TestBed::on_lan(2);
    let lan = bed.lan();
    assert_eq!(lan.shell(1, "cat /proc/sys/net/ipv4/igmp_max_memberships"), "20\n");
    let films: Vec<_> = (0..4).map(|n| bed.add(&format!("film{n}"), noise(300_000, n))).collect();
    let _sender = bed.broadcast("--scheme fuzzycast --wait 2s --bitrate 400k --layers 32");
    // With so long a wait no frame is ever late, so nothing is fetched by unicast.
    let (_gateway, address) = bed.gateway(1, "--wait 1h");
    let fetch = |n| {
        let args =
            format!("-v error -f data -i http://{address}/titles/film{n} -map 0 -c copy -f data -");
        bed.spawn(1, "ffmpeg", &args)
    };
    // Let only announcements through, so that the gateway completes no layer and stays in every group.
    lan.lose_if(1, "ip daddr != 239.192.70.67");
    let players = [0, 1, 2, 3].map(fetch);
    wait_until("the joins", || memberships(&bed, 1, "239.193.").len() > 100);
    lan.lose(1, 0);
    for (player, film) in players.into_iter().zip(films) {
        assert_same(&player.output(), &film);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn two_senders_with_default_settings_share_a_lan() {
    let bed = TestBed::on_lan(3);
    let films =
        [("a", 1), ("b", 2)].map(|(name, seed)| (name, bed.add(name, noise(400_000, seed))));
    let _senders = [(0, "a"), (1, "b")]
        .map(|(host, name)| bed.broadcast_from(host, &format!("library/{name} --bitrate 1M")));
    assert_eq!(bed.title_names(2, ""), ["a", "b"]);
    let viewers = films.map(|(name, film)| (bed.receive(2, &format!("play {name} -o -")), film));
    for (viewer, film) in viewers {
        assert_same(&viewer.output(), &film);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn senders_whose_groups_collide_notice_and_one_moves() {
    let bed = TestBed::on_lan(4);
    let lan = bed.lan();
    let films =
        [("a", 1), ("b", 2)].map(|(name, seed)| (name, bed.add(name, noise(800_000, seed))));
    let start = |host, name: &str, groups: &str| {
        bed.broadcast_from(host, &format!("library/{name} {ONE_WAY} --groups {groups}"))
    };
    let groups = |host| -> HashSet<_> {
        let group = |line: String| line.split_whitespace().nth(5).unwrap().to_owned();
        let joined = || Some(memberships(&bed, host, "239.193.")).filter(|it| !it.is_empty());
        eventually("a join", joined).into_iter().map(group).collect()
    };
    // A title keeps its groups across runs, so a trial run shows which half of the range title b takes. Then
    // title a is given that half, and b's sender starts again while all multicast to its host is dropped.
    lan.lose(1, 100);
    let second = start(1, "b", "239.193.1.0/28");
    let probe = bed.receive(3, "play b -o -");
    let low =
        groups(3).iter().any(|group| group.rsplit('.').next().unwrap().parse::<u8>().unwrap() < 8);
    drop((probe, second));
    let _first = start(0, "a", if low { "239.193.1.0/29" } else { "239.193.1.8/29" });
    let mut second = start(1, "b", "239.193.1.0/28");
    let viewers = [(2, "a"), (3, "b")]
        .map(|(host, name)| bed.receive(host, &format!("play {name} -o {name}")));
    bed.wait_for_part("b", 1);

    lan.lose(1, 0);
    assert_eq!(second.wait_for("10.88.0.1 uses the groups of b; "), "it has moved");
    wait_until("the viewers to be in different groups", || groups(2).is_disjoint(&groups(3)));
    for (viewer, (name, film)) in viewers.into_iter().zip(films) {
        assert_same(&bed.written(viewer, name), &film);
    }
}

#[test]
fn senders_that_lease_the_same_groups_notice_and_the_later_one_moves() {
    let (bed, _) = TestBed::loopback().with_film(4_000_000);
    let start = || {
        let mut sender = bed.broadcast("--bitrate 1M --http 0");
        let address = sender.wait_for("its status at http://");
        let ids = bed.title_ids(0, &format!("--sender {address}"));
        let request = format!("PUT /v1/leases/{}/{:016x}", ids[0], 1);
        // Takes or renews a lease, and returns its first group.
        let lease = move || {
            let terms = r#"{"position_ms": 0, "due_in_ms": 60000}"#;
            let grant = http::send(&address, &request, terms).json();
            grant["first_group"].as_str().unwrap().to_owned()
        };
        (sender, lease)
    };
    // The senders share a key, so they choose the same groups for the film. Each is stopped while the other
    // chooses, so that it does not read the other's notice of groups in use beforehand.
    let (first, first_lease) = start();
    let (mut second, second_lease) = start();
    first.signal("STOP");
    let shared = second_lease();
    second.signal("STOP");
    first.signal("CONT");
    let kept = first_lease();
    second.signal("CONT");
    // The first sender may still have read that notice just in time, and chosen other groups.
    if kept == shared {
        assert_eq!(second.wait_for("127.0.0.1 uses the groups of film; "), "it has moved");
    }
    assert_ne!(second_lease(), first_lease());
    assert_eq!(first_lease(), kept);
}
