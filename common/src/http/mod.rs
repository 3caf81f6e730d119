//! HTTP plumbing: a small server for both ends, byte ranges, and the sender's URLs.

mod range;
mod response;
mod route;
mod server;

pub use hyper::{Method, StatusCode, header};
pub use range::respond_with_range;
pub use response::{
    Body, Response, blocking_stream, respond, respond_json, respond_text, stream_body,
};
pub use route::{Block, Route};
pub use server::{Limits, Peer, Request, Server};
