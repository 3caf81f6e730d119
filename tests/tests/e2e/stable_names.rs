//! The flags, JSON fields and metrics that scripts rely on. `golden/interface` lists those of the first release,
//! and a later release may only add to them.

use std::collections::BTreeSet;

use fuzzycast::clip;
use fuzzycast_tests::{TestBed, binary, http};
use serde_json::Value;

const COMMANDS: [&str; 11] = [
    "fuzzycast-sender",
    "fuzzycast-receiver fetch",
    "fuzzycast-receiver list",
    "fuzzycast-receiver play",
    "fuzzycast-receiver serve",
    "fuzzycast demo",
    "fuzzycast doctor",
    "fuzzycast keygen",
    "fuzzycast plan",
    "fuzzycast simulate",
    "fuzzycast smooth",
];

/// The path of every leaf field in `value`, after the prefix `path`, such as `plan titles layer_ends_s`.
fn fields(path: &str, value: &Value) -> Vec<String> {
    match value {
        Value::Object(all) => {
            all.iter().flat_map(|(key, it)| fields(&format!("{path} {key}"), it)).collect()
        }
        Value::Array(all) if !all.is_empty() => fields(path, &all[0]),
        _ => vec![path.into()],
    }
}

#[test]
fn every_flag_field_and_metric_is_still_there() {
    let bed = TestBed::loopback();
    let mut names = BTreeSet::new();
    for command in COMMANDS {
        let (program, subcommand) = command.split_once(' ').unwrap_or((command, ""));
        let help = bed.spawn(0, binary(program), &format!("{subcommand} -h")).text();
        // In clap's help, long flags begin after six columns.
        let words = help.lines().filter_map(|line| line.get(6..)?.split(' ').next());
        let flags = words.filter(|it| it.starts_with("--"));
        names.extend(flags.map(|flag| format!("{command} {flag}")));
    }
    for (name, args) in [
        ("plan", "plan 1m@1M"),
        ("simulate", "simulate 1m@1M --arrivals 2 --viewers 5"),
        ("smooth", "smooth 1m@1M --algorithm mvba --buffer 1MiB --wait 1s"),
    ] {
        names.extend(fields(name, &bed.tool(&format!("{args} --json")).json()));
    }

    bed.add("a.mp4", clip(1));
    bed.add("a.en.srt", b"0:01 --> 0:02\nHello".into());
    let _sender = bed.broadcast("--wait 1s");
    names.extend(fields("list", &bed.list(0, "").into()));
    bed.receive(0, "play a -o out --report report").output();
    names.extend(fields("report", &bed.json("report")));
    let (_gateway, gateway) = bed.gateway(0, "");
    http::get(&gateway, "/titles/a.mp4").bytes();
    for (address, path) in [(&gateway, "/status/a.mp4"), (&bed.sender_address(), "/status.json")] {
        names.extend(fields(path, &http::get(address, path).json()));
        let page = http::get(address, "/metrics").text();
        names.extend(page.lines().filter_map(|it| it.strip_prefix("# TYPE ")).map(String::from));
    }

    let promised = include_str!("../../golden/interface").lines();
    assert_eq!(promised.filter(|name| !names.contains(*name)).collect::<Vec<_>>(), [""; 0]);
}
