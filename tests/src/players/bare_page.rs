//! A page with nothing but a `<video>`. It is served from 127.0.0.1, the same site as a gateway,
//! because a gateway refuses pages of other sites, and a `file:` page counts as one.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::LazyLock;
use std::thread;

const RESPONSE: &str = "HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nConnection: close\r\n\r\n\
    <!doctype html><video id=video controls></video>";

/// The page's URL. The first call starts a server, which lasts as long as this process.
pub(super) fn url() -> &'static str {
    static URL: LazyLock<String> = LazyLock::new(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        thread::spawn(move || {
            // A browser may open a connection and leave it unused, so each has a thread.
            for connection in listener.incoming().flatten() {
                thread::spawn(move || answer(connection));
            }
        });
        format!("http://{address}/")
    });
    &URL
}

fn answer(mut connection: TcpStream) {
    let mut request = BufReader::new(&connection).lines().map_while(Result::ok);
    if request.any(|line| line.is_empty()) {
        let _ = connection.write_all(RESPONSE.as_bytes());
    }
}
