//! A minimal HTTP client, so that tests can send requests that a normal client would refuse or correct.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use crate::HANG_TIMEOUT;

/// Sends `GET path` to `address`, which is `HOST:PORT`.
pub fn get(address: &str, path: &str) -> HttpReply {
    request(address, &format!("GET {path}"), &[])
}

/// Sends `method_and_path`, such as `HEAD /health`, with these header lines. `Host` is added unless they have one.
pub fn request(address: &str, method_and_path: &str, headers: &[&str]) -> HttpReply {
    exchange(address, method_and_path, headers, "")
}

/// Sends `method_and_path` with a body.
pub fn send(address: &str, method_and_path: &str, body: &str) -> HttpReply {
    exchange(address, method_and_path, &[], body)
}

fn exchange(address: &str, method_and_path: &str, headers: &[&str], body: &str) -> HttpReply {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(HANG_TIMEOUT)).unwrap();
    let mut head = format!("{method_and_path} HTTP/1.1\r\nConnection: close\r\n");
    head += &format!("Content-Length: {}\r\n", body.len());
    head.extend(headers.iter().flat_map(|line| [*line, "\r\n"]));
    if !headers.iter().any(|line| line.starts_with("Host:")) {
        head += &format!("Host: {address}\r\n");
    }
    stream.write_all(format!("{head}\r\n{body}").as_bytes()).unwrap();
    let mut body = BufReader::new(stream);
    let lines = body.by_ref().lines().map(Result::unwrap);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    HttpReply { status: head[0][9..12].parse().unwrap(), head, body }
}

/// A response whose status line and headers have been read.
pub struct HttpReply {
    /// The status code, such as 206.
    pub status: u16,
    head: Vec<String>,
    /// The connection, at the first unread byte of the body.
    pub body: BufReader<TcpStream>,
}

impl HttpReply {
    /// The value of a header, or an empty string if there is no such header.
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

    /// The whole body as JSON.
    pub fn json(self) -> serde_json::Value {
        serde_json::from_slice(&self.bytes()).unwrap()
    }
}

/// The sum of a metric's samples on a Prometheus page. If `name` includes labels, only that sample counts.
#[track_caller]
pub fn metric(page: &str, name: &str) -> f64 {
    let rests = page.lines().filter_map(|line| line.strip_prefix(name));
    let values = rests.filter(|rest| rest.starts_with([' ', '{']));
    let values = values.map(|rest| rest.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
    values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no {name} in {page}"))
}
