//! Hosts whose addresses change, or whose settings are unusual.

use std::os::unix::net::UnixDatagram;
use std::thread;

use fuzzycast_tests::{PATIENCE, Process, Stage, eventually, metric, noise};

use crate::assert_same;

const ONE_WAY: &str = "--http off --wait 1s --bitrate 1M";

/// The body that a gateway on host 1 answers with, whatever the status.
fn get(stage: &Stage, gateway: &str, path: &str) -> Vec<u8> {
    let args = format!("-sS --noproxy * http://{gateway}{path}");
    Process::spawn(stage.command(1, "curl", &args)).finish().output()
}

fn text(stage: &Stage, gateway: &str, path: &str) -> String {
    String::from_utf8(get(stage, gateway, path)).unwrap()
}

fn wait_for_health(stage: &Stage, gateway: &str, words: &str) {
    eventually(words, || text(stage, gateway, "/health").contains(words).then_some(()));
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn a_gateway_joins_groups_after_its_address_has_changed() {
    thread::scope(|scope| {
        for groups in ["239.193.0.0/16", "232.1.0.0/16"] {
            scope.spawn(move || {
                let stage = Stage::on_lan(2);
                let film = stage.add("film", noise(200_000, 1));
                let _sender = stage.broadcast(&format!("{ONE_WAY} --groups {groups}"));
                let (_gateway, address) = stage.gateway(1, "");
                wait_for_health(&stage, &address, "ok\n");
                let renumber =
                    "ip -4 address flush dev eth0; ip address add 10.88.0.61/24 dev eth0";
                stage.lan().shell(1, renumber);
                assert_same(&get(&stage, &address, "/titles/film"), &film);
            });
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn a_gateway_that_names_its_sender_and_starts_before_dhcp_hears_multicast() {
    let stage = Stage::on_lan(2);
    let film = stage.add("film", noise(200_000, 1));
    let _sender = stage.broadcast("--scheme fuzzycast --wait 1s --bitrate 1M");
    stage.lan().shell(1, "ip -4 address flush dev eth0");
    let (_gateway, address) =
        stage.gateway(1, &format!("--sender {} --no-unicast", stage.address()));
    stage.lan().shell(1, "ip address add 10.88.0.2/24 dev eth0");
    wait_for_health(&stage, &address, "ok\n");
    assert_same(&get(&stage, &address, "/titles/film"), &film);
    let page = text(&stage, &address, "/metrics");
    assert_eq!(metric(&page, "fuzzycast_gateway_multicast_bytes_total"), 200_000.0);
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_sender_passes_over_link_local_temporary_and_deprecated_addresses() {
    let stage = Stage::on_lan(1);
    stage.add("film", noise(1000, 1));
    let addresses = stage.lan().shell(
        0,
        "ip address add 169.254.7.7/16 dev eth0 scope link
         echo 2 > /proc/sys/net/ipv6/conf/eth0/use_tempaddr
         ip address delete fd88::1/64 dev eth0
         ip address add fd88::1/64 dev eth0 nodad mngtmpaddr
         ip address add fd99::1/64 dev eth0 nodad preferred_lft 0
         ip address show dev eth0",
    );
    assert!(addresses.contains("temporary"), "{addresses}");
    for (groups, address) in [("239.193.0.0/16", "10.88.0.1"), ("ff18::1:0/112", "fd88::1")] {
        let _sender = stage.broadcast(&format!("{ONE_WAY} --groups {groups}"));
        let list = String::from_utf8(stage.receive(0, "list").finish().output()).unwrap();
        assert!(list.contains(&format!("sender {address},")), "{list}");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn link_local_ipv6_is_enough_to_listen_and_to_fetch() {
    let stage = Stage::on_lan(2);
    let film = stage.add("film", noise(200_000, 1));
    let keep_link_local = |host| {
        let script =
            format!("ip address flush dev eth0; ip address add fe80::{host}:1/64 dev eth0 nodad");
        stage.lan().shell(host, &script);
    };
    keep_link_local(1);
    let sender = stage.broadcast(&format!("{ONE_WAY} --groups ff18::1:0/112"));
    assert_same(&stage.receive(1, "play film -o -").finish().output(), &film);
    drop(sender);
    keep_link_local(0);
    let _sender = stage.broadcast("--scheme demand --bitrate 1M --groups ff18::1:0/112");
    assert_same(&stage.receive(1, "play film -o -").finish().output(), &film);
}

fn limit_memberships(stage: &Stage, groups: u32) {
    stage.lan().shell(1, &format!("echo {groups} > /proc/sys/net/ipv4/igmp_max_memberships"));
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_host_that_allows_a_socket_few_groups_hears_every_layer() {
    let stage = Stage::on_lan(2);
    let film = stage.add("film", noise(400_000, 1));
    limit_memberships(&stage, 1);
    let _sender = stage.broadcast(&format!("{ONE_WAY} --layers 8"));
    let viewer = stage.receive(1, "play film -o -").finish();
    assert!(!viewer.log.contains("cannot be joined"), "{}", viewer.log);
    assert_same(&viewer.output(), &film);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_listener_behind_a_small_mtu_is_told_the_cure() {
    let stage = Stage::on_lan(3);
    // Its last frame is one short packet, which gets through.
    stage.add("film", noise(2748 * 4 + 100, 1));
    for host in [1, 2] {
        stage.lan().lose_if(host, "meta length > 1300");
    }
    stage.lan().shell(1, "ip link set eth0 mtu 1300");
    let _sender = stage.broadcast("--http off --wait 1s --bitrate 100k");
    let [own, on_the_way] = [1, 2].map(|host| stage.receive(host, "play film -o -"));
    own.finish().failed(1, &["1464 bytes do not fit eth0", "--mtu 1300"]);
    on_the_way.finish().failed(1, &["MTU under 1464", "--mtu"]);
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn health_names_a_failing_join_and_an_interface_that_is_down() {
    let stage = Stage::on_lan(2);
    stage.add("film", noise(4_000_000, 1));
    let _sender = stage.broadcast("--scheme fuzzycast --wait 1s --bitrate 100k");
    limit_memberships(&stage, 0);
    let (_gateway, address) = stage.gateway(1, &format!("--sender {}", stage.address()));
    wait_for_health(&stage, &address, "ok\n");
    let args = format!("-s --noproxy * http://{address}/titles/film");
    let _player = Process::spawn(stage.command(1, "curl", &args));
    wait_for_health(&stage, &address, "net.ipv4.igmp_max_memberships");
    limit_memberships(&stage, 20);
    wait_for_health(&stage, &address, "ok\n");
    stage.lan().shell(1, "ip link set eth0 down");
    wait_for_health(&stage, &address, "every network interface is down");
}

#[test]
fn a_gateway_feeds_systemds_watchdog() {
    let stage = Stage::loopback();
    let manager = UnixDatagram::bind(stage.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let _gateway = stage.supervise(&stage.receiver_command(0, "serve --listen 127.0.0.1:0"));
    for expected in ["READY=1\n", "WATCHDOG=1\n", "WATCHDOG=1\n"] {
        let mut message = [0; 64];
        let len = manager.recv(&mut message).unwrap();
        assert_eq!(&message[..len], expected.as_bytes());
    }
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn a_gateway_on_a_wildcard_address_prints_urls_that_open() {
    let stage = Stage::on_lan(2);
    for (wildcard, hosts) in
        [("0.0.0.0", ["127.0.0.1", "10.88.0.2"]), ("[::]", ["[::1]", "[fd88::2]"])]
    {
        let mut gateway = stage.receive(1, &format!("serve --listen {wildcard}:8710"));
        for host in hosts {
            assert_eq!(gateway.wait_for(&format!("watch at http://{host}")), ":8710/");
            assert!(text(&stage, &format!("{host}:8710"), "/").starts_with("<!doctype html>"));
        }
        assert_eq!(gateway.log().matches("watch at").count(), 2, "{}", gateway.log());
    }
}
