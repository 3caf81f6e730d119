//! Hosts whose addresses change or whose network settings are unusual, and what a gateway's `/health` says of them.

use fuzzycast_tests::{TestBed, assert_same, http, in_parallel, noise, wait_until};

use crate::fixtures::ONE_WAY;

/// Sends `GET path` to a gateway on host 1, and returns the body whatever the status.
fn get(bed: &TestBed, gateway: &str, path: &str) -> Vec<u8> {
    bed.spawn(1, "curl", &format!("-sS --noproxy * http://{gateway}{path}")).output()
}

fn text(bed: &TestBed, gateway: &str, path: &str) -> String {
    String::from_utf8(get(bed, gateway, path)).unwrap()
}

fn wait_for_health(bed: &TestBed, gateway: &str, words: &str) {
    wait_until(words, || text(bed, gateway, "/health").contains(words));
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn a_gateway_joins_groups_after_its_address_has_changed() {
    in_parallel(["239.193.0.0/16", "232.1.0.0/16"], |groups| {
        let (bed, film) = TestBed::on_lan(2).with_film(200_000);
        let _sender = bed.broadcast(&format!("{ONE_WAY} --groups {groups}"));
        let (_gateway, address) = bed.gateway(1, "");
        wait_for_health(&bed, &address, "ok\n");
        bed.lan().shell(1, "ip -4 address flush dev eth0; ip address add 10.88.0.61/24 dev eth0");
        assert_same(&get(&bed, &address, "/titles/film"), &film);
    });
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn a_gateway_that_names_its_sender_and_starts_before_dhcp_receives_multicast() {
    let (bed, film) = TestBed::on_lan(2).with_film(200_000);
    let _sender = bed.broadcast("--scheme fuzzycast --wait 1s --bitrate 1M");
    bed.lan().shell(1, "ip -4 address flush dev eth0");
    let (_gateway, address) = bed.gateway(1, &format!("{} --no-unicast", bed.sender_option()));
    bed.lan().shell(1, "ip address add 10.88.0.2/24 dev eth0");
    wait_for_health(&bed, &address, "ok\n");
    assert_same(&get(&bed, &address, "/titles/film"), &film);
    let page = text(&bed, &address, "/metrics");
    assert_eq!(http::metric(&page, "fuzzycast_gateway_multicast_bytes_total"), 200_000.0);
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_sender_passes_over_link_local_temporary_and_deprecated_addresses() {
    let (bed, _) = TestBed::on_lan(1).with_film(1000);
    let addresses = bed.lan().shell(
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
        let _sender = bed.broadcast(&format!("{ONE_WAY} --groups {groups}"));
        let list = bed.receive(0, "list").text();
        assert!(list.contains(&format!("sender {address},")), "{list}");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn link_local_ipv6_is_enough_to_listen_and_to_fetch() {
    let (bed, film) = TestBed::on_lan(2).with_film(200_000);
    let keep_link_local = |host| {
        let add = format!("ip address add fe80::{host}:1/64 dev eth0 nodad");
        bed.lan().shell(host, &format!("ip address flush dev eth0; {add}"));
    };
    keep_link_local(1);
    let sender = bed.broadcast(&format!("{ONE_WAY} --groups ff18::1:0/112"));
    assert_same(&bed.receive(1, "play film -o -").output(), &film);
    drop(sender);
    keep_link_local(0);
    let _sender = bed.broadcast("--scheme demand --bitrate 1M --groups ff18::1:0/112");
    assert_same(&bed.receive(1, "play film -o -").output(), &film);
}

/// Sets how many groups one socket on host 1 may join.
fn limit_memberships(bed: &TestBed, groups: u32) {
    bed.lan().shell(1, &format!("echo {groups} > /proc/sys/net/ipv4/igmp_max_memberships"));
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_host_that_allows_a_socket_few_groups_joins_every_layer() {
    let (bed, film) = TestBed::on_lan(2).with_film(400_000);
    limit_memberships(&bed, 1);
    let _sender = bed.broadcast(&format!("{ONE_WAY} --layers 8"));
    let viewer = bed.receive(1, "play film -o -").finish();
    assert!(!viewer.log.contains("cannot be joined"), "{}", viewer.log);
    assert_same(&viewer.output(), &film);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_listener_behind_a_small_mtu_is_told_the_fix() {
    let bed = TestBed::on_lan(3);
    // Four frames of two full packets, which are dropped, and a last frame of one short packet, which gets through.
    bed.add("film", noise(2748 * 4 + 100, 1));
    for host in [1, 2] {
        bed.lan().lose_if(host, "meta length > 1300");
    }
    bed.lan().shell(1, "ip link set eth0 mtu 1300");
    let _sender = bed.broadcast("--http off --wait 1s --bitrate 100k");
    let [own, on_the_way] = [1, 2].map(|host| bed.receive(host, "play film -o -"));
    own.finish().assert_exit(1, &["1464 bytes do not fit eth0", "--mtu 1300"]);
    on_the_way.finish().assert_exit(1, &["MTU under 1464", "--mtu"]);
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn health_names_a_failing_join_and_an_interface_that_is_down() {
    let (bed, _) = TestBed::on_lan(2).with_film(4_000_000);
    let _sender = bed.broadcast("--scheme fuzzycast --wait 1s --bitrate 100k");
    limit_memberships(&bed, 0);
    let (_gateway, address) = bed.gateway(1, &bed.sender_option());
    wait_for_health(&bed, &address, "ok\n");
    let _player = bed.spawn(1, "curl", &format!("-s --noproxy * http://{address}/titles/film"));
    wait_for_health(&bed, &address, "net.ipv4.igmp_max_memberships");
    limit_memberships(&bed, 20);
    wait_for_health(&bed, &address, "ok\n");
    bed.lan().shell(1, "ip link set eth0 down");
    wait_for_health(&bed, &address, "every network interface is down");
}

#[test]
#[ignore = "needs root, iproute2, nftables and curl"]
fn health_fails_while_every_title_needs_a_lease_and_http_is_blocked() {
    let (bed, _) = TestBed::on_lan(2).with_film(100_000);
    let _sender = bed.broadcast("--scheme demand --bitrate 1M");
    let (_gateway, address) = bed.gateway(1, "");
    wait_for_health(&bed, &address, "ok\n");
    let block = "add table ip block; add chain ip block out { type filter hook output priority 0; }; \
        add rule ip block out ip daddr 10.88.0.1 meta l4proto tcp reject with tcp reset";
    bed.lan().shell(1, &format!("nft '{block}'"));
    wait_for_health(&bed, &address, "every title needs unicast");
    bed.lan().shell(1, "nft delete table ip block");
    wait_for_health(&bed, &address, "ok\n");
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn a_gateway_on_a_wildcard_address_prints_urls_that_open() {
    let bed = TestBed::on_lan(2);
    let cases = [("0.0.0.0", ["127.0.0.1", "10.88.0.2"]), ("[::]", ["[::1]", "[fd88::2]"])];
    for (wildcard, hosts) in cases {
        let mut gateway = bed.receive(1, &format!("serve --listen {wildcard}:8710"));
        for host in hosts {
            assert_eq!(gateway.wait_for(&format!("watch at http://{host}")), ":8710/");
            assert!(text(&bed, &format!("{host}:8710"), "/").starts_with("<!doctype html>"));
        }
        assert_eq!(gateway.log().matches("watch at").count(), 2, "{}", gateway.log());
    }
}
