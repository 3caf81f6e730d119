//! The test bed: one test's folder, port and network, and the commands that run programs on them.

use std::fs;
use std::io::Write;
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use serde_json::Value;
use tempfile::TempDir;

use crate::{HttpReply, Lan, Process, binary, http, noise, wait_until, wrapped};

/// Test beds use ports 10,000 to 19,999, and reserve them at 20,000 to 29,999. All are below Linux's ephemeral range.
const PORTS: u32 = 10_000;

/// Finds a port that no live test bed has, in any process. The socket, [`PORTS`] higher, reserves it while it is open.
fn reserve_port() -> (u16, UdpSocket) {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    // Each process starts at a place of its own and counts up, so a port that was just in use is seldom taken again.
    let try_next = |_| {
        let port =
            PORTS + (std::process::id() * 100 + TRIED.fetch_add(1, Ordering::Relaxed)) % PORTS;
        Some((port as u16, UdpSocket::bind(("127.0.0.1", (port + PORTS) as u16)).ok()?))
    };
    (0..PORTS).find_map(try_next).expect("loopback is up, and has a free port")
}

/// A folder, a port and a network that one test has to itself.
///
/// Programs run in the folder, and the sender offers its subfolder `library`. On loopback, a host number only
/// picks the state folder, `stateN`. Every `args` is split at spaces, and a `+` stands for a space inside an argument.
pub struct TestBed {
    dir: TempDir,
    lan: Option<Lan>,
    /// The UDP port for multicast. The sender's HTTP server uses the TCP port of the same number.
    pub port: u16,
    _reservation: UdpSocket,
}

impl TestBed {
    /// A test bed on the loopback interface.
    pub fn loopback() -> Self {
        let (port, _reservation) = reserve_port();
        let bed = Self { dir: tempfile::tempdir().unwrap(), lan: None, port, _reservation };
        fs::create_dir(bed.path("library")).unwrap();
        bed
    }

    /// A test bed on a [`Lan`] of its own.
    pub fn on_lan(hosts: usize) -> Self {
        Self { lan: Some(Lan::new(hosts)), ..Self::loopback() }
    }

    /// Like [`Self::add`], but returns the test bed too, so that a test can create both in one step.
    pub fn with_title(self, name: &str, bytes: Vec<u8>) -> (Self, Vec<u8>) {
        let bytes = self.add(name, bytes);
        (self, bytes)
    }

    /// Adds a title named `film` of `size` random bytes, and returns those too. The sender will need `--bitrate`.
    pub fn with_film(self, size: usize) -> (Self, Vec<u8>) {
        self.with_title("film", noise(size, 1))
    }

    /// The LAN. Panics on loopback.
    pub fn lan(&self) -> &Lan {
        self.lan.as_ref().expect("this test bed is on a LAN")
    }

    /// A path in the test's folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Reads a file in the test's folder.
    #[track_caller]
    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Writes a file in the test's folder, and creates the folders on its path.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes)).unwrap();
    }

    /// Puts a file in the library, and returns its bytes.
    pub fn add(&self, name: &str, bytes: Vec<u8>) -> Vec<u8> {
        self.write(&format!("library/{name}"), &bytes);
        bytes
    }

    /// Puts a file of `size` bytes in the library. After `start` it is sparse, so it takes no disk space.
    pub fn add_sparse(&self, name: &str, start: &[u8], size: u64) {
        let mut file = fs::File::create(self.path("library").join(name)).unwrap();
        file.write_all(start).and_then(|()| file.set_len(size)).unwrap();
    }

    /// Reads a JSON file in the test's folder, such as one that a receiver wrote for `--report`.
    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// The counter `name` in the JSON file `report`.
    #[track_caller]
    pub fn counter(&self, report: &str, name: &str) -> u64 {
        self.json(report)[name].as_u64().unwrap()
    }

    /// Waits until `play -o OUTPUT` has written at least `bytes` to `OUTPUT.part`, which exists only in mid-download.
    pub fn wait_for_part(&self, output: &str, bytes: u64) {
        let part = self.path(&format!("{output}.part"));
        let has_enough = || part.metadata().is_ok_and(|it| it.len() >= bytes);
        wait_until("a viewer to be part of the way through", has_enough);
    }

    /// Waits for `play -o OUTPUT` to exit, checks that it succeeded, and returns what it wrote.
    #[track_caller]
    pub fn written(&self, viewer: Process, output: &str) -> Vec<u8> {
        viewer.output();
        self.read(output)
    }

    /// A command that runs any program on a host, in the test's folder.
    pub fn command(&self, host: usize, program: impl Into<PathBuf>, args: &str) -> Command {
        let mut command = match &self.lan {
            Some(lan) => lan.command(host, program.into()),
            None => Command::new(program.into()),
        };
        command.args(args.split_whitespace().map(|arg| arg.replace('+', " ")));
        command.current_dir(self.dir.path()).env_remove("RUST_LOG");
        command.env("XDG_STATE_HOME", self.path(&format!("state{host}")));
        command.env("XDG_CACHE_HOME", self.path("cache"));
        command
    }

    /// Starts any program on a host.
    pub fn spawn(&self, host: usize, program: impl Into<PathBuf>, args: &str) -> Process {
        Process::spawn(self.command(host, program, args))
    }

    /// Runs a shell script in the test's folder, and checks that it succeeded.
    #[track_caller]
    pub fn shell(&self, script: &str) {
        assert!(self.command(0, "sh", "-ec").arg(script).status().unwrap().success(), "{script}");
    }

    /// Runs ffmpeg, checks that it succeeded, and returns its standard output.
    #[track_caller]
    pub fn ffmpeg(&self, args: &str) -> Vec<u8> {
        self.spawn(0, "ffmpeg", &format!("-v error {args}")).output()
    }

    /// `command`, run in the mount namespace of the process `owner`, and still in the test's folder.
    pub fn in_mounts_of(&self, owner: &Process, command: &Command) -> Command {
        let folder = self.dir.path().display();
        wrapped(&format!("nsenter --mount --target {} --wdns={folder}", owner.id()), command)
    }

    /// A command for a Fuzzycast program, on the test's port, and on its interface unless `args` names one.
    fn networked(&self, host: usize, program: &str, args: &str) -> Command {
        let mut command = self.command(host, binary(program), args);
        command.args(["--port", &self.port.to_string()]);
        if !args.contains("--interface") {
            // A receiver on a private LAN gets no `--interface`, and so looks on all of its host's interfaces.
            if self.lan.is_none() {
                command.args(["--interface", "127.0.0.1"]);
            } else if program == "fuzzycast-sender" {
                command.args(["--interface", "eth0"]);
            }
        }
        command
    }

    /// A command for the sender. It serves HTTP on the test's port unless `args` has `--http`.
    pub fn sender_command(&self, host: usize, args: &str) -> Command {
        let http =
            if args.contains("--http") { String::new() } else { format!("--http {}", self.port) };
        self.networked(host, "fuzzycast-sender", &format!("{args} {http}"))
    }

    /// Starts a sender on host 0, without waiting for it.
    pub fn spawn_sender(&self, args: &str) -> Process {
        Process::spawn(self.sender_command(0, args))
    }

    /// Starts a sender of the library on host 0, and waits until it is transmitting.
    pub fn broadcast(&self, args: &str) -> Process {
        self.broadcast_from(0, &format!("library {args}"))
    }

    /// Starts a sender on any host, and waits until it is transmitting. `args` must name the files to send.
    pub fn broadcast_from(&self, host: usize, args: &str) -> Process {
        Process::start_sender(self.sender_command(host, args))
    }

    /// The `HOST:PORT` of the HTTP server of the sender on host 0.
    pub fn sender_address(&self) -> String {
        format!("{}:{}", if self.lan.is_some() { "10.88.0.1" } else { "127.0.0.1" }, self.port)
    }

    /// The option that tells a receiver where the sender on host 0 is.
    pub fn sender_option(&self) -> String {
        format!("--sender {}", self.sender_address())
    }

    /// Sends `GET path` to the sender. It works only on loopback, since the caller is not on the LAN.
    pub fn sender_get(&self, path: &str) -> HttpReply {
        http::get(&self.sender_address(), path)
    }

    /// Starts curl on a host. It prints no progress, and fails on an HTTP status of 400 or more.
    pub fn curl(&self, host: usize, args: &str) -> Process {
        self.spawn(host, "curl", &format!("-sSf --noproxy * {args}"))
    }

    /// The metric `fuzzycast_sender_NAME` of the sender on host 0. It needs curl, and so works on a LAN too.
    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        let page = self.curl(0, &format!("http://{}/metrics", self.sender_address())).text();
        http::metric(&page, &format!("fuzzycast_sender_{name}"))
    }

    /// A command for the receiver.
    pub fn receiver_command(&self, host: usize, args: &str) -> Command {
        self.networked(host, "fuzzycast-receiver", args)
    }

    /// Starts the receiver.
    pub fn receive(&self, host: usize, args: &str) -> Process {
        Process::spawn(self.receiver_command(host, args))
    }

    /// Runs the receiver's `list --json`, and returns an object for each title.
    #[track_caller]
    pub fn list(&self, host: usize, args: &str) -> Vec<Value> {
        serde_json::from_value(self.receive(host, &format!("list --json {args}")).json()).unwrap()
    }

    /// The names of the titles in [`Self::list`].
    pub fn title_names(&self, host: usize, args: &str) -> Vec<String> {
        self.list(host, args).iter().map(|it| it["name"].as_str().unwrap().into()).collect()
    }

    /// The ids of the titles in [`Self::list`].
    pub fn title_ids(&self, host: usize, args: &str) -> Vec<String> {
        self.list(host, args).iter().map(|it| it["id"].as_str().unwrap().into()).collect()
    }

    /// Starts a gateway on a free port of a host's loopback. Returns the process and its `HOST:PORT`.
    pub fn gateway(&self, host: usize, args: &str) -> (Process, String) {
        let mut gateway = self.receive(host, &format!("serve --listen 127.0.0.1:0 {args}"));
        let address = gateway.wait_for("watch at http://").trim_end_matches('/').to_owned();
        (gateway, address)
    }

    /// Starts a sender as [`Self::broadcast`] does, and a gateway beside it. Returns both, and the gateway's address.
    pub fn broadcast_to_gateway(&self, args: &str) -> ([Process; 2], String) {
        let sender = self.broadcast(args);
        let (gateway, address) = self.gateway(0, "");
        ([gateway, sender], address)
    }

    /// `program`, executed by a shell after `prefix`: variables to set, or commands that end in `;`.
    pub fn with_shell_prefix(&self, prefix: &str, program: &Command) -> Command {
        let mut shell = self.command(0, "sh", "-ec");
        shell.arg(format!(r#"{prefix} exec "$0" "$@""#));
        shell.arg(program.get_program()).args(program.get_args());
        shell
    }

    /// `program`, run as systemd runs a service that has `WatchdogSec=60`. It notifies the Unix socket `notify`.
    pub fn with_watchdog(&self, program: &Command) -> Command {
        let variables = "WATCHDOG_PID=$$ WATCHDOG_USEC=60000000 NOTIFY_SOCKET=$PWD/notify";
        self.with_shell_prefix(variables, program)
    }

    /// Starts `fuzzycast doctor` on the test's port.
    pub fn doctor(&self, host: usize, args: &str) -> Process {
        Process::spawn(self.networked(host, "fuzzycast", &format!("doctor {args}")))
    }

    /// Starts a subcommand of `fuzzycast`, such as `plan`.
    pub fn tool(&self, args: &str) -> Process {
        self.spawn(0, binary("fuzzycast"), args)
    }

    /// Writes a new secret, for `--secret`, to the file `name`.
    pub fn make_secret(&self, name: &str) {
        self.tool(&format!("keygen --secret {name}")).output();
    }
}
