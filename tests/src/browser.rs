//! Headless Chromium, driven through WebDriver.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::process::{ChildStdout, Command};

use serde_json::{Value, json};
use tempfile::TempDir;
use ureq::Agent;

use crate::{HANG_TIMEOUT, Process, installed, wait_until};

/// The code points by which WebDriver names keys that type no character.
pub mod key {
    /// Enter.
    pub const ENTER: &str = "\u{e007}";
    /// Escape.
    pub const ESCAPE: &str = "\u{e00c}";
    /// End.
    pub const END: &str = "\u{e010}";
    /// Home.
    pub const HOME: &str = "\u{e011}";
    /// The right arrow.
    pub const RIGHT: &str = "\u{e014}";
    /// The down arrow.
    pub const DOWN: &str = "\u{e015}";
}

const FLAGS: [&str; 9] = [
    "--headless",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--mute-audio",
    "--window-size=1280,800",
    // Chromium ends when this pipe closes, so it cannot outlive its driver.
    "--remote-debugging-pipe",
];

/// One Chromium window, closed when dropped. While a page shows an alert, every method panics.
pub struct Browser {
    agent: Agent,
    /// The URL of the WebDriver session. A command's path is appended to it.
    session: String,
    _driver: Process,
    /// chromedriver's standard output, held open so that its writes do not fail.
    _output: BufReader<ChildStdout>,
    _profile: TempDir,
}

impl Browser {
    /// Starts the `chromium` and `chromedriver` that are on `PATH`, and loads a page.
    pub fn open(url: &str) -> Self {
        Self::with_flags(url, &[])
    }

    /// Like [`Self::open`], with `extra_flags` on Chromium's command line.
    pub fn with_flags(url: &str, extra_flags: &[&str]) -> Self {
        let chromium = installed("chromium", "chromium");
        let profile = tempfile::tempdir().unwrap();
        let folders = ["TMPDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"];
        let mut command = Command::new(installed("chromedriver", "chromium-driver"));
        command.arg("--port=0").envs(folders.map(|it| (it, profile.path())));
        let (driver, output) = Process::piped(command);
        let mut output = BufReader::new(output);
        let port = (&mut output).lines().map(Result::unwrap).find_map(|line| {
            line.split_once("successfully on port ")?.1.trim_end_matches('.').parse::<u16>().ok()
        });
        let port = port.expect("chromedriver says where it listens");

        let mut flags = [&FLAGS, extra_flags].concat();
        // Chromium's sandbox refuses to run as root.
        if profile.path().metadata().unwrap().uid() == 0 {
            flags.push("--no-sandbox");
        }
        let config = Agent::config_builder().proxy(None).http_status_as_error(false);
        let mut browser = Self {
            agent: config.timeout_global(Some(HANG_TIMEOUT)).build().into(),
            session: format!("http://127.0.0.1:{port}/session"),
            _driver: driver,
            _output: output,
            _profile: profile,
        };
        let required = json!({
            "unhandledPromptBehavior": "dismiss and notify",
            "goog:chromeOptions": { "binary": chromium, "args": flags },
            "goog:loggingPrefs": { "browser": "WARNING", "performance": "ALL" },
        });
        let session = browser.post("", json!({ "capabilities": { "alwaysMatch": required } }));
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({ "url": url }));
        browser
    }

    /// Sends a WebDriver command, checks that it succeeded, and returns its result.
    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let request = self.agent.post(format!("{}{path}", self.session));
        let mut response = request.content_type("application/json").send(body.to_string()).unwrap();
        let mut reply: Value = serde_json::from_reader(response.body_mut().as_reader()).unwrap();
        assert!(response.status().is_success(), "{path} {body}: {}", reply["value"]["message"]);
        reply["value"].take()
    }

    /// The value of a JavaScript expression, in which `$` finds an element and `$$` finds all.
    #[track_caller]
    pub fn eval(&self, expression: &str) -> Value {
        let script = format!(
            "const $ = (it) => document.querySelector(it), $$ = (it) => [...document.querySelectorAll(it)];
             return {expression};"
        );
        self.post("/execute/sync", json!({ "script": script, "args": [] }))
    }

    /// Waits until a JavaScript expression is true.
    #[track_caller]
    pub fn until(&self, expression: &str) {
        wait_until(expression, || self.eval(expression) == true);
    }

    /// Presses a key for each character, wherever the focus is.
    #[track_caller]
    pub fn press(&self, keys: &str) {
        let stroke = |key| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key }));
        let actions: Vec<_> = keys.chars().flat_map(stroke).collect();
        let keyboard = json!({ "type": "key", "id": "keyboard", "actions": actions });
        self.post("/actions", json!({ "actions": [keyboard] }));
    }

    /// Presses the back button.
    pub fn back(&self) {
        self.post("/back", json!({}));
    }

    /// Loads the page again.
    pub fn reload(&self) {
        self.post("/refresh", json!({}));
    }

    /// Narrows the page to a phone's 360 pixels, and checks that it does not scroll sideways.
    #[track_caller]
    pub fn assert_fits_a_phone(&self) {
        // Chromium has a minimum width for windows, so the device is emulated.
        let size = json!({ "width": 360, "height": 720, "deviceScaleFactor": 1, "mobile": false });
        let command = json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": size });
        self.post("/goog/cdp/execute", command);
        self.until("innerWidth == 360");
        assert_eq!(self.eval("$('html').scrollWidth - $('html').clientWidth"), 0);
    }

    /// The console's warnings and errors since the last call.
    pub fn console_warnings(&self) -> Vec<String> {
        self.log("browser")
    }

    /// The URLs that pages have requested since the last call.
    pub fn requests(&self) -> Vec<String> {
        let url = |entry: &String| {
            let event = &serde_json::from_str::<Value>(entry).unwrap()["message"];
            (event["method"] == "Network.requestWillBeSent")
                .then(|| event["params"]["request"]["url"].as_str().unwrap().to_owned())
        };
        self.log("performance").iter().filter_map(url).collect()
    }

    fn log(&self, kind: &str) -> Vec<String> {
        let entries = self.post("/se/log", json!({ "type": kind }));
        let message = |entry: &Value| entry["message"].as_str().unwrap().to_owned();
        entries.as_array().unwrap().iter().map(message).collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.agent.delete(&self.session).call();
    }
}
