//! Headless Firefox, driven through Marionette: over TCP, each message is `LENGTH:JSON`.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{HANG_TIMEOUT, Process, eventually, installed};

/// Marionette itself turns off updates, telemetry and most other background networking.
const PREFERENCES: &str = r#"
    user_pref("marionette.port", 0);
    user_pref("media.autoplay.default", 0);
    user_pref("media.volume_scale", "0.0");
    user_pref("media.gmp-manager.updateEnabled", false);
    user_pref("network.captive-portal-service.enabled", false);
    user_pref("network.connectivity-service.enabled", false);
    user_pref("network.proxy.type", 0);
"#;

/// One Firefox window, closed when dropped.
pub(super) struct Firefox {
    connection: BufReader<TcpStream>,
    /// Firefox's main process. Its child processes end when it does.
    _process: Process,
    _profile: TempDir,
}

impl Firefox {
    /// Starts the `firefox` that is on `PATH`, and loads a page.
    pub(super) fn open(url: &str) -> Self {
        let profile = tempfile::tempdir().unwrap();
        fs::write(profile.path().join("user.js"), PREFERENCES).unwrap();
        let mut command = Command::new(installed("firefox", "firefox-esr"));
        command.args(["--headless", "--marionette", "--no-remote"]);
        command.arg("--profile").arg(profile.path());
        let folders = ["HOME", "TMPDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"];
        command.envs(folders.map(|it| (it, profile.path())));
        let process = Process::spawn(command);
        let port: u16 = eventually("Firefox to say where it listens", || {
            assert!(process.is_running(), "Firefox has ended");
            let text = fs::read_to_string(profile.path().join("MarionetteActivePort")).ok()?;
            text.trim().parse().ok()
        });
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(HANG_TIMEOUT)).unwrap();
        let mut firefox =
            Self { connection: BufReader::new(stream), _process: process, _profile: profile };
        let _greeting = firefox.receive();
        firefox.call("WebDriver:NewSession", json!({}));
        firefox.call("WebDriver:Navigate", json!({ "url": url }));
        firefox
    }

    /// The value of a JavaScript expression.
    pub(super) fn eval(&mut self, expression: &str) -> Value {
        let script = json!({ "script": format!("return {expression};"), "args": [] });
        self.call("WebDriver:ExecuteScript", script)["value"].take()
    }

    /// Sends the command `[0, ID, NAME, PARAMETERS]`, and returns the result from the reply `[1, ID, ERROR, RESULT]`.
    /// Only one command is outstanding at a time, so all have the same id.
    fn call(&mut self, name: &str, parameters: Value) -> Value {
        let command = json!([0, 1, name, parameters]).to_string();
        let message = format!("{}:{command}", command.len());
        self.connection.get_mut().write_all(message.as_bytes()).unwrap();
        let mut reply = self.receive();
        assert!(reply[2].is_null(), "{command}: {}", reply[2]["message"]);
        reply[3].take()
    }

    fn receive(&mut self) -> Value {
        let mut prefix = Vec::new();
        self.connection.read_until(b':', &mut prefix).unwrap();
        let length = String::from_utf8_lossy(&prefix).trim_end_matches(':').parse();
        let mut message = vec![0; length.expect("Firefox is still connected")];
        self.connection.read_exact(&mut message).unwrap();
        serde_json::from_slice(&message).unwrap()
    }
}
