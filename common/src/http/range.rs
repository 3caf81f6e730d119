//! HTTP range requests (RFC 9110, section 14).

use std::ops::Range;

use hyper::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, ETAG, HeaderValue, IF_RANGE, RANGE,
};

use super::{Body, Method, Request, Response, StatusCode, respond, respond_text};

#[derive(Debug, PartialEq, Eq)]
enum RangeRequest {
    /// There is no `Range` header, or one that a server may ignore: malformed, or with several ranges.
    Whole,
    Partial(Range<u64>),
    PastTheEnd,
}

/// Interprets a `Range` header for a resource of `size` bytes.
fn parse(header: &str, size: u64) -> RangeRequest {
    // A number that overflows 64 bits is valid syntax, and lies past the end of any resource.
    let number = |text: &str| {
        let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        is_number.then(|| text.parse().unwrap_or(u64::MAX))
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
        None => RangeRequest::Whole,
        Some(range) if range.is_empty() => RangeRequest::PastTheEnd,
        Some(range) => RangeRequest::Partial(range),
    }
}

/// Answers a GET or HEAD for an immutable resource of `size` bytes, whose ETag is `tag`. `body` is called only if bytes
/// are to be sent, with a range that is not empty. An `Err` from it is sent instead of the response.
pub fn respond_with_range(
    request: &Request,
    size: u64,
    tag: &str,
    body: impl FnOnce(Range<u64>) -> Result<Body, Box<Response>>,
) -> Response {
    let text = |text: String| HeaderValue::try_from(text).expect("tags and numbers are ASCII");
    let tag = text(format!("\"{tag}\""));
    let is_unchanged = request.headers().get(IF_RANGE).is_none_or(|known| *known == tag);
    let wanted = match request.headers().get(RANGE).map(HeaderValue::to_str) {
        Some(Ok(header)) if is_unchanged => parse(header, size),
        _ => RangeRequest::Whole,
    };

    let mut response = respond(StatusCode::OK, "application/octet-stream", "");
    let range = match wanted {
        RangeRequest::Whole => 0..size,
        RangeRequest::Partial(range) => {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            let content_range = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            response.headers_mut().insert(CONTENT_RANGE, text(content_range));
            range
        }
        RangeRequest::PastTheEnd => {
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
        for (header, range) in [
            ("bytes=0-1", 0..2),
            ("bytes=0-", 0..100),
            ("Bytes=-30", 70..100),
            ("bytes=-500", 0..100),
            ("bytes=99-99", 99..100),
            ("bytes=10-99999999999999999999999", 10..100),
        ] {
            assert_eq!(parse(header, 100), RangeRequest::Partial(range), "{header}");
        }
    }

    #[test]
    fn a_range_past_the_end_is_refused_and_a_malformed_one_ignored() {
        for header in ["bytes=100-", "bytes=100-200", "bytes=-0", "bytes=99999999999999999999999-"]
        {
            assert_eq!(parse(header, 100), RangeRequest::PastTheEnd, "{header}");
        }
        for header in ["bytes=5-2", "bytes=-", "bytes=+1-2", "bytes=0-1,5-6", "lines=1-2", ""] {
            assert_eq!(parse(header, 100), RangeRequest::Whole, "{header}");
        }
    }
}
