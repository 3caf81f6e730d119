//! Checks a request's `Host` and origin, to keep other sites' pages out, and works out the gateway's base URL.

use std::net::IpAddr;

use anyhow::{Context, ensure};
use fuzzycast_common::http::header::HOST;
use fuzzycast_common::http::{Peer, Request};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use ureq::http::uri::Authority;

/// All but the unreserved characters (RFC 3986, 2.3).
const IN_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The longest base URL. Each line of a playlist repeats it, so a long one would cost megabytes.
const MAX_URL: usize = 512;

/// Returns the URL by which the client knows the gateway, with no trailing slash, or why the request is refused.
/// A reverse proxy gives its scheme, host and path prefix in `X-Forwarded-` headers.
///
/// A web page can point a name of its own at 127.0.0.1 and then read what is there (DNS rebinding). So the only
/// hosts accepted are loopback, the address that the request came to, `localhost` and `names`.
pub(super) fn base_url(request: &Request, peer: Peer, names: &[String]) -> anyhow::Result<String> {
    let header = |name| request.headers().get(name).map(|value| value.as_bytes());
    let is_cross_site = header("sec-fetch-site") == Some(b"cross-site");
    let is_link = header("sec-fetch-mode") == Some(b"navigate");
    ensure!(!is_cross_site || is_link, "other sites may link here, but not embed");
    let ours = |host: &[u8]| {
        let authority = Authority::try_from(host).ok()?;
        let host = authority.host();
        let is_our_address = host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|address| {
            address.is_loopback() || address == peer.local.ip().to_canonical()
        });
        let is_our_name = host.eq_ignore_ascii_case("localhost")
            || names.iter().any(|name| name.eq_ignore_ascii_case(host));
        let has_user = authority.as_str().contains('@');
        (!has_user && (is_our_address || is_our_name)).then(|| authority.to_string())
    };
    let host = header(HOST.as_str())
        .map_or_else(|| Some(peer.local.to_string()), ours)
        .context("the gateway is not known by that name; start it with --allow-host NAME")?;
    let host =
        forwarded(request, "x-forwarded-host").and_then(|it| ours(it.as_bytes())).unwrap_or(host);
    let is_secure =
        forwarded(request, "x-forwarded-proto").is_some_and(|it| it.eq_ignore_ascii_case("https"));
    let scheme = if is_secure { "https" } else { "http" };
    let url = format!("{scheme}://{host}{}", prefix(request));
    ensure!(url.len() <= MAX_URL, "the host and X-Forwarded-Prefix are too long");
    Ok(url)
}

/// The first value of an `X-Forwarded-` header, from the proxy nearest to the client. Further proxies append theirs.
pub(super) fn forwarded<'a>(request: &'a Request, header: &str) -> Option<&'a str> {
    let values = std::str::from_utf8(request.headers().get(header)?.as_bytes()).ok()?;
    values.split(',').next().map(str::trim)
}

/// The path under which a proxy serves the gateway, escaped again so that it cannot add a host, query or fragment.
fn prefix(request: &Request) -> String {
    let prefix = forwarded(request, "x-forwarded-prefix").unwrap_or_default();
    let segments = prefix.split('/').filter(|segment| !segment.is_empty());
    let escape =
        |it| percent_encode(&Vec::from_iter(percent_decode_str(it)), IN_SEGMENT).to_string();
    segments.map(|segment| format!("/{}", escape(segment))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admitted(headers: &[(&'static str, &str)]) -> bool {
        url(headers).is_some()
    }

    fn url(headers: &[(&'static str, &str)]) -> Option<String> {
        let mut request = Request::default();
        for (name, value) in headers {
            request.headers_mut().insert(*name, value.parse().unwrap());
        }
        let peer = Peer { remote: [10, 0, 0, 2].into(), local: ([10, 0, 0, 1], 8710).into() };
        base_url(&request, peer, &["tv.example".into()]).ok()
    }

    #[test]
    fn only_this_machines_names_are_admitted() {
        for host in ["localhost:8710", "127.0.0.1", "[::1]:8710", "10.0.0.1:8710", "TV.example"] {
            assert!(admitted(&[("host", host)]), "{host}");
        }
        for host in
            ["evil.example:8710", "localhost.evil.example", "10.0.0.9", "x@localhost", "a b", ""]
        {
            assert!(!admitted(&[("host", host)]), "{host}");
        }
    }

    #[test]
    fn a_proxy_gives_the_scheme_a_known_host_and_a_prefix_that_stays_a_path() {
        for (header, value, expected) in [
            ("x-forwarded-proto", "HTTPS, http", "https://localhost"),
            ("x-forwarded-proto", "file", "http://localhost"),
            ("x-forwarded-host", "tv.example:8443", "http://tv.example:8443"),
            ("x-forwarded-host", "evil.example", "http://localhost"),
            ("x-forwarded-prefix", "/", "http://localhost"),
            ("x-forwarded-prefix", "/my%20tv/%c3%a9/", "http://localhost/my%20tv/%C3%A9"),
            ("x-forwarded-prefix", "@evil#%0a", "http://localhost/%40evil%23%0A"),
        ] {
            assert_eq!(url(&[("host", "localhost"), (header, value)]).unwrap(), expected);
        }
        assert!(!admitted(&[("x-forwarded-prefix", &"x".repeat(MAX_URL))]));
    }

    #[test]
    fn another_site_may_link_but_not_embed() {
        let from_elsewhere =
            |mode| admitted(&[("sec-fetch-site", "cross-site"), ("sec-fetch-mode", mode)]);
        assert!(from_elsewhere("navigate") && !from_elsewhere("no-cors"));
    }
}
