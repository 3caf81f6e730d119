//! Stories (titles that branch), and receivers with a small buffer or a slow port, such as set-top boxes.

use fuzzycast_tests::{TestBed, assert_same, http, in_parallel, noise};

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

/// Puts [`STORY`] in the library. Each portion plays for about three seconds at 1 Mb/s.
fn add_story(bed: &TestBed) {
    bed.add("tale/Tale.story.toml", STORY.into());
    for (name, seed) in ["intro", "cave", "river", "gold", "home", "sea"].into_iter().zip(0..) {
        bed.add(&format!("tale/{name}.bin"), noise(350_000 + 20_001 * seed as usize, seed));
    }
}

/// The bytes of `intro`, followed by those of the portions in `path`, such as `cave,gold`.
fn bytes_of(bed: &TestBed, path: &str) -> Vec<u8> {
    let portion = |name| bed.read(&format!("library/tale/{name}.bin"));
    ["intro"].into_iter().chain(path.split(',')).flat_map(portion).collect()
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
    for batch in schemes.chunks(3) {
        in_parallel(batch, |(scheme, viewing)| {
            let bed = TestBed::loopback();
            add_story(&bed);
            let _sender = bed.broadcast(&format!("--scheme {scheme} --bitrate 1M --wait 2s"));
            let mut viewers = Vec::new();
            for path in ["cave,gold", "cave,home", "river,home", "river,sea"] {
                for late in ["", "--choose-late"] {
                    let args = format!("play tale -o - --wait 2s --path {path} {late} {viewing}");
                    viewers.push((path, bed.receive(0, &args)));
                }
            }
            for (path, viewer) in viewers {
                assert_same(&viewer.output(), &bytes_of(&bed, path));
            }
        });
    }
}

#[test]
fn a_story_is_one_title_whose_paths_and_portions_the_gateway_serves() {
    let bed = TestBed::loopback();
    add_story(&bed);
    let _sender = bed.broadcast("--bitrate 1M");
    let list = bed.list(0, "");
    assert_eq!((list.len(), &list[0]["name"]), (1, &"tale/Tale.story.toml".into()));
    assert_eq!(list[0]["size_bytes"], bytes_of(&bed, "cave,gold").len());
    assert_eq!(list[0]["portions"][0]["next"][0]["label"], "Enter the cave");

    let (_gateway, address) = bed.gateway(0, "");
    let get = |query: &str, range| {
        http::request(&address, &format!("GET /titles/tale/Tale.story.toml{query}"), &[range])
    };
    let reply = get("?path=river,sea", "Range: bytes=340000-800000");
    assert_same(&reply.bytes(), &bytes_of(&bed, "river,sea")[340_000..=800_000]);
    let reply = get("?portion=home", "Range: bytes=0-");
    assert_same(&reply.bytes(), &bytes_of(&bed, "home")[350_000..]);
    assert_eq!(get("?portion=moon", "Range: bytes=0-").status, 404);
    let viewer = bed.receive(0, "play tale -o - --path cave,sea").finish();
    viewer.assert_exit(1, &[r#"after "cave" comes "gold" or "home""#]);
}

#[test]
fn a_broken_story_is_refused_with_its_line() {
    let bed = TestBed::loopback();
    add_story(&bed);
    for (right, wrong, words) in [
        ("sea.bin", "lake.bin", "line 16: cannot find lake.bin"),
        ("sea.bin", "../x", "line 16: ../x is outside"),
        ("0.3", "0.9", "line 2: the shares"),
    ] {
        bed.add("tale/Tale.story.toml", STORY.replace(right, wrong).into());
        let sender = bed.spawn_sender("library/tale/Tale.story.toml --bitrate 1M").finish();
        sender.assert_exit(1, &[words]);
    }
    let sender = bed.spawn_sender("library --scheme opb --snoop allnext").finish();
    sender.assert_exit(2, &["opb-up, opb-kp"]);
}

#[test]
fn a_small_buffer_is_refused_or_falls_back_on_unicast_unless_the_sender_plans_for_it() {
    let (plain, film) = TestBed::loopback().with_film(12_000_000);
    let (planned, _) = TestBed::loopback().with_film(12_000_000);
    let options = "--scheme fuzzycast --bitrate 6M --wait 1s";
    let _plain_sender = plain.broadcast(options);
    let _planned_sender = planned.broadcast(&format!("{options} --client-buffer 2MB"));
    let small_box = "play film -o - --memory 256KiB --buffer-size 2500kB --report r.json";
    let play = |bed: &TestBed, args| bed.receive(0, &format!("{small_box} {args}"));
    play(&plain, "--no-unicast").finish().assert_exit(1, &["needs room for", "--client-buffer"]);
    let (fetching, listening) = (play(&plain, ""), play(&planned, "--no-unicast"));
    let fetching = fetching.finish();
    assert!(fetching.log.contains("comes by unicast"));
    assert_same(&fetching.output(), &film);
    assert_same(&listening.output(), &film);
    for bed in [&plain, &planned] {
        assert!(bed.json("r.json")["peak_disk_bytes"].as_u64() < Some(2_500_000));
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn opb_keeps_a_listener_within_a_slow_port() {
    let (bed, film) = TestBed::on_lan(2).with_film(2_500_000);
    let _sender = bed.broadcast("--scheme opb --client-rate 2x --bitrate 1M --wait 2s");
    bed.lan().limit(1, 2_500_000);
    assert_same(&bed.receive(1, "play film -o - --no-unicast").output(), &film);
    let queue = bed.lan().switch("tc -s qdisc show dev port1");
    assert!(queue.contains("dropped 0,"), "{queue}");
}
