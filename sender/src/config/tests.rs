//! Tests of how the config file and the command line are read and combined.

use std::time::Duration;

use fuzzycast_common::catalogue::Scheme;

use super::*;

const CAMPUS: &str = r#"# Café
paths = ["films"]
wait = "20s"
max_rate = "1G"
layers = 4
stop-idle = true

[title."lectures/*"]
scheme = "opb"
wait = "1m"

[title."*.ts"]
wait = "5s"
stop-idle = false
"#;

fn load(bytes: impl AsRef<[u8]>, args: &str) -> anyhow::Result<Config> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("c.toml");
    std::fs::write(&path, bytes).unwrap();
    let args = args.split_whitespace().map(OsString::from);
    Config::from_args(args.chain(["--config".into(), path.into()]))
}

fn summary(config: &Config, name: &str) -> (Scheme, u64, u8, bool) {
    let options = config.for_title(&[name]).unwrap().scheme;
    (options.scheme(), options.wait.as_secs(), options.layers, options.stop_idle)
}

#[test]
fn tables_override_the_command_line_which_overrides_the_file() {
    let config = load(CAMPUS, "--wait 30s").unwrap();
    assert_eq!(summary(&config, "a.mp4"), (Scheme::Demand, 30, 4, true));
    assert_eq!(summary(&config, "Lectures/1/a.mp4"), (Scheme::Opb, 60, 4, true));
    assert_eq!(summary(&config, "lectures/a.ts"), (Scheme::Opb, 5, 4, false));
    let SenderOptions { paths, config: path, .. } = &config.options;
    assert_eq!(paths, &[path.as_ref().unwrap().with_file_name("films")]);
    assert_eq!(load(CAMPUS, "other").unwrap().options.paths, [Path::new("other")]);
}

#[test]
fn the_patterns_of_the_command_line_add_to_those_of_the_file() {
    let config = |args| load("paths = 'films'\nexclude = ['drafts']", args).unwrap();
    assert_eq!(config("--exclude *.iso").options.exclude, ["*.iso", "drafts"]);
    assert_eq!(config("").options.exclude, ["drafts"]);
}

#[test]
fn a_file_saved_by_notepad_reads_as_a_clean_one() {
    let text = format!("\u{feff}{}", CAMPUS.replace('\n', "\r\n"));
    let wide = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    for bytes in [text.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
        let config = load(bytes, "").unwrap();
        assert_eq!(config.options.title.scheme.wait, Duration::from_secs(20));
        assert_eq!(summary(&config, "lectures/a.ts"), (Scheme::Opb, 5, 4, false));
    }
}

#[test]
fn a_mistake_is_reported_with_its_line_and_advice() {
    let mistakes: [(&[u8], _, _); 17] = [
        (b"wiat = '1s'", 2, r#"nearest is "wait""#),
        (b"MaxRate = '1G'", 2, r#"nearest is "max-rate""#),
        (b"check = true", 2, "unknown key"),
        (b"wait = 10", 2, "10s"),
        (b"wait = 10s", 2, "quote"),
        (b"scheme = 'Demand'", 2, "fuzzycast, demand"),
        (b"stop-idle = 'yes'", 2, "true or false"),
        (b"ttl = [1]", 2, "one value"),
        (b"max-rate = '1G'\nmax_rate = '2G'", 3, "twice"),
        (b"# caf\xe9", 2, "UTF-8"),
        (br#"secret = "C:\Users\s""#, 2, "single quotes"),
        (b"[network]\nttl = 2", 2, "only tables"),
        (b"[[title]]\nname = 'a'", 2, "heading"),
        (b"[title.a.mp4]\nwait = '1s'", 2, "in quotes"),
        (b"[title.a]\nttl = 2", 3, "whole sender"),
        (b"[title.a]\nshceme = 'opb'", 3, r#"nearest is "scheme""#),
        (b"http = 'off'\n[title.a]\nscheme = 'demand'", 3, "needs HTTP"),
    ];
    for (text, line, advice) in mistakes {
        let error = load([b"paths = 'a'\n", text].concat(), "").unwrap_err();
        let message = error.downcast::<UsageError>().unwrap().0;
        assert!(message.contains(&format!("c.toml: line {line}: ")), "{message}");
        assert!(message.contains(advice), "{message}");
    }
}

#[test]
fn only_the_library_and_the_titles_change_without_a_restart() {
    let new = CAMPUS.replace("1G", "2G").replace("20s", "9s").replace("films", "more");
    let (old, new) = (load(CAMPUS, "").unwrap(), load(new, "").unwrap());
    // Each was loaded from a folder of its own.
    assert_eq!(old.needs_restart_for(&new), ["config", "max-rate"]);
}

#[test]
fn a_client_rate_that_no_title_keeps_to_is_refused_on_the_command_line_but_not_in_a_file() {
    for scheme in ["demand", "fuzzycast", "hybrid", "unicast"] {
        let error = load("", &format!("films --scheme {scheme} --client-rate 2x")).unwrap_err();
        let expected =
            format!("--client-rate needs --scheme merge or opb, since {scheme} does not");
        assert!(error.to_string().contains(&expected), "{error}");
    }
    load("", "films --scheme merge --client-rate 2x").unwrap();
    load(CAMPUS, "--client-rate 2x").unwrap();
    load("client-rate = '2x'", "films").unwrap();
}
