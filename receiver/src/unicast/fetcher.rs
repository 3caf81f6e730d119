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
use fuzzycast_common::net::Interface;
use fuzzycast_common::title::{FrameIndex, Timeline};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Priority;
use super::client::Client;
use crate::catalogue::Offer;
use crate::catalogue::SenderUrl;
use crate::viewer::Fetch;
use crate::waker::Waker;

/// Something to ask the sender.
#[derive(Debug)]
pub(crate) enum Request {
    Timeline(Priority),
    Fetch(Fetch, Priority),
    /// Without a renewal, it gives the lease up.
    Lease(LeaseId, Option<Renewal>),
    /// Without a claim, it gives the flow up.
    Flow(LeaseId, Option<Claim>),
}

/// What came of an [`Request`].
pub(crate) enum Answer {
    Timeline(anyhow::Result<Timeline>),
    /// The records or packets that were asked for, back to back, under that offer.
    Fetch(Arc<Offer>, Fetch, anyhow::Result<Vec<u8>>),
    Lease(LeaseId, anyhow::Result<Option<Reply>>),
    Flow(anyhow::Result<Option<Allotment>>),
}

/// The socket thread's end of a few threads that end when it is dropped. Nothing here blocks.
pub(crate) struct Fetcher {
    requests: Sender<(Arc<Offer>, SenderUrl, Request)>,
    answers: Receiver<Answer>,
}

impl Fetcher {
    /// The viewer's fetches, a lease, a claim and the timeline, with room to spare.
    const MAX_OPEN: usize = Fetch::MAX_OPEN + 4;

    pub(crate) fn start(waker: &Arc<Waker>) -> io::Result<Self> {
        let (requests, queue) = bounded::<(Arc<Offer>, SenderUrl, Request)>(Self::MAX_OPEN);
        let (reply, answers) = bounded(Self::MAX_OPEN);
        let client = Client::new();
        for _ in 0..Fetch::MAX_OPEN + 1 {
            let (queue, reply, client, waker) =
                (queue.clone(), reply.clone(), client.clone(), Arc::clone(waker));
            thread::Builder::new().name("fetch".into()).spawn(move || {
                for (offer, url, request) in queue {
                    let _ = reply.send(run(&client, offer, &url, request));
                    waker.wake();
                }
            })?;
        }
        Ok(Self { requests, answers })
    }

    pub(crate) fn ask(&self, offer: &Arc<Offer>, url: &SenderUrl, request: Request) {
        let queued = self.requests.try_send((Arc::clone(offer), url.clone(), request));
        debug_assert!(queued.is_ok(), "more errands are open than there is room for");
    }

    pub(crate) fn poll_answer(&self) -> Option<Answer> {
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
    let (len, mut bytes) = (Timeline::document_len(listing.layout) as u64, Vec::new());
    client.get_range(url, route, 0..len, priority, &mut bytes)?;
    encryption.scramble(route, 0, &mut bytes);
    Ok(Timeline::decode(&bytes, &station.key, listing)?)
}

fn run(client: &Client, offer: Arc<Offer>, url: &SenderUrl, request: Request) -> Answer {
    let Offer { station, listing, encryption, .. } = &*offer;
    let get = |route, range: Range<u64>, priority, out: &mut Vec<u8>| {
        let (offset, start) = (range.start, out.len());
        client
            .get_range(url, route, range, priority, out)
            .map(|()| encryption.scramble(route, offset, &mut out[start..]))
    };
    let (key, mut bytes) = (encryption.key_tag(&station.key), Vec::new());
    match request {
        Request::Timeline(priority) => Answer::Timeline(timeline(client, &offer, url, priority)),
        Request::Lease(id, Some(renewal)) => Answer::Lease(
            id,
            exchange(client, url, encryption, Route::Lease(listing.id, id), &renewal).map(Some),
        ),
        Request::Flow(id, Some(claim)) => {
            let link = offer.interface.as_ref().and_then(Interface::speed);
            let claim = Claim { link_bps: link.map(|link| link.bps() as u64), ..claim };
            Answer::Flow(
                exchange(client, url, encryption, Route::Flow(listing.id, id), &claim).map(Some),
            )
        }
        Request::Flow(id, None) => {
            Answer::Flow(client.delete(url, Route::Flow(listing.id, id)).map(|()| None))
        }
        Request::Lease(id, None) => {
            Answer::Lease(id, client.delete(url, Route::Lease(listing.id, id)).map(|()| None))
        }
        Request::Fetch(fetch, priority) => {
            let result = ranges(&offer, &fetch).into_iter().try_for_each(|(frame, range)| {
                get(Route::Block(key, listing.id, Block::of(frame)), range, priority, &mut bytes)
            });
            Answer::Fetch(offer, fetch, result.map(|()| bytes))
        }
    }
}

fn exchange<A: DeserializeOwned>(
    client: &Client,
    url: &SenderUrl,
    encryption: &Encryption,
    route: Route,
    message: &impl Serialize,
) -> anyhow::Result<A> {
    let body = serde_json::to_vec(&Addressed::new(encryption, route, message))?;
    let answer = client.put(url, route, encryption.wrap(body))?;
    Ok(serde_json::from_slice(&encryption.unwrap(&answer)?)?)
}

/// The requests for a fetch: each a frame that names a block, and a range of that block.
fn ranges(offer: &Offer, fetch: &Fetch) -> Vec<(FrameIndex, Range<u64>)> {
    let layout = offer.listing.layout;
    match fetch {
        Fetch::Frames(frames) => {
            let frames: Vec<_> = (frames.start.0..frames.end.0).map(FrameIndex).collect();
            let range = |run: &[FrameIndex]| {
                (
                    run[0],
                    Block::span(layout, run[0]).start..Block::span(layout, run[run.len() - 1]).end,
                )
            };
            frames.chunk_by(|a, b| Block::of(*a) == Block::of(*b)).map(range).collect()
        }
        Fetch::Packets(frame, packets) => {
            let record = Block::span(layout, *frame).start;
            let spans = packets
                .runs()
                .map(|run| offer.station.packet_size.span(layout.record_len(*frame), run));
            spans
                .map(|span| (*frame, record + span.start as u64..record + span.end as u64))
                .collect()
        }
    }
}
