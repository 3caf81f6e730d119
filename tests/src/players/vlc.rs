//! VLC, driven through its Lua command line. That gives the time in whole seconds, so the position
//! is read from the pictures that VLC shows, which it writes to a pipe.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use super::film::{PICTURE_BYTES, time_of};
use super::launcher::Launcher;
use super::{MediaInput, PlayerControls};
use crate::installed;

const OPTIONS: &str = "--ignore-config --no-metadata-network-access --play-and-exit --aout=adummy \
    --vout=yuv --yuv-file=pictures --yuv-chroma=I420 --no-video-title-show --no-osd \
    --intf=luaintf --lua-intf=cli < commands";

pub(super) struct Vlc {
    launcher: Launcher,
    commands: File,
    /// The play time of each picture, as it is shown.
    shown: Receiver<f64>,
    position: Option<f64>,
    /// A write end of the picture pipe. While it is open, the reading thread never sees the end of the file.
    _pictures: File,
}

impl Vlc {
    pub(super) fn new(input: MediaInput) -> Self {
        let launcher = Launcher::new(installed("vlc", "vlc-bin vlc-plugin-base"), OPTIONS, input);
        let commands = make_pipe(&launcher.path("commands"));
        let pictures = make_pipe(&launcher.path("pictures"));
        let reader = File::open(launcher.path("pictures")).unwrap();
        let (sender, shown) = channel();
        std::thread::spawn(move || read_pictures(reader, &sender));
        Self { launcher, commands, shown, position: None, _pictures: pictures }
    }

    fn send(&mut self, command: &str) {
        self.commands.write_all(format!("{command}\n").as_bytes()).unwrap();
    }
}

/// Creates a named pipe, and opens it for both reading and writing, so that no later `open` blocks.
fn make_pipe(path: &Path) -> File {
    assert!(Command::new("mkfifo").arg("--mode=666").arg(path).status().unwrap().success());
    File::options().read(true).write(true).open(path).unwrap()
}

/// Reads a YUV4MPEG2 stream, in which each picture follows a line `FRAME`, and sends on each picture's play time.
fn read_pictures(pipe: File, shown: &Sender<f64>) {
    let mut pipe = BufReader::new(pipe);
    let mut picture = [0; PICTURE_BYTES];
    while pipe.by_ref().split(b'\n').map_while(Result::ok).any(|line| line == b"FRAME") {
        if pipe.read_exact(&mut picture).is_ok()
            && let Some(time) = time_of(&picture)
        {
            let _ = shown.send(time);
        }
    }
}

impl PlayerControls for Vlc {
    fn start(&mut self) {
        self.launcher.start();
    }

    fn position(&mut self) -> Result<Option<f64>, String> {
        self.launcher.poll()?;
        self.position = self.shown.try_iter().last().or(self.position);
        Ok(self.position)
    }

    fn seek(&mut self, seconds: u32) {
        self.send(&format!("seek {seconds}"));
    }

    fn set_speed(&mut self, speed: f64) {
        self.send(&format!("rate {speed}"));
    }

    fn discovery(&self) -> Option<Duration> {
        self.launcher.discovery()
    }
}
