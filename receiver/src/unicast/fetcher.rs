//! Runs one title's requests, and hands the answers to the socket thread to be checked.

use std::ops::Range;
use std::sync::Arc;
use std::{io, thread};

use anyhow::Context;
use crossbeam_channel::{Receiver, Sender, bounded};
use fuzzycast_common::encryption::{Addressed, Encryption};
use fuzzycast_common::flow::{Allotment, Claim};
use fuzzycast_common::http::{Block, Route};
use fuzzycast_common::lease::{LeaseId, Renewal, Reply};
use fuzzycast_common::title::{FrameIndex, Timeline};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Priority;
use super::client::Client;
use crate::catalogue::{Offer, SenderUrl};
use crate::viewer::Fetch;
use crate::waker::Waker;

/// A request to the sender about one title.
#[derive(Debug)]
pub(crate) enum UnicastRequest {
    Timeline(Priority),
    Fetch(Fetch, Priority),
    /// Takes or renews a lease, or with `None`, releases it.
    Lease(LeaseId, Option<Renewal>),
    /// Claims a flow, or with `None`, releases it.
    Flow(LeaseId, Option<Claim>),
}

/// The result of a [`UnicastRequest`]. A lease or a flow that was released gives `Ok(None)`.
pub(crate) enum UnicastAnswer {
    Timeline(anyhow::Result<Timeline>),
    /// The offer that the fetch was made under, the fetch, and its records or packets back to back.
    Fetch(Arc<Offer>, Fetch, anyhow::Result<Vec<u8>>),
    Lease(LeaseId, anyhow::Result<Option<Reply>>),
    Flow(anyhow::Result<Option<Allotment>>),
}

/// The socket thread's handle to one title's `fetch` threads, which end when it is dropped. No method blocks.
pub(crate) struct Fetcher {
    requests: Sender<(Arc<Offer>, SenderUrl, UnicastRequest)>,
    answers: Receiver<UnicastAnswer>,
}

impl Fetcher {
    /// The most requests that can be outstanding: the viewer's fetches, a lease, a claim, the timeline and a spare.
    const MAX_OPEN: usize = Fetch::MAX_OPEN + 4;

    pub(crate) fn start(waker: &Arc<Waker>) -> io::Result<Self> {
        let (requests, queue) = bounded::<(Arc<Offer>, SenderUrl, UnicastRequest)>(Self::MAX_OPEN);
        let (reply, answers) = bounded(Self::MAX_OPEN);
        let client = Client::new();
        for _ in 0..Fetch::MAX_OPEN + 1 {
            let queue = queue.clone();
            let reply = reply.clone();
            let client = client.clone();
            let waker = Arc::clone(waker);
            thread::Builder::new().name("fetch".into()).spawn(move || {
                for (offer, url, request) in queue {
                    let _ = reply.send(run(&client, offer, &url, request));
                    waker.wake();
                }
            })?;
        }
        Ok(Self { requests, answers })
    }

    pub(crate) fn ask(&self, offer: &Arc<Offer>, url: &SenderUrl, request: UnicastRequest) {
        let queued = self.requests.try_send((Arc::clone(offer), url.clone(), request));
        debug_assert!(queued.is_ok(), "more requests are open than there is room for");
    }

    pub(crate) fn poll_answer(&self) -> Option<UnicastAnswer> {
        self.answers.try_recv().ok()
    }
}

/// Fetches a title's timeline on the caller's thread.
pub(crate) fn fetch_timeline(offer: &Offer) -> anyhow::Result<Timeline> {
    let url = offer.url.as_ref().context("there is no unicast")?;
    timeline(&Client::new(), offer, url, Priority::Plain)
}

fn timeline(
    client: &Client,
    offer: &Offer,
    url: &SenderUrl,
    priority: Priority,
) -> anyhow::Result<Timeline> {
    let Offer { station, listing, encryption, .. } = offer;
    let route = Route::Timeline(encryption.key_tag(&station.key), listing.id);
    let len = Timeline::document_len(listing.layout) as u64;
    let mut bytes = Vec::new();
    client.get_range(url, route, 0..len, priority, &mut bytes)?;
    encryption.apply_resource_cipher(route, 0, &mut bytes);
    Ok(Timeline::decode(&bytes, &station.key, listing)?)
}

fn run(
    client: &Client,
    offer: Arc<Offer>,
    url: &SenderUrl,
    request: UnicastRequest,
) -> UnicastAnswer {
    let title = offer.listing.id;
    match request {
        UnicastRequest::Timeline(priority) => {
            UnicastAnswer::Timeline(timeline(client, &offer, url, priority))
        }
        UnicastRequest::Lease(id, renewal) => {
            let route = Route::Lease(title, id);
            UnicastAnswer::Lease(id, put_or_delete(client, url, &offer.encryption, route, renewal))
        }
        UnicastRequest::Flow(id, claim) => {
            let link_speed = || offer.interface.as_ref()?.speed().map(|speed| speed.bps() as u64);
            let claim = claim.map(|claim| Claim { link_bps: link_speed(), ..claim });
            let route = Route::Flow(title, id);
            UnicastAnswer::Flow(put_or_delete(client, url, &offer.encryption, route, claim))
        }
        UnicastRequest::Fetch(fetch, priority) => {
            let key = offer.encryption.key_tag(&offer.station.key);
            let mut bytes = Vec::new();
            let result = ranges(&offer, &fetch).into_iter().try_for_each(|(block, range)| {
                let route = Route::Block(key, title, block);
                let (start, appended_at) = (range.start, bytes.len());
                client.get_range(url, route, range, priority, &mut bytes)?;
                offer.encryption.apply_resource_cipher(route, start, &mut bytes[appended_at..]);
                anyhow::Ok(())
            });
            UnicastAnswer::Fetch(offer, fetch, result.map(|()| bytes))
        }
    }
}

/// PUTs `message` as JSON and returns the reply or, with no message, DELETEs the resource and returns `None`.
fn put_or_delete<A: DeserializeOwned>(
    client: &Client,
    url: &SenderUrl,
    encryption: &Encryption,
    route: Route,
    message: Option<impl Serialize>,
) -> anyhow::Result<Option<A>> {
    let Some(message) = message else { return client.delete(url, route).map(|()| None) };
    let body = serde_json::to_vec(&Addressed::new(encryption, route, &message))?;
    let answer = client.put(url, route, encryption.encrypt_message(body))?;
    Ok(Some(serde_json::from_slice(&encryption.decrypt_message(&answer)?)?))
}

/// The HTTP requests that make up a fetch: each a block, and a byte range within that block.
fn ranges(offer: &Offer, fetch: &Fetch) -> Vec<(Block, Range<u64>)> {
    let layout = offer.listing.layout;
    match fetch {
        Fetch::Frames(frames) => {
            let frames: Vec<_> = (frames.start.0..frames.end.0).map(FrameIndex).collect();
            let range = |run: &[FrameIndex]| {
                let end = Block::span(layout, run[run.len() - 1]).end;
                (Block::of(run[0]), Block::span(layout, run[0]).start..end)
            };
            frames.chunk_by(|a, b| Block::of(*a) == Block::of(*b)).map(range).collect()
        }
        Fetch::Packets(frame, packets) => {
            let record = Block::span(layout, *frame).start;
            let range = |run| {
                let span = offer.station.packet_size.span(layout.record_len(*frame), run);
                (Block::of(*frame), record + span.start as u64..record + span.end as u64)
            };
            packets.runs().map(range).collect()
        }
    }
}
