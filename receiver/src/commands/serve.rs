//! The `serve` command.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use fuzzycast_common::net::Interface;
use fuzzycast_common::program::{Stop, as_service};
use fuzzycast_common::sys::feed_watchdog;

use super::ViewingArgs;
use crate::gateway::Gateway;
use crate::receiver::Receiver;

/// How often the socket thread is asked for a sign of life.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// Serves every title over HTTP: a web player, a playlist, and files that any player can open
#[derive(Debug, clap::Args)]
pub(super) struct ServeArgs {
    /// Where to listen; give a LAN address to serve other machines
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8710")]
    listen: SocketAddr,
    /// A name by which clients may ask for this machine; repeat it for more
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
    #[command(flatten)]
    viewing: ViewingArgs,
}

impl ServeArgs {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let stop = Stop::on_signal()?;
        self.viewing.run(true, |receiver| {
            let gateway = Gateway::start(receiver.clone(), self.listen, self.allow_host)?;
            for address in reachable_at(gateway.address()) {
                log::info!("watch at http://{address}/");
            }
            as_service(|| supervise(receiver, &stop))
        })
    }
}

/// The addresses at which a browser can open the gateway: `bound` itself, or for a wildcard, each interface's.
fn reachable_at(bound: SocketAddr) -> Vec<SocketAddr> {
    if !bound.ip().is_unspecified() {
        return vec![bound];
    }
    let opens = |address: &IpAddr| match address {
        IpAddr::V4(_) => bound.is_ipv4(),
        // Browsers take no zone in a URL, and a link-local address needs one.
        IpAddr::V6(address) => bound.is_ipv6() && !address.is_unicast_link_local(),
    };
    let interfaces = Interface::select(None).unwrap_or_default();
    let addresses = interfaces.iter().map(|it| it.address).filter(opens);
    addresses.map(|address| SocketAddr::new(address, bound.port())).collect()
}

/// Waits for `stop`, and feeds systemd's watchdog while the socket thread answers. It fails if that thread ends.
/// So systemd restarts the gateway whether the thread hangs or dies.
fn supervise(receiver: &Receiver, stop: &Stop) -> anyhow::Result<()> {
    while !stop.wait(HEARTBEAT) {
        match receiver.engine.faults(HEARTBEAT) {
            Ok(_) => feed_watchdog(),
            Err(_) => receiver.engine.check_running()?,
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;
    use crate::engine::Command;
    use crate::engine::tests::options;

    #[test]
    fn a_socket_thread_that_hangs_is_reported_and_one_that_panics_ends_the_gateway() {
        // With a named sender, no multicast socket is opened.
        let sender = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = sender.local_addr().unwrap().to_string();
        let receiver = Receiver::start(options(&["--sender", &url])).unwrap();
        let (release, held) = crossbeam_channel::bounded::<()>(0);
        receiver.engine.send(Command::Run(Box::new(move || held.recv().expect("a bug"))));
        let stuck = receiver.engine.faults(Duration::from_millis(10)).unwrap_err();
        assert_eq!(stuck.to_string(), "the socket thread is stuck");

        drop(release);
        let errors = [
            receiver.report().unwrap_err(),
            supervise(&receiver, &Stop::default()).unwrap_err(),
            receiver.offers().unwrap_err(),
        ];
        assert_eq!(errors.map(|it| it.to_string()), ["the socket thread has stopped"; 3]);
    }
}
