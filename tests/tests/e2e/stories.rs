//! Branching titles, and set-top boxes.

use fuzzycast_tests::{Process, Reply, Stage, noise};

use crate::assert_same;

const STORY: &str = r#"start = "intro"
[portion.intro]
file = "intro.bin"
next = [{ to = "cave", label = "Enter the cave", share = 0.7 }, { to = "river", share = 0.3 }]
[portion.cave]
file = "cave.bin"
next = [{ to = "gold" }, { to = "home" }]
[portion.river]
file = "river.bin"
next = [{ to = "home" }, { to = "sea" }]
[portion.gold]
file = "gold.bin"
[portion.home]
file = "home.bin"
[portion.sea]
file = "sea.bin"
"#;

/// Puts the story in the library, in portions of three seconds or so at 1 Mb/s.
fn story(stage: &Stage) -> impl Fn(&str) -> Vec<u8> {
    stage.add("tale/Tale.story.toml", STORY.into());
    for (name, seed) in ["intro", "cave", "river", "gold", "home", "sea"].into_iter().zip(0..) {
        stage.add(&format!("tale/{name}.bin"), noise(350_000 + 20_001 * seed as usize, seed));
    }
    |path: &str| {
        let portion =
            |name| std::fs::read(stage.path(&format!("library/tale/{name}.bin"))).unwrap();
        ["intro"].into_iter().chain(path.split(',')).flat_map(portion).collect()
    }
}

#[test]
fn every_path_arrives_whole_with_known_and_with_late_choices() {
    let schemes = [
        ("opb", "--no-unicast"),
        ("opb --stop-idle", ""),
        ("merge", ""),
        ("demand", ""),
        ("demand --snoop popnext", ""),
        ("fuzzycast", "--no-unicast"),
    ];
    for pair in schemes.chunks(3) {
        std::thread::scope(|scope| {
            for (scheme, viewer) in pair {
                scope.spawn(move || {
                    let stage = Stage::loopback();
                    let bytes_of = story(&stage);
                    let _sender =
                        stage.broadcast(&format!("--scheme {scheme} --bitrate 1M --wait 2s"));
                    let mut viewers = Vec::new();
                    for path in ["cave,gold", "cave,home", "river,home", "river,sea"] {
                        viewers.extend(["", "--choose-late"].map(|late| {
                            (
                                path,
                                stage.receive(
                                    0,
                                    &format!(
                                        "play tale -o - --wait 2s --path {path} {late} {viewer}"
                                    ),
                                ),
                            )
                        }));
                    }
                    viewers.into_iter().for_each(|(path, viewer)| {
                        assert_same(&viewer.finish().output(), &bytes_of(path))
                    });
                });
            }
        });
    }
}

#[test]
fn a_story_is_one_title_whose_paths_and_portions_the_gateway_serves() {
    let stage = Stage::loopback();
    let bytes_of = story(&stage);
    let _sender = stage.broadcast("--bitrate 1M");
    let list = stage.receive(0, "list --json").finish().json();
    assert_eq!(
        (list.as_array().unwrap().len(), &list[0]["name"]),
        (1, &"tale/Tale.story.toml".into())
    );
    assert_eq!(
        (&list[0]["size_bytes"], &list[0]["portions"][0]["next"][0]["label"]),
        (&bytes_of("cave,gold").len().into(), &"Enter the cave".into())
    );

    let (_gateway, address) = stage.gateway(0, "");
    let get = |query: &str, range| {
        Reply::to(&address, &format!("GET /titles/tale/Tale.story.toml{query}"), &[range])
    };
    assert_same(
        &get("?path=river,sea", "Range: bytes=340000-800000").bytes(),
        &bytes_of("river,sea")[340_000..=800_000],
    );
    assert_same(&get("?portion=home", "Range: bytes=0-").bytes(), &bytes_of("home")[350_000..]);
    assert_eq!(get("?portion=moon", "Range: bytes=0-").status, 404);
    stage
        .receive(0, "play tale -o - --path cave,sea")
        .finish()
        .failed(1, &[r#"after "cave" comes "gold" or "home""#]);
}

#[test]
fn a_broken_story_is_refused_with_its_line() {
    let stage = Stage::loopback();
    let _ = story(&stage);
    for (right, wrong, words) in [
        ("sea.bin", "lake.bin", "line 16: cannot find lake.bin"),
        ("sea.bin", "../x", "line 16: ../x is outside"),
        ("0.3", "0.9", "line 2: the shares"),
    ] {
        stage.add("tale/Tale.story.toml", STORY.replace(right, wrong).into());
        Process::spawn(stage.sender_command(0, "library/tale/Tale.story.toml --bitrate 1M"))
            .finish()
            .failed(1, &[words]);
    }
    Process::spawn(stage.sender_command(0, "library --scheme opb --snoop allnext"))
        .finish()
        .failed(2, &["opb-up, opb-kp"]);
}

#[test]
fn a_small_box_is_told_before_it_starts_or_leans_on_unicast_unless_the_sender_allows_for_it() {
    let (plain, considerate) = (Stage::loopback(), Stage::loopback());
    let film = plain.add("film", noise(12_000_000, 1));
    considerate.add("film", film.clone());
    let options = "--scheme fuzzycast --bitrate 6M --wait 1s";
    let _senders = (
        plain.broadcast(options),
        considerate.broadcast(&format!("{options} --client-buffer 2MB")),
    );
    let play = |stage: &Stage, args| {
        stage.receive(
            0,
            &format!("play film -o - --memory 256KiB --buffer-size 2500kB --report r.json {args}"),
        )
    };
    play(&plain, "--no-unicast").finish().failed(1, &["needs room for", "--client-buffer"]);
    let (leaning, listening) = (play(&plain, ""), play(&considerate, "--no-unicast"));
    let leaning = leaning.finish();
    assert!(leaning.log.contains("comes by unicast"));
    assert_same(&leaning.output(), &film);
    assert_same(&listening.finish().output(), &film);
    for stage in [&plain, &considerate] {
        assert!(stage.json("r.json")["peak_disk_bytes"].as_u64() < Some(2_500_000));
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn opb_keeps_a_listener_within_a_slow_port() {
    let stage = Stage::on_lan(2);
    let film = stage.add("film", noise(2_500_000, 1));
    let _sender = stage.broadcast("--scheme opb --client-rate 2x --bitrate 1M --wait 2s");
    stage.lan().limit(1, 2_500_000);
    assert_same(&stage.receive(1, "play film -o - --no-unicast").finish().output(), &film);
    let queue = stage.lan().switch("tc -s qdisc show dev port1");
    assert!(queue.contains("dropped 0,"), "{queue}");
}
