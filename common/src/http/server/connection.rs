//! A client's TCP connection, which fails once the client has gone.
//!
//! A client that pauses, one that has lost power, one that has only closed its sending side and one
//! that has hung up all look alike to a server that is waiting to write. This tells them apart.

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

/// A FIN this soon after a request is a half-close, as from `nc -N`. A later one is taken for a
/// hang-up once there has been nothing to write for as long.
const HALF_CLOSE: Duration = Duration::from_secs(2);
/// After a FIN, the socket is checked this often for the reset with which a client that has hung up
/// answers the next write.
const RESET_CHECK: Duration = Duration::from_millis(100);

pub(super) struct Connection {
    stream: TcpStream,
    /// How long the client's host may leave everything unacknowledged.
    patience: Duration,
    clock: Clock,
    next_check: Pin<Box<Sleep>>,
    /// Whether the kernel has been told to send probes. Short connections are spared the calls.
    is_probing: bool,
    last_read: Moment,
    /// [`Moment::NEVER`] while a write is blocked.
    last_write: Moment,
    /// When the client closed its sending side.
    fin: Option<Moment>,
    /// The same, for the server. Reads do not show it, since hyper would drop the response.
    has_fin: Arc<AtomicBool>,
}

impl Connection {
    /// It sets `has_fin` when no more requests can come.
    pub(super) fn new(stream: TcpStream, patience: Duration, has_fin: Arc<AtomicBool>) -> Self {
        Self {
            stream,
            patience,
            clock: Clock::start(),
            next_check: Box::pin(sleep(patience / 6)),
            is_probing: false,
            last_read: Moment::ZERO,
            last_write: Moment::ZERO,
            fin: None,
            has_fin,
        }
    }

    /// Makes the check if it is due, and has the task woken for the next.
    fn poll_check(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        while self.next_check.as_mut().poll(context).is_ready() {
            self.check()?;
            let pause = if self.fin.is_some() { RESET_CHECK } else { self.patience / 6 };
            self.next_check.set(sleep(pause.max(RESET_CHECK)));
        }
        Ok(())
    }

    fn check(&mut self) -> io::Result<()> {
        let socket = SockRef::from(&self.stream);
        if !std::mem::replace(&mut self.is_probing, true) {
            // The kernel counts these in whole seconds.
            let every = (self.patience / 4).max(Duration::from_secs(1));
            let _ = socket
                .set_tcp_keepalive(&TcpKeepalive::new().with_time(every).with_interval(every));
            sys::limit_backoff(&socket, every);
        }
        // `TCP_USER_TIMEOUT` would also end a paused client, whose window is shut but who answers.
        if sys::unanswered_for(&socket).is_some_and(|silence| silence >= self.patience) {
            // Otherwise the kernel goes on retransmitting after the close.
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

impl AsyncRead for Connection {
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
        self.fin = Some(self.clock.now());
        self.has_fin.store(true, Ordering::Relaxed);
        self.next_check.set(sleep(Duration::ZERO));
        context.waker().wake_by_ref();
        Poll::Pending
    }
}

impl AsyncWrite for Connection {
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
