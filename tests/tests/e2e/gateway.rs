//! Players, through the gateway.

use std::io::Read;

use fuzzycast::clip;
use fuzzycast_tests::{Process, Reply, Stage, eventually, noise};

use crate::assert_same;

#[test]
fn every_kind_of_range_is_exact() {
    let stage = Stage::loopback();
    let film = stage.add("film", noise(3_000_000, 1));
    let _sender = stage.broadcast("--bitrate 40k --wait 60s");
    let (_gateway, address) = stage.gateway(0, "");
    let get =
        |range: &str| Reply::to(&address, "GET /titles/film", &[&format!("Range: bytes={range}")]);
    let ranges = [
        ("0-1", 0..2),
        ("2990000-", 2_990_000..3_000_000),
        ("-777", 2_999_223..3_000_000),
        ("1500000-1512345", 1_500_000..1_512_346),
        ("5-5", 5..6),
    ];
    for (header, range) in ranges {
        let reply = get(header);
        assert_eq!(
            (reply.status, reply.header("content-range")),
            (206, &*format!("bytes {}-{}/3000000", range.start, range.end - 1))
        );
        assert_same(&reply.bytes(), &film[range]);
    }
    let past = get("3000000-");
    assert_eq!((past.status, past.header("content-range")), (416, "bytes */3000000"));
    let head = Reply::to(&address, "HEAD /titles/film", &[]);
    assert_eq!(
        (head.status, head.header("content-length"), head.header("accept-ranges")),
        (200, "3000000", "bytes")
    );
    assert!(head.bytes().is_empty());
    assert_eq!(
        Reply::to(&address, "GET /titles/film", &["Range: bytes=0-1", "If-Range: \"old\""]).status,
        200
    );
}

#[test]
fn strangers_and_unknown_names_are_refused() {
    let stage = Stage::loopback();
    stage.add("film.mp4", clip(1));
    let _sender = stage.broadcast("");
    let (_gateway, address) = stage.gateway(0, "--allow-host tv.example");
    let status = |request, headers| Reply::to(&address, request, headers).status;
    assert_eq!(status("GET /playlist.m3u", &["Host: evil.example"]), 403);
    assert_eq!(status("GET /playlist.m3u", &["Host: tv.example:8710"]), 200);
    let film = Reply::to(&address, "GET /titles/film.mp4", &[]);
    assert_eq!(film.header("cross-origin-resource-policy"), "same-site");
    for (page, policy) in [("127.0.0.1:1", "cross-origin"), ("127.0.0.1.example", "same-site")] {
        let reply = Reply::to(&address, "GET /titles.json", &[&format!("Referer: http://{page}/")]);
        assert_eq!(reply.header("cross-origin-resource-policy"), policy);
    }
    assert_eq!(status("DELETE /titles/film.mp4", &[]), 405);
    let sender = format!("127.0.0.1:{}", stage.port);
    for request in [
        "GET /titles/film",
        "GET /titles/../../state0/key",
        "GET /titles/%ff",
        "GET /v1/titles/../key",
        "GET /library/film.mp4",
    ] {
        assert_eq!(
            (status(request, &[]), Reply::to(&sender, request, &[]).status),
            (404, 404),
            "{request}"
        );
    }
}

#[cfg(unix)]
#[test]
fn odd_names_stay_text_in_the_playlist_and_its_urls_play() {
    let stage = Stage::loopback();
    let film = stage.add("a b/é #1 100% \"q\" <b>?\r\n#EXTVLCOPT:x.mp4", clip(1));
    let _sender = stage.broadcast("");
    let (_gateway, address) = stage.gateway(0, "");
    let playlist = Reply::to(&address, "GET /playlist.m3u", &[]).text();
    let [_, info, url] = playlist.lines().collect::<Vec<_>>()[..] else { panic!("{playlist}") };
    assert_eq!(info, r#"#EXTINF:1,a b/é #1 100% "q" <b>?\r\n#EXTVLCOPT:x.mp4"#);
    let reply = Reply::to(&address, &url.replace(&format!("http://{address}"), "GET "), &[]);
    assert_eq!(reply.header("content-type"), "video/mp4");
    assert_same(&reply.bytes(), &film);
}

#[test]
fn the_playlist_has_the_scheme_and_the_prefix_of_a_reverse_proxy() {
    let stage = Stage::loopback();
    stage.add("film.mp4", clip(1));
    let _sender = stage.broadcast("");
    let (_gateway, address) = stage.gateway(0, "--allow-host tv.example");
    let proxy = ["Host: tv.example", "X-Forwarded-Proto: https", "X-Forwarded-Prefix: /tv"];
    for request in ["GET /playlist.m3u", "GET /playlists/film.mp4"] {
        let playlist = Reply::to(&address, request, &proxy).text();
        assert!(playlist.ends_with("\nhttps://tv.example/tv/titles/film.mp4\n"), "{playlist}");
    }
}

#[test]
fn a_list_is_sent_again_only_when_it_has_changed() {
    let stage = Stage::loopback();
    stage.add("first", noise(1000, 1));
    let _sender = stage.broadcast("--bitrate 1M");
    let (_gateway, address) = stage.gateway(0, "");
    let ask = |path, tags: &str| {
        Reply::to(&address, &format!("GET {path}"), &[&format!("If-None-Match: {tags}")])
    };
    let known = ["/titles.json", "/playlist.m3u"].map(|path| {
        let tag = ask(path, "\"other\"").header("etag").to_owned();
        for tags in [tag.clone(), format!("\"other\", W/{tag}")] {
            let reply = ask(path, &tags);
            assert_eq!((reply.status, reply.header("etag")), (304, &*tag));
            assert_eq!(reply.text(), "");
        }
        (path, tag)
    });
    let elsewhere = Reply::to(&address, "GET /playlist.m3u", &["Host: localhost"]).text();
    assert!(elsewhere.contains("http://localhost/titles/first"), "{elsewhere}");
    stage.add("second", noise(1000, 2));
    for (path, tag) in known {
        eventually("the new title", || ask(path, &tag).text().find("second"));
    }
}

#[test]
fn after_a_title_is_replaced_only_those_who_were_watching_get_the_old_one() {
    let stage = Stage::loopback();
    let old = stage.add("film", noise(300_000, 1));
    let _sender = stage.broadcast("--bitrate 20k");
    let (_gateway, address) = stage.gateway(0, "");
    let get = |query: &str, headers: &[&str]| {
        Reply::to(&address, &format!("GET /titles/film{query}"), headers)
    };
    let (start, middle) = ("Range: bytes=0-999", "Range: bytes=1000-1999");
    let (watcher, reporter) = ("User-Agent: watcher", "?player=00000000000000ab");
    let tag = format!("If-Range: {}", get("", &[watcher, start]).header("etag"));
    let _watching = get(reporter, &[]);

    let new = stage.add(".new", noise(200_000, 2));
    std::fs::rename(stage.path("library/.new"), stage.path("library/film")).unwrap();
    eventually("the gateway to hear of it", || {
        let head = Reply::to(&address, "HEAD /titles/film", &[watcher]);
        (head.header("content-length") == "200000").then_some(())
    });
    for (query, headers, expected) in [
        ("", ["User-Agent: newcomer", start], &new[..1000]),
        ("", ["User-Agent: newcomer", middle], &new[1000..2000]),
        ("", ["User-Agent: resumer", middle], &new[1000..2000]),
        ("", [watcher, middle], &old[1000..2000]),
        ("", [&tag, start], &old[..1000]),
        (reporter, ["Accept: */*", start], &old[..1000]),
        ("", [watcher, start], &new[..1000]),
        ("", [watcher, middle], &new[1000..2000]),
    ] {
        assert!(get(query, &headers).bytes() == expected, "{query} {headers:?}");
    }
}

#[test]
fn a_version_that_is_no_longer_sent_is_served_from_its_frames_or_refused() {
    let stage = Stage::loopback();
    let held = stage.add("held", noise(30_000, 1));
    stage.add("begun", noise(3_000_000, 2));
    let sender = stage.broadcast("--bitrate 200k");
    let (_gateway, address) = stage.gateway(0, "");
    let ask = |request, headers: &[&str]| Reply::to(&address, request, headers);
    let (start, middle) = ("Range: bytes=0-999", "Range: bytes=1000-1999");
    assert_same(&ask("GET /titles/held", &[]).bytes(), &held);
    let tag = ask("GET /titles/begun", &[start]).header("etag").to_owned();

    // A new run lists no old versions, like one that has swept them.
    drop(sender);
    let [_, new] =
        [("held", 3), ("begun", 4)].map(|(name, seed)| stage.add(name, noise(20_000, seed)));
    let _sender = stage.broadcast("--bitrate 200k");
    eventually("the refusal", || {
        let reply = ask("HEAD /titles/begun", &[middle]);
        assert!(reply.status != 206 || reply.header("etag") == tag);
        (reply.status == 410).then_some(())
    });
    assert_same(&ask("GET /titles/held", &[middle]).bytes(), &held[1000..2000]);
    assert_same(&ask("GET /titles/begun", &[start]).bytes(), &new[..1000]);
    assert_same(&ask("GET /titles/begun", &[middle]).bytes(), &new[1000..2000]);
}

#[test]
fn titles_are_listed_by_number_and_found_in_either_normal_form() {
    let stage = Stage::loopback();
    let ordered = ["Ame\u{301}lie", "Lecture 1", "lecture 2", "Lecture 10", "Zo\u{eb}"];
    let films: Vec<_> =
        (0..).zip(ordered).map(|(n, name)| stage.add(name, noise(1000, n))).collect();
    let _sender = stage.broadcast("--bitrate 1M");
    let (_gateway, address) = stage.gateway(0, "");
    assert_eq!(crate::library::names(&stage, 0, "")[1..], ordered[1..]);
    let playlist = Reply::to(&address, "GET /playlist.m3u", &[]).text();
    let listed: Vec<_> =
        playlist.lines().filter_map(|line| Some(line.split_once(',')?.1)).collect();
    assert_eq!(listed[1..], ordered[1..]);
    for (typed, path, film) in [("AM\u{c9}L", "Am%C3%A9lie", 0), ("zoe\u{308}", "Zoe%CC%88", 4)] {
        assert_same(
            &stage.receive(0, &format!("play {typed} -o -")).finish().output(),
            &films[film],
        );
        assert_same(
            &Reply::to(&address, &format!("GET /titles/{path}"), &[]).bytes(),
            &films[film],
        );
    }
}

#[test]
fn several_players_and_titles_share_one_small_gateway() {
    let stage = Stage::loopback();
    let films = [0, 1, 2].map(|n| stage.add(&format!("film{n}"), noise(3_000_000, n)));
    let _sender = stage.broadcast("--bitrate 3M --wait 1s");
    let (gateway, address) =
        stage.gateway(0, "--memory 1MiB --rewind 1s --max-speed 1x --report r.json");
    std::thread::scope(|scope| {
        for (title, from) in [(0, 0), (0, 1_700_000), (1, 0), (1, 0), (2, 900_001)] {
            let (address, film) = (&address, &films[title]);
            let request = move || {
                Reply::to(
                    address,
                    &format!("GET /titles/film{title}"),
                    &[&format!("Range: bytes={from}-")],
                )
            };
            scope.spawn(move || assert_same(&request().bytes(), &film[from..]));
        }
    });
    gateway.signal("TERM");
    gateway.finish().output();
    let report = stage.json("r.json");
    assert!(
        report["disk_writes"].as_u64() > Some(0) && report["multicast_bytes"].as_u64() > Some(0),
        "{report}"
    );
}

#[test]
fn without_unicast_a_forward_seek_waits_and_says_so() {
    let stage = Stage::loopback();
    let film = stage.add("film", noise(1_000_000, 1));
    let _sender = stage.broadcast("--scheme fuzzycast --bitrate 40k --wait 1s");
    let (mut gateway, address) = stage.gateway(0, "--no-unicast");
    // Some of these parts may come soon by luck, but not all.
    let _seeks: Vec<_> = (90..99)
        .map(|n| Reply::to(&address, "GET /titles/film", &[&format!("Range: bytes={n}0000-")]))
        .collect();
    gateway.wait_for("waits for the broadcast");
    let mut start = vec![0; 10_000];
    Reply::to(&address, "GET /titles/film", &[]).body.read_exact(&mut start).unwrap();
    assert_same(&start, &film[..10_000]);
    let status: serde_json::Value =
        serde_json::from_str(&Reply::to(&address, "GET /status/film", &[]).text()).unwrap();
    assert_eq!(
        (&status["unicast"], &status["waiting"], &status["unicast_bytes"]),
        (&false.into(), &true.into(), &0.into())
    );
}

#[cfg(unix)]
#[test]
fn play_opens_the_installed_player_on_a_gateway() {
    use std::os::unix::fs::PermissionsExt;
    let stage = Stage::loopback();
    let film = stage.add("--a film.mp4", clip(3));
    let _sender = stage.broadcast("");
    let play = |args| {
        let mut command = stage.receiver_command(0, args);
        command.env("PATH", stage.path("bin"));
        Process::spawn(command)
    };
    let id = stage.receive(0, "list --json").finish().json()[0]["id"].as_str().unwrap().to_owned();
    let (plain, seek, past) =
        (format!("play {id}"), format!("play {id} --start 2s"), format!("play {id} --start 1h"));
    play(&plain).finish().failed(1, &["no player", "mpv"]);
    play(&past).finish().failed(1, &["past the end"]);

    // A shell writes it, since a file that this process had open for writing might not run.
    let script = "mkdir bin; printf '#!/bin/sh\necho \"$@\" > args.new; /bin/mv args.new args; until [ -e done ]; do /bin/sleep 0.1; done' > bin/mpv";
    assert!(stage.command(0, "sh", "-c").arg(script).status().unwrap().success());
    std::fs::set_permissions(stage.path("bin/mpv"), std::fs::Permissions::from_mode(0o755))
        .unwrap();
    let receiver = play(&seek);
    let args =
        eventually("the player to start", || std::fs::read_to_string(stage.path("args")).ok());
    let (options, url) = args.trim().split_once(" http://").unwrap();
    assert!(options.starts_with("--start=2 --input-ipc-client=fd://"), "{options}");
    let (address, path) = url.split_once('/').unwrap();
    assert_same(&Reply::to(address, &format!("GET /{path}"), &[]).bytes(), &film);
    std::fs::write(stage.path("done"), "").unwrap();
    receiver.finish().output();

    // An old player, which knows none of the options that would make it report.
    let script =
        "printf '#!/bin/sh\ncase $* in *ipc*) exit 1;; esac; echo \"$@\" > args' > bin/mpv";
    assert!(stage.command(0, "sh", "-c").arg(script).status().unwrap().success());
    play(&plain).finish().failed(0, &["trying again"]);
    assert!(std::fs::read_to_string(stage.path("args")).unwrap().ends_with("film.mp4\n"));
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_decodes_every_shape_of_file_as_it_does_from_disk() {
    let stage = Stage::loopback();
    let ffmpeg =
        |args: &str| Process::spawn(stage.command(0, "ffmpeg", &format!("-v error {args}")));
    ffmpeg("-f lavfi -i testsrc2=160x90:25:8 -f lavfi -i sine=d=8 -g 25 -pix_fmt yuv420p library/index-at-end.mp4").finish().output();
    let remuxes = [
        ("fragmented.MP4", "-c copy -movflags empty_moov -frag_duration 1000000 -f mp4"),
        ("wrapping.ts", "-c copy -output_ts_offset 95440"),
        ("camera.m2ts", "-c copy -mpegts_m2ts_mode 1"),
        ("cues-at-end.mkv", "-c copy"),
        ("live.webm", "-c:v libvpx -deadline realtime -live 1"),
        ("audio.avi", "-vn -c copy -f ipod"),
    ];
    for (name, how) in remuxes {
        ffmpeg(&format!("-i library/index-at-end.mp4 {how} library/{name}")).finish().output();
    }
    let _sender = stage.broadcast("--scheme fuzzycast --wait 1s");
    let gateways = ["", "--no-unicast"].map(|args| stage.gateway(0, args));
    let mut decodes = Vec::new();
    for name in remuxes.map(|(name, _)| name).into_iter().chain(["index-at-end.mp4"]) {
        for seek in ["", "-ss 4"] {
            let expected =
                ffmpeg(&format!("{seek} -i library/{name} -f framemd5 -")).finish().output();
            assert!(expected.len() > 5000, "{name}");
            for (_, address) in &gateways {
                decodes.push((
                    name,
                    ffmpeg(&format!("{seek} -i http://{address}/titles/{name} -f framemd5 -")),
                    expected.clone(),
                ));
            }
        }
    }
    for (name, decode, expected) in decodes {
        assert!(decode.finish().output() == expected, "{name}");
    }
}

#[test]
#[ignore = "needs root, iproute2, nftables and curl"]
fn health_fails_while_every_title_needs_a_lease_and_http_is_blocked() {
    let stage = Stage::on_lan(2);
    stage.add("film", noise(100_000, 1));
    let _sender = stage.broadcast("--scheme demand --bitrate 1M");
    let (_gateway, address) = stage.gateway(1, "");
    let wait_for_health = |words: &str| {
        eventually(words, || {
            let args = format!("-sS --noproxy * http://{address}/health");
            let body = Process::spawn(stage.command(1, "curl", &args)).finish().output();
            String::from_utf8(body).unwrap().find(words)
        })
    };
    wait_for_health("ok\n");
    let block = "add table ip block; add chain ip block out { type filter hook output priority 0; }; \
        add rule ip block out ip daddr 10.88.0.1 meta l4proto tcp reject with tcp reset";
    stage.lan().shell(1, &format!("nft '{block}'"));
    wait_for_health("every title needs unicast");
    stage.lan().shell(1, "nft delete table ip block");
    wait_for_health("ok\n");
}
