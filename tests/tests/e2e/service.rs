//! The config file, signals, and what a service manager and a packager need.

use std::fs;
use std::os::unix::net::UnixDatagram;

use fuzzycast::clip;
use fuzzycast_tests::{PATIENCE, Process, Stage, binary, eventually, noise};

use crate::assert_same;

const CONFIG: &str =
    "paths = ['library']\nwait = '1s'\nbitrate = '500k'\n[title.'news/*']\nscheme = 'opb'\n";

/// Each title's name and scheme.
fn schemes(stage: &Stage) -> String {
    let list = stage.receive(0, "list --json").finish().json();
    let title =
        |it: &serde_json::Value| format!("{} {};", it["name"], it["scheme"]).replace('"', "");
    list.as_array().unwrap().iter().map(title).collect()
}

#[test]
fn check_prints_the_plan_or_the_mistake_and_touches_nothing() {
    let stage = Stage::loopback();
    stage.add("news/a.mp4", clip(20));
    stage.add("b.mp4", clip(2));
    let check = |config: &str| {
        fs::write(stage.path("c.toml"), config).unwrap();
        Process::spawn(stage.sender_command(0, "--config c.toml --check")).finish()
    };
    let checked = check(&format!("{CONFIG}[title.nwes]\nlayers = 2"));
    assert!(checked.log.contains("c.toml: line 6: no title is called nwes"), "{}", checked.log);
    let plan = String::from_utf8(checked.output()).unwrap();
    let rows: Vec<Vec<_>> =
        plan.lines().map(|row| row.split_whitespace().take(3).collect()).collect();
    assert_eq!(rows[1..3], [["b.mp4", "demand", "0:02"], ["news/a.mp4", "opb", "0:20"]], "{plan}");
    check(&format!("max-rate = '100k'\n{CONFIG}")).failed(1, &["needs", "--max-rate"]);
    check(&format!("{CONFIG}layer = 2")).failed(2, &["c.toml: line 6", "\"layers\""]);
    assert!(!stage.path("state0").exists());
}

#[test]
fn a_hangup_brings_a_new_config_and_spares_viewers() {
    let stage = Stage::loopback();
    let film = stage.add("film", noise(800_000, 1));
    stage.add("news/a", noise(100_000, 2));
    fs::write(stage.path("c.toml"), CONFIG).unwrap();
    let mut sender = stage.broadcast_from(0, "--config c.toml");
    assert_eq!(schemes(&stage), "film demand;news/a opb;");
    let viewer = stage.receive(0, "play film -o copy");
    stage.wait_for_part("copy", 1);

    let mut reload = |config: String, words| {
        fs::write(stage.path("c.toml"), config).unwrap();
        sender.signal("HUP");
        sender.wait_for(words);
    };
    reload(format!("wiat = 1\n{CONFIG}"), "line 1: unknown key");
    fs::write(stage.path("extra"), noise(100_000, 3)).unwrap();
    let new = CONFIG.replace("'library'", "'library', 'extra'");
    reload(
        format!("ttl = 2\nscheme = 'fuzzycast'\n{new}"),
        "a new ttl takes effect only after a restart",
    );
    let wanted = "extra fuzzycast;film fuzzycast;news/a opb;";
    eventually(wanted, || (schemes(&stage) == wanted).then_some(()));
    assert_same(&stage.written(viewer, "copy"), &film);
    assert!(!sender.log().contains("news/a"), "{}", sender.log());
}

#[test]
fn a_title_that_did_not_fit_goes_on_air_when_another_makes_room() {
    let stage = Stage::loopback();
    let args = "--scheme fuzzycast --wait 1s --bitrate 1M --max-rate 2500k";
    stage.add("b", noise(250_000, 1));
    let mut sender = stage.broadcast(args);
    stage.add("a", noise(250_000, 2));
    sender.wait_for("over the --max-rate");
    drop(sender);
    let mut sender = stage.broadcast(args);
    assert_eq!(schemes(&stage), "b fuzzycast;", "it starts as it ran");
    stage.add("b", Vec::new());
    sender.wait_for("a is on air");
}

#[test]
fn services_say_when_they_are_ready_and_end_cleanly() {
    let stage = Stage::loopback();
    fs::write(stage.path("c.toml"), CONFIG).unwrap();
    let manager = UnixDatagram::bind(stage.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let heard = || {
        let mut message = [0; 64];
        let len = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).trim().to_owned()
    };
    // The library is empty, as it is on the day of installing.
    let sender = stage.sender_command(0, "--config c.toml");
    for mut command in [sender, stage.receiver_command(0, "serve --listen 127.0.0.1:0")] {
        command.env("NOTIFY_SOCKET", stage.path("notify"));
        let service = Process::spawn(command);
        assert_eq!(heard(), "READY=1");
        service.signal("TERM");
        assert_eq!(heard(), "STOPPING=1");
        service.finish().output();
    }
}

#[test]
fn sigterm_does_not_wait_for_the_indexes() {
    let stage = Stage::loopback();
    // It is all one hole, which takes no disk and many minutes to index.
    fs::File::create(stage.path("library/film")).unwrap().set_len(900 << 30).unwrap();
    let sender = Process::spawn(stage.sender_command(0, "library --bitrate 1G"));
    eventually("it to start", || stage.path("state0/fuzzycast/run").exists().then_some(()));
    std::thread::sleep(std::time::Duration::from_secs(1));
    sender.signal("TERM");
    let ended = sender.finish();
    assert!(ended.code == Some(0) && !ended.log.contains("film"), "{}", ended.log);
}

#[test]
fn each_program_writes_its_man_page_and_its_completions() {
    let stage = Stage::loopback();
    for (program, flag) in [
        ("fuzzycast", "arrivals"),
        ("fuzzycast-sender", "layers"),
        ("fuzzycast-receiver", "listen"),
    ] {
        for what in ["man", "bash", "zsh", "fish"] {
            let command = stage.command(0, binary(program), &format!("--generate {what}"));
            let text = String::from_utf8(Process::spawn(command).finish().output()).unwrap();
            assert!(text.contains(program) && text.contains(flag), "{program} {what}");
        }
        Process::spawn(stage.command(0, binary(program), "")).finish().failed(2, &[]);
    }
}
