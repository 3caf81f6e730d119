use std::collections::HashMap;
use std::io::{Read, Seek};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::LazyLock;

use tempfile::NamedTempFile;

use crate::eventually;

/// The path of one of the workspace's programs. Cargo builds a package's programs only for that
/// package's own tests, so this has them built, once, in the profile of the caller.
pub fn binary(name: &str) -> PathBuf {
    static BUILT: LazyLock<HashMap<String, PathBuf>> = LazyLock::new(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--workspace", "--bins", "--offline", "--message-format=json"]);
        cargo.args((!cfg!(debug_assertions)).then_some("--release"));
        // Cargo sets these for a test, and build scripts that see them change would run again.
        for (name, _) in std::env::vars().filter(|(name, _)| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            cargo.env_remove(name);
        }
        let output = cargo.current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let messages =
            serde_json::Deserializer::from_slice(&output.stdout).into_iter::<serde_json::Value>();
        let program = |it: serde_json::Value| {
            Some((it["target"]["name"].as_str()?.into(), it["executable"].as_str()?.into()))
        };
        messages.filter_map(|message| program(message.unwrap())).collect()
    });
    BUILT[name].clone()
}

/// The same command, run by a program such as `prlimit`. The words of `wrapper` are split at spaces.
pub fn wrapped(wrapper: &str, inner: &Command) -> Command {
    let mut words = wrapper.split_whitespace();
    let mut command = Command::new(words.next().expect("the wrapper names a program"));
    command.args(words).arg(inner.get_program()).args(inner.get_args());
    for (name, value) in inner.get_envs() {
        match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        };
    }
    if let Some(folder) = inner.get_current_dir() {
        command.current_dir(folder);
    }
    command
}

/// A running program, killed when dropped.
pub struct Process {
    child: Child,
    /// Unless standard output is a pipe.
    stdout: Option<std::fs::File>,
    stderr: NamedTempFile,
}

/// A program that has ended.
#[derive(Debug)]
pub struct Finished {
    /// `None` if a signal killed it.
    pub code: Option<i32>,
    /// Standard output.
    pub stdout: Vec<u8>,
    /// Standard error.
    pub log: String,
}

impl Finished {
    /// Standard output, after checking that it succeeded.
    #[track_caller]
    pub fn output(self) -> Vec<u8> {
        assert_eq!(self.code, Some(0), "{}", self.log);
        self.stdout
    }

    /// Standard output as JSON, after checking that it succeeded.
    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_slice(&self.output()).unwrap()
    }

    /// Checks that it ended with this status, and said all these things.
    #[track_caller]
    pub fn failed(&self, code: i32, words: &[&str]) {
        assert_eq!(self.code, Some(code), "{}", self.log);
        assert!(
            words.iter().all(|word| self.log.contains(word)),
            "{words:?} are not all in: {}",
            self.log
        );
    }
}

impl Process {
    /// Starts a program, keeping all that it writes.
    pub fn spawn(command: Command) -> Self {
        let stdout = tempfile::tempfile().unwrap();
        let mut process = Self::with_stdout(command, stdout.try_clone().unwrap().into());
        process.stdout = Some(stdout);
        process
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

    /// What it has written to standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.stderr.path()).unwrap()).into_owned()
    }

    /// Waits for a line of the log that has these words, and returns what follows them.
    #[track_caller]
    pub fn wait_for(&mut self, words: &str) -> String {
        eventually(words, || {
            let (ended, log) = (self.child.try_wait().unwrap(), self.log());
            let found = log.split_once(words).and_then(|(_, rest)| rest.split_once('\n'));
            assert!(found.is_some() || ended.is_none(), "it ended without saying {words:?}: {log}");
            found.map(|(rest, _)| rest.to_owned())
        })
    }

    /// The most memory that it has had resident so far, in bytes. `None` once it has ended.
    pub fn peak_memory(&self) -> Option<u64> {
        self.figure("status", "VmHWM:").map(|kibibytes| kibibytes << 10)
    }

    /// The memory that it has resident now and that no file backs, in bytes.
    pub fn anonymous_memory(&self) -> u64 {
        self.figure("status", "RssAnon:").expect("it is still running") << 10
    }

    /// How many threads it has.
    pub fn threads(&self) -> u64 {
        self.figure("status", "Threads:").unwrap()
    }

    /// How many files and sockets it has open.
    pub fn open_files(&self) -> u64 {
        std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count() as u64
    }

    /// The bytes that it has had to read from a disk, and not from the page cache.
    pub fn disk_reads(&self) -> u64 {
        self.figure("io", "read_bytes:").unwrap()
    }

    fn figure(&self, file: &str, name: &str) -> Option<u64> {
        let text = std::fs::read_to_string(format!("/proc/{}/{file}", self.id())).unwrap();
        Some(text.split_whitespace().skip_while(|word| *word != name).nth(1)?.parse().unwrap())
    }

    /// The fields of its `stat` after its name. They stay there until [`Self::finish`].
    fn stat(&self) -> Vec<String> {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap();
        stat.rsplit_once(") ").unwrap().1.split(' ').map(String::from).collect()
    }

    /// The CPU time of all its threads, in user space and in the kernel, to a hundredth of a second.
    pub fn cpu_seconds(&self) -> f64 {
        self.stat()[11..13].iter().map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
    }

    /// Whether it has yet to end.
    pub fn is_running(&self) -> bool {
        self.stat()[0] != "Z"
    }

    /// Sends a signal, such as `INT`.
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// Waits for the end.
    pub fn finish(mut self) -> Finished {
        let status = eventually("a program to end", || self.child.try_wait().unwrap());
        let mut stdout = Vec::new();
        if let Some(file) = &mut self.stdout {
            file.rewind().and_then(|()| file.read_to_end(&mut stdout)).unwrap();
        }
        Finished { code: status.code(), stdout, log: self.log() }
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
