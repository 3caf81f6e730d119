//! Running as a service: the config file, signals, notifications to systemd, man pages and completions.

use std::os::unix::net::UnixDatagram;

use fuzzycast::clip;
use fuzzycast_tests::{HANG_TIMEOUT, Process, TestBed, assert_same, binary, noise, wait_until};

const CONFIG: &str =
    "paths = ['library']\nwait = '1s'\nbitrate = '500k'\n[title.'news/*']\nscheme = 'opb'\n";

/// Each listed title's name and scheme, as `NAME SCHEME;`.
fn schemes(bed: &TestBed) -> String {
    let title =
        |it: &serde_json::Value| format!("{} {};", it["name"], it["scheme"]).replace('"', "");
    bed.list(0, "").iter().map(title).collect()
}

#[test]
fn check_prints_the_plan_or_the_mistake_and_touches_nothing() {
    let bed = TestBed::loopback();
    bed.add("news/a.mp4", clip(20));
    bed.add("b.mp4", clip(2));
    let check = |config: &str| {
        bed.write("c.toml", config);
        bed.spawn_sender("--config c.toml --check").finish()
    };
    let checked = check(&format!("{CONFIG}[title.nwes]\nlayers = 2"));
    assert!(checked.log.contains("c.toml: line 6: no title is called nwes"), "{}", checked.log);
    let plan = String::from_utf8(checked.output()).unwrap();
    let rows: Vec<Vec<_>> =
        plan.lines().map(|row| row.split_whitespace().take(3).collect()).collect();
    assert_eq!(rows[1..3], [["b.mp4", "demand", "0:02"], ["news/a.mp4", "opb", "0:20"]], "{plan}");
    check(&format!("max-rate = '100k'\n{CONFIG}")).assert_exit(1, &["needs", "--max-rate"]);
    check(&format!("{CONFIG}layer = 2")).assert_exit(2, &["c.toml: line 6", "\"layers\""]);
    assert!(!bed.path("state0").exists());
}

#[test]
fn sighup_reloads_the_config_without_disturbing_viewers() {
    let (bed, film) = TestBed::loopback().with_film(800_000);
    bed.add("news/a", noise(100_000, 2));
    bed.write("c.toml", CONFIG);
    let mut sender = bed.broadcast_from(0, "--config c.toml");
    assert_eq!(schemes(&bed), "film demand;news/a opb;");
    let viewer = bed.receive(0, "play film -o copy");
    bed.wait_for_part("copy", 1);

    let mut reload = |config: String, words| {
        bed.write("c.toml", config);
        sender.signal("HUP");
        sender.wait_for(words);
    };
    reload(format!("wiat = 1\n{CONFIG}"), "line 1: unknown key");
    bed.write("extra", noise(100_000, 3));
    let new = CONFIG.replace("'library'", "'library', 'extra'");
    let new = format!("ttl = 2\nscheme = 'fuzzycast'\n{new}");
    reload(new, "a new ttl takes effect only after a restart");
    let wanted = "extra fuzzycast;film fuzzycast;news/a opb;";
    wait_until(wanted, || schemes(&bed) == wanted);
    assert_same(&bed.written(viewer, "copy"), &film);
    assert!(!sender.log().contains("news/a"), "{}", sender.log());
}

#[test]
fn a_title_that_did_not_fit_is_transmitted_when_another_makes_room() {
    let bed = TestBed::loopback();
    let args = "--scheme fuzzycast --wait 1s --bitrate 1M --max-rate 2500k";
    bed.add("b", noise(250_000, 1));
    let mut sender = bed.broadcast(args);
    bed.add("a", noise(250_000, 2));
    sender.wait_for("over the --max-rate");
    drop(sender);
    let mut sender = bed.broadcast(args);
    assert_eq!(schemes(&bed), "b fuzzycast;", "a restart keeps the title that was admitted");
    bed.add("b", Vec::new());
    sender.wait_for("a is on air");
}

/// Binds the socket `notify`, as systemd would. Each call of the result waits for one notification, and returns it.
fn listen_for_notifications(bed: &TestBed) -> impl Fn() -> String {
    let socket = UnixDatagram::bind(bed.path("notify")).unwrap();
    socket.set_read_timeout(Some(HANG_TIMEOUT)).unwrap();
    move || {
        let mut message = [0; 64];
        let len = socket.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).into_owned()
    }
}

#[test]
fn a_gateway_feeds_systemds_watchdog() {
    let bed = TestBed::loopback();
    let notification = listen_for_notifications(&bed);
    let serve = bed.receiver_command(0, "serve --listen 127.0.0.1:0");
    let _gateway = Process::spawn(bed.with_watchdog(&serve));
    for expected in ["READY=1\n", "WATCHDOG=1\n", "WATCHDOG=1\n"] {
        assert_eq!(notification(), expected);
    }
}

#[test]
fn services_say_when_they_are_ready_and_end_cleanly() {
    let bed = TestBed::loopback();
    bed.write("c.toml", CONFIG);
    let notification = listen_for_notifications(&bed);
    // The library is empty, as it is just after installation.
    let sender = bed.sender_command(0, "--config c.toml");
    for mut command in [sender, bed.receiver_command(0, "serve --listen 127.0.0.1:0")] {
        command.env("NOTIFY_SOCKET", bed.path("notify"));
        let service = Process::spawn(command);
        assert_eq!(notification().trim(), "READY=1");
        service.signal("TERM");
        assert_eq!(notification().trim(), "STOPPING=1");
        service.output();
    }
}

#[test]
fn sigterm_does_not_wait_for_the_indexes() {
    let bed = TestBed::loopback();
    // This takes many minutes to index.
    bed.add_sparse("film", &[], 900 << 30);
    let sender = bed.spawn_sender("library --bitrate 1G");
    wait_until("it to start", || bed.path("state0/fuzzycast/run").exists());
    std::thread::sleep(std::time::Duration::from_secs(1));
    sender.signal("TERM");
    let ended = sender.finish();
    assert!(ended.code == Some(0) && !ended.log.contains("film"), "{}", ended.log);
}

#[test]
fn each_program_writes_its_man_page_and_its_completions() {
    let bed = TestBed::loopback();
    for (program, flag) in [
        ("fuzzycast", "arrivals"),
        ("fuzzycast-sender", "layers"),
        ("fuzzycast-receiver", "listen"),
    ] {
        for what in ["man", "bash", "zsh", "fish"] {
            let text = bed.spawn(0, binary(program), &format!("--generate {what}")).text();
            assert!(text.contains(program) && text.contains(flag), "{program} {what}");
        }
        bed.spawn(0, binary(program), "").finish().assert_exit(2, &[]);
    }
}
