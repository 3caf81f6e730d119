//! A title, or a range of it, as a response.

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

use super::fragments::FragmentDetector;
use super::players;
use crate::catalogue::Offer;
use crate::catalogue::StoryPath;
use crate::reader::{Chunk, Reader};
use crate::receiver::Receiver;
use crate::shared_store::Failure;

/// How soon a reader notices that its player has hung up.
const PATIENCE: Duration = Duration::from_millis(200);
/// Small frames that are here go out together up to this size, since each chunk changes threads.
const CHUNK_BYTES: usize = 128 << 10;
/// A refusal comes within this time.
pub(crate) const ADMISSION: Duration = Duration::from_secs(1);

pub(super) fn respond(
    request: &Request,
    receiver: &Receiver,
    offer: &Offer,
    story_path: Option<&StoryPath>,
) -> Response {
    let listing = &offer.legs(story_path)[0].listing;
    let player =
        (!listing.is_subtitles()).then(|| players::identify(request, listing, receiver.max_speed));
    let mut response =
        respond_with_range(request, offer.extent(story_path).0, &offer.tag(story_path), |range| {
            let reader = receiver
                .open_path(offer, story_path, range.clone(), player)
                .map_err(|error| respond_text(StatusCode::SERVICE_UNAVAILABLE, error))?;
            let seek = (range.start > 0 && offer.url.is_none() && story_path.is_none())
                .then_some(range.start);
            let fragments = FragmentDetector::of(listing).filter(|_| range.start == 0);
            let (receiver, offer) = (receiver.clone(), offer.clone());
            let mut feed = Feed { reader, receiver, offer, seek, fragments, failure: None };
            let mut first = listing.pickup.leased.then(|| feed.first()).transpose()?;
            Ok(stream_body(blocking_stream(move || {
                first.take().map_or_else(|| feed.next(), |first| Ok(Some(first)))
            })))
        });
    if let Some(media_type) =
        playable(&listing.media_type).filter(|_| response.status().is_success())
    {
        response.headers_mut().insert(CONTENT_TYPE, media_type);
    }
    response
}

/// The type comes from the network, and must not make a browser run a title as a page.
fn playable(media_type: &str) -> Option<HeaderValue> {
    if media_type == subtitles::MEDIA_TYPE {
        return Some(HeaderValue::from_static("text/vtt; charset=utf-8"));
    }
    let subtype = media_type.strip_prefix("video/").or(media_type.strip_prefix("audio/"))?;
    subtype
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || c == '-')
        .then(|| media_type.parse().ok())?
}

struct Feed {
    reader: Reader,
    receiver: Receiver,
    offer: Offer,
    /// Where a viewer without unicast has jumped to, until it has been served or told to wait.
    seek: Option<u64>,
    /// If it reads an MP4 from its start.
    fragments: Option<FragmentDetector>,
    /// What came after the bytes that were last given.
    failure: Option<Failure>,
}

impl Feed {
    /// Waits a moment for the sender to admit the viewer, so that a refusal can be passed on.
    fn first(&mut self) -> Result<Bytes, Box<Response>> {
        match self.reader.read(ADMISSION) {
            Ok(Chunk::Bytes(bytes)) => {
                let bytes = Bytes::copy_from_slice(bytes);
                self.note(&bytes);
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

    fn next(&mut self) -> io::Result<Option<Bytes>> {
        match self.failure.take().map_or_else(|| self.reader.read(PATIENCE), Err) {
            Ok(Chunk::Bytes(bytes)) => {
                let mut chunk = bytes.to_vec();
                while chunk.len() < CHUNK_BYTES && self.failure.is_none() {
                    match self.reader.read(Duration::ZERO) {
                        Ok(Chunk::Bytes(bytes)) => chunk.extend_from_slice(bytes),
                        Ok(Chunk::Pending | Chunk::End) => break,
                        Err(failure) => self.failure = Some(failure),
                    }
                }
                self.note(&chunk);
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

    /// These bytes are going to the player.
    fn note(&mut self, bytes: &[u8]) {
        self.seek = None;
        if self.fragments.as_mut().is_some_and(|it| it.finds_unindexed(bytes)) {
            self.reader.note_read_whole_on_opening();
        }
    }

    /// An index at the end of the file comes within the wait. Only what takes longer is a seek.
    fn explain_wait(&mut self) {
        let listing = &self.offer.listing;
        let Some((offset, status)) =
            self.seek.and_then(|offset| Some((offset, self.receiver.status(&self.offer)?)))
        else {
            return;
        };
        let overdue = status.age_s - listing.wait.as_secs_f64();
        if overdue >= 0.0 {
            let place = listing
                .duration
                .as_duration()
                .mul_f64(offset as f64 / listing.layout.size() as f64);
            log::warn!(
                "{}: without unicast, a seek to about {} waits for the broadcast to bring that part",
                listing.name,
                PlayTime::from(place),
            );
            self.seek = None;
        }
    }
}
