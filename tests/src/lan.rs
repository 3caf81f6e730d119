//! A private LAN: hosts behind one snooping switch, each in a network namespace of its own.
//! It needs root, iproute2 and nftables.

use std::ffi::OsStr;
use std::io::Read;
use std::process::{Child, Command, Stdio};

/// A namespace, held open by a process that ends when this one does.
struct Namespace(Child);

impl Namespace {
    fn new() -> Self {
        let mut holder = Command::new("unshare");
        holder.args(["--net", "sh", "-c", "ip link set lo up && echo && exec cat"]);
        let mut holder = holder
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("unshare is installed");
        holder
            .stdout
            .take()
            .unwrap()
            .read_exact(&mut [0])
            .expect("this test runs as root, with iproute2");
        Self(holder)
    }

    fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.0.id().to_string()]).arg(program);
        command
    }

    #[track_caller]
    fn shell(&self, script: &str) -> String {
        let output = self.command("sh").args(["-ec", script]).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        let _ = self.0.wait();
    }
}

/// Host `n` has `eth0`, with the addresses 10.88.0.(n + 1) and fd88::(n + 1).
pub struct Lan {
    switch: Namespace,
    hosts: Vec<Namespace>,
}

impl Lan {
    /// Builds it, and waits until the switch forwards groups only to their members.
    pub fn new(hosts: usize) -> Self {
        let lan = Self {
            switch: Namespace::new(),
            hosts: (0..hosts).map(|_| Namespace::new()).collect(),
        };
        lan.switch.shell(
            "ip link add name bridge type bridge mcast_igmp_version 3 mcast_mld_version 2 mcast_query_response_interval 100
             ip address add fe80::88/64 dev bridge nodad
             ip link set bridge up
             ip link set bridge type bridge mcast_querier 1",
        );
        for (n, host) in lan.hosts.iter().enumerate() {
            // A port that takes no segmentation offload delivers, and loses, single packets.
            lan.switch.shell(&format!(
                "ip link add port{n} gso_max_segs 1 master bridge up type veth peer name eth0 netns {}
                 bridge link set dev port{n} fastleave on",
                host.0.id()
            ));
            host.shell(&format!(
                "ip address add 10.88.0.{0}/24 dev eth0; ip address add fd88::{0}/64 dev eth0 nodad; ip link set eth0 up",
                n + 1
            ));
        }
        std::thread::sleep(std::time::Duration::from_millis(1500));
        lan
    }

    /// A command that runs on a host.
    pub fn command(&self, host: usize, program: impl AsRef<OsStr>) -> Command {
        self.hosts[host].command(program)
    }

    /// Runs a script on a host, and returns its output.
    #[track_caller]
    pub fn shell(&self, host: usize, script: &str) -> String {
        self.hosts[host].shell(script)
    }

    /// Runs a script on the switch, where host `n` is behind `portn` of `bridge`.
    #[track_caller]
    pub fn switch(&self, script: &str) -> String {
        self.switch.shell(script)
    }

    /// Has a host drop this share of the UDP packets that reach it.
    pub fn lose(&self, host: usize, percent: u32) {
        self.shell(
            host,
            &format!(
                "nft 'flush ruleset; add table inet loss
                 add chain inet loss in {{ type filter hook prerouting priority 0; }}
                 add rule inet loss in iifname eth0 meta l4proto udp numgen random mod 100 offset 1 <= {percent} drop'"
            ),
        );
    }

    /// Gives a host's switch port a speed in bits a second, and a 64 kB queue.
    pub fn limit(&self, host: usize, bps: u64) {
        self.switch(&format!(
            "tc qdisc replace dev port{host} root tbf rate {bps}bit burst 3000 limit 65536"
        ));
    }

    /// Bytes that a host has sent.
    pub fn sent(&self, host: usize) -> u64 {
        self.port_counter(host, "rx")
    }

    /// Bytes that the switch has sent to a host.
    pub fn received(&self, host: usize) -> u64 {
        self.port_counter(host, "tx")
    }

    fn port_counter(&self, host: usize, direction: &str) -> u64 {
        let links: serde_json::Value =
            serde_json::from_str(&self.switch(&format!("ip -json -stats link show port{host}")))
                .unwrap();
        links[0]["stats64"][direction]["bytes"].as_u64().unwrap()
    }
}
