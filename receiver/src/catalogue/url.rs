//! A sender's HTTP address, as a user gives it or an announcement does.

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

/// Reads a URL, or a bare host, which means the sender's usual port.
impl FromStr for SenderUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bare = !text.contains("://");
        let uri = if bare { format!("http://{text}") } else { text.into() }.parse::<Uri>().ok();
        let uri = uri.filter(|uri| uri.scheme_str() == Some("http") && uri.query().is_none());
        let Some((uri, authority)) = uri.as_ref().and_then(|uri| Some((uri, uri.authority()?)))
        else {
            return Err(
                "give a URL such as http://sender.example:8700; all is signed, so it is not https"
                    .into(),
            );
        };
        let port = if bare && authority.port().is_none() {
            format!(":{DEFAULT_PORT}")
        } else {
            String::new()
        };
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
        assert!(
            parse("https://tv.example").is_err() && parse("a b").is_err() && parse("").is_err()
        );
    }
}
