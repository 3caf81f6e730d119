//! An HTTP/1.1 server with blocking handlers, and limits on what each client can use.

mod connection;

use std::collections::HashMap;
use std::convert::Infallible;
use std::future::poll_fn;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{io, thread};

use bytes::Bytes;
use connection::ClientStream;
use http_body_util::{BodyExt, Limited};
use hyper::StatusCode;
use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio_io_timeout::TimeoutStream;

use super::{Response, respond_text};

/// A request with its whole body.
pub type Request = hyper::Request<Bytes>;

/// The two ends of a connection.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    /// The client.
    pub remote: IpAddr,
    /// The server's address that the client connected to.
    pub local: SocketAddr,
}

/// Limits that keep clients from exhausting a server.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The most connections in all. Any further one is closed at once.
    pub connections: usize,
    /// The most connections from one address.
    pub connections_each: usize,
    /// How long a client may take to send a request, including idle time before it. A connection is also dropped when
    /// the client's host has acknowledged nothing for this long.
    pub idle: Duration,
    /// How long a client may leave a response unread; `None` lets a player pause.
    pub stalled: Option<Duration>,
}

/// The most bytes in a request's line and headers.
const MAX_HEAD: usize = 16 << 10;
const MAX_BODY: usize = 4 << 10;

/// An HTTP/1.1 server on threads of its own. It stops when dropped.
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
    _stop: oneshot::Sender<()>,
}

impl Server {
    /// Serves `listener`. `handler` runs on threads where it may block.
    pub fn start<H>(listener: TcpListener, limits: Limits, handler: H) -> io::Result<Self>
    where
        H: Fn(Request, Peer) -> Response + Send + Sync + 'static,
    {
        crate::program::allow_many_files();
        let address = listener.local_addr()?;
        listener.set_nonblocking(true)?;
        socket2::SockRef::from(&listener).listen(1024)?;
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("http-worker")
            .max_blocking_threads(limits.connections.min(1024))
            .build()?;
        let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
        let shared = ServerContext { limits, handler: Box::new(handler), counts: Mutex::default() };
        runtime.spawn(accept(listener, Arc::new(shared)));
        let (stop, stopped) = oneshot::channel();
        thread::Builder::new().name("http".into()).spawn(move || runtime.block_on(stopped))?;
        Ok(Self { address, _stop: stop })
    }

    /// The address on which the server listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

type Handler = dyn Fn(Request, Peer) -> Response + Send + Sync;

/// What all of a server's connections share.
struct ServerContext {
    limits: Limits,
    handler: Box<Handler>,
    counts: Mutex<ConnectionCounts>,
}

#[derive(Default)]
struct ConnectionCounts {
    total: usize,
    by_address: HashMap<IpAddr, usize>,
}

/// Counts one connection towards the [`Limits`], until it is dropped.
struct ConnectionPermit {
    server: Arc<ServerContext>,
    peer: Peer,
}

impl ConnectionPermit {
    /// `None` if the server, or the client's address, has reached its limit.
    fn take(server: &Arc<ServerContext>, peer: Peer) -> Option<Self> {
        let mut counts = server.counts.lock();
        let count = counts.by_address.get(&peer.remote).copied().unwrap_or(0);
        if counts.total >= server.limits.connections || count >= server.limits.connections_each {
            return None;
        }
        counts.total += 1;
        counts.by_address.insert(peer.remote, count + 1);
        Some(Self { server: Arc::clone(server), peer })
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let mut counts = self.server.counts.lock();
        counts.total -= 1;
        if let Some(count @ 2..) = counts.by_address.remove(&self.peer.remote) {
            counts.by_address.insert(self.peer.remote, count - 1);
        }
    }
}

async fn accept(listener: tokio::net::TcpListener, server: Arc<ServerContext>) {
    loop {
        let Ok((stream, remote)) = listener.accept().await else {
            // Most likely the process is out of file descriptors. Wait for some to close.
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let Ok(local) = stream.local_addr() else { continue };
        let peer = Peer { remote: remote.ip().to_canonical(), local };
        if let Some(permit) = ConnectionPermit::take(&server, peer) {
            tokio::spawn(serve(stream, permit));
        }
    }
}

async fn serve(stream: TcpStream, permit: ConnectionPermit) {
    let limits = permit.server.limits;
    let _ = stream.set_nodelay(true);
    let has_fin = Arc::new(AtomicBool::new(false));
    let mut stream =
        TimeoutStream::new(ClientStream::new(stream, limits.idle, Arc::clone(&has_fin)));
    stream.set_write_timeout(limits.stalled);
    let service = hyper::service::service_fn(|request| {
        let answer = answer(request, permit.peer, Arc::clone(&permit.server));
        async { Ok::<_, Infallible>(answer.await) }
    });
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(limits.idle).max_buf_size(MAX_HEAD);
    let mut serving = pin!(http.serve_connection(TokioIo::new(Box::pin(stream)), service));
    let served = poll_fn(|context| {
        if has_fin.swap(false, Ordering::Relaxed) {
            // This closes the connection once the request in hand, if any, has been answered.
            serving.as_mut().graceful_shutdown();
        }
        serving.as_mut().poll(context)
    });
    if let Err(error) = served.await {
        log::debug!("connection from {}: {error}", permit.peer.remote);
    }
}

/// Reads a request's body, and runs the handler on a worker thread.
async fn answer(
    request: hyper::Request<Incoming>,
    peer: Peer,
    server: Arc<ServerContext>,
) -> Response {
    let (head, body) = request.into_parts();
    let body = Limited::new(body, MAX_BODY).collect();
    let Ok(Ok(body)) = tokio::time::timeout(server.limits.idle, body).await else {
        let reason = "the request's body is too large or too slow";
        return respond_text(StatusCode::PAYLOAD_TOO_LARGE, reason);
    };
    let request = Request::from_parts(head, body.to_bytes());
    let answer = tokio::task::spawn_blocking(move || (server.handler)(request, peer)).await;
    answer.unwrap_or_else(|error| respond_text(StatusCode::INTERNAL_SERVER_ERROR, error))
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{Shutdown, TcpStream};
    use std::sync::mpsc::{self, RecvTimeoutError};

    use super::*;
    use crate::http::{blocking_stream, stream_body};

    /// How long a test waits for something that must happen.
    const TIMEOUT: Duration = Duration::from_secs(60);
    /// Longer than any test runs.
    const LONG: Duration = Duration::from_secs(600);
    const LIMITS: Limits =
        Limits { connections: 8, connections_each: 2, idle: LONG, stalled: None };

    fn start(limits: Limits, respond: impl Fn() -> Response + Send + Sync + 'static) -> Server {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        Server::start(listener, limits, move |_, _| respond()).unwrap()
    }

    fn hello() -> Response {
        respond_text(StatusCode::OK, "hello")
    }

    fn connect(server: &Server) -> TcpStream {
        TcpStream::connect(server.address()).unwrap()
    }

    /// Sends `request`, and returns all that the server writes before it closes the connection.
    fn exchange(mut stream: TcpStream, request: &str) -> String {
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut answer = Vec::new();
        let _ = stream.write_all(request.as_bytes());
        let ended = stream.read_to_end(&mut answer);
        let timed_out = ended.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
        assert!(!timed_out, "it stayed open");
        String::from_utf8(answer).unwrap()
    }

    #[test]
    fn one_address_cannot_take_every_connection() {
        let server = start(LIMITS, hello);
        let [first, _second, third] = [(); 3].map(|()| connect(&server));
        assert_eq!(exchange(third, "GET / HTTP/1.0\r\n\r\n"), "");
        assert!(exchange(first, "GET / HTTP/1.0\r\n\r\n").ends_with("hello\n"));
    }

    #[test]
    fn a_client_that_closes_its_sending_side_gets_every_answer_and_then_the_end() {
        let server = start(Limits { connections_each: 8, ..LIMITS }, || {
            thread::sleep(Duration::from_millis(150));
            hello()
        });
        let (get, put) = ("GET / HTTP/1.1\r\n\r\n", "PUT / HTTP/1.1\r\ncontent-length: 1\r\n\r\nx");
        for (requests, answers) in [("", 0), (get, 1), (put, 1), (&get.repeat(2), 2)] {
            let mut stream = connect(&server);
            stream.write_all(requests.as_bytes()).unwrap();
            stream.shutdown(Shutdown::Write).unwrap();
            assert_eq!(exchange(stream, "").matches("hello").count(), answers, "{requests}");
        }
    }

    /// Returns a server, a client that has read the headers of an endless response, and a channel that closes when the
    /// server drops that response. The body repeats `bytes`; if that is empty, nothing is ever written.
    fn stream_to_client(
        bytes: &'static [u8],
        idle: Duration,
    ) -> (Server, TcpStream, mpsc::Receiver<()>) {
        let (held, dropped) = mpsc::channel();
        let held = Mutex::new(Some(held));
        let endless = move || {
            let held = held.lock().take();
            Response::new(stream_body(blocking_stream(move || {
                let _held = &held;
                thread::sleep(Duration::from_millis(5));
                Ok(Some(bytes.into()))
            })))
        };
        let server = start(Limits { connections: 1, connections_each: 1, idle, ..LIMITS }, endless);
        let mut client = connect(&server);
        client.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            let mut byte = [0];
            client.read_exact(&mut byte).unwrap();
            head.extend(byte);
        }
        (server, client, dropped)
    }

    #[test]
    fn a_client_that_hangs_up_is_dropped_though_there_is_nothing_to_write() {
        let (_server, client, dropped) = stream_to_client(b"", LONG);
        assert_eq!(dropped.recv_timeout(Duration::from_secs(3)), Err(RecvTimeoutError::Timeout));
        drop(client);
        assert_eq!(dropped.recv_timeout(TIMEOUT), Err(RecvTimeoutError::Disconnected));
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_paused_client_stays_until_its_host_stops_answering() {
        let idle = Duration::from_secs(3);
        // Three cases: the server has nothing to send, sends a little at a time, or has filled the TCP window.
        let clients = [&[][..], &[0], &[0; 1 << 16]].map(|bytes| stream_to_client(bytes, idle));
        thread::sleep(idle + Duration::from_secs(1));
        for (_, client, dropped) in &clients {
            assert_eq!(dropped.try_recv(), Err(mpsc::TryRecvError::Empty));
            let drop_all = socket2::SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0);
            socket2::SockRef::from(client).attach_filter(&[drop_all]).unwrap();
        }
        for (_, _, dropped) in &clients {
            assert_eq!(dropped.recv_timeout(TIMEOUT), Err(RecvTimeoutError::Disconnected));
        }
    }

    #[test]
    fn large_and_slow_requests_are_cut_off() {
        let lenient = start(LIMITS, hello);
        let strict = start(Limits { idle: Duration::from_millis(200), ..LIMITS }, hello);
        let ask = |server: &Server, request: &str| exchange(connect(server), request);
        let large_head = format!("GET / HTTP/1.0\r\nx: {}\r\n\r\n", "x".repeat(4 * MAX_HEAD));
        assert!(!ask(&lenient, &large_head).contains("hello"));
        let large_body = format!("PUT / HTTP/1.0\r\ncontent-length: 9000\r\n\r\n{:9000}", "");
        assert!(!ask(&lenient, &large_body).contains("hello"));
        assert_eq!(ask(&strict, "GET / HTTP/1.1\r\n"), "");
        let mut cut_short = connect(&strict);
        let _ = cut_short.write_all(b"GET / HT").and_then(|()| cut_short.shutdown(Shutdown::Write));
        assert_eq!(exchange(cut_short, ""), "");
        ask(&strict, "GET / HTTP/1.1\r\nhost: kept-alive\r\n\r\n");
    }
}
