//! Serves a read-only web site, with its security headers: the sender's status page, or the gateway's player.

use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, HeaderName, HeaderValue};
use hyper::{StatusCode, Uri};

use super::{Method, Request, Response, respond, respond_text};

/// The files that every page uses.
const SHARED: [(&str, &str); 4] = [
    ("/base.css", include_str!("web/base.css")),
    ("/dom.js", include_str!("web/dom.js")),
    ("/icon.svg", include_str!("web/icon.svg")),
    ("/text.js", include_str!("web/text.js")),
];

/// The Content-Security-Policy: pages load nothing from other origins, and cannot be framed.
const POLICY: &str = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'";

/// This header makes browsers withhold a response from other sites' `<video>`, `<img>` and `<script>`. The server
/// cannot recognise those requests: `Sec-Fetch-Site` goes only to https and loopback, and a page can omit `Referer`.
const RESOURCE_POLICY: HeaderName = HeaderName::from_static("cross-origin-resource-policy");

/// Answers a GET or HEAD from `files` (pairs of path and contents), or else from `route`, whose `None` gives a 404. No
/// response may be cached.
pub fn respond_from_site(
    request: &Request,
    files: &[(&str, &'static str)],
    route: impl FnOnce(&str) -> Option<Response>,
) -> Response {
    let path = request.uri().path();
    let media_type = match path.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    let mut response = match files.iter().chain(&SHARED).find(|(file, _)| *file == path) {
        _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            respond_text(StatusCode::METHOD_NOT_ALLOWED, "use GET")
        }
        Some((_, text)) => respond(StatusCode::OK, media_type, *text),
        None => route(path)
            .unwrap_or_else(|| respond_text(StatusCode::NOT_FOUND, "there is nothing here; see /")),
    };
    let fixed = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (RESOURCE_POLICY, if is_from_same_site(request) { "cross-origin" } else { "same-site" }),
        (CACHE_CONTROL, "no-store"),
        (ALLOW, "GET, HEAD"),
    ];
    for (name, value) in fixed {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Whether the browser says that the requesting page is on this site. A page can omit these headers, but not forge
/// them. Such a page is exempted from [`RESOURCE_POLICY`], under which Chromium blocks other ports of one IP address.
fn is_from_same_site(request: &Request) -> bool {
    let header = |name| request.headers().get(name).map(HeaderValue::as_bytes);
    let host = |name| Some(Uri::try_from(header(name)?).ok()?.host()?.to_ascii_lowercase());
    header("sec-fetch-site") == Some(b"same-site")
        || host("referer").is_some_and(|page| Some(page) == host("host"))
}

/// The answer at `/health`: `ok`, or 503 and what is wrong.
pub fn respond_with_health(trouble: Option<&str>) -> Response {
    match trouble {
        None => respond_text(StatusCode::OK, "ok"),
        Some(trouble) => respond_text(StatusCode::SERVICE_UNAVAILABLE, trouble),
    }
}
