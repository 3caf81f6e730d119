//! Streams a title, or a byte range of it, as an HTTP response.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use fuzzycast_common::flow::RETRY_AFTER_S;
use fuzzycast_common::http::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use fuzzycast_common::http::{
    Request, Response, StatusCode, blocking_stream, respond_text, respond_with_range, stream_body,
};
use fuzzycast_common::subtitles;
use fuzzycast_common::units::PlayTime;

use super::fragmented_mp4::FragmentDetector;
use super::players;
use crate::catalogue::{Offer, StoryPath};
use crate::reader::{Chunk, Reader};
use crate::receiver::Receiver;
use crate::shared_store::Failure;

/// The longest that one read blocks, and so how soon a player that has hung up is noticed.
const READ_TIMEOUT: Duration = Duration::from_millis(200);
/// Frames that have arrived are sent together up to this size, since each chunk is handed between threads.
const CHUNK_BYTES: usize = 128 << 10;
/// How long to wait for a title's first bytes, in case the sender refuses the viewer. A refusal comes within this.
pub(crate) const ADMISSION_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) fn respond(
    request: &Request,
    receiver: &Receiver,
    offer: &Offer,
    story_path: Option<&StoryPath>,
) -> Response {
    let listing = &offer.offers_on(story_path)[0].listing;
    let player =
        (!listing.is_subtitles()).then(|| players::identify(request, listing, receiver.max_speed));
    let (size, _) = offer.extent(story_path);
    let mut response = respond_with_range(request, size, &offer.entity_tag(story_path), |range| {
        let start = range.start;
        let reader = receiver
            .open_path(offer, story_path, range, player)
            .map_err(|error| respond_text(StatusCode::SERVICE_UNAVAILABLE, error))?;
        let seek = (start > 0 && offer.url.is_none() && story_path.is_none()).then_some(start);
        let fragments = if start == 0 { FragmentDetector::of(listing) } else { None };
        let (receiver, offer) = (receiver.clone(), offer.clone());
        let mut body = TitleStream { reader, receiver, offer, seek, fragments, failure: None };
        let mut first = if listing.pickup.leased { Some(body.first()?) } else { None };
        let next = move || if first.is_some() { Ok(first.take()) } else { body.next() };
        Ok(stream_body(blocking_stream(next)))
    });
    if response.status().is_success()
        && let Some(media_type) = safe_media_type(&listing.media_type)
    {
        response.headers_mut().insert(CONTENT_TYPE, media_type);
    }
    response
}

/// The `Content-Type` for video, audio or subtitles, else `None`. The type comes from the network, and must not make
/// a browser run a title as a page.
fn safe_media_type(media_type: &str) -> Option<HeaderValue> {
    if media_type == subtitles::MEDIA_TYPE {
        return Some(HeaderValue::from_static("text/vtt; charset=utf-8"));
    }
    let subtype = media_type.strip_prefix("video/").or(media_type.strip_prefix("audio/"))?;
    let is_plain = subtype.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    if is_plain { media_type.parse().ok() } else { None }
}

/// The source of one response's body.
struct TitleStream {
    reader: Reader,
    receiver: Receiver,
    offer: Offer,
    /// The byte offset that a viewer without unicast has sought to, until it gets bytes or the wait has been logged.
    seek: Option<u64>,
    /// `None` unless the response is an MP4 from its first byte.
    fragments: Option<FragmentDetector>,
    /// An error that followed the last chunk's bytes, to be returned by the next call.
    failure: Option<Failure>,
}

impl TitleStream {
    /// Waits for the first bytes before the header is sent, so that a sender's refusal can become a 503.
    fn first(&mut self) -> Result<Bytes, Box<Response>> {
        match self.reader.read(ADMISSION_TIMEOUT) {
            Ok(Chunk::Bytes(bytes)) => {
                let bytes = Bytes::copy_from_slice(bytes);
                self.inspect(&bytes);
                Ok(bytes)
            }
            Ok(Chunk::Pending | Chunk::End) => Ok(Bytes::new()),
            Err(failure) => {
                log::warn!("{failure}");
                let mut refusal = respond_text(StatusCode::SERVICE_UNAVAILABLE, failure);
                refusal.headers_mut().insert(RETRY_AFTER, RETRY_AFTER_S.into());
                Err(Box::new(refusal))
            }
        }
    }

    /// The next chunk of the body: empty if nothing has come yet, and `None` at the end.
    fn next(&mut self) -> io::Result<Option<Bytes>> {
        match self.failure.take().map_or_else(|| self.reader.read(READ_TIMEOUT), Err) {
            Ok(Chunk::Bytes(bytes)) => {
                let mut chunk = bytes.to_vec();
                while chunk.len() < CHUNK_BYTES && self.failure.is_none() {
                    match self.reader.read(Duration::ZERO) {
                        Ok(Chunk::Bytes(bytes)) => chunk.extend_from_slice(bytes),
                        Ok(Chunk::Pending | Chunk::End) => break,
                        Err(failure) => self.failure = Some(failure),
                    }
                }
                self.inspect(&chunk);
                Ok(Some(chunk.into()))
            }
            Ok(Chunk::Pending) => {
                self.explain_wait();
                Ok(Some(Bytes::new()))
            }
            Ok(Chunk::End) => Ok(None),
            Err(failure) => {
                log::warn!("{failure}");
                Err(io::Error::other(failure))
            }
        }
    }

    /// Looks at bytes that are about to go to the player: they end the wait of a seek, and may show an unindexed MP4.
    fn inspect(&mut self, bytes: &[u8]) {
        self.seek = None;
        if self.fragments.as_mut().is_some_and(|it| it.finds_unindexed(bytes)) {
            self.reader.note_read_whole_on_opening();
        }
    }

    /// Logs, once, that a seek is waiting for the broadcast. A shorter delay than the title's wait is not logged,
    /// since that is usual when a player reads an index at the end of the file.
    fn explain_wait(&mut self) {
        let Some(offset) = self.seek else { return };
        let Some(status) = self.receiver.status(&self.offer) else { return };
        let listing = &self.offer.listing;
        if status.age_s >= listing.wait.as_secs_f64() {
            let share = offset as f64 / listing.layout.size() as f64;
            let position = PlayTime::from(listing.duration.as_duration().mul_f64(share));
            let seek = format!("without unicast, a seek to about {position}");
            log::warn!("{}: {seek} waits for the broadcast to bring that part", listing.name);
            self.seek = None;
        }
    }
}
