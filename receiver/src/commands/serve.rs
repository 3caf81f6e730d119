use std::net::SocketAddr;
use std::time::Duration;

use fuzzycast_common::program::{Stop, as_service};

use super::Viewing;
use crate::gateway::Gateway;

/// Serves every title over HTTP: a web player, a playlist, and files that any player can open
#[derive(Debug, clap::Args)]
pub(super) struct Serve {
    /// Where to listen; give a LAN address to serve other machines
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8710")]
    listen: SocketAddr,
    /// A name by which clients may ask for this machine; repeat it for more
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
    #[command(flatten)]
    viewing: Viewing,
}

impl Serve {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let stop = Stop::on_signal()?;
        self.viewing.run(true, |receiver| {
            let gateway = Gateway::start(receiver.clone(), self.listen, self.allow_host)?;
            log::info!("watch at http://{}/", gateway.address());
            as_service(|| stop.wait(Duration::MAX));
            Ok(())
        })
    }
}
