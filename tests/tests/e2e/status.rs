//! What an operator watches: the status page, metrics and health.

use std::fs;

use fuzzycast_tests::{Browser, Process, Reply, Stage, eventually, metric, noise};
use serde_json::{Value, json};

use crate::web::{MARKUP, assert_fits_a_phone};

const ODD: &str = "a \"b\" \\ \n{c}";

fn get(address: &str, path: &str) -> Reply {
    Reply::to(address, &format!("GET {path}"), &[])
}

fn status(stage: &Stage) -> Value {
    serde_json::from_slice(&get(&stage.address(), "/status.json").bytes()).unwrap()
}

#[test]
fn viewers_bytes_and_refusals_are_counted_for_each_title() {
    let stage = Stage::loopback();
    stage.add("film", noise(10_000_000, 1));
    stage.add("large", noise(2_000_000, 2));
    stage.add("standing", noise(100_000, 3));
    let config = "[title.large]\nscheme = 'unicast'\nbitrate = '100M'\n[title.standing]\nscheme = 'fuzzycast'";
    fs::write(stage.path("c.toml"), config).unwrap();
    let sender = stage.broadcast("--config c.toml --wait 1s --bitrate 500k --max-rate 5M");
    assert_eq!(get(&stage.address(), "/health").text(), "ok\n");
    let viewers = [(); 2].map(|()| stage.receive(0, "play film -o /dev/null"));
    stage.receive(0, "play large -o /dev/null").finish().failed(1, &["full"]);

    let report = eventually("the figures to show", || {
        let report = status(&stage);
        let [film, large] = [0, 1].map(|place| &report["titles"][place]);
        (film["viewers"] == 2 && film["multicast_bps"] != 0.0 && large["refusals"] != 0)
            .then_some(report)
    });
    let [film, _, standing] = [0, 1, 2].map(|place| &report["titles"][place]);
    let figure = |title: &Value, name| title[name].as_f64().unwrap();
    assert_eq!(figure(film, "all_unicast_bps"), 1e6);
    assert!((figure(film, "bound_bps") / 5e5 - 3f64.ln()).abs() < 0.02, "{film}");
    assert!(figure(film, "unicast_bytes") > 0.0 && figure(film, "refusals") == 0.0, "{film}");
    assert!(standing["open_to_listeners"] == true && figure(standing, "multicast_bytes") > 0.0);
    let page = get(&stage.address(), "/metrics").text();
    assert!(metric(&page, "fuzzycast_sender_refusals_total{request=\"flow\"}") >= 1.0);
    let sent = |name| metric(&page, &format!("fuzzycast_sender_{name}_bytes_total"));
    assert!(sent("multicast") > sent("title_multicast") && sent("title_multicast") > 0.0);
    assert_eq!(sender.log().matches("refusing a viewer of large").count(), 1);

    drop(viewers);
    eventually("their leases to run out", || {
        (status(&stage)["total"]["viewers"] == 0).then_some(())
    });
}

#[test]
fn a_secret_keeps_names_off_the_pages() {
    let stage = Stage::loopback();
    stage.add("confidential", noise(100_000, 1));
    stage.tool(0, "keygen --secret s").finish().output();
    let _sender = stage.broadcast("--secret s --bitrate 1M");
    for path in ["/status.json", "/metrics"] {
        let page = get(&stage.address(), path).text();
        assert!(page.contains("demand") && !page.contains("confidential"), "{page}");
    }
}

#[test]
fn a_gateway_is_healthy_once_it_hears_a_sender_and_counts_what_it_gets() {
    let stage = Stage::loopback();
    stage.add("film", noise(100_000, 1));
    let (_gateway, address) = stage.gateway(0, "");
    let unheard = get(&address, "/health");
    assert_eq!((unheard.status, unheard.text().trim()), (503, "no sender is heard"));
    let _sender = stage.broadcast("--bitrate 1M");
    eventually("health", || (get(&address, "/health").status == 200).then_some(()));
    get(&address, "/titles/film").bytes();
    let page = get(&address, "/metrics").text();
    let bytes = |way| metric(&page, &format!("fuzzycast_gateway_{way}_bytes_total"));
    assert!(bytes("unicast") + bytes("multicast") >= 100_000.0, "{page}");
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn a_sender_whose_interface_is_down_is_not_healthy() {
    let stage = Stage::on_lan(1);
    stage.add("film", noise(100_000, 1));
    let _sender = stage.broadcast("--bitrate 1M");
    for (state, healthy) in [("down", 0.0), ("up", 1.0)] {
        stage.lan().shell(0, &format!("ip link set eth0 {state}"));
        eventually(state, || (stage.metric("healthy") == healthy).then_some(()));
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_both_pages() {
    let stage = Stage::loopback();
    stage.add(ODD, noise(100_000, 1));
    let _sender = stage.broadcast("--bitrate 1M");
    let (_gateway, gateway) = stage.gateway(0, "");
    assert_eq!(status(&stage)["titles"][0]["name"], ODD);
    for address in [stage.address(), gateway] {
        fs::write(stage.path("page"), get(&address, "/metrics").bytes()).unwrap();
        Process::spawn(stage.command(0, "sh", "-c promtool+check+metrics<page")).finish().output();
    }
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn the_page_follows_the_sender() {
    let stage = Stage::loopback();
    stage.add(MARKUP, noise(100_000, 1));
    stage.add("film", noise(10_000_000, 2));
    let sender = stage.broadcast("--bitrate 500k");
    let browser = Browser::open(&format!("http://{}/", stage.address()));
    let rows =
        "$$('#titles tr').map((row) => [...row.cells].slice(0, 3).map((it) => it.textContent))";
    browser.until("$$('#titles tr').length == 2");
    assert_eq!(browser.eval(rows), json!([[MARKUP, "demand", "0"], ["film", "demand", "0"]]));

    let _viewer = stage.receive(0, "play film -o /dev/null");
    browser.until("$('#viewers').innerText == '1' && $('#all-unicast').innerText == '500 kb/s'");
    assert_eq!(browser.eval(rows)[0], json!(["film", "demand", "1"]));
    browser.until("$('#multicast-area').getBBox().height > 0.05 && $('#trouble').hidden");
    assert_fits_a_phone(&browser);
    assert_eq!(browser.complaints(), [""; 0]);

    drop(sender);
    browser.until("$('#trouble').innerText.includes('does not answer')");
}
