//! A sender's HTTP address, from `--sender` or from an announcement.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;

use fuzzycast_common::net::DEFAULT_PORT;
use ureq::http::Uri;

/// Where a sender, or a cache in front of it, answers HTTP.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SenderUrl(Arc<str>);

impl From<SocketAddr> for SenderUrl {
    fn from(address: SocketAddr) -> Self {
        Self(format!("http://{address}").into())
    }
}

/// Parses an `http://` URL, or a bare host, which gets the sender's default port unless it has one.
impl FromStr for SenderUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const HINT: &str =
            "give a URL such as http://sender.example:8700; all is signed, so it is not https";
        let is_bare = !text.contains("://");
        let url = if is_bare { format!("http://{text}") } else { text.into() };
        let uri: Uri = url.parse().map_err(|_| HINT)?;
        let authority = uri.authority().ok_or(HINT)?;
        if uri.scheme_str() != Some("http") || uri.query().is_some() {
            return Err(HINT.into());
        }
        let needs_port = is_bare && authority.port().is_none();
        let port = if needs_port { format!(":{DEFAULT_PORT}") } else { String::new() };
        Ok(Self(format!("http://{authority}{port}{}", uri.path().trim_end_matches('/')).into()))
    }
}

impl fmt::Display for SenderUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_host_means_the_usual_port() {
        let parse = |text: &str| text.parse::<SenderUrl>().map(|url| url.to_string());
        assert_eq!(parse("tv.example").unwrap(), "http://tv.example:8700");
        assert_eq!(parse("[fd00::1]:80").unwrap(), "http://[fd00::1]:80");
        assert_eq!(parse("http://cache.example/tv/").unwrap(), "http://cache.example/tv");
        assert!(["https://tv.example", "a b", ""].iter().all(|text| parse(text).is_err()));
    }
}
