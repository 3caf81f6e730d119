//! Starts mpv or VLC through a wrapper script that adds the test's options, so that they apply under `play` too.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use fuzzycast_common::units::{Clock, Moment};
use tempfile::TempDir;

use super::MediaInput;
use crate::{Process, installed};

/// The id of the user `nobody`, and of its group.
const NOBODY: u32 = 65534;

pub(super) struct Launcher {
    /// The command to run. `None` once it has been started.
    command: Option<Command>,
    /// The player, or the receiver that runs it, and a clock that was started with it.
    running: Option<(Process, Clock)>,
    /// Whether `fuzzycast-receiver play` starts the player.
    is_play: bool,
    /// The time after the start at which the wrapper script was first seen to have run.
    launched: Option<Duration>,
    home: TempDir,
}

impl Launcher {
    /// `options` is shell text. It may name files in the player's home folder by relative paths.
    pub(super) fn new(program: PathBuf, options: &str, input: MediaInput) -> Self {
        let home = tempfile::tempdir().unwrap();
        // `play` recognises a player by its file name, so the script has the same name.
        let script = home.path().join(program.file_name().unwrap());
        let text =
            format!("#!/bin/sh\necho $$ > pid\nexec '{}' {options} \"$@\"\n", program.display());
        fs::write(&script, text).unwrap();
        fs::set_permissions(&script, Permissions::from_mode(0o755)).unwrap();

        let mut command = Command::new(installed("setpriv", "util-linux"));
        // VLC refuses to run as root. `play` shares a socket with VLC, so it must run as the same user.
        // setpriv keeps root's rights until it executes the program, which may therefore be in a private folder.
        if program.ends_with("vlc") && home.path().metadata().unwrap().uid() == 0 {
            chown(&home, Some(NOBODY), Some(NOBODY)).unwrap();
            command.args([format!("--reuid={NOBODY}"), format!("--regid={NOBODY}")]);
            command.arg("--clear-groups");
        }
        match &input {
            MediaInput::Url(url) => command.arg("sh").arg(script).arg(url),
            MediaInput::Play(play) => {
                command.arg(play.get_program()).args(play.get_args()).arg("--player").arg(script)
            }
            MediaInput::WebPlayer { .. } => panic!("the web player is for browsers"),
        };
        let folders = ["HOME", "TMPDIR", "XDG_RUNTIME_DIR"];
        command.env_clear().envs(folders.map(|it| (it, home.path()))).current_dir(&home);
        command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        let is_play = matches!(input, MediaInput::Play(_));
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

    /// Fails if the player has exited. Call this often, since it also notes when the player was launched.
    pub(super) fn poll(&mut self) -> Result<(), String> {
        let (process, clock) = self.running.as_ref().expect("the player has been started");
        if self.launched.is_none() && self.path("pid").exists() {
            self.launched = Some(clock.now() - Moment::ZERO);
        }
        if process.is_running() {
            return Ok(());
        }
        Err(format!("it ended: {}", process.log().lines().last().unwrap_or("no message")))
    }

    pub(super) fn discovery(&self) -> Option<Duration> {
        if self.is_play { self.launched } else { None }
    }
}

impl Drop for Launcher {
    /// Kills the player by its own process id, since killing `play` would leave the player running.
    fn drop(&mut self) {
        if let Some((process, _)) = &self.running
            && process.is_running()
            && let Ok(pid) = fs::read_to_string(self.path("pid"))
        {
            let _ = Command::new("sh").args(["-c", &format!("kill -KILL {pid}")]).output();
        }
    }
}
