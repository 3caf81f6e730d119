//! mpv, driven through its socket: each message is a line of JSON.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::{Value, json};

use super::launcher::Launcher;
use super::{MediaInput, PlayerControls};
use crate::{HANG_TIMEOUT, installed};

/// `>&2` sends mpv's messages to standard error, where the launcher looks for them.
const OPTIONS: &str = "--no-config --quiet --vo=null --ao=null --input-ipc-server=control >&2";

pub(super) struct Mpv {
    launcher: Launcher,
    /// The connection to mpv's socket. `None` until mpv has created the socket.
    control: Option<BufReader<UnixStream>>,
}

impl Mpv {
    pub(super) fn new(input: MediaInput) -> Self {
        Self { launcher: Launcher::new(installed("mpv", "mpv"), OPTIONS, input), control: None }
    }

    /// The result of a command, or `None` if mpv is not listening.
    fn call(&mut self, command: Value) -> Option<Value> {
        if self.control.is_none() {
            let stream = UnixStream::connect(self.launcher.path("control")).ok()?;
            stream.set_read_timeout(Some(HANG_TIMEOUT)).unwrap();
            self.control = Some(BufReader::new(stream));
        }
        let control = self.control.as_mut()?;
        let line = format!("{}\n", json!({ "command": command }));
        control.get_mut().write_all(line.as_bytes()).ok()?;
        let mut messages = control.lines().map_while(|it| serde_json::from_str(&it.ok()?).ok());
        let mut reply: Value = messages.find(|it: &Value| it["event"].is_null())?;
        Some(reply["data"].take())
    }
}

impl PlayerControls for Mpv {
    fn start(&mut self) {
        self.launcher.start();
    }

    fn position(&mut self) -> Result<Option<f64>, String> {
        self.launcher.poll()?;
        Ok(self.call(json!(["get_property", "time-pos"])).and_then(|it| it.as_f64()))
    }

    fn seek(&mut self, seconds: u32) {
        self.call(json!(["seek", seconds, "absolute"]));
    }

    fn set_speed(&mut self, speed: f64) {
        self.call(json!(["set_property", "speed", speed]));
    }

    fn discovery(&self) -> Option<Duration> {
        self.launcher.discovery()
    }
}
