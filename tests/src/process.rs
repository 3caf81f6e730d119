//! Finding the workspace's programs, and running any program as a child process.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::{Read, Seek};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::LazyLock;

use serde_json::Value;
use tempfile::NamedTempFile;

use crate::eventually;

/// Words that a sender logs once it has indexed the files that it found at start-up, and is transmitting.
const SENDER_READY: &str = " on air on ";

/// The path of one of the workspace's programs. Cargo builds a package's programs only for that
/// package's own tests, so the first call builds them all, in the caller's profile.
pub fn binary(name: &str) -> PathBuf {
    static BUILT: LazyLock<HashMap<String, PathBuf>> = LazyLock::new(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--workspace", "--bins", "--offline", "--message-format=json"]);
        if !cfg!(debug_assertions) {
            cargo.arg("--release");
        }
        // Cargo sets these variables for a test. Build scripts that saw them change would run again.
        for (name, _) in std::env::vars() {
            if name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") {
                cargo.env_remove(name);
            }
        }
        let output = cargo.current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
        let program = |it: Value| {
            Some((it["target"]["name"].as_str()?.into(), it["executable"].as_str()?.into()))
        };
        messages.filter_map(|message| program(message.unwrap())).collect()
    });
    BUILT[name].clone()
}

/// `inner`, run through a program such as `prlimit`. `wrapper` is that program and its arguments, split at spaces.
pub fn wrapped(wrapper: &str, inner: &Command) -> Command {
    let mut words = wrapper.split_whitespace();
    let mut command = in_context_of(inner, words.next().expect("the wrapper names a program"));
    command.args(words).arg(inner.get_program()).args(inner.get_args());
    command
}

/// A copy of `model` that runs another program.
pub fn with_program(program: PathBuf, model: &Command) -> Command {
    let mut command = in_context_of(model, program);
    command.args(model.get_args());
    command
}

/// A command for `program`, with the environment and working directory of `model`.
fn in_context_of(model: &Command, program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, value) in model.get_envs() {
        match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        };
    }
    if let Some(folder) = model.get_current_dir() {
        command.current_dir(folder);
    }
    command
}

/// A running program, killed when dropped.
pub struct Process {
    child: Child,
    /// The file that collects standard output. `None` if the caller reads it from a pipe.
    stdout: Option<std::fs::File>,
    stderr: NamedTempFile,
}

/// A program that has ended.
#[derive(Debug)]
pub struct Finished {
    /// The exit status, or `None` if a signal killed the program.
    pub code: Option<i32>,
    /// Standard output.
    pub stdout: Vec<u8>,
    /// Standard error.
    pub log: String,
}

impl Finished {
    /// Checks that the program succeeded, and returns its standard output.
    #[track_caller]
    pub fn output(self) -> Vec<u8> {
        assert_eq!(self.code, Some(0), "{}", self.log);
        self.stdout
    }

    /// Checks that the program exited with status `code`, and that its log contains each of `words`.
    #[track_caller]
    pub fn assert_exit(&self, code: i32, words: &[&str]) {
        let log = &self.log;
        assert_eq!(self.code, Some(code), "{log}");
        assert!(words.iter().all(|word| log.contains(word)), "{words:?} are not all in: {log}");
    }
}

impl Process {
    /// Starts a program, and collects its standard output and standard error.
    pub fn spawn(command: Command) -> Self {
        let stdout = tempfile::tempfile().unwrap();
        let mut process = Self::with_stdout(command, stdout.try_clone().unwrap().into());
        process.stdout = Some(stdout);
        process
    }

    /// Starts a sender, and waits until it is transmitting.
    #[track_caller]
    pub fn start_sender(command: Command) -> Self {
        let mut sender = Self::spawn(command);
        sender.wait_for(SENDER_READY);
        sender
    }

    /// Whether this process, a sender, has indexed the files that it found at start-up and is transmitting.
    pub fn is_ready(&self) -> bool {
        self.log().contains(SENDER_READY)
    }

    /// Starts a program whose standard output the caller reads.
    pub fn piped(command: Command) -> (Self, ChildStdout) {
        let mut process = Self::with_stdout(command, Stdio::piped());
        let pipe = process.child.stdout.take().unwrap();
        (process, pipe)
    }

    fn with_stdout(mut command: Command, stdout: Stdio) -> Self {
        let stderr = NamedTempFile::new().unwrap();
        command.stdin(Stdio::null()).stdout(stdout).stderr(stderr.reopen().unwrap());
        let child =
            command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self { child, stdout: None, stderr }
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What the process has written to standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.stderr.path()).unwrap()).into_owned()
    }

    /// Waits for the first line of the log that contains `words`, and returns the rest of that line.
    #[track_caller]
    pub fn wait_for(&mut self, words: &str) -> String {
        eventually(words, || {
            // The status is read first, so that the log of a process that has ended is complete.
            let ended = self.child.try_wait().unwrap();
            let log = self.log();
            let found = log.split_once(words).and_then(|(_, rest)| rest.split_once('\n'));
            assert!(found.is_some() || ended.is_none(), "it ended without saying {words:?}: {log}");
            found.map(|(rest, _)| rest.to_owned())
        })
    }

    /// Peak resident memory so far, in bytes. `None` once the process has exited.
    pub fn peak_memory(&self) -> Option<u64> {
        self.proc_number("status", "VmHWM:").map(|kibibytes| kibibytes << 10)
    }

    /// Resident memory that no file backs, in bytes.
    pub fn anonymous_memory(&self) -> u64 {
        self.proc_number("status", "RssAnon:").expect("it is still running") << 10
    }

    /// The number of threads.
    pub fn threads(&self) -> u64 {
        self.proc_number("status", "Threads:").unwrap()
    }

    /// The number of open files and sockets.
    pub fn open_files(&self) -> u64 {
        std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count() as u64
    }

    /// Bytes read from a disk, as opposed to the page cache.
    pub fn disk_reads(&self) -> u64 {
        self.proc_number("io", "read_bytes:").unwrap()
    }

    /// The number that follows the word `name` in `/proc/PID/file`.
    fn proc_number(&self, file: &str, name: &str) -> Option<u64> {
        let text = std::fs::read_to_string(format!("/proc/{}/{file}", self.id())).unwrap();
        Some(text.split_whitespace().skip_while(|word| *word != name).nth(1)?.parse().unwrap())
    }

    /// The fields of `/proc/PID/stat` after the name. They can be read until [`Self::finish`] reaps the process.
    fn stat(&self) -> Vec<String> {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap();
        stat.rsplit_once(") ").unwrap().1.split(' ').map(String::from).collect()
    }

    /// The CPU time of all threads, in user space and in the kernel, to a hundredth of a second.
    pub fn cpu_seconds(&self) -> f64 {
        self.stat()[11..13].iter().map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
    }

    /// Whether the process has not exited yet.
    pub fn is_running(&self) -> bool {
        self.stat()[0] != "Z"
    }

    /// Sends a signal, such as `INT`.
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// Waits for the process to exit.
    pub fn finish(mut self) -> Finished {
        let status = eventually("a program to end", || self.child.try_wait().unwrap());
        let mut stdout = Vec::new();
        if let Some(file) = &mut self.stdout {
            file.rewind().and_then(|()| file.read_to_end(&mut stdout)).unwrap();
        }
        Finished { code: status.code(), stdout, log: self.log() }
    }

    /// Waits for the process to exit, checks that it succeeded, and returns its standard output.
    #[track_caller]
    pub fn output(self) -> Vec<u8> {
        self.finish().output()
    }

    /// Like [`Self::output`], as text.
    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.output()).unwrap()
    }

    /// Like [`Self::output`], as JSON.
    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_slice(&self.output()).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- log of process {}\n{}", self.id(), self.log());
        }
    }
}
