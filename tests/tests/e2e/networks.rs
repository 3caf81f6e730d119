//! Addresses, groups, and senders that share a LAN.

use std::collections::HashSet;
use std::thread;

use fuzzycast_tests::{Process, Reply, Stage, eventually, noise};

use crate::assert_same;
use crate::library::names;

/// The lines of the switch's table that have a host in a group with this prefix.
fn memberships(stage: &Stage, host: usize, prefix: &str) -> Vec<String> {
    let (table, wanted) =
        (stage.lan().switch("bridge mdb show"), format!("port{host} grp {prefix}"));
    table.lines().filter(|line| line.contains(&wanted)).map(str::to_owned).collect()
}

#[test]
#[ignore = "needs root and iproute2"]
fn ipv6_and_source_specific_groups_carry_a_title() {
    let ranges = [
        ("ff18::1:0/112", "ff18::1:", None),
        ("232.1.0.0/16", "232.1.", Some("src 10.88.0.1")),
        ("ff38::8000:0/112", "ff38::8000:", Some("src fd88::1")),
    ];
    thread::scope(|scope| {
        for (range, prefix, source) in ranges {
            scope.spawn(move || {
                let stage = Stage::on_lan(3);
                let film = stage.add("film", noise(600_000, 1));
                let _sender = stage.broadcast(&format!(
                    "--scheme fuzzycast --wait 1s --bitrate 1M --groups {range}"
                ));
                let listener = stage.receive(1, "play film -o - --no-unicast");
                let viewer = stage.receive(2, "play film -o - --report r.json");
                // The listener's host gets the announcements, but not on this interface.
                let elsewhere = stage.receive(1, "list --interface lo");
                eventually("the switch to learn of the viewer", || {
                    let is_it = |line: &String| line.contains(source.unwrap_or_default());
                    memberships(&stage, 1, prefix).into_iter().find(is_it)
                });
                assert_same(&listener.finish().output(), &film);
                assert_same(&viewer.finish().output(), &film);
                assert!(stage.figure("r.json", "unicast_bytes") > 0, "{range}");
                elsewhere.finish().failed(1, &["no sender was heard"]);
            });
        }
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_host_with_two_networks_uses_the_right_one_for_each_sender() {
    let stage = Stage::on_lan(3);
    let lan = stage.lan();
    lan.cable(1, 2);
    lan.shell(2, "ip route add default dev eth0");
    let films =
        [("near", 1), ("far", 2)].map(|(name, seed)| (name, stage.add(name, noise(300_000, seed))));
    let one_way = "--http off --wait 1s --bitrate 1M";
    let _near = stage.broadcast_from(0, &format!("library/near {one_way}"));
    let _far = stage.broadcast_from(2, &format!("library/far {one_way} --interface eth1"));
    let viewers = films.map(|(name, film)| (stage.receive(1, &format!("play {name} -o -")), film));
    assert_eq!(names(&stage, 1, ""), ["far", "near"]);
    assert_eq!(names(&stage, 1, "--interface eth0"), ["near"]);
    assert_eq!(names(&stage, 1, "--interface 10.99.0.2"), ["far"]);
    for (viewer, film) in viewers {
        assert_same(&viewer.finish().output(), &film);
    }
    assert!(lan.sent(2) < 20_000, "{} bytes went to the wrong network", lan.sent(2));
}

#[test]
#[ignore = "needs root, iproute2 and ffmpeg"]
fn one_receiver_joins_over_a_hundred_groups_with_default_sysctls() {
    let stage = Stage::on_lan(2);
    let lan = stage.lan();
    assert_eq!(lan.shell(1, "cat /proc/sys/net/ipv4/igmp_max_memberships"), "20\n");
    let films: Vec<_> = (0..4).map(|n| stage.add(&format!("film{n}"), noise(300_000, n))).collect();
    let _sender = stage.broadcast("--scheme fuzzycast --wait 2s --bitrate 400k --layers 32");
    // With so long a wait, nothing is fetched.
    let (_gateway, address) = stage.gateway(1, "--wait 1h");
    let fetch = |n| {
        let args =
            format!("-v error -f data -i http://{address}/titles/film{n} -map 0 -c copy -f data -");
        Process::spawn(stage.command(1, "ffmpeg", &args))
    };
    // While only announcements arrive, no layer can be completed and left.
    lan.lose_if(1, "ip daddr != 239.192.70.67");
    let players = [0, 1, 2, 3].map(fetch);
    eventually("the joins", || (memberships(&stage, 1, "239.193.").len() > 100).then_some(()));
    lan.lose(1, 0);
    for (player, film) in players.into_iter().zip(films) {
        assert_same(&player.finish().output(), &film);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn two_senders_with_default_settings_share_a_lan() {
    let stage = Stage::on_lan(3);
    let films =
        [("a", 1), ("b", 2)].map(|(name, seed)| (name, stage.add(name, noise(400_000, seed))));
    let _senders = [(0, "a"), (1, "b")]
        .map(|(host, name)| stage.broadcast_from(host, &format!("library/{name} --bitrate 1M")));
    assert_eq!(names(&stage, 2, ""), ["a", "b"]);
    let viewers = films.map(|(name, film)| (stage.receive(2, &format!("play {name} -o -")), film));
    for (viewer, film) in viewers {
        assert_same(&viewer.finish().output(), &film);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn senders_whose_groups_collide_notice_and_one_moves() {
    let stage = Stage::on_lan(4);
    let lan = stage.lan();
    let films =
        [("a", 1), ("b", 2)].map(|(name, seed)| (name, stage.add(name, noise(800_000, seed))));
    let start = |host, name: &str, groups: &str| {
        let args = format!("library/{name} --http off --wait 1s --bitrate 1M --groups {groups}");
        stage.broadcast_from(host, &args)
    };
    let groups = |host| -> HashSet<_> {
        let group = |line: String| line.split_whitespace().nth(5).unwrap().to_owned();
        eventually("a join", || {
            Some(memberships(&stage, host, "239.193.")).filter(|it| !it.is_empty())
        })
        .into_iter()
        .map(group)
        .collect()
    };
    // A title keeps its groups across runs, so one run shows which half of the range b takes. Then
    // a is given that half, and b starts again while it cannot hear a.
    lan.lose(1, 100);
    let second = start(1, "b", "239.193.1.0/28");
    let probe = stage.receive(3, "play b -o -");
    let low =
        groups(3).iter().any(|group| group.rsplit('.').next().unwrap().parse::<u8>().unwrap() < 8);
    drop((probe, second));
    let _first = start(0, "a", if low { "239.193.1.0/29" } else { "239.193.1.8/29" });
    let mut second = start(1, "b", "239.193.1.0/28");
    let viewers = [(2, "a"), (3, "b")]
        .map(|(host, name)| stage.receive(host, &format!("play {name} -o {name}")));
    stage.wait_for_part("b", 1);

    lan.lose(1, 0);
    assert_eq!(second.wait_for("10.88.0.1 uses the groups of b; "), "it has moved");
    eventually("the viewers to part", || groups(2).is_disjoint(&groups(3)).then_some(()));
    for (viewer, (name, film)) in viewers.into_iter().zip(films) {
        assert_same(&stage.written(viewer, name), &film);
    }
}

#[test]
fn senders_that_lease_the_same_groups_notice_and_the_later_one_moves() {
    let stage = Stage::loopback();
    stage.add("film", noise(4_000_000, 1));
    let start = || {
        let mut sender = Process::spawn(stage.sender_command(0, "library --bitrate 1M --http 0"));
        let address = sender.wait_for("its status at http://");
        sender.wait_for(" on air on ");
        let list = stage.receive(0, &format!("list --json --sender {address}")).finish().json();
        let request = format!("PUT /v1/leases/{}/{:016x}", list[0]["id"].as_str().unwrap(), 1);
        // Takes or renews a lease, and gives its first group.
        let lease = move || {
            let terms = r#"{"position_ms": 0, "due_in_ms": 60000}"#;
            let grant = Reply::with_body(&address, &request, &[], terms).text();
            let grant: serde_json::Value = serde_json::from_str(&grant).unwrap();
            grant["first_group"].as_str().unwrap().to_owned()
        };
        (sender, lease)
    };
    // With one key, both choose the same groups for the film. Neither hears the other until both have.
    let (first, first_lease) = start();
    let (mut second, second_lease) = start();
    first.signal("STOP");
    let shared = second_lease();
    second.signal("STOP");
    first.signal("CONT");
    let kept = first_lease();
    second.signal("CONT");
    // The first may have heard the second just in time, and then it chose other groups.
    if kept == shared {
        assert_eq!(second.wait_for("127.0.0.1 uses the groups of film; "), "it has moved");
    }
    assert_ne!(second_lease(), first_lease());
    assert_eq!(first_lease(), kept);
}
