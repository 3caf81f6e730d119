//! The names that scripts rely on. `golden/interface` lists those of the first release, and a later
//! one may only add to it.

use std::collections::BTreeSet;

use fuzzycast::clip;
use fuzzycast_tests::{Process, Reply, Stage, binary};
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

/// The path of each field, such as `plan titles layer_ends_s`.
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
    let (stage, mut names) = (Stage::loopback(), BTreeSet::new());
    for command in COMMANDS {
        let (program, subcommand) = command.split_once(' ').unwrap_or((command, ""));
        let help = Process::spawn(stage.command(0, binary(program), &format!("{subcommand} -h")));
        let help = String::from_utf8(help.finish().output()).unwrap();
        let flags = help.lines().filter_map(|line| line.get(6..)?.split(' ').next());
        names.extend(
            flags.filter(|it| it.starts_with("--")).map(|flag| format!("{command} {flag}")),
        );
    }
    for (name, args) in [
        ("plan", "plan 1m@1M"),
        ("simulate", "simulate 1m@1M --arrivals 2 --viewers 5"),
        ("smooth", "smooth 1m@1M --algorithm mvba --buffer 1MiB --wait 1s"),
    ] {
        names.extend(fields(name, &stage.tool(0, &format!("{args} --json")).finish().json()));
    }

    stage.add("a.mp4", clip(1));
    stage.add("a.en.srt", b"0:01 --> 0:02\nHello".into());
    let _sender = stage.broadcast("--wait 1s");
    names.extend(fields("list", &stage.receive(0, "list --json").finish().json()));
    stage.receive(0, "play a -o out --report report").finish().output();
    names.extend(fields("report", &stage.json("report")));
    let (_gateway, gateway) = stage.gateway(0, "");
    let get = |address: &str, path| Reply::to(address, &format!("GET {path}"), &[]).text();
    Reply::to(&gateway, "GET /titles/a.mp4", &[]).bytes();
    for (address, path) in [(&gateway, "/status/a.mp4"), (&stage.address(), "/status.json")] {
        names.extend(fields(path, &serde_json::from_str(&get(address, path)).unwrap()));
        names.extend(
            get(address, "/metrics")
                .lines()
                .filter_map(|it| it.strip_prefix("# TYPE "))
                .map(String::from),
        );
    }

    let promised = include_str!("../../golden/interface").lines();
    assert_eq!(promised.filter(|name| !names.contains(*name)).collect::<Vec<_>>(), [""; 0]);
}
