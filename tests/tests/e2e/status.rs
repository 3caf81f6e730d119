//! What an operator monitors: the status page, metrics and `/health`.

use fuzzycast_tests::{Browser, TestBed, eventually, http, noise, wait_until};
use serde_json::{Value, json};

use crate::fixtures::MARKUP;

/// A title's name with every character that must be escaped in a Prometheus label.
const ODD: &str = "a \"b\" \\ \n{c}";

fn status(bed: &TestBed) -> Value {
    bed.sender_get("/status.json").json()
}

#[test]
fn viewers_bytes_and_refusals_are_counted_for_each_title() {
    let (bed, _) = TestBed::loopback().with_film(10_000_000);
    bed.add("large", noise(2_000_000, 2));
    bed.add("looping", noise(100_000, 3));
    let config = "[title.large]\nscheme = 'unicast'\nbitrate = '100M'\n[title.looping]\nscheme = 'fuzzycast'";
    bed.write("c.toml", config);
    let sender = bed.broadcast("--config c.toml --wait 1s --bitrate 500k --max-rate 5M");
    assert_eq!(bed.sender_get("/health").text(), "ok\n");
    let viewers = [(); 2].map(|()| bed.receive(0, "play film -o /dev/null"));
    bed.receive(0, "play large -o /dev/null").finish().assert_exit(1, &["full"]);

    let report = eventually("the figures to show", || {
        let report = status(&bed);
        let [film, large] = [0, 1].map(|place| &report["titles"][place]);
        (film["viewers"] == 2 && film["multicast_bps"] != 0.0 && large["refusals"] != 0)
            .then_some(report)
    });
    let [film, _, always_on] = [0, 1, 2].map(|place| &report["titles"][place]);
    let figure = |title: &Value, name| title[name].as_f64().unwrap();
    assert_eq!(figure(film, "all_unicast_bps"), 1e6);
    // The lower bound for two viewers in a play time is about ln(1 + 2) streams.
    assert!((figure(film, "bound_bps") / 5e5 - 3f64.ln()).abs() < 0.02, "{film}");
    assert!(figure(film, "unicast_bytes") > 0.0 && figure(film, "refusals") == 0.0, "{film}");
    assert!(always_on["open_to_listeners"] == true && figure(always_on, "multicast_bytes") > 0.0);
    let page = bed.sender_get("/metrics").text();
    assert!(http::metric(&page, "fuzzycast_sender_refusals_total{request=\"flow\"}") >= 1.0);
    let sent = |name| http::metric(&page, &format!("fuzzycast_sender_{name}_bytes_total"));
    assert!(sent("multicast") > sent("title_multicast") && sent("title_multicast") > 0.0);
    assert_eq!(sender.log().matches("refusing a viewer of large").count(), 1);

    drop(viewers);
    wait_until("their leases to run out", || status(&bed)["total"]["viewers"] == 0);
}

#[test]
fn a_secret_keeps_names_off_the_pages() {
    let (bed, _) = TestBed::loopback().with_title("confidential", noise(100_000, 1));
    bed.make_secret("s");
    let _sender = bed.broadcast("--secret s --bitrate 1M");
    for path in ["/status.json", "/metrics"] {
        let page = bed.sender_get(path).text();
        assert!(page.contains("demand") && !page.contains("confidential"), "{page}");
    }
}

#[test]
fn a_gateway_is_healthy_once_it_finds_a_sender_and_counts_what_it_gets() {
    let (bed, _) = TestBed::loopback().with_film(100_000);
    let (_gateway, address) = bed.gateway(0, "");
    let health = http::get(&address, "/health");
    assert_eq!((health.status, health.text().trim()), (503, "no sender is heard"));
    let _sender = bed.broadcast("--bitrate 1M");
    wait_until("health", || http::get(&address, "/health").status == 200);
    http::get(&address, "/titles/film").bytes();
    let page = http::get(&address, "/metrics").text();
    let bytes = |via| http::metric(&page, &format!("fuzzycast_gateway_{via}_bytes_total"));
    assert!(bytes("unicast") + bytes("multicast") >= 100_000.0, "{page}");
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn a_sender_whose_interface_is_down_is_not_healthy() {
    let (bed, _) = TestBed::on_lan(1).with_film(100_000);
    let _sender = bed.broadcast("--bitrate 1M");
    for (state, healthy) in [("down", 0.0), ("up", 1.0)] {
        bed.lan().shell(0, &format!("ip link set eth0 {state}"));
        wait_until(state, || bed.metric("healthy") == healthy);
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_both_pages() {
    let (bed, _) = TestBed::loopback().with_title(ODD, noise(100_000, 1));
    let (_programs, gateway) = bed.broadcast_to_gateway("--bitrate 1M");
    assert_eq!(status(&bed)["titles"][0]["name"], ODD);
    for address in [bed.sender_address(), gateway] {
        bed.write("page", http::get(&address, "/metrics").bytes());
        bed.spawn(0, "sh", "-c promtool+check+metrics<page").output();
    }
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn the_page_follows_the_sender() {
    let bed = TestBed::loopback();
    bed.add(MARKUP, noise(100_000, 1));
    bed.add("film", noise(10_000_000, 2));
    let sender = bed.broadcast("--bitrate 500k");
    let browser = Browser::open(&format!("http://{}/", bed.sender_address()));
    let rows =
        "$$('#titles tr').map((row) => [...row.cells].slice(0, 3).map((it) => it.textContent))";
    browser.until("$$('#titles tr').length == 2");
    assert_eq!(browser.eval(rows), json!([[MARKUP, "demand", "0"], ["film", "demand", "0"]]));

    let _viewer = bed.receive(0, "play film -o /dev/null");
    browser.until("$('#viewers').innerText == '1' && $('#all-unicast').innerText == '500 kb/s'");
    assert_eq!(browser.eval(rows)[0], json!(["film", "demand", "1"]));
    browser.until("$('#multicast-area').getBBox().height > 0.05 && $('#trouble').hidden");
    browser.assert_fits_a_phone();
    assert_eq!(browser.console_warnings(), [""; 0]);

    drop(sender);
    browser.until("$('#trouble').innerText.includes('does not answer')");
}
