//! Runs one title's requests, and hands the answers to the socket thread to be checked.

use std::ops::Range;
use std::sync::Arc;
use std::{io, thread};

use anyhow::Context;
use crossbeam_channel::{Receiver, Sender, bounded};
use fuzzycast_common::flow::{Allotment, Claim};
use fuzzycast_common::http::{Block, Route};
use fuzzycast_common::lease::{LeaseId, Renewal, Reply};
use fuzzycast_common::net::Interface;
use fuzzycast_common::secrecy::{Addressed, Secrecy};
use fuzzycast_common::title::{FrameIndex, Timeline};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::client::Client;
use super::{SenderUrl, Standing};
use crate::catalogue::Offer;
use crate::engine::Bell;
use crate::viewer::Fetch;

/// Something to ask the sender.
#[derive(Debug)]
pub(crate) enum Errand {
    Timeline(Standing),
    Fetch(Fetch, Standing),
    /// Without a renewal, it gives the lease up.
    Lease(LeaseId, Option<Renewal>),
    /// Without a claim, it gives the flow up.
    Flow(LeaseId, Option<Claim>),
}

/// What came of an [`Errand`].
pub(crate) enum Answer {
    Timeline(anyhow::Result<Timeline>),
    /// The records or packets that were asked for, back to back, under that offer.
    Fetch(Arc<Offer>, Fetch, anyhow::Result<Vec<u8>>),
    Lease(LeaseId, anyhow::Result<Option<Reply>>),
    Flow(anyhow::Result<Option<Allotment>>),
}

/// The socket thread's end of a few threads that end when it is dropped. Nothing here blocks.
pub(crate) struct Fetcher {
    errands: Sender<(Arc<Offer>, SenderUrl, Errand)>,
    answers: Receiver<Answer>,
}

impl Fetcher {
    /// The viewer's fetches, a lease, a claim and the timeline, with room to spare.
    const MAX_OPEN: usize = Fetch::MAX_OPEN + 4;

    pub(crate) fn start(bell: &Arc<Bell>) -> io::Result<Self> {
        let (errands, queue) = bounded::<(Arc<Offer>, SenderUrl, Errand)>(Self::MAX_OPEN);
        let (reply, answers) = bounded(Self::MAX_OPEN);
        let client = Client::new();
        for _ in 0..Fetch::MAX_OPEN + 1 {
            let (queue, reply, client, bell) =
                (queue.clone(), reply.clone(), client.clone(), Arc::clone(bell));
            thread::Builder::new().name("fetch".into()).spawn(move || {
                for (offer, url, errand) in queue {
                    let _ = reply.send(run(&client, offer, &url, errand));
                    bell.ring();
                }
            })?;
        }
        Ok(Self { errands, answers })
    }

    pub(crate) fn ask(&self, offer: &Arc<Offer>, url: &SenderUrl, errand: Errand) {
        let queued = self.errands.try_send((Arc::clone(offer), url.clone(), errand));
        debug_assert!(queued.is_ok(), "more errands are open than there is room for");
    }

    pub(crate) fn poll_answer(&self) -> Option<Answer> {
        self.answers.try_recv().ok()
    }
}

/// Fetches a title's timeline on the caller's thread.
pub(crate) fn fetch_timeline(offer: &Offer) -> anyhow::Result<Timeline> {
    let url = offer.url.as_ref().context("there is no unicast")?;
    timeline(&Client::new(), offer, url, Standing::Plain)
}

fn timeline(
    client: &Client,
    offer: &Offer,
    url: &SenderUrl,
    standing: Standing,
) -> anyhow::Result<Timeline> {
    let Offer { station, listing, secrecy, .. } = offer;
    let route = Route::Timeline(secrecy.key_tag(&station.key), listing.id);
    let (len, mut bytes) = (Timeline::document_len(listing.layout) as u64, Vec::new());
    client.get_range(url, route, 0..len, standing, &mut bytes)?;
    secrecy.scramble(route, 0, &mut bytes);
    Ok(Timeline::decode(&bytes, &station.key, listing)?)
}

fn run(client: &Client, offer: Arc<Offer>, url: &SenderUrl, errand: Errand) -> Answer {
    let Offer { station, listing, secrecy, .. } = &*offer;
    let get = |route, range: Range<u64>, standing, out: &mut Vec<u8>| {
        let (offset, start) = (range.start, out.len());
        client
            .get_range(url, route, range, standing, out)
            .map(|()| secrecy.scramble(route, offset, &mut out[start..]))
    };
    let (key, mut bytes) = (secrecy.key_tag(&station.key), Vec::new());
    match errand {
        Errand::Timeline(standing) => Answer::Timeline(timeline(client, &offer, url, standing)),
        Errand::Lease(id, Some(renewal)) => Answer::Lease(
            id,
            exchange(client, url, secrecy, Route::Lease(listing.id, id), &renewal).map(Some),
        ),
        Errand::Flow(id, Some(claim)) => {
            let link = offer.interface.as_ref().and_then(Interface::speed);
            let claim = Claim { link_bps: link.map(|link| link.bps() as u64), ..claim };
            Answer::Flow(
                exchange(client, url, secrecy, Route::Flow(listing.id, id), &claim).map(Some),
            )
        }
        Errand::Flow(id, None) => {
            Answer::Flow(client.delete(url, Route::Flow(listing.id, id)).map(|()| None))
        }
        Errand::Lease(id, None) => {
            Answer::Lease(id, client.delete(url, Route::Lease(listing.id, id)).map(|()| None))
        }
        Errand::Fetch(fetch, standing) => {
            let result = ranges(&offer, &fetch).into_iter().try_for_each(|(frame, range)| {
                get(Route::Block(key, listing.id, Block::of(frame)), range, standing, &mut bytes)
            });
            Answer::Fetch(offer, fetch, result.map(|()| bytes))
        }
    }
}

fn exchange<A: DeserializeOwned>(
    client: &Client,
    url: &SenderUrl,
    secrecy: &Secrecy,
    route: Route,
    message: &impl Serialize,
) -> anyhow::Result<A> {
    let body = serde_json::to_vec(&Addressed::new(secrecy, route, message))?;
    let answer = client.put(url, route, secrecy.wrap(body))?;
    Ok(serde_json::from_slice(&secrecy.unwrap(&answer)?)?)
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
