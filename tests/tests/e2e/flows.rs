//! Unicast under load: admission, downloads by a deadline, and failover.

use std::io::Read;

use fuzzycast_tests::{Process, Reply, Stage, eventually, noise};

use crate::assert_same;

#[test]
fn a_full_sender_refuses_newcomers_and_serves_those_it_admitted() {
    let stage = Stage::loopback();
    let film = stage.add("film", noise(600_000, 1));
    let _sender = stage.broadcast("--scheme unicast --bitrate 400k --max-rate 1.2M");
    let viewers: Vec<_> = (0..8).map(|_| stage.receive(0, "play film -o -")).collect();
    let (refused, served): (Vec<_>, Vec<_>) =
        viewers.into_iter().map(Process::finish).partition(|it| it.log.contains("cannot start"));
    assert!(!refused.is_empty() && served.len() >= 2);
    refused.into_iter().for_each(|it| it.failed(1, &["the sender is full", "try again in 30 s"]));
    served.into_iter().for_each(|it| assert_same(&it.output(), &film));
    stage.receive(0, "play film -o - --no-unicast").finish().failed(1, &["--scheme unicast"]);
}

#[test]
fn a_refusal_is_a_503_that_says_when_to_try_again() {
    let stage = Stage::loopback();
    stage.add("film", noise(4_000_000, 1));
    let _sender = stage.broadcast("--scheme unicast --bitrate 2M --max-rate 3M");
    let list = stage.receive(0, "list --json").finish().json();
    let (_gateway, gateway) = stage.gateway(0, "");
    let claim = |flow: u64| {
        let request = format!("PUT /v1/flows/{}/{flow:016x}", list[0]["id"].as_str().unwrap());
        let body = r#"{"needs": [{"frame": 0, "due_in_ms": 2000, "reading": "playing"}], "room_bytes": 9000000}"#;
        Reply::with_body(&format!("127.0.0.1:{}", stage.port), &request, &[], body)
    };
    assert_eq!(claim(1).status, 200);
    let refusal = claim(2);
    assert_eq!((refusal.status, refusal.header("retry-after")), (503, "30"));
    assert_eq!(claim(1).status, 200);
    let passed_on = Reply::to(&gateway, "GET /titles/film", &[]);
    assert_eq!((passed_on.status, passed_on.header("retry-after")), (503, "30"));
    assert!(passed_on.text().contains("the sender is full"));
}

#[test]
fn fetch_uses_the_broadcast_if_there_is_time_and_unicast_if_not() {
    let stage = Stage::loopback();
    let (short, long) =
        (stage.add("a/short", noise(300_000, 1)), stage.add("long", noise(9_000_000, 2)));
    let _sender = stage.broadcast("--scheme fuzzycast --wait 1s --bitrate 1M");
    stage.receive(0, "fetch a/short --by 10m -o box --report slow.json").finish().output();
    stage.receive(0, "fetch a/short long --by 60s -o box --report fast.json").finish().output();
    assert_same(&std::fs::read(stage.path("box/short")).unwrap(), &short);
    assert_same(&std::fs::read(stage.path("box/long")).unwrap(), &long);
    assert_eq!(stage.json("slow.json")["unicast_bytes"], 0);
    assert!(stage.json("fast.json")["unicast_bytes"].as_u64() > Some(0));
    stage.receive(0, "fetch long --by soon").finish().failed(2, &["07:00"]);
}

#[test]
fn a_viewer_moves_to_another_sender_when_its_own_is_killed() {
    for scheme in ["demand", "unicast --client-buffer 256KiB", "fuzzycast --wait 1s"] {
        let stage = Stage::loopback();
        let film = stage.add("film", noise(2_500_000, 1));
        let first = stage.broadcast(&format!("--scheme {scheme} --bitrate 2M"));
        let (viewer, mut pipe) = Process::piped(stage.receiver_command(0, "play film -o -"));
        let mut bytes = vec![0; 1000];
        pipe.read_exact(&mut bytes).unwrap();

        stage.add("other", noise(1000, 2));
        let _second =
            stage.broadcast(&format!("--scheme {scheme} --bitrate 2M --http 0 --state-dir second"));
        eventually("both senders to be heard", || {
            let list = stage.receive(0, "list --json").finish().json();
            (list.as_array().unwrap().len() == 2).then_some(())
        });
        first.signal("KILL");
        pipe.read_to_end(&mut bytes).unwrap();
        assert_same(&bytes, &film);
        viewer.finish().output();
    }
}
