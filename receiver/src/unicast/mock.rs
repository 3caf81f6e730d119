//! A stand-in for a sender's HTTP server, for tests.

use std::net::TcpListener;
use std::time::Duration;

use fuzzycast_common::http::{Limits, Request, Response, Server};

/// Serves `answer` on a free port of loopback.
pub(crate) fn serve(answer: impl Fn(&Request) -> Response + Send + Sync + 'static) -> Server {
    let idle = Duration::from_secs(120);
    let limits = Limits { connections: 8, connections_each: 8, idle, stalled: None };
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    Server::start(listener, limits, move |request, _| answer(&request)).unwrap()
}
