//! A blocking HTTP client for a sender's routes.

use std::fmt;
use std::io::Read;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use fuzzycast_common::flow::{DUE_HEADER, FLOW_HEADER, URGENT};
use fuzzycast_common::http::{Route, StatusCode, header};
use fuzzycast_common::lease::LeaseId;
use ureq::http::Response;

use crate::catalogue::SenderUrl;

/// The header with which a request for title bytes asks for its place in the sender's queue.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Priority {
    /// No header.
    Plain,
    /// A repair that is due soon.
    Urgent,
    /// The bytes play after this long.
    Due(Duration),
    /// The bytes count against this flow's share.
    Flow(LeaseId),
}

/// An error response with `Retry-After`: the sender cannot serve the request at present.
#[derive(Debug, thiserror::Error)]
#[error("{reason}; try again in {retry_after_s} s")]
pub(crate) struct Refused {
    reason: String,
    retry_after_s: u32,
}

impl Refused {
    /// Whether the sender is full. A refusal for any other cause says to try again in a second.
    pub(crate) fn is_for_lack_of_room(&self) -> bool {
        self.retry_after_s > 1
    }
}

/// A 404 response.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct NotFound(String);

/// Whether a cache on the way may answer from what it has stored.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Caching {
    Allowed,
    /// The cache must check with the sender first (RFC 9111, 5.2.1.4).
    Revalidate,
}

/// A response's body, with its `ETag` for a later conditional request.
pub(super) struct TaggedBody {
    pub(super) bytes: Vec<u8>,
    tag: Option<header::HeaderValue>,
}

/// Keeps connections open between requests. Clones share them.
#[derive(Clone)]
pub(super) struct Client(ureq::Agent);

impl Client {
    pub(super) fn new() -> Self {
        let config = ureq::Agent::config_builder()
            // A proxy in the environment is meant for the Internet. A cache is given with --sender instead.
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .user_agent("")
            .accept("")
            // With a timeout here, ureq would start a thread for every request. The system's resolver has its own.
            .timeout_resolve(None)
            .timeout_connect(Some(Duration::from_secs(2)))
            .timeout_recv_response(Some(Duration::from_secs(5)))
            .timeout_recv_body(Some(Duration::from_secs(20)))
            .max_idle_connections_per_host(8)
            // The sender closes a connection after 15 idle seconds.
            .max_idle_age(Duration::from_secs(10))
            .input_buffer_size(32 << 10)
            .output_buffer_size(8 << 10);
        Self(config.build().into())
    }

    /// Appends exactly the bytes `range` of a resource to `out`.
    pub(super) fn get_range(
        &self,
        url: &SenderUrl,
        route: Route,
        range: Range<u64>,
        priority: Priority,
        out: &mut Vec<u8>,
    ) -> anyhow::Result<()> {
        let bytes = format!("bytes={}-{}", range.start, range.end - 1);
        let request = self.0.get(format!("{url}{route}")).header(header::RANGE, bytes);
        let request = match priority {
            Priority::Plain => request,
            Priority::Urgent => request.header(URGENT.0, URGENT.1),
            Priority::Due(time) => request.header(DUE_HEADER, time.as_millis().to_string()),
            Priority::Flow(flow) => request.header(FLOW_HEADER, flow.to_string()),
        };
        let response = successful(request.call()?)?;
        // A cache may ignore the range while it fills.
        let skip = if response.status() == StatusCode::PARTIAL_CONTENT { 0 } else { range.start };
        let len = range.end - range.start;
        let mut body = response.into_body().into_reader();
        std::io::copy(&mut body.by_ref().take(skip), &mut std::io::sink())?;
        out.reserve(len as usize);
        ensure!(body.by_ref().take(len).read_to_end(out)? as u64 == len, "the answer is too short");
        // Reading to the end is what frees the connection for the next request.
        let _ = body.read(&mut [0]);
        Ok(())
    }

    /// Sends `body` by PUT, and returns the response's body, of up to 64 KiB.
    pub(super) fn put(
        &self,
        url: &SenderUrl,
        route: Route,
        body: Vec<u8>,
    ) -> anyhow::Result<Vec<u8>> {
        let mut response = successful(self.0.put(format!("{url}{route}")).send(body)?)?;
        Ok(response.body_mut().with_config().limit(64 << 10).read_to_vec()?)
    }

    pub(super) fn delete(&self, url: &SenderUrl, route: Route) -> anyhow::Result<()> {
        successful(self.0.delete(format!("{url}{route}")).call()?).map(drop)
    }

    /// Gets a whole resource of up to `limit` bytes. `None` means 304: it has not changed since `known`.
    pub(super) fn get(
        &self,
        url: &SenderUrl,
        route: impl fmt::Display,
        limit: usize,
        known: Option<&TaggedBody>,
        caching: Caching,
    ) -> anyhow::Result<Option<TaggedBody>> {
        let mut request = self.0.get(format!("{url}{route}"));
        if let Some(tag) = known.and_then(|known| known.tag.as_ref()) {
            request = request.header(header::IF_NONE_MATCH, tag);
        }
        if caching == Caching::Revalidate {
            request = request.header(header::CACHE_CONTROL, "no-cache");
        }
        let response = request.call()?;
        if response.status() == StatusCode::NOT_MODIFIED {
            return Ok(None);
        }
        let mut response = successful(response)?;
        let body = response.body_mut().with_config().limit(limit as u64 + 1);
        let bytes = body.read_to_vec().context("cannot read the answer")?;
        Ok(Some(TaggedBody { bytes, tag: response.headers().get(header::ETAG).cloned() }))
    }
}

/// Turns any status but 2xx into an error, which quotes the response's body if that is short plain text.
fn successful(mut response: Response<ureq::Body>) -> anyhow::Result<Response<ureq::Body>> {
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let plain = response.body().mime_type() == Some("text/plain");
    let retry_after =
        response.headers().get(header::RETRY_AFTER).and_then(|it| it.to_str().ok()?.parse().ok());
    let why = match (response.body_mut().with_config().limit(500).read_to_string(), retry_after) {
        (Ok(reason), Some(retry_after_s)) if plain => {
            bail!(Refused { reason: reason.trim().into(), retry_after_s })
        }
        (Ok(reason), None) if plain => format!("{} ({status})", reason.trim()),
        _ => format!("the answer was {status}"),
    };
    if status == StatusCode::NOT_FOUND { bail!(NotFound(why)) } else { bail!(why) }
}
