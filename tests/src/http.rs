//! A bare HTTP client, so that tests can send what a polite one would not.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use crate::PATIENCE;

/// A response whose head has come.
pub struct Reply {
    /// Such as 206.
    pub status: u16,
    head: Vec<String>,
    /// The rest of the connection.
    pub body: BufReader<TcpStream>,
}

impl Reply {
    /// Sends `METHOD /path` with these header lines, and a `Host` unless they have one.
    pub fn to(address: &str, request: &str, headers: &[&str]) -> Self {
        Self::with_body(address, request, headers, "")
    }

    /// The same, with a body.
    pub fn with_body(address: &str, request: &str, headers: &[&str], body: &str) -> Self {
        let mut stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let host = (!headers.iter().any(|line| line.starts_with("Host:")))
            .then(|| format!("Host: {address}"));
        let lines: String = headers
            .iter()
            .copied()
            .chain(host.as_deref())
            .flat_map(|line| [line, "\r\n"])
            .collect();
        stream
            .write_all(format!("{request} HTTP/1.1\r\nConnection: close\r\nContent-Length: {}\r\n{lines}\r\n{body}", body.len()).as_bytes())
            .unwrap();
        let mut body = BufReader::new(stream);
        let head: Vec<_> =
            body.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        Self { status: head[0][9..12].parse().unwrap(), head, body }
    }

    /// A header by its name in lower case; empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        let mut headers = self.head.iter().filter_map(|line| line.split_once(": "));
        headers.find(|(key, _)| key.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value)
    }

    /// The whole body.
    pub fn bytes(mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.body.read_to_end(&mut bytes).unwrap();
        bytes
    }

    /// The whole body as text.
    pub fn text(self) -> String {
        String::from_utf8(self.bytes()).unwrap()
    }
}

/// The sum of a metric's samples on a page, or the one sample if `name` has its labels.
#[track_caller]
pub fn metric(page: &str, name: &str) -> f64 {
    let rests = page.lines().filter_map(|line| line.strip_prefix(name));
    let values = rests.filter(|rest| rest.starts_with([' ', '{']));
    let values = values.map(|rest| rest.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
    values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no {name} in {page}"))
}
