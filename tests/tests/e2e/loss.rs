//! Parity, and loss beyond it.

use std::thread;

use fuzzycast_tests::{Stage, noise};

use crate::assert_same;

/// The fourth packet of every other frame's record. Each repetition loses the same packets, so
/// without unicast only parity can bring them.
const SAME_HOLES: &str = "@th,104,8 1 @th,264,8 & 1 == 0 @th,272,16 3";

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn parity_mends_what_a_one_way_viewer_loses() {
    thread::scope(|scope| {
        for (sending, viewing) in [("", ""), ("--secret s", "--secret s"), ("--mtu 1280", "")] {
            scope.spawn(move || {
                let stage = Stage::on_lan(3);
                let film = stage.add("film", noise(2_000_000, 1));
                stage.tool(0, "keygen --secret s").finish().output();
                let _sender =
                    stage.broadcast(&format!("--http off --wait 1s --bitrate 4M {sending}"));
                stage.lan().lose(1, 2);
                stage.lan().lose_if(2, SAME_HOLES);
                let play = |host| (host, stage.receive(host, &format!("play film -o - {viewing}")));
                for (host, viewer) in [1, 2].map(play) {
                    assert_same(&viewer.finish().output(), &film);
                    assert!(stage.lan().counted(host, "loss") > 10, "{sending}");
                }
            });
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn past_the_stated_loss_a_one_way_viewer_stalls_says_so_and_gets_the_exact_bytes() {
    let stage = Stage::on_lan(2);
    let film = stage.add("film", noise(750_000, 1));
    let _sender = stage.broadcast("--http off --wait 2s --bitrate 2M");
    stage.lan().lose(1, 20);
    let viewer = stage.receive(1, "play film -o - --report r.json").finish();
    assert!(viewer.log.contains(" stall"), "{}", viewer.log);
    assert_same(&viewer.output(), &film);
    assert!(stage.figure("r.json", "stalls") > 0);
    assert_eq!(stage.figure("r.json", "multicast_bytes"), film.len() as u64);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn parity_spares_a_viewer_who_holds_a_lease_from_fetching() {
    let stage = Stage::on_lan(2);
    let film = stage.add("film", noise(4_000_000, 1));
    let _sender = stage.broadcast("--scheme demand --loss 2% --wait 3s --bitrate 4M");
    stage.lan().lose_if(1, SAME_HOLES);
    let viewer = stage.receive(1, "play film -o - --wait 3s --report r.json");
    assert_same(&viewer.finish().output(), &film);
    // Half the frames are damaged, and one that parity does not mend is fetched whole.
    let fetched = stage.figure("r.json", "unicast_bytes");
    assert!(stage.lan().counted(1, "loss") > 10 && fetched < film.len() as u64 / 3, "{fetched}");
}
