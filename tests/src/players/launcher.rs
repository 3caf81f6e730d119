//! Runs mpv or VLC through a script that adds our options, so that `play` can run it too.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use fuzzycast_common::units::Clock;
use tempfile::TempDir;

use super::Source;
use crate::{Process, installed};

/// The user and the group `nobody`.
const NOBODY: u32 = 65534;

pub(super) struct Launcher {
    /// Until it is started.
    command: Option<Command>,
    /// The player, or the receiver that runs it, and a clock that began with that.
    running: Option<(Process, Clock)>,
    is_play: bool,
    /// When the script was first seen to have run.
    launched: Option<Duration>,
    home: TempDir,
}

impl Launcher {
    /// `options` is shell text. It may name files in the player's home folder by relative paths.
    pub(super) fn new(program: PathBuf, options: &str, source: Source) -> Self {
        let home = tempfile::tempdir().unwrap();
        // `play` knows a player by the name of its file.
        let script = home.path().join(program.file_name().unwrap());
        let text =
            format!("#!/bin/sh\necho $$ > pid\nexec '{}' {options} \"$@\"\n", program.display());
        fs::write(&script, text).unwrap();
        fs::set_permissions(&script, Permissions::from_mode(0o755)).unwrap();

        let mut command = Command::new(installed("setpriv", "util-linux"));
        // VLC refuses to run as root. `play` shares a socket with it, so must be the same user.
        // setpriv keeps root's rights until it runs the program, so that may be in a private folder.
        if program.ends_with("vlc") && home.path().metadata().unwrap().uid() == 0 {
            chown(&home, Some(NOBODY), Some(NOBODY)).unwrap();
            command.args([format!("--reuid={NOBODY}"), format!("--regid={NOBODY}")]);
            command.arg("--clear-groups");
        }
        match &source {
            Source::Url(url) => command.arg("sh").arg(script).arg(url),
            Source::Play(play) => {
                command.arg(play.get_program()).args(play.get_args()).arg("--player").arg(script)
            }
            Source::WebPlayer { .. } => panic!("the web player is for browsers"),
        };
        let folders = ["HOME", "TMPDIR", "XDG_RUNTIME_DIR"];
        command.env_clear().envs(folders.map(|it| (it, home.path()))).current_dir(&home);
        command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        let is_play = matches!(source, Source::Play(_));
        Self { command: Some(command), running: None, is_play, launched: None, home }
    }

    /// A path in the player's home folder.
    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    pub(super) fn start(&mut self) {
        let command = self.command.take().expect("a player is started once");
        self.running = Some((Process::spawn(command), Clock::start()));
    }

    /// Fails if the player has ended. It is to be called often, as it also times the launch.
    pub(super) fn poll(&mut self) -> Result<(), String> {
        let (process, clock) = self.running.as_ref().expect("the player has been started");
        if self.launched.is_none() && self.path("pid").exists() {
            self.launched = Some(Duration::from_nanos(clock.now().as_nanos()));
        }
        if process.is_running() {
            return Ok(());
        }
        Err(format!("it ended: {}", process.log().lines().last().unwrap_or("no message")))
    }

    pub(super) fn discovery(&self) -> Option<Duration> {
        self.launched.filter(|_| self.is_play)
    }
}

impl Drop for Launcher {
    /// Killing `play` would leave its player running.
    fn drop(&mut self) {
        if let Some((process, _)) = &self.running
            && process.is_running()
            && let Ok(pid) = fs::read_to_string(self.path("pid"))
        {
            let _ = Command::new("sh").args(["-c", &format!("kill -KILL {pid}")]).output();
        }
    }
}
