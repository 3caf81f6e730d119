//! What the operator sees: the status page, metrics and health.

mod metrics;
mod monitor;
mod snapshot;

pub(crate) use monitor::Monitor;
