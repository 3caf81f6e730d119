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
use connection::Connection;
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
    /// The address that it connected to.
    pub local: SocketAddr,
}

/// What keeps clients from using a server up.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Connections in all. One more is closed at once.
    pub connections: usize,
    /// Connections from one address.
    pub connections_each: usize,
    /// How long a client may take to send a request, idle time before it included. It is also
    /// how long its host may acknowledge nothing.
    pub idle: Duration,
    /// How long a client may leave a response unread; `None` lets a player pause.
    pub stalled: Option<Duration>,
}

/// The most in a request's line and headers.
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
        runtime.spawn(accept(listener, limits, Arc::new(handler)));
        let (stop, stopped) = oneshot::channel();
        thread::Builder::new().name("http".into()).spawn(move || runtime.block_on(stopped))?;
        Ok(Self { address, _stop: stop })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

type Handler = dyn Fn(Request, Peer) -> Response + Send + Sync;

#[derive(Default)]
struct Occupancy {
    total: usize,
    by_address: HashMap<IpAddr, usize>,
}

/// One connection's place in the [`Occupancy`].
struct Ticket(Arc<Mutex<Occupancy>>, IpAddr);

impl Ticket {
    fn take(occupancy: &Arc<Mutex<Occupancy>>, address: IpAddr, limits: Limits) -> Option<Self> {
        let mut counts = occupancy.lock();
        let mine = counts.by_address.get(&address).copied().unwrap_or(0);
        (counts.total < limits.connections && mine < limits.connections_each).then(|| {
            counts.total += 1;
            counts.by_address.insert(address, mine + 1);
            Self(Arc::clone(occupancy), address)
        })
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut counts = self.0.lock();
        counts.total -= 1;
        if let Some(mine @ 2..) = counts.by_address.remove(&self.1) {
            counts.by_address.insert(self.1, mine - 1);
        }
    }
}

async fn accept(listener: tokio::net::TcpListener, limits: Limits, handler: Arc<Handler>) {
    let occupancy = Arc::default();
    loop {
        let Ok((stream, remote)) = listener.accept().await else {
            // Out of descriptors, most likely; some will close.
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let remote = remote.ip().to_canonical();
        if let (Some(ticket), Ok(local)) =
            (Ticket::take(&occupancy, remote, limits), stream.local_addr())
        {
            tokio::spawn(serve(
                stream,
                Peer { remote, local },
                limits,
                Arc::clone(&handler),
                ticket,
            ));
        }
    }
}

async fn serve(
    stream: TcpStream,
    peer: Peer,
    limits: Limits,
    handler: Arc<Handler>,
    _ticket: Ticket,
) {
    let _ = stream.set_nodelay(true);
    let has_fin = Arc::new(AtomicBool::new(false));
    let mut stream = TimeoutStream::new(Connection::new(stream, limits.idle, Arc::clone(&has_fin)));
    stream.set_write_timeout(limits.stalled);
    let service = hyper::service::service_fn(|request| {
        let answer = answer(request, peer, limits, Arc::clone(&handler));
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
        log::debug!("connection from {}: {error}", peer.remote);
    }
}

async fn answer(
    request: hyper::Request<Incoming>,
    peer: Peer,
    limits: Limits,
    handler: Arc<Handler>,
) -> Response {
    let (head, body) = request.into_parts();
    let Ok(Ok(body)) =
        tokio::time::timeout(limits.idle, Limited::new(body, MAX_BODY).collect()).await
    else {
        return respond_text(
            StatusCode::PAYLOAD_TOO_LARGE,
            "the request's body is too large or too slow",
        );
    };
    let request = Request::from_parts(head, body.to_bytes());
    let answer = tokio::task::spawn_blocking(move || handler(request, peer)).await;
    answer.unwrap_or_else(|error| respond_text(StatusCode::INTERNAL_SERVER_ERROR, error))
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{Shutdown, TcpStream};
    use std::sync::mpsc;

    use super::*;
    use crate::http::{blocking_stream, stream_body};

    const PATIENCE: Duration = Duration::from_secs(60);

    fn server(idle: Duration) -> Server {
        let limits = Limits { connections: 8, connections_each: 2, idle, stalled: None };
        Server::start(TcpListener::bind("127.0.0.1:0").unwrap(), limits, |_, _| {
            respond_text(StatusCode::OK, "hello")
        })
        .unwrap()
    }

    /// All that the server says before it closes the connection.
    fn exchange(mut stream: TcpStream, request: &str) -> String {
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let mut answer = Vec::new();
        let _ = stream.write_all(request.as_bytes());
        let ended = stream.read_to_end(&mut answer);
        assert!(
            !ended.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock),
            "it stayed open"
        );
        String::from_utf8(answer).unwrap()
    }

    #[test]
    fn one_address_cannot_take_every_connection() {
        let server = server(Duration::from_secs(600));
        let [first, _second, third] =
            [(); 3].map(|()| TcpStream::connect(server.address()).unwrap());
        assert_eq!(exchange(third, "GET / HTTP/1.0\r\n\r\n"), "");
        assert!(exchange(first, "GET / HTTP/1.0\r\n\r\n").ends_with("hello\n"));
    }

    #[test]
    fn a_client_that_closes_its_sending_side_gets_every_answer_and_then_the_end() {
        let slow = |_, _| {
            thread::sleep(Duration::from_millis(150));
            respond_text(StatusCode::OK, "hello")
        };
        let limits =
            Limits { connections: 8, connections_each: 8, idle: PATIENCE * 10, stalled: None };
        let server =
            Server::start(TcpListener::bind("127.0.0.1:0").unwrap(), limits, slow).unwrap();
        let (get, put) = ("GET / HTTP/1.1\r\n\r\n", "PUT / HTTP/1.1\r\ncontent-length: 1\r\n\r\nx");
        for (requests, answers) in [("", 0), (get, 1), (put, 1), (&get.repeat(2), 2)] {
            let mut stream = TcpStream::connect(server.address()).unwrap();
            stream.write_all(requests.as_bytes()).unwrap();
            stream.shutdown(Shutdown::Write).unwrap();
            assert_eq!(exchange(stream, "").matches("hello").count(), answers, "{requests}");
        }
    }

    /// A client that has the head of an endless response, and a channel that closes when the server
    /// drops that. With `bytes` empty, the response waits for ever.
    fn stream_to_client(
        bytes: &'static [u8],
        idle: Duration,
    ) -> (Server, TcpStream, mpsc::Receiver<()>) {
        let (held, dropped) = mpsc::channel();
        let held = Mutex::new(Some(held));
        let endless = move |_, _| {
            let held = held.lock().take();
            Response::new(stream_body(blocking_stream(move || {
                let _held = &held;
                thread::sleep(Duration::from_millis(5));
                Ok(Some(bytes.into()))
            })))
        };
        let limits = Limits { connections: 1, connections_each: 1, idle, stalled: None };
        let server =
            Server::start(TcpListener::bind("127.0.0.1:0").unwrap(), limits, endless).unwrap();
        let mut client = TcpStream::connect(server.address()).unwrap();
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
        let (_server, client, dropped) = stream_to_client(b"", PATIENCE * 10);
        assert_eq!(
            dropped.recv_timeout(Duration::from_secs(3)),
            Err(mpsc::RecvTimeoutError::Timeout)
        );
        drop(client);
        assert_eq!(dropped.recv_timeout(PATIENCE), Err(mpsc::RecvTimeoutError::Disconnected));
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_paused_client_stays_until_its_host_stops_answering() {
        let idle = Duration::from_secs(3);
        // The server has nothing to send, sends a little at a time, or has filled the window.
        let clients = [&[][..], &[0], &[0; 1 << 16]].map(|bytes| stream_to_client(bytes, idle));
        thread::sleep(idle + Duration::from_secs(1));
        for (_, client, dropped) in &clients {
            assert_eq!(dropped.try_recv(), Err(mpsc::TryRecvError::Empty));
            let drop_all = socket2::SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0);
            socket2::SockRef::from(client).attach_filter(&[drop_all]).unwrap();
        }
        for (_, _, dropped) in &clients {
            assert_eq!(dropped.recv_timeout(PATIENCE), Err(mpsc::RecvTimeoutError::Disconnected));
        }
    }

    #[test]
    fn large_and_slow_requests_are_cut_off() {
        let (patient, strict) =
            (server(Duration::from_secs(600)), server(Duration::from_millis(200)));
        let ask = |server: &Server, request: &str| {
            exchange(TcpStream::connect(server.address()).unwrap(), request)
        };
        assert!(
            !ask(&patient, &format!("GET / HTTP/1.0\r\nx: {}\r\n\r\n", "x".repeat(4 * MAX_HEAD)))
                .contains("hello")
        );
        assert!(
            !ask(&patient, &format!("PUT / HTTP/1.0\r\ncontent-length: 9000\r\n\r\n{:9000}", ""))
                .contains("hello")
        );
        assert_eq!(ask(&strict, "GET / HTTP/1.1\r\n"), "");
        let mut cut_short = TcpStream::connect(strict.address()).unwrap();
        let _ = cut_short.write_all(b"GET / HT").and_then(|()| cut_short.shutdown(Shutdown::Write));
        assert_eq!(exchange(cut_short, ""), "");
        ask(&strict, "GET / HTTP/1.1\r\nhost: kept-alive\r\n\r\n");
    }
}
