//! Packet loss that FEC parity recovers, and loss that is too high for it.

use fuzzycast_tests::{TestBed, assert_same, in_parallel};

/// An nftables match for packet 3 of every even frame, by the kind, frame and packet fields of the data header.
/// Each repetition of a frame loses the same packet, so without unicast only parity can recover it.
const SAME_HOLES: &str = "@th,104,8 1 @th,264,8 & 1 == 0 @th,272,16 3";

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn parity_recovers_what_a_one_way_viewer_loses() {
    let options = [("", ""), ("--secret s", "--secret s"), ("--mtu 1280", "")];
    in_parallel(options, |(sending, viewing)| {
        let (bed, film) = TestBed::on_lan(3).with_film(2_000_000);
        bed.make_secret("s");
        let _sender = bed.broadcast(&format!("--http off --wait 1s --bitrate 4M {sending}"));
        bed.lan().lose(1, 2);
        bed.lan().lose_if(2, SAME_HOLES);
        let play = |host| (host, bed.receive(host, &format!("play film -o - {viewing}")));
        for (host, viewer) in [1, 2].map(play) {
            assert_same(&viewer.output(), &film);
            assert!(bed.lan().counted(host, "loss") > 10, "{sending}");
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn past_the_stated_loss_a_one_way_viewer_stalls_says_so_and_gets_the_exact_bytes() {
    let (bed, film) = TestBed::on_lan(2).with_film(750_000);
    let _sender = bed.broadcast("--http off --wait 2s --bitrate 2M");
    bed.lan().lose(1, 20);
    let viewer = bed.receive(1, "play film -o - --report r.json").finish();
    assert!(viewer.log.contains(" stall"), "{}", viewer.log);
    assert_same(&viewer.output(), &film);
    assert!(bed.counter("r.json", "stalls") > 0);
    assert_eq!(bed.counter("r.json", "multicast_bytes"), film.len() as u64);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn parity_spares_a_viewer_who_holds_a_lease_from_fetching() {
    let (bed, film) = TestBed::on_lan(2).with_film(4_000_000);
    let _sender = bed.broadcast("--scheme demand --loss 2% --wait 3s --bitrate 4M");
    bed.lan().lose_if(1, SAME_HOLES);
    assert_same(&bed.receive(1, "play film -o - --wait 3s --report r.json").output(), &film);
    // Half the frames are damaged, and any that parity does not recover is fetched whole.
    let fetched = bed.counter("r.json", "unicast_bytes");
    assert!(bed.lan().counted(1, "loss") > 10 && fetched < film.len() as u64 / 3, "{fetched}");
}
