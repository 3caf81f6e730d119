//! Keeps web pages from elsewhere out of the gateway.

use std::net::IpAddr;

use fuzzycast_common::http::header::HOST;
use fuzzycast_common::http::{Peer, Request};
use ureq::http::uri::Authority;

/// Returns the host and port by which the client knows the gateway, or why it is refused.
///
/// A page can point a name of its own at 127.0.0.1 and then read what is there (DNS rebinding), so
/// only names that the user gave are accepted.
pub(super) fn admit(
    request: &Request,
    peer: Peer,
    names: &[String],
) -> Result<String, &'static str> {
    let header = |name| request.headers().get(name).map(|value| value.as_bytes());
    if header("sec-fetch-site") == Some(b"cross-site")
        && header("sec-fetch-mode") != Some(b"navigate")
    {
        return Err("other sites may link here, but not embed");
    }
    let Some(host) = header(HOST.as_str()) else { return Ok(peer.local.to_string()) };
    let is_ours =
        |authority: &Authority| match authority.host().trim_matches(['[', ']']).parse::<IpAddr>() {
            _ if authority.as_str().contains('@') => false,
            Ok(address) if address.is_loopback() || address == peer.local.ip().to_canonical() => {
                true
            }
            _ => names
                .iter()
                .map(String::as_str)
                .chain(["localhost"])
                .any(|name| name.eq_ignore_ascii_case(authority.host())),
        };
    let authority = Authority::try_from(host).ok().filter(is_ours);
    authority
        .map(|it| it.to_string())
        .ok_or("the gateway is not known by that name; start it with --allow-host NAME")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admitted(headers: &[(&'static str, &'static str)]) -> bool {
        let mut request = Request::default();
        for (name, value) in headers {
            request.headers_mut().insert(*name, value.parse().unwrap());
        }
        let peer = Peer { remote: [10, 0, 0, 2].into(), local: ([10, 0, 0, 1], 8710).into() };
        admit(&request, peer, &["tv.example".into()]).is_ok()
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
    fn another_site_may_link_but_not_embed() {
        let from_elsewhere =
            |mode| admitted(&[("sec-fetch-site", "cross-site"), ("sec-fetch-mode", mode)]);
        assert!(from_elsewhere("navigate") && !from_elsewhere("no-cors"));
    }
}
