//! The HTTP server that the sender and the gateway both use, helpers for responses, and the sender's URLs.

mod metrics;
mod range;
mod response;
mod route;
mod server;
mod site;

pub use hyper::{Method, StatusCode, header};
pub use metrics::{Labels, Metrics};
pub use range::respond_with_range;
pub use response::{
    Body, Response, blocking_stream, respond, respond_json, respond_text, stream_body,
};
pub use route::{Block, Route, ShardRoute};
pub use server::{Limits, Peer, Request, Server};
pub use site::{respond_from_site, respond_with_health};
