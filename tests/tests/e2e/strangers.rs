//! Others on the LAN, who send what they like and hear everything.

use std::collections::HashSet;
use std::fs;
use std::net::UdpSocket;
use std::thread;

use fuzzycast_tests::{Process, Stage, binary, eventually, noise};

use crate::assert_same;

/// Plays a film to a one-way viewer and one with unicast, while host 2 heckles and host 3 offers
/// other bytes under the same name. An earlier run did too, and its announcements are replayed.
fn play_among_strangers(secret: &str) {
    let stage = Stage::on_lan(4);
    stage.tool(0, "keygen --secret s").finish().output();
    let sending =
        format!("--scheme fuzzycast --wait 1s --bitrate 1M --groups 239.193.1.0/28 {secret}");
    let mut heckler = Process::spawn(stage.command(2, binary("heckler"), &stage.port.to_string()));
    heckler.wait_for("heckling");
    stage.add("film", noise(100_000, 2));
    let earlier_run = stage.broadcast(&sending);
    heckler.wait_for("kept");
    drop(earlier_run);

    let film = stage.add("film", noise(600_000, 1));
    let mut sender = stage.broadcast(&sending);
    let key = sender.wait_for("--trust ");
    fs::create_dir(stage.path("fakes")).unwrap();
    fs::write(stage.path("fakes/film"), noise(200_000, 3)).unwrap();
    let _impostor = stage.broadcast_from(3, &format!("fakes {sending}"));
    // Where the real packet is lost, an altered copy is the first to come.
    stage.lan().lose(1, 3);

    let viewing = format!("--trust {key} {secret}");
    let play = |(name, args)| {
        (
            name,
            stage.receive(1, &format!("play film -o {name} --report {name}.json {viewing} {args}")),
        )
    };
    let viewers = [("listener", "--no-unicast"), ("viewer", "")].map(play);
    let mut memory = 0;
    eventually("the viewers to finish", || {
        let peak = viewers.iter().filter_map(|(_, viewer)| viewer.peak_memory()).max();
        memory = memory.max(peak.unwrap_or(0));
        peak.is_none().then_some(())
    });
    assert!((1..64 << 20).contains(&memory), "{memory}");
    for (name, viewer) in viewers {
        assert_same(&stage.written(viewer, name), &film);
        let report = &format!("{name}.json");
        for dropped in ["foreign_packets", "malformed_packets", "bad_signatures"] {
            assert!(stage.figure(report, dropped) > 0, "{}", stage.json(report));
        }
    }
    let list = stage.receive(1, &format!("list --json {viewing}")).finish().json();
    assert_eq!((list.as_array().unwrap().len(), &list[0]["size_bytes"]), (1, &film.len().into()));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn forgeries_and_replays_neither_alter_a_byte_nor_hide_the_trusted_sender() {
    play_among_strangers("");
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn nor_do_they_under_a_secret() {
    play_among_strangers("--secret s");
}

/// Whether a capture of all that a sender and a viewer say holds the title's name, and its bytes.
fn capture_shows(secret: &str) -> (bool, bool) {
    const NAME: &str = "a-licensed-film";
    let stage = Stage::on_lan(2);
    let film = stage.add(NAME, noise(600_000, 1));
    stage.tool(0, "keygen --secret s").finish().output();
    let mut tcpdump =
        Process::spawn(stage.command(0, "tcpdump", "-i eth0 -n -B 16384 --immediate-mode -w -"));
    tcpdump.wait_for("listening on");
    let _sender = stage.broadcast(&format!("--wait 1s --bitrate 1M --loss 2% {secret}"));
    // One viewer starts at once, by unicast, and the other waits for multicast.
    let named = format!("--sender 10.88.0.1:{}", stage.port);
    for (args, way) in [(&named[..], "unicast_bytes"), ("--wait 2s", "multicast_bytes")] {
        let play = format!("play {NAME} -o - --report r.json {args} {secret}");
        assert_same(&stage.receive(1, &play).finish().output(), &film);
        assert!(stage.figure("r.json", way) > 0, "{way}");
    }
    tcpdump.signal("INT");
    let capture = tcpdump.finish().output();
    assert!(capture.len() > film.len());
    let pieces: HashSet<_> = film.chunks_exact(16).collect();
    (
        capture.windows(NAME.len()).any(|it| it == NAME.as_bytes()),
        capture.windows(16).any(|it| pieces.contains(it)),
    )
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
    let (stage, open) = (Stage::loopback(), Stage::loopback());
    for stage in [&stage, &open] {
        stage.add("film", noise(10_000, 1));
        stage.tool(0, "keygen --secret right").finish().output();
        stage.tool(0, "keygen --secret wrong").finish().output();
    }
    let _sender = stage.broadcast("--bitrate 1M --secret right");
    let mut open_sender = open.broadcast("--bitrate 1M");
    let untrusted = format!("--secret right --trust {}", open_sender.wait_for("--trust "));
    let mistakes = [
        (&stage, "", "give its --secret"),
        (&stage, "--secret wrong", "--secret is wrong"),
        (&stage, "--secret library/film", "fuzzycast keygen"),
        (&stage, &untrusted, "--trust"),
        (&open, "--secret right", "leave out --secret"),
    ];
    let viewers = mistakes.map(|(stage, args, words)| {
        let ways = [String::new(), format!("--sender 127.0.0.1:{}", stage.port)];
        (ways.map(|way| stage.receive(0, &format!("play film -o - {args} {way}"))), words)
    });
    for (viewers, words) in viewers {
        viewers.into_iter().for_each(|viewer| viewer.finish().failed(1, &[words]));
    }
}

#[test]
fn keygen_makes_a_private_file_and_never_overwrites_one() {
    let stage = Stage::loopback();
    let [first, second] = ["first", "second"].map(|name| {
        stage.tool(0, &format!("keygen --secret {name}")).finish().output();
        fs::read(stage.path(name)).unwrap()
    });
    assert_ne!(first, second);
    stage.tool(0, "keygen --secret first").finish().failed(1, &["first", "exists"]);
    assert_eq!(fs::read(stage.path("first")).unwrap(), first);
    #[cfg(unix)]
    assert_eq!(
        std::os::unix::fs::MetadataExt::mode(&stage.path("first").metadata().unwrap()) & 0o077,
        0
    );
}

#[test]
fn a_newer_wire_version_gets_one_message() {
    let stage = Stage::loopback();
    let film = stage.add("film", noise(400_000, 1));
    let _sender = stage.broadcast("--http off --wait 1s --bitrate 1M");
    let viewer = stage.receive(0, "play film -o copy");
    let socket = socket2::Socket::from(UdpSocket::bind("127.0.0.1:0").unwrap());
    socket.set_multicast_if_v4(&[127, 0, 0, 1].into()).unwrap();
    let socket = UdpSocket::from(socket);
    eventually("the viewer to finish", || {
        for page in [b"FZCT\x02\x02 one page", b"FZCT\x03\x02 and more"] {
            socket.send_to(page, ("239.192.70.67", stage.port)).unwrap();
        }
        stage.path("copy").exists().then_some(())
    });
    assert_eq!(viewer.log().matches("upgrade the older one").count(), 1, "{}", viewer.log());
    assert_same(&stage.written(viewer, "copy"), &film);
}
