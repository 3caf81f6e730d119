//! Untrusted hosts on the LAN, which can send anything and capture everything; and secrets and keys.

use std::collections::HashSet;
use std::net::UdpSocket;
use std::os::unix::fs::MetadataExt;
use std::thread;

use fuzzycast_tests::{TestBed, assert_same, binary, noise, wait_until};

use crate::fixtures::ONE_WAY;

/// Plays a film to a viewer without unicast and to one with it, while host 2 forges packets and host 3 offers other
/// bytes under the same name. An earlier run of the real sender did too, and host 2 replays its announcements.
fn play_among_untrusted_hosts(secret: &str) {
    let bed = TestBed::on_lan(4);
    bed.make_secret("s");
    let sending =
        format!("--scheme fuzzycast --wait 1s --bitrate 1M --groups 239.193.1.0/28 {secret}");
    let mut forger = bed.spawn(2, binary("forger"), &bed.port.to_string());
    forger.wait_for("forging");
    bed.add("film", noise(100_000, 2));
    let earlier_run = bed.broadcast(&sending);
    forger.wait_for("recorded");
    drop(earlier_run);

    let film = bed.add("film", noise(600_000, 1));
    let mut sender = bed.broadcast(&sending);
    let key = sender.wait_for("--trust ");
    bed.write("fakes/film", noise(200_000, 3));
    let _impostor = bed.broadcast_from(3, &format!("fakes {sending}"));
    // When the real packet is lost, a forged copy is the first to arrive.
    bed.lan().lose(1, 3);

    let viewing = format!("--trust {key} {secret}");
    let play = |(name, args)| {
        let args = format!("play film -o {name} --report {name}.json {viewing} {args}");
        (name, bed.receive(1, &args))
    };
    let viewers = [("listener", "--no-unicast"), ("viewer", "")].map(play);
    let mut memory = 0;
    wait_until("the viewers to finish", || {
        let peak = viewers.iter().filter_map(|(_, viewer)| viewer.peak_memory()).max();
        memory = memory.max(peak.unwrap_or(0));
        peak.is_none()
    });
    assert!((1..64 << 20).contains(&memory), "{memory}");
    for (name, viewer) in viewers {
        assert_same(&bed.written(viewer, name), &film);
        let report = &format!("{name}.json");
        for dropped in ["foreign_packets", "malformed_packets", "bad_signatures"] {
            assert!(bed.counter(report, dropped) > 0, "{}", bed.json(report));
        }
    }
    let list = bed.list(1, &viewing);
    assert_eq!((list.len(), &list[0]["size_bytes"]), (1, &film.len().into()));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn forgeries_and_replays_neither_alter_a_byte_nor_hide_the_trusted_sender() {
    play_among_untrusted_hosts("");
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn forgeries_and_replays_do_no_harm_under_a_secret_either() {
    play_among_untrusted_hosts("--secret s");
}

/// Captures all traffic between a sender and its viewers. Returns whether the capture contains the title's name,
/// and whether it contains any 16-byte piece of the title.
fn capture_shows(secret: &str) -> (bool, bool) {
    const NAME: &str = "a-licensed-film";
    let (bed, film) = TestBed::on_lan(2).with_title(NAME, noise(600_000, 1));
    bed.make_secret("s");
    let mut tcpdump = bed.spawn(0, "tcpdump", "-i eth0 -n -B 16384 --immediate-mode -w -");
    tcpdump.wait_for("listening on");
    let _sender = bed.broadcast(&format!("--wait 1s --bitrate 1M --loss 2% {secret}"));
    // One viewer starts at once, by unicast, and the other waits for multicast.
    let named = bed.sender_option();
    for (args, counter) in [(&named[..], "unicast_bytes"), ("--wait 2s", "multicast_bytes")] {
        let play = format!("play {NAME} -o - --report r.json {args} {secret}");
        assert_same(&bed.receive(1, &play).output(), &film);
        assert!(bed.counter("r.json", counter) > 0, "{counter}");
    }
    tcpdump.signal("INT");
    let capture = tcpdump.output();
    assert!(capture.len() > film.len());
    let pieces: HashSet<_> = film.chunks_exact(16).collect();
    let has_name = capture.windows(NAME.len()).any(|it| it == NAME.as_bytes());
    (has_name, capture.windows(16).any(|it| pieces.contains(it)))
}

#[test]
#[ignore = "needs root, iproute2 and tcpdump"]
fn under_a_secret_a_capture_holds_no_name_and_no_bytes() {
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(capture_shows(""), (true, true)));
        assert_eq!(capture_shows("--secret s"), (false, false));
    });
}

#[test]
fn a_wrong_or_missing_secret_or_key_is_named() {
    let (bed, open) = (TestBed::loopback(), TestBed::loopback());
    for bed in [&bed, &open] {
        bed.add("film", noise(10_000, 1));
        bed.make_secret("right");
        bed.make_secret("wrong");
    }
    let _sender = bed.broadcast("--bitrate 1M --secret right");
    let mut open_sender = open.broadcast("--bitrate 1M");
    let untrusted = format!("--secret right --trust {}", open_sender.wait_for("--trust "));
    let mistakes = [
        (&bed, "", "give its --secret"),
        (&bed, "--secret wrong", "--secret is wrong"),
        (&bed, "--secret library/film", "fuzzycast keygen"),
        (&bed, &untrusted, "--trust"),
        (&open, "--secret right", "leave out --secret"),
    ];
    // Each mistake is made twice: by a viewer that relies on announcements, and by one that names the sender.
    let mut viewers = Vec::new();
    for (bed, args, words) in mistakes {
        for sender in ["", &bed.sender_option()] {
            viewers.push((bed.receive(0, &format!("play film -o - {args} {sender}")), words));
        }
    }
    for (viewer, words) in viewers {
        viewer.finish().assert_exit(1, &[words]);
    }
}

#[test]
fn keygen_makes_a_private_file_and_never_overwrites_one() {
    let bed = TestBed::loopback();
    let [first, second] = ["first", "second"].map(|name| {
        bed.make_secret(name);
        bed.read(name)
    });
    assert_ne!(first, second);
    bed.tool("keygen --secret first").finish().assert_exit(1, &["first", "exists"]);
    assert_eq!(bed.read("first"), first);
    assert_eq!(bed.path("first").metadata().unwrap().mode() & 0o077, 0);
}

#[test]
fn a_newer_wire_version_gets_one_message() {
    let (bed, film) = TestBed::loopback().with_film(400_000);
    let _sender = bed.broadcast(ONE_WAY);
    let viewer = bed.receive(0, "play film -o copy");
    let socket = socket2::Socket::from(UdpSocket::bind("127.0.0.1:0").unwrap());
    socket.set_multicast_if_v4(&[127, 0, 0, 1].into()).unwrap();
    let socket = UdpSocket::from(socket);
    wait_until("the viewer to finish", || {
        for page in [b"FZCT\x02\x02 one page", b"FZCT\x03\x02 and more"] {
            socket.send_to(page, ("239.192.70.67", bed.port)).unwrap();
        }
        bed.path("copy").exists()
    });
    assert_eq!(viewer.log().matches("upgrade the older one").count(), 1, "{}", viewer.log());
    assert_same(&bed.written(viewer, "copy"), &film);
}
