//! Byte ranges, as in RFC 9110, section 14.

use std::ops::Range;

use hyper::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, ETAG, HeaderValue, IF_RANGE, RANGE,
};
use hyper::{Method, StatusCode};

use super::{Body, Request, Response, respond, respond_text};

#[derive(Debug, PartialEq, Eq)]
enum Wanted {
    /// There is no range, or one that a server may ignore: malformed, or several.
    Whole,
    PortionInfo(Range<u64>),
    PastTheEnd,
}

fn parse(header: &str, size: u64) -> Wanted {
    // A number too large for 64 bits is still a number, and past the end of anything.
    let number = |text: &str| {
        (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()))
            .then(|| text.parse().unwrap_or(u64::MAX))
    };
    let range = || {
        let (_, range) =
            header.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
        Some(match range.trim().split_once('-')? {
            ("", suffix) => size.saturating_sub(number(suffix)?)..size,
            (first, "") => number(first)?..size,
            (first, last) => {
                let (first, last) = (number(first)?, number(last)?);
                (first <= last).then(|| first..last.saturating_add(1).min(size))?
            }
        })
    };
    match range() {
        None => Wanted::Whole,
        Some(range) if range.is_empty() => Wanted::PastTheEnd,
        Some(range) => Wanted::PortionInfo(range),
    }
}

/// Answers a GET or a HEAD for something of `size` bytes, which `tag` names for good. `body` is
/// called only if bytes are to be sent, with a range that is not empty.
pub fn respond_with_range(
    request: &Request,
    size: u64,
    tag: &str,
    body: impl FnOnce(Range<u64>) -> Result<Body, Box<Response>>,
) -> Response {
    let text = |text: String| HeaderValue::try_from(text).expect("tags and numbers are ASCII");
    let tag = text(format!("\"{tag}\""));
    let unchanged = request.headers().get(IF_RANGE).is_none_or(|known| *known == tag);
    let header =
        request.headers().get(RANGE).filter(|_| unchanged).and_then(|header| header.to_str().ok());

    let mut response = respond(StatusCode::OK, "application/octet-stream", "");
    let range = match header.map_or(Wanted::Whole, |header| parse(header, size)) {
        Wanted::Whole => 0..size,
        Wanted::PortionInfo(range) => {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            response.headers_mut().insert(
                CONTENT_RANGE,
                text(format!("bytes {}-{}/{size}", range.start, range.end - 1)),
            );
            range
        }
        Wanted::PastTheEnd => {
            let mut refusal =
                respond_text(StatusCode::RANGE_NOT_SATISFIABLE, "that range is past the end");
            refusal.headers_mut().insert(CONTENT_RANGE, text(format!("bytes */{size}")));
            return refusal;
        }
    };
    response.headers_mut().extend([
        (CONTENT_LENGTH, (range.end - range.start).into()),
        (ACCEPT_RANGES, HeaderValue::from_static("bytes")),
        (ETAG, tag),
    ]);
    if request.method() != Method::HEAD {
        match body(range) {
            Ok(body) => *response.body_mut() = body,
            Err(refusal) => return *refusal,
        }
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn closed_open_and_suffix_ranges_are_exact() {
        let huge = "bytes=10-99999999999999999999999";
        for (header, range) in [
            ("bytes=0-1", 0..2),
            ("bytes=0-", 0..100),
            ("Bytes=-30", 70..100),
            ("bytes=-500", 0..100),
            ("bytes=99-99", 99..100),
            (huge, 10..100),
        ] {
            assert_eq!(parse(header, 100), Wanted::PortionInfo(range), "{header}");
        }
    }

    #[test]
    fn a_range_past_the_end_is_refused_and_a_malformed_one_ignored() {
        for header in ["bytes=100-", "bytes=100-200", "bytes=-0", "bytes=99999999999999999999999-"]
        {
            assert_eq!(parse(header, 100), Wanted::PastTheEnd, "{header}");
        }
        for header in ["bytes=5-2", "bytes=-", "bytes=+1-2", "bytes=0-1,5-6", "lines=1-2", ""] {
            assert_eq!(parse(header, 100), Wanted::Whole, "{header}");
        }
    }
}
