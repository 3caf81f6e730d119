use std::io;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::StatusCode;
use hyper::header::{CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};

/// A response's body. An error in the middle closes the connection.
pub type Body = UnsyncBoxBody<Bytes, io::Error>;
/// A response.
pub type Response = hyper::Response<Body>;

/// A response that is all in memory.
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
    respond(
        StatusCode::OK,
        "application/json",
        serde_json::to_vec(value).expect("our types have only text keys"),
    )
}

/// A body that is made as the client takes it.
pub fn stream_body(chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Body {
    StreamBody::new(chunks.map_ok(hyper::body::Frame::data)).boxed_unsync()
}

/// The chunks that `next` gives, until it gives `None`. It runs on a thread where it may block.
/// While it waits for something it should give an empty chunk now and then, so that it is dropped
/// soon after the client goes.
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
