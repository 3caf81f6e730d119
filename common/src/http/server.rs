use std::collections::HashMap;
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use bytes::Bytes;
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
    /// How long a client may take to send a request, idle time before it included.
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
    let mut stream = TimeoutStream::new(stream);
    stream.set_write_timeout(limits.stalled);
    let service = hyper::service::service_fn(|request| {
        let answer = answer(request, peer, limits, Arc::clone(&handler));
        async { Ok::<_, Infallible>(answer.await) }
    });
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(limits.idle).max_buf_size(MAX_HEAD);
    if let Err(error) = http.serve_connection(TokioIo::new(Box::pin(stream)), service).await {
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
    use std::net::TcpStream;

    use super::*;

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
        ask(&strict, "GET / HTTP/1.1\r\nhost: kept-alive\r\n\r\n");
    }
}
