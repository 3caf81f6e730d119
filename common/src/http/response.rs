//! Builds HTTP responses, with bodies that are in memory or streamed.

use std::io;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::StatusCode;
use hyper::header::{CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};

/// A response's body. An error in the middle closes the connection.
pub type Body = UnsyncBoxBody<Bytes, io::Error>;
/// An HTTP response.
pub type Response = hyper::Response<Body>;

/// A response whose whole body is in memory.
pub fn respond(status: StatusCode, media_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response =
        Response::new(Full::new(body.into()).map_err(|never| match never {}).boxed_unsync());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// One line of plain text, such as why a request was refused.
pub fn respond_text(status: StatusCode, text: impl std::fmt::Display) -> Response {
    respond(status, "text/plain; charset=utf-8", format!("{text:#}\n"))
}

/// A JSON document.
pub fn respond_json(value: &impl serde::Serialize) -> Response {
    let json = serde_json::to_vec(value).expect("our types have only text keys");
    respond(StatusCode::OK, "application/json", json)
}

/// A streamed body. Chunks are produced only as fast as the client reads them.
pub fn stream_body(chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Body {
    StreamBody::new(chunks.map_ok(hyper::body::Frame::data)).boxed_unsync()
}

/// A stream of the chunks that `next` returns, until it returns `None`. `next` runs on a thread where it may block.
/// While it waits, it should return an empty chunk now and then, so that it is dropped soon after the client leaves.
pub fn blocking_stream<F>(next: F) -> impl Stream<Item = io::Result<Bytes>> + Send + 'static
where
    F: FnMut() -> io::Result<Option<Bytes>> + Send + 'static,
{
    let step = |mut next: F| async move {
        tokio::task::spawn_blocking(move || Ok(next()?.map(|chunk| (chunk, next)))).await?
    };
    stream::try_unfold(next, step).filter(|chunk: &io::Result<Bytes>| {
        std::future::ready(!chunk.as_ref().is_ok_and(Bytes::is_empty))
    })
}
