//! The gateway's HTTP interface: ranges, playlists, access checks and replaced titles.

use std::fs;

use fuzzycast::clip;
use fuzzycast_tests::{
    Process, TestBed, assert_same, eventually, http, in_parallel, noise, wait_until,
};

use crate::fixtures::{assert_reads, title_status};

#[test]
fn every_kind_of_range_is_exact() {
    let (bed, film) = TestBed::loopback().with_film(3_000_000);
    let (_programs, address) = bed.broadcast_to_gateway("--bitrate 40k --wait 60s");
    let request = |headers: &[&str]| http::request(&address, "GET /titles/film", headers);
    let get = |range: &str| request(&[&format!("Range: bytes={range}")]);
    let ranges = [
        ("0-1", 0..2),
        ("2990000-", 2_990_000..3_000_000),
        ("-777", 2_999_223..3_000_000),
        ("1500000-1512345", 1_500_000..1_512_346),
        ("5-5", 5..6),
    ];
    for (header, range) in ranges {
        let reply = get(header);
        let expected = format!("bytes {}-{}/3000000", range.start, range.end - 1);
        assert_eq!((reply.status, reply.header("content-range")), (206, &*expected));
        assert_same(&reply.bytes(), &film[range]);
    }
    let past = get("3000000-");
    assert_eq!((past.status, past.header("content-range")), (416, "bytes */3000000"));
    let head = http::request(&address, "HEAD /titles/film", &[]);
    assert_eq!((head.status, head.header("content-length")), (200, "3000000"));
    assert_eq!(head.header("accept-ranges"), "bytes");
    assert!(head.bytes().is_empty());
    let stale = request(&["Range: bytes=0-1", "If-Range: \"old\""]);
    assert_eq!(stale.status, 200);
}

#[test]
fn foreign_hosts_and_unknown_names_are_refused() {
    let (bed, _) = TestBed::loopback().with_title("film.mp4", clip(1));
    let _sender = bed.broadcast("");
    let (_gateway, address) = bed.gateway(0, "--allow-host tv.example");
    let status = |request, headers| http::request(&address, request, headers).status;
    assert_eq!(status("GET /playlist.m3u", &["Host: evil.example"]), 403);
    assert_eq!(status("GET /playlist.m3u", &["Host: tv.example:8710"]), 200);
    let film = http::get(&address, "/titles/film.mp4");
    assert_eq!(film.header("cross-origin-resource-policy"), "same-site");
    for (page, policy) in [("127.0.0.1:1", "cross-origin"), ("127.0.0.1.example", "same-site")] {
        let reply =
            http::request(&address, "GET /titles.json", &[&format!("Referer: http://{page}/")]);
        assert_eq!(reply.header("cross-origin-resource-policy"), policy);
    }
    assert_eq!(status("DELETE /titles/film.mp4", &[]), 405);
    for request in [
        "GET /titles/film",
        "GET /titles/../../state0/key",
        "GET /titles/%ff",
        "GET /v1/titles/../key",
        "GET /library/film.mp4",
    ] {
        assert_eq!(status(request, &[]), 404, "{request}");
        assert_eq!(http::request(&bed.sender_address(), request, &[]).status, 404, "{request}");
    }
}

#[test]
fn odd_names_stay_text_in_the_playlist_and_its_urls_play() {
    let bed = TestBed::loopback();
    let film = bed.add("a b/é #1 100% \"q\" <b>?\r\n#EXTVLCOPT:x.mp4", clip(1));
    let (_programs, address) = bed.broadcast_to_gateway("");
    let playlist = http::get(&address, "/playlist.m3u").text();
    let [_, info, url] = playlist.lines().collect::<Vec<_>>()[..] else { panic!("{playlist}") };
    assert_eq!(info, r#"#EXTINF:1,a b/é #1 100% "q" <b>?\r\n#EXTVLCOPT:x.mp4"#);
    let reply = http::request(&address, &url.replace(&format!("http://{address}"), "GET "), &[]);
    assert_eq!(reply.header("content-type"), "video/mp4");
    assert_same(&reply.bytes(), &film);
}

#[test]
fn the_playlist_has_the_scheme_and_the_prefix_of_a_reverse_proxy() {
    let (bed, _) = TestBed::loopback().with_title("film.mp4", clip(1));
    let _sender = bed.broadcast("");
    let (_gateway, address) = bed.gateway(0, "--allow-host tv.example");
    let proxy = ["Host: tv.example", "X-Forwarded-Proto: https", "X-Forwarded-Prefix: /tv"];
    for request in ["GET /playlist.m3u", "GET /playlists/film.mp4"] {
        let playlist = http::request(&address, request, &proxy).text();
        assert!(playlist.ends_with("\nhttps://tv.example/tv/titles/film.mp4\n"), "{playlist}");
    }
}

#[test]
fn a_list_is_sent_again_only_when_it_has_changed() {
    let (bed, _) = TestBed::loopback().with_title("first", noise(1000, 1));
    let (_programs, address) = bed.broadcast_to_gateway("--bitrate 1M");
    let ask = |path, tags: &str| {
        http::request(&address, &format!("GET {path}"), &[&format!("If-None-Match: {tags}")])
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
    let elsewhere = http::request(&address, "GET /playlist.m3u", &["Host: localhost"]).text();
    assert!(elsewhere.contains("http://localhost/titles/first"), "{elsewhere}");
    bed.add("second", noise(1000, 2));
    for (path, tag) in known {
        eventually("the new title", || ask(path, &tag).text().find("second"));
    }
}

#[test]
fn after_a_title_is_replaced_only_those_who_were_watching_get_the_old_one() {
    let (bed, old) = TestBed::loopback().with_film(300_000);
    let (_programs, address) = bed.broadcast_to_gateway("--bitrate 20k");
    let get = |query: &str, headers: &[&str]| {
        http::request(&address, &format!("GET /titles/film{query}"), headers)
    };
    let (start, middle) = ("Range: bytes=0-999", "Range: bytes=1000-1999");
    // The gateway recognises a player that is watching by its user agent, its `If-Range` or its player id.
    let (watcher, reporter) = ("User-Agent: watcher", "?player=00000000000000ab");
    let tag = format!("If-Range: {}", get("", &[watcher, start]).header("etag"));
    let _watching = get(reporter, &[]);

    let new = bed.add(".new", noise(200_000, 2));
    fs::rename(bed.path("library/.new"), bed.path("library/film")).unwrap();
    wait_until("the gateway to offer the new version", || {
        let head = http::request(&address, "HEAD /titles/film", &[watcher]);
        head.header("content-length") == "200000"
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
    let bed = TestBed::loopback();
    let held = bed.add("held", noise(30_000, 1));
    bed.add("begun", noise(3_000_000, 2));
    let sender = bed.broadcast("--bitrate 200k");
    let (_gateway, address) = bed.gateway(0, "");
    let ask = |request, headers: &[&str]| http::request(&address, request, headers);
    let (start, middle) = ("Range: bytes=0-999", "Range: bytes=1000-1999");
    assert_same(&ask("GET /titles/held", &[]).bytes(), &held);
    let tag = ask("GET /titles/begun", &[start]).header("etag").to_owned();

    // A restarted sender lists no old versions, just like one that has withdrawn them after their last viewer.
    drop(sender);
    bed.add("held", noise(20_000, 3));
    let new = bed.add("begun", noise(20_000, 4));
    let _sender = bed.broadcast("--bitrate 200k");
    wait_until("the refusal", || {
        let reply = ask("HEAD /titles/begun", &[middle]);
        assert!(reply.status != 206 || reply.header("etag") == tag);
        reply.status == 410
    });
    assert_same(&ask("GET /titles/held", &[middle]).bytes(), &held[1000..2000]);
    assert_same(&ask("GET /titles/begun", &[start]).bytes(), &new[..1000]);
    assert_same(&ask("GET /titles/begun", &[middle]).bytes(), &new[1000..2000]);
}

#[test]
fn titles_are_sorted_by_number_and_found_in_either_unicode_normal_form() {
    let bed = TestBed::loopback();
    let ordered = ["Ame\u{301}lie", "Lecture 1", "lecture 2", "Lecture 10", "Zo\u{eb}"];
    let films: Vec<_> = (0..).zip(ordered).map(|(n, name)| bed.add(name, noise(1000, n))).collect();
    let (_programs, address) = bed.broadcast_to_gateway("--bitrate 1M");
    assert_eq!(bed.title_names(0, "")[1..], ordered[1..]);
    let playlist = http::get(&address, "/playlist.m3u").text();
    let listed: Vec<_> =
        playlist.lines().filter_map(|line| Some(line.split_once(',')?.1)).collect();
    assert_eq!(listed[1..], ordered[1..]);
    for (typed, path, film) in [("AM\u{c9}L", "Am%C3%A9lie", 0), ("zoe\u{308}", "Zoe%CC%88", 4)] {
        assert_same(&bed.receive(0, &format!("play {typed} -o -")).output(), &films[film]);
        assert_same(&http::get(&address, &format!("/titles/{path}")).bytes(), &films[film]);
    }
}

#[test]
fn several_players_and_titles_share_one_small_gateway() {
    let bed = TestBed::loopback();
    let films = [0, 1, 2].map(|n| bed.add(&format!("film{n}"), noise(3_000_000, n)));
    let _sender = bed.broadcast("--bitrate 3M --wait 1s");
    let (gateway, address) =
        bed.gateway(0, "--memory 1MiB --rewind 1s --max-speed 1x --report r.json");
    in_parallel([(0, 0), (0, 1_700_000), (1, 0), (1, 0), (2, 900_001)], |(title, from)| {
        let range = format!("Range: bytes={from}-");
        let reply = http::request(&address, &format!("GET /titles/film{title}"), &[&range]);
        assert_same(&reply.bytes(), &films[title][from..]);
    });
    gateway.signal("TERM");
    gateway.output();
    for name in ["disk_writes", "multicast_bytes"] {
        assert!(bed.counter("r.json", name) > 0, "{}", bed.json("r.json"));
    }
}

#[test]
fn without_unicast_a_forward_seek_waits_and_says_so() {
    let (bed, film) = TestBed::loopback().with_film(1_000_000);
    let _sender = bed.broadcast("--scheme fuzzycast --bitrate 40k --wait 1s");
    let (mut gateway, address) = bed.gateway(0, "--no-unicast");
    // Seek to nine places, since the broadcast may bring some of them soon by luck, but not all.
    let _seeks: Vec<_> = (90..99)
        .map(|n| http::request(&address, "GET /titles/film", &[&format!("Range: bytes={n}0000-")]))
        .collect();
    gateway.wait_for("waits for the broadcast");
    assert_reads(&mut http::get(&address, "/titles/film").body, &film[..10_000]);
    let status = title_status(&address, "film");
    assert_eq!((&status["unicast"], &status["waiting"]), (&false.into(), &true.into()));
    assert_eq!(status["unicast_bytes"], 0);
}

#[test]
fn play_opens_the_installed_player_on_a_gateway() {
    let (bed, film) = TestBed::loopback().with_title("--a film.mp4", clip(3));
    let _sender = bed.broadcast("");
    let id = &bed.title_ids(0, "")[0];
    let play = |args: &str| {
        let mut command = bed.receiver_command(0, &format!("play {id} {args}"));
        command.env("PATH", bed.path("bin"));
        Process::spawn(command)
    };
    play("").finish().assert_exit(1, &["no player", "mpv"]);
    play("--start 1h").finish().assert_exit(1, &["past the end"]);

    // A shell writes the fake mpv. If this process did, a child that another test forks meanwhile would hold
    // the file open for writing, and executing it would fail with ETXTBSY.
    bed.shell("mkdir bin; printf '#!/bin/sh\necho \"$@\" > args.new; /bin/mv args.new args; until [ -e done ]; do /bin/sleep 0.1; done' > bin/mpv");
    bed.shell("chmod 755 bin/mpv");
    let receiver = play("--start 2s");
    let args = eventually("the player to start", || fs::read_to_string(bed.path("args")).ok());
    let (options, url) = args.trim().split_once(" http://").unwrap();
    assert!(options.starts_with("--start=2 --input-ipc-client=fd://"), "{options}");
    let (address, path) = url.split_once('/').unwrap();
    assert_same(&http::get(address, &format!("/{path}")).bytes(), &film);
    bed.write("done", "");
    receiver.output();

    // An old mpv, which rejects the options that would make it report its position.
    bed.shell("printf '#!/bin/sh\ncase $* in *ipc*) exit 1;; esac; echo \"$@\" > args' > bin/mpv");
    play("").finish().assert_exit(0, &["trying again"]);
    assert!(fs::read_to_string(bed.path("args")).unwrap().ends_with("film.mp4\n"));
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_decodes_every_shape_of_file_as_it_does_from_disk() {
    let bed = TestBed::loopback();
    bed.ffmpeg("-f lavfi -i testsrc2=160x90:25:8 -f lavfi -i sine=d=8 -g 25 -pix_fmt yuv420p library/index-at-end.mp4");
    let remuxes = [
        ("fragmented.MP4", "-c copy -movflags empty_moov -frag_duration 1000000 -f mp4"),
        ("wrapping.ts", "-c copy -output_ts_offset 95440"),
        ("camera.m2ts", "-c copy -mpegts_m2ts_mode 1"),
        ("cues-at-end.mkv", "-c copy"),
        ("live.webm", "-c:v libvpx -deadline realtime -live 1"),
        ("audio.avi", "-vn -c copy -f ipod"),
    ];
    for (name, how) in remuxes {
        bed.ffmpeg(&format!("-i library/index-at-end.mp4 {how} library/{name}"));
    }
    let _sender = bed.broadcast("--scheme fuzzycast --wait 1s");
    let gateways = ["", "--no-unicast"].map(|args| bed.gateway(0, args));
    let mut decodes = Vec::new();
    for name in remuxes.map(|(name, _)| name).into_iter().chain(["index-at-end.mp4"]) {
        for seek in ["", "-ss 4"] {
            let expected = bed.ffmpeg(&format!("{seek} -i library/{name} -f framemd5 -"));
            assert!(expected.len() > 5000, "{name}");
            for (_, address) in &gateways {
                let args =
                    format!("-v error {seek} -i http://{address}/titles/{name} -f framemd5 -");
                decodes.push((name, bed.spawn(0, "ffmpeg", &args), expected.clone()));
            }
        }
    }
    for (name, decode, expected) in decodes {
        assert!(decode.output() == expected, "{name}");
    }
}
