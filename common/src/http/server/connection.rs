//! A client's TCP connection, whose reads and writes fail once the client has gone.
//!
//! To a server that is waiting to write, four clients look alike: one that has paused, one that has lost power, one
//! that has only closed its sending side, and one that has hung up. Periodic checks tell them apart.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

use crate::sys;
use crate::units::{Clock, Moment};

/// A FIN within this time of a request is a half-close, as from `nc -N`. A later FIN is treated as a hang-up, once the
/// server has also had nothing to write for this long.
const HALF_CLOSE: Duration = Duration::from_secs(2);
/// How often, after a FIN, the socket is checked for the RST with which a closed peer answers the next write.
const RESET_CHECK: Duration = Duration::from_millis(100);

pub(super) struct ClientStream {
    stream: TcpStream,
    /// The connection fails once the client's host has acknowledged nothing for this long.
    timeout: Duration,
    clock: Clock,
    next_check: Pin<Box<Sleep>>,
    /// Whether TCP keepalive is on. The first check turns it on, so short connections avoid the system calls.
    has_keepalive: bool,
    last_read: Moment,
    /// When a write last completed; [`Moment::NEVER`] while one is blocked.
    last_write: Moment,
    /// When the client closed its sending side.
    fin: Option<Moment>,
    /// Signals the FIN to the server's task. Reads hide it, because hyper drops its response at end of file.
    has_fin: Arc<AtomicBool>,
}

impl ClientStream {
    /// The connection sets `has_fin` when the client can send no more requests.
    pub(super) fn new(stream: TcpStream, timeout: Duration, has_fin: Arc<AtomicBool>) -> Self {
        Self {
            stream,
            timeout,
            clock: Clock::start(),
            next_check: Box::pin(sleep(timeout / 6)),
            has_keepalive: false,
            last_read: Moment::ZERO,
            last_write: Moment::ZERO,
            fin: None,
            has_fin,
        }
    }

    /// Runs [`Self::check`] if it is due, and arranges for the task to be woken for the next one.
    fn poll_check(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        while self.next_check.as_mut().poll(context).is_ready() {
            self.check()?;
            let pause = if self.fin.is_some() { RESET_CHECK } else { self.timeout / 6 };
            self.next_check.set(sleep(pause.max(RESET_CHECK)));
        }
        Ok(())
    }

    /// Fails if the client's host has stopped answering, or the client has hung up.
    fn check(&mut self) -> io::Result<()> {
        let socket = SockRef::from(&self.stream);
        if !self.has_keepalive {
            self.has_keepalive = true;
            // Keepalive times are in whole seconds.
            let every = (self.timeout / 4).max(Duration::from_secs(1));
            let keepalive = TcpKeepalive::new().with_time(every).with_interval(every);
            let _ = socket.set_tcp_keepalive(&keepalive);
            sys::limit_backoff(&socket, every);
        }
        // `TCP_USER_TIMEOUT` would also drop a paused client, whose window is zero but which still answers probes.
        if sys::unanswered_for(&socket).is_some_and(|silence| silence >= self.timeout) {
            // Close with an RST, or the kernel would go on retransmitting after the close.
            let _ = socket.set_linger(Some(Duration::ZERO));
            return Err(io::Error::new(io::ErrorKind::TimedOut, "its host no longer answers"));
        }
        let Some(fin) = self.fin else { return Ok(()) };
        if fin - self.last_read > HALF_CLOSE && self.clock.now() - self.last_write > HALF_CLOSE {
            return Err(io::Error::new(io::ErrorKind::ConnectionAborted, "it has hung up"));
        }
        socket.take_error()?.map_or(Ok(()), Err)
    }
}

impl AsyncRead for ClientStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll_check(context)?;
        if self.fin.is_some() {
            return Poll::Pending;
        }
        let room = buffer.remaining();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        if room == 0 || buffer.remaining() < room {
            self.last_read = self.clock.now();
            return Poll::Ready(Ok(()));
        }
        // A read of zero bytes is the client's FIN.
        self.fin = Some(self.clock.now());
        self.has_fin.store(true, Ordering::Relaxed);
        self.next_check.set(sleep(Duration::ZERO));
        context.waker().wake_by_ref();
        Poll::Pending
    }
}

impl AsyncWrite for ClientStream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_check(context)?;
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.last_write = if written.is_ready() { self.clock.now() } else { Moment::NEVER };
        written
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_check(context)?;
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
