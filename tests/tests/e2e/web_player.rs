//! The web player, in a real browser. Its key `/` goes to the search box, where Enter plays the first title listed.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use fuzzycast::clip;
use fuzzycast_common::http::{Limits, Request, Response, Server, StatusCode, respond};
use fuzzycast_tests::{Browser, HANG_TIMEOUT, TestBed, http, key, noise, wait_until};
use serde_json::{Value, json};

use crate::fixtures::{MARKUP, title_status};

const FUZZYCAST: &str = "--scheme fuzzycast --wait 1s --bitrate 1M";

/// Opens the web player, and waits until it lists this many titles.
fn open(address: &str, titles: usize) -> Browser {
    let browser = Browser::open(&format!("http://{address}/"));
    browser.until(&format!("$$('#titles a').length == {titles}"));
    browser
}

/// The names that the page lists, after any search has filtered them.
fn names(browser: &Browser) -> Value {
    browser.eval("$$('#titles bdi').map((name) => name.textContent)")
}

/// Waits until the video has played for a second from this time on, as opposed to having only seeked there.
fn plays_from(browser: &Browser, seconds: u32) {
    browser.until(&format!(
        "Array.from({{ length: video.played.length }}).some((_, n) =>
             video.played.start(n) <= {seconds} + 0.5 && video.played.end(n) > {seconds} + 1)"
    ));
}

/// Checks that the page has logged no warning, and has requested nothing from anywhere but the gateway at `address`.
#[track_caller]
fn assert_well_behaved(browser: &Browser, address: &str) {
    assert_eq!(browser.console_warnings(), [""; 0]);
    let home = format!("http://{address}/");
    let mut requests = browser.requests();
    assert!(requests.contains(&format!("{home}titles.json")), "{requests:?}");
    // The browser's own start page and video controls use `data:` and `chrome:` URLs.
    requests.retain(|url| ![&home, "data:", "chrome:"].iter().any(|it| url.starts_with(it)));
    assert_eq!(requests, [""; 0]);
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_viewer_skips_and_changes_speed_by_button_and_by_key() {
    let bed = TestBed::loopback();
    bed.add("a.mp4", clip(60));
    bed.add("b.mp4", clip(59));
    let (_programs, address) = bed.broadcast_to_gateway("");
    let browser = open(&address, 2);
    browser.eval("location.hash = 'a.mp4'");
    browser.until("video.readyState >= 2");
    browser.eval("(video.pause(), video.currentTime = 0)");
    browser.until("video.currentTime < 0.2 && !video.seeking");
    browser.eval("(['#forward', '#forward', '#back'].forEach((it) => $(it).click()))");
    browser.until("Math.round(video.currentTime) == 10 && !video.seeking");
    // With the focus on the video, its built-in controls must not add a skip of their own.
    browser.eval("video.focus()");
    browser.press(&[key::RIGHT, "l", "l", "j"].concat());
    browser.until("Math.round(video.currentTime) == 30 && !video.seeking");

    browser.press(">>><");
    browser.until("video.playbackRate == 1.5 && speed.value == 1.5");
    browser.eval("(speed.value = '2', speed.dispatchEvent(new Event('change')))");
    browser.eval("location.hash = 'b.mp4'");
    wait_until("b.mp4 to keep the speed", || title_status(&address, "b.mp4")["speed"] == 2.0);
    browser.until("video.playbackRate == 2 && video.readyState >= 2");
    browser.eval("video.playbackRate = 1.1");
    browser.until("speed.selectedOptions[0].text == '1.1×'");
    browser.assert_fits_a_phone();
    assert_well_behaved(&browser, &address);
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_viewer_finds_plays_and_seeks_a_title_by_keyboard() {
    let bed = TestBed::loopback();
    bed.add("Zebras.mp4", clip(2));
    bed.add("Été 10.mp4", clip(40));
    bed.add("Été 9.mp4", clip(3));
    let (_programs, address) = bed.broadcast_to_gateway(FUZZYCAST);
    let browser = open(&address, 3);
    assert_eq!(names(&browser), json!(["Été 9.mp4", "Été 10.mp4", "Zebras.mp4"]));

    browser.press("/ETE");
    assert_eq!(names(&browser), json!(["Été 9.mp4", "Été 10.mp4"]));
    browser.press(&[key::DOWN, key::DOWN, key::ENTER].concat());
    plays_from(&browser, 0);
    assert_eq!(browser.eval("$('#name').innerText"), "Été 10.mp4");
    assert_eq!(browser.eval("[video.videoWidth, video.duration]"), json!([320, 40]));

    browser.until("$('#frames').getBBox().height > 0 && $$('#layers div').length > 1");
    browser.until("parseInt($('#share').innerText) > 0");

    browser.press(" ");
    assert_eq!(browser.eval("video.paused"), true);
    browser.eval("video.currentTime = 10");
    browser.press(&[key::RIGHT, key::RIGHT].concat());
    assert_eq!(browser.eval("Math.round(video.currentTime)"), 30);
    browser.press(" ");
    plays_from(&browser, 30);
    browser.assert_fits_a_phone();

    browser.press(&["/", key::ESCAPE, "zeb", key::ENTER].concat());
    browser.until("video.duration == 2");
    browser.back();
    browser.until("video.duration == 40");
    browser.reload();
    browser.until("video.duration == 40");
    assert_eq!(browser.eval("$('#titles [aria-current] bdi').textContent"), "Été 10.mp4");
    assert_well_behaved(&browser, &address);
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn markup_in_a_name_is_text_and_a_strange_format_gets_a_link() {
    let bed = TestBed::loopback();
    let long = format!("{}.bin", "w".repeat(150));
    bed.add(MARKUP, clip(2));
    bed.add(&long, noise(100_000, 1));
    let (_programs, address) = bed.broadcast_to_gateway(FUZZYCAST);
    let browser = open(&address, 2);
    assert_eq!(names(&browser), json!([MARKUP, long]));

    browser.press(&["/", key::ENTER].concat());
    plays_from(&browser, 0);
    assert_eq!(browser.eval("$('#name').innerText"), MARKUP);
    assert_eq!(browser.eval("$$('main img, nav img').length"), 0);

    browser.press(&[key::DOWN, key::ENTER].concat());
    browser.until("$('#failure-link').checkVisibility()");
    assert_eq!(browser.eval("failure.innerText.includes('cannot play this format')"), true);
    let playlist = browser.eval("fetch($('#failure-link').href).then((it) => it.text())");
    assert!(playlist.as_str().unwrap().ends_with(&format!("http://{address}/titles/{long}\n")));
    let size = browser.eval("fetch(address.value).then((it) => it.blob()).then((it) => it.size)");
    assert_eq!(size, 100_000);
    browser.assert_fits_a_phone();
    assert_well_behaved(&browser, &address);
}

#[test]
#[ignore = "needs chromium, chromedriver and ffmpeg"]
fn a_transport_stream_gets_its_link_without_being_fetched() {
    let bed = TestBed::loopback();
    bed.write("clip.mp4", clip(2));
    bed.ffmpeg("-i clip.mp4 -c copy library/News.ts");
    let (_programs, address) = bed.broadcast_to_gateway(FUZZYCAST);
    let browser = open(&address, 1);
    browser.press(&["/", key::ENTER].concat());
    browser.until("$('#failure-link').checkVisibility()");
    assert!(!browser.requests().iter().any(|url| url.contains("/titles/")));
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn without_unicast_a_forward_seek_says_that_it_waits_and_can_be_taken_back() {
    let (bed, _) = TestBed::loopback().with_title("Film.mp4", clip(180));
    let _sender = bed.broadcast(FUZZYCAST);
    let (_gateway, address) = bed.gateway(0, "--no-unicast");
    let browser = open(&address, 1);
    browser.press(&["/", key::ENTER].concat());
    plays_from(&browser, 0);
    browser.until("$('#share').innerText == '100%' && $$('#layers .joined').length > 0");

    browser.eval("video.currentTime = 170");
    browser.until(
        "notice.innerText.startsWith('Waiting for the broadcast to bring the part at 2:50')",
    );
    browser.eval("video.currentTime = 4");
    plays_from(&browser, 4);
    browser.until("notice.innerText == ''");
    assert_well_behaved(&browser, &address);
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_page_opened_too_early_says_why_and_starts_when_the_sender_does() {
    let (bed, _) = TestBed::loopback().with_title("Film.mp4", clip(2));
    let (_gateway, address) = bed.gateway(0, "");
    let browser = Browser::open(&format!("http://{address}/#Film.mp4"));
    browser.until("welcome.innerText.includes('No sender was heard')");
    let _sender = bed.broadcast(FUZZYCAST);
    browser.until("video.duration == 2 && video.checkVisibility()");
}

/// Adds a story whose portions the tests tell apart by their lengths. The likeliest choice is never listed first.
fn add_story(bed: &TestBed) {
    let story = format!(
        r#"start = "intro"
        portion.intro = {{ file = "11.mp4", next = [
          {{ to = "Ann's cave & co", label = "{MARKUP}", share = 0.3 }},
          {{ to = "river", label = "Follow the river", share = 0.7 }},
        ] }}
        portion."Ann's cave & co" = {{ file = "5.mp4", next = [
          {{ to = "gold", share = 0.2 }},
          {{ to = "home", share = 0.8 }},
        ] }}
        portion.river.file = "4.mp4"
        portion.gold.file = "3.mp4"
        portion.home.file = "2.mp4"
        "#
    );
    bed.add("Tale.story.toml", story.into());
    for seconds in [11, 5, 4, 3, 2] {
        bed.add(&format!("{seconds}.mp4"), clip(seconds));
    }
}

/// Records in `shown` each portion's length, and the gap in milliseconds between it and the previous portion.
const WATCH_PICTURES: &str = "(window.shown = [], $$('video').forEach((video) => {
    const note = (_, { expectedDisplayTime, mediaTime }) => {
        video.requestVideoFrameCallback(note);
        if (video.id != 'video' || !mediaTime) return;
        const [last, began] = [shown.at(-1), expectedDisplayTime - 1000 * mediaTime];
        if (last?.length != video.duration) shown.push({ length: video.duration, gap: began - last?.ends });
        shown.at(-1).ends = began + 1000 * video.duration;
    };
    video.requestVideoFrameCallback(note);
}))";

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_story_follows_a_choice_or_else_the_likeliest_with_hardly_a_gap() {
    for viewer in ["", "--no-unicast"] {
        let bed = TestBed::loopback();
        add_story(&bed);
        let _sender = bed.broadcast(FUZZYCAST);
        let (_gateway, address) = bed.gateway(0, viewer);
        let browser = open(&address, 1);
        let buttons = "$$('#ways button').map((it) => [it.textContent, it.ariaPressed])";
        browser.eval(WATCH_PICTURES);
        browser.press(&["/", key::ENTER].concat());

        browser.until("choices.checkVisibility()");
        assert_eq!(browser.eval("video.duration == 11 && video.currentTime >= 3"), true);
        assert_eq!(browser.eval(buttons), json!([[MARKUP, "false"], ["Follow the river", "true"]]));
        assert_eq!(browser.eval("$$('main img').length"), 0);
        browser.eval("video.volume = 0.5");
        browser.press("1");
        assert_eq!(browser.eval(buttons), json!([[MARKUP, "true"], ["Follow the river", "false"]]));

        browser.until("question.innerText == 'The end'");
        assert_eq!(browser.eval("shown.map((it) => it.length)"), json!([11, 5, 2]));
        assert_eq!(browser.eval("video.volume"), 0.5);
        let gaps = browser.eval("shown.slice(1).map((it) => Math.round(it.gap))");
        println!("gaps in ms, with {viewer:?}: {gaps}");
        assert!(gaps.as_array().unwrap().iter().all(|gap| gap.as_i64().unwrap() < 300), "{gaps}");

        browser.assert_fits_a_phone();
        browser.eval("$('#ways button').focus()");
        browser.press(key::ENTER);
        browser.until("video.duration == 11 && !choices.checkVisibility()");
        assert_well_behaved(&browser, &address);
    }
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_story_follows_a_choice_whose_portion_has_had_no_time_to_load() {
    let bed = TestBed::loopback();
    add_story(&bed);
    let (_programs, address) = bed.broadcast_to_gateway(FUZZYCAST);
    let browser = open(&address, 1);
    browser.press(&["/", key::ENTER].concat());
    plays_from(&browser, 0);
    browser.eval(
        "addEventListener('ended', () => $('#ways button').click(), { capture: true, once: true })",
    );
    browser.eval("video.currentTime = 9");
    browser.until("video.duration == 5 && choices.checkVisibility() && !$('.lingering')");

    browser.eval("$$('#ways button')[0].focus()");
    browser.press(key::ENTER);
    browser.until("video.duration == 3 && video.currentTime > 0");
    assert_eq!(browser.eval("document.activeElement.id"), "video");
    assert_well_behaved(&browser, &address);
}

/// A web server of the test's own, on a free port.
fn web_server(answer: impl Fn(Request) -> Response + Send + Sync + 'static) -> Server {
    let limits =
        Limits { connections: 64, connections_each: 64, idle: HANG_TIMEOUT, stalled: None };
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    Server::start(listener, limits, move |request, _| answer(request)).unwrap()
}

/// Passes a request on to a gateway, with this path and none of its headers.
fn forward(address: &str, request: &Request, path: &str) -> Response {
    let body = std::str::from_utf8(request.body()).unwrap();
    let reply = http::send(address, &format!("{} {path}", request.method()), body);
    let (status, media_type) = (reply.status, reply.header("content-type").parse().unwrap());
    let mut response = respond(status.try_into().unwrap(), "text/plain", reply.bytes());
    response.headers_mut().insert("content-type", media_type);
    response
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn of_fifty_thousand_titles_few_are_in_the_page_and_all_can_be_reached() {
    let bed = TestBed::loopback();
    let (_gateway, address) = bed.gateway(0, "");
    let title = |number| {
        let (name, id) = (format!("Lecture {number}"), format!("{number:032}"));
        json!({ "name": name, "id": id, "size_bytes": 1, "duration_s": 60, "media_type": "", "subtitles": [] })
    };
    let titles = (1..=50_000).map(title).collect::<Value>().to_string();
    // A proxy replaces the gateway's list with those titles, and counts the requests that it answers with 304.
    let unchanged = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&unchanged);
    let has_tag = |it: &Request| it.headers().get("if-none-match").is_some_and(|it| it == "\"1\"");
    let site = web_server(move |request| match request.uri().path() {
        "/titles.json" if has_tag(&request) => {
            count.fetch_add(1, Ordering::Relaxed);
            respond(StatusCode::NOT_MODIFIED, "application/json", "")
        }
        "/titles.json" => {
            let mut response = respond(StatusCode::OK, "application/json", titles.clone());
            response.headers_mut().insert("etag", "\"1\"".parse().unwrap());
            response
        }
        path => forward(&address, &request, path),
    });
    let browser = open(&site.address().to_string(), 200);
    assert_eq!(browser.eval("count.innerText"), "50,000 titles");
    browser.eval("$('#titles li:last-child').scrollIntoView()");
    browser.until("$$('#titles a').length == 400");

    let focused = || browser.eval("document.activeElement.firstChild.textContent");
    browser.press(&["/", key::DOWN, key::END].concat());
    assert_eq!(focused(), "Lecture 50000");
    browser.eval("$('#titles').scrollTop = 0");
    browser.until("$('#titles bdi').textContent == 'Lecture 49600' && $('#titles').scrollTop > 0");
    browser.press(&[key::HOME, key::DOWN].concat());
    assert_eq!(focused(), "Lecture 2");

    browser.eval("location.hash = 'Lecture 30000'");
    browser.until("$('#titles [aria-current] bdi')?.textContent == 'Lecture 30000'");
    assert_eq!(browser.eval("$$('#titles a').length <= 600"), true);
    browser.press("/43210");
    wait_until("the page to ask again", || unchanged.load(Ordering::Relaxed) > 0);
    assert_eq!(names(&browser), json!(["Lecture 43210"]));
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn the_player_works_under_a_reverse_proxys_prefix() {
    let bed = TestBed::loopback();
    bed.add("a.mp4", clip(3));
    bed.add("a.srt", b"1\n00:00:00,500 --> 00:00:01,000\nHello\n".into());
    let (_programs, address) = bed.broadcast_to_gateway("");
    let proxy = web_server(move |request| match request.uri().to_string().strip_prefix("/tv") {
        Some(path) => forward(&address, &request, path),
        None => respond(StatusCode::NOT_FOUND, "text/plain", ""),
    });
    let home = format!("{}/tv", proxy.address());
    let browser = open(&home, 1);
    browser.eval("location.hash = 'a.mp4'");
    browser.until("video.readyState >= 2");
    for url in ["video.src", "$('track').src", "$('#link').href", "$('#address').value"] {
        assert_eq!(browser.eval(&format!("{url}.startsWith('http://{home}/')")), true, "{url}");
    }
    assert_well_behaved(&browser, &home);
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn only_its_own_site_may_embed_a_film_from_a_gateway_on_plain_http() {
    let (bed, _) = TestBed::loopback().with_title("a.mp4", clip(2));
    let _sender = bed.broadcast("");
    let (_gateway, address) = bed.gateway(0, "--allow-host tv.test");
    // Under a host name, the browser treats loopback like any host on a LAN, and sends it no `Sec-Fetch-Site`.
    let film = format!("http://{}/titles/a.mp4", address.replace("127.0.0.1", "tv.test"));
    let page =
        format!("<meta name=referrer content=no-referrer><video id=video src={film}></video>");
    let site = web_server(move |_| respond(StatusCode::OK, "text/html", page.clone()));
    for (host, loads) in [("tv.test", true), ("other.test", false)] {
        let url = format!("http://{host}:{}/", site.address().port());
        let browser = Browser::with_flags(&url, &["--host-resolver-rules=MAP *.test 127.0.0.1"]);
        browser.until("video.readyState > 0 || video.error != null");
        assert_eq!(browser.eval("video.error == null"), loads, "{host}");
    }
}
