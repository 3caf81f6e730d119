//! The gateway's `/health`.

use std::time::Duration;

use anyhow::{bail, ensure};
use fuzzycast_common::http::{Response, respond_with_health};
use fuzzycast_common::net::Interface;

use crate::receiver::Receiver;

/// The socket thread answers within milliseconds. This allows for a host that is swapping.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn respond(receiver: &Receiver) -> Response {
    respond_with_health(check(receiver).err().map(|why| format!("{why:#}")).as_deref())
}

/// Fails with the first problem that keeps the gateway from serving titles.
fn check(receiver: &Receiver) -> anyhow::Result<()> {
    let faults = receiver.engine.faults(ANSWER_TIMEOUT)?;
    if let Some(failure) = faults.joining {
        bail!(failure);
    }
    if !receiver.contacts().is_empty() {
        return check_http(receiver);
    }
    let mut causes = vec!["no sender is heard".to_owned()];
    causes.extend(check_interface(receiver.interface.as_deref()).err().map(|it| it.to_string()));
    causes.extend(faults.discovery);
    let directory = receiver.engine.directory.lock();
    causes.extend(directory.failures().map(str::to_owned));
    causes.extend(directory.refusals().iter().map(|why| format!("one was turned away: {why}")));
    bail!(causes.join("; "))
}

/// Fails if every title needs a lease and no sender answers HTTP to grant one.
fn check_http(receiver: &Receiver) -> anyhow::Result<()> {
    let unreachable = receiver.engine.directory.lock().probe_http().unwrap_or_default();
    let urls: Vec<_> = unreachable.iter().map(ToString::to_string).collect();
    ensure!(urls.is_empty(), "every title needs unicast, and HTTP fails at {}", urls.join(", "));
    Ok(())
}

fn check_interface(wanted: Option<&str>) -> anyhow::Result<()> {
    let usable =
        |it: &Interface| (wanted.is_some() || !it.address.is_loopback()) && it.is_running();
    let is_up = Interface::select(wanted)?.iter().any(usable);
    let name = wanted.unwrap_or("every network interface");
    ensure!(is_up, "{name} is down, or has no carrier or no address");
    Ok(())
}
