//! A private LAN: hosts behind one snooping switch, each in a network namespace of its own.
//! It needs root, iproute2 and nftables.

use std::ffi::OsStr;
use std::io::Read;
use std::process::{Child, Command, Stdio};

/// A network namespace. A helper process holds it open, and exits when its standard input closes.
struct NetNamespace(Child);

impl NetNamespace {
    fn new() -> Self {
        let mut holder = Command::new("unshare");
        holder.args(["--net", "sh", "-c", "ip link set lo up && echo && exec cat"]);
        holder.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut holder = holder.spawn().expect("unshare is installed");
        // The helper prints a newline once the namespace is ready.
        let mut stdout = holder.stdout.take().unwrap();
        stdout.read_exact(&mut [0]).expect("this test runs as root, with iproute2");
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

impl Drop for NetNamespace {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        let _ = self.0.wait();
    }
}

/// The switch and its hosts. Host `n` has `eth0`, with the addresses 10.88.0.(n + 1) and fd88::(n + 1).
pub struct Lan {
    switch: NetNamespace,
    hosts: Vec<NetNamespace>,
}

impl Lan {
    /// Builds the LAN, and waits until the switch forwards groups only to their members.
    pub fn new(hosts: usize) -> Self {
        let switch = NetNamespace::new();
        let lan = Self { switch, hosts: (0..hosts).map(|_| NetNamespace::new()).collect() };
        lan.switch.shell(
            "ip link add name bridge type bridge mcast_igmp_version 3 mcast_mld_version 2 mcast_query_response_interval 100
             ip address add fe80::88/64 dev bridge nodad
             ip link set bridge up
             ip link set bridge type bridge mcast_querier 1",
        );
        for host in 0..hosts {
            lan.plug(host);
        }
        // The bridge floods until its querier has been up for the query response interval, which is 1 s here.
        std::thread::sleep(std::time::Duration::from_millis(1500));
        lan
    }

    /// Creates a host's `eth0`, and connects it to the switch. The host must have no `eth0`.
    pub fn plug(&self, host: usize) {
        // `gso_max_segs 1` splits offloaded batches, so the port delivers and loses single packets, as a wire does.
        self.switch(&format!(
            "ip link add port{host} gso_max_segs 1 master bridge up type veth peer name eth0 netns {}
             bridge link set dev port{host} fastleave on",
            self.hosts[host].0.id()
        ));
        self.shell(host, &format!(
            "ip address add 10.88.0.{0}/24 broadcast + dev eth0; ip address add fd88::{0}/64 dev eth0 nodad; ip link set eth0 up",
            host + 1
        ));
    }

    /// Joins two hosts by a second network, where host `n` has `eth1` and 10.99.0.(n + 1).
    pub fn cable(&self, one: usize, other: usize) {
        let peer = self.hosts[other].0.id();
        self.shell(one, &format!("ip link add eth1 type veth peer name eth1 netns {peer}"));
        for host in [one, other] {
            let address = format!("10.99.0.{}/24", host + 1);
            self.shell(host, &format!("ip address add {address} dev eth1; ip link set eth1 up"));
        }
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

    /// Makes a host drop this percentage of incoming UDP packets, at random. It replaces any earlier loss rule.
    pub fn lose(&self, host: usize, percent: u32) {
        self.lose_if(host, &format!("numgen random mod 100 offset 1 <= {percent}"));
    }

    /// Makes a host drop the incoming UDP packets that match an nftables condition. It replaces any earlier loss rule.
    pub fn lose_if(&self, host: usize, condition: &str) {
        self.rule(host, "loss", &format!("meta l4proto udp {condition} counter drop"));
    }

    /// Makes a host count, under `name`, the incoming packets that match an nftables condition.
    pub fn count(&self, host: usize, name: &str, condition: &str) {
        self.rule(host, name, &format!("{condition} counter"));
    }

    /// The packets that [`Self::count`] has counted under `name`. The name `loss` gives those that a loss rule dropped.
    pub fn counted(&self, host: usize, name: &str) -> u64 {
        number_after("packets", &self.shell(host, &format!("nft list table inet {name}")))
    }

    /// Makes `rule` the only rule of an nftables table that sees the packets arriving on a host's `eth0`.
    fn rule(&self, host: usize, table: &str, rule: &str) {
        let script = format!(
            "nft 'add table inet {table}; flush table inet {table}
             add chain inet {table} in {{ type filter hook prerouting priority 0; }}
             add rule inet {table} in iifname eth0 {rule}'"
        );
        self.shell(host, &script);
    }

    /// Imitates a LAN with no querier: the switch's queries stop, and each membership expires after `seconds`.
    pub fn forget_members_after(&self, seconds: u32) {
        // A bridge that knows of no querier floods every group. So the querier stays on, and its queries are dropped.
        self.switch(&format!(
            "nft 'add table bridge mute
             add chain bridge mute out {{ type filter hook output priority 0; policy drop; }}'
             ip link set bridge type bridge mcast_membership_interval {}",
            seconds * 100
        ));
    }

    /// Gives a host's switch port a speed in bits a second, and a 64 kB queue.
    pub fn limit(&self, host: usize, bps: u64) {
        let shaper = format!("tbf rate {bps}bit burst 3000 limit 65536");
        self.switch(&format!("tc qdisc replace dev port{host} root {shaper}"));
    }

    /// Packets that the queue of [`Self::limit`] has dropped.
    pub fn queue_drops(&self, host: usize) -> u64 {
        number_after("(dropped", &self.switch(&format!("tc -stats qdisc show dev port{host}")))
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
        let json = self.switch(&format!("ip -json -stats link show port{host}"));
        let links: serde_json::Value = serde_json::from_str(&json).unwrap();
        links[0]["stats64"][direction]["bytes"].as_u64().unwrap()
    }
}

#[track_caller]
fn number_after(word: &str, text: &str) -> u64 {
    let next = text.split([' ', ',']).skip_while(|it| *it != word).nth(1);
    next.and_then(|it| it.parse().ok()).unwrap_or_else(|| panic!("no {word} in: {text}"))
}
