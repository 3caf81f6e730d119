use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use tempfile::TempDir;

use crate::{Lan, Process, binary, eventually, metric};

/// A folder, a port and a network that one test has to itself.
///
/// Programs run in the folder, whose `library` the sender broadcasts. On loopback, host numbers
/// mean nothing. Arguments are split at spaces, except that a `+` stands for a space.
pub struct Stage {
    dir: TempDir,
    lan: Option<Lan>,
    /// The UDP port. The TCP port of the same number is the test's too.
    pub port: u16,
}

impl Stage {
    /// A stage on the loopback interface.
    pub fn loopback() -> Self {
        // Below the ephemeral ports, and apart from other test processes.
        static STAGES: AtomicU32 = AtomicU32::new(0);
        let port = 10_000
            + (std::process::id() % 200 * 100 + STAGES.fetch_add(1, Ordering::Relaxed) % 100)
                as u16;
        let stage = Self { dir: tempfile::tempdir().unwrap(), lan: None, port };
        fs::create_dir(stage.path("library")).unwrap();
        stage
    }

    /// A stage on a [`Lan`] of its own.
    pub fn on_lan(hosts: usize) -> Self {
        Self { lan: Some(Lan::new(hosts)), ..Self::loopback() }
    }

    /// The LAN.
    pub fn lan(&self) -> &Lan {
        self.lan.as_ref().expect("this stage is on a LAN")
    }

    /// A path in the test's folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Puts a file in the library, and returns its bytes.
    pub fn add(&self, name: &str, bytes: Vec<u8>) -> Vec<u8> {
        let path = self.path("library").join(name);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, &bytes)).unwrap();
        bytes
    }

    /// A JSON file in the test's folder, such as a report.
    pub fn json(&self, name: &str) -> serde_json::Value {
        serde_json::from_slice(&fs::read(self.path(name)).unwrap()).unwrap()
    }

    /// Waits until `play -o OUTPUT` has written this many bytes, and is not yet done.
    pub fn wait_for_part(&self, output: &str, bytes: u64) {
        let part = self.path(&format!("{output}.part"));
        eventually("a viewer to be part of the way through", || {
            part.metadata().ok().filter(|it| it.len() >= bytes)
        });
    }

    /// What a viewer has written with `-o OUTPUT`, once it has ended well.
    #[track_caller]
    pub fn written(&self, viewer: Process, output: &str) -> Vec<u8> {
        viewer.finish().output();
        fs::read(self.path(output)).unwrap()
    }

    /// A count in a report.
    #[track_caller]
    pub fn figure(&self, report: &str, name: &str) -> u64 {
        self.json(report)[name].as_u64().unwrap()
    }

    /// Any program, on a host.
    pub fn command(&self, host: usize, program: impl Into<PathBuf>, args: &str) -> Command {
        let program = program.into();
        let mut command = self
            .lan
            .as_ref()
            .map_or_else(|| Command::new(&program), |lan| lan.command(host, &program));
        command
            .args(args.split_whitespace().map(|arg| arg.replace('+', " ")))
            .current_dir(self.dir.path());
        command
            .env("XDG_STATE_HOME", self.path(&format!("state{host}")))
            .env("XDG_CACHE_HOME", self.path("cache"));
        command.env_remove("RUST_LOG");
        command
    }

    /// One of our programs, on the stage's interface and port unless `args` says otherwise.
    fn ours(&self, host: usize, program: &str, args: &str) -> Command {
        let mut command = self.command(host, binary(program), args);
        command.args(["--port", &self.port.to_string()]);
        // A receiver on a private LAN may as well look everywhere.
        match &self.lan {
            _ if args.contains("--interface") => {}
            None => _ = command.args(["--interface", "127.0.0.1"]),
            Some(_) if program == "fuzzycast-sender" => _ = command.args(["--interface", "eth0"]),
            Some(_) => {}
        }
        command
    }

    /// The sender's command line.
    pub fn sender_command(&self, host: usize, args: &str) -> Command {
        let http =
            if args.contains("--http") { String::new() } else { format!("--http {}", self.port) };
        self.ours(host, "fuzzycast-sender", &format!("{args} {http}"))
    }

    /// Broadcasts the library from host 0, and waits until it is on the air.
    pub fn broadcast(&self, args: &str) -> Process {
        self.broadcast_from(0, &format!("library {args}"))
    }

    /// Starts a sender on any host, and waits until it is on the air.
    pub fn broadcast_from(&self, host: usize, args: &str) -> Process {
        let mut sender = Process::spawn(self.sender_command(host, args));
        sender.wait_for(" on air on ");
        sender
    }

    /// Where the sender on host 0 answers HTTP.
    pub fn address(&self) -> String {
        format!("{}:{}", if self.lan.is_some() { "10.88.0.1" } else { "127.0.0.1" }, self.port)
    }

    /// Starts curl on a host. It is silent but for errors, of which a status of 400 or more is one.
    pub fn curl(&self, host: usize, args: &str) -> Process {
        Process::spawn(self.command(host, "curl", &format!("-sSf --noproxy * {args}")))
    }

    /// A figure from the metrics of the sender on host 0, without its prefix. It needs curl.
    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        let page = self.curl(0, &format!("http://{}/metrics", self.address())).finish().output();
        metric(&String::from_utf8(page).unwrap(), &format!("fuzzycast_sender_{name}"))
    }

    /// The receiver's command line.
    pub fn receiver_command(&self, host: usize, args: &str) -> Command {
        self.ours(host, "fuzzycast-receiver", args)
    }

    /// Starts the receiver.
    pub fn receive(&self, host: usize, args: &str) -> Process {
        Process::spawn(self.receiver_command(host, args))
    }

    /// Starts a gateway on a free port of loopback, and returns its address too.
    pub fn gateway(&self, host: usize, args: &str) -> (Process, String) {
        let mut gateway = self.receive(host, &format!("serve --listen 127.0.0.1:0 {args}"));
        let address = gateway.wait_for("watch at http://").trim_end_matches('/').to_owned();
        (gateway, address)
    }

    /// Starts a program as systemd does one with `WatchdogSec`. Its notices go to the socket `notify`.
    pub fn supervise(&self, program: &Command) -> Process {
        let mut service = self.command(0, "sh", "-c");
        service.arg(
            r#"WATCHDOG_PID=$$ WATCHDOG_USEC=60000000 NOTIFY_SOCKET=$PWD/notify exec "$0" "$@""#,
        );
        service.arg(program.get_program()).args(program.get_args());
        Process::spawn(service)
    }

    /// Runs `fuzzycast doctor` on the stage's port.
    pub fn doctor(&self, host: usize, args: &str) -> Process {
        Process::spawn(self.ours(host, "fuzzycast", &format!("doctor {args}")))
    }

    /// Starts `fuzzycast`.
    pub fn tool(&self, host: usize, args: &str) -> Process {
        Process::spawn(self.command(host, binary("fuzzycast"), args))
    }
}
