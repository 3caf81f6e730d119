//! A small title, with the announcement and the datagrams that a genuine sender would send for it.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use fuzzycast_common::catalogue::{Layer, Layers, Listing, Scheme, SchemeInfo, Station};
use fuzzycast_common::erasure;
use fuzzycast_common::title::{FrameIndex, Layout, PacketSize, Stripe, Timeline, TitleId};
use fuzzycast_common::units::PlayTime;
use fuzzycast_common::wire::{DataHeader, Page, Piece, fixtures};
use fuzzycast_receiver::Offer;
use fuzzycast_receiver::fuzzing::offers;

use crate::KEY;

/// The title under `demand`, in full packets and with no parity.
pub static TITLE: LazyLock<SampleTitle> =
    LazyLock::new(|| SampleTitle::new(Scheme::Demand, PacketSize::FULL, 0));

pub struct SampleTitle {
    pub page: Page,
    /// The page, signed.
    pub catalogue: [Vec<u8>; 1],
    pub offer: Offer,
    pub timeline: Arc<Timeline>,
    pub records: Vec<Vec<u8>>,
    /// Each frame's datagrams: the parity that it carries, and then its record.
    pub datagrams: Vec<Vec<Vec<u8>>>,
}

impl SampleTitle {
    pub const ID: TitleId = TitleId([3; 16]);
    pub const FRAMES: u32 = 24;

    /// The records are the same whatever the arguments. Each frame carries `parity` parity shards.
    pub fn new(scheme: Scheme, packet_size: PacketSize, parity: u8) -> Self {
        let frame_bytes = Layout::new(1, 3).unwrap().frame_bytes() as u64;
        let layout = Layout::new(frame_bytes * u64::from(Self::FRAMES) - 2000, 3).unwrap();
        let timeline = Timeline::constant_rate(layout, PlayTime::from_millis(24_000)).unwrap();
        let record = |frame| {
            let bytes: Vec<_> = layout.span(frame).map(|at| (at % 251) as u8).collect();
            fixtures::record(Self::ID, frame, timeline.play_time(frame), &bytes)
        };
        let records: Vec<_> = layout.frames().map(record).collect();
        let page = announce(&timeline, scheme, packet_size, parity);
        let catalogue = [page.encode(&KEY)];
        Self {
            offer: offers(&catalogue).remove(0),
            catalogue,
            page,
            timeline: Arc::new(timeline),
            datagrams: packetize(&records, packet_size, parity),
            records,
        }
    }

    /// A data packet of this title.
    pub fn datagram(piece: Piece, payload: &[u8]) -> Vec<u8> {
        [&DataHeader { title: Self::ID, piece }.encode()[..], payload].concat()
    }
}

fn announce(timeline: &Timeline, scheme: Scheme, packet_size: PacketSize, parity: u8) -> Page {
    let layout = timeline.layout();
    let layers = vec![
        Layer { end: timeline.play_time(FrameIndex(8)), frames: 8 },
        Layer { end: timeline.duration(), frames: SampleTitle::FRAMES - 8 },
    ];
    let listing = Listing {
        id: SampleTitle::ID,
        media_type: "video/mp4".into(),
        layout,
        duration: timeline.duration(),
        scheme,
        wait: Duration::from_secs(3),
        pickup: SchemeInfo {
            unicast_only: false,
            leased: matches!(scheme, Scheme::Demand | Scheme::Merge),
            concurrency: (scheme == Scheme::Opb).then_some(1),
            lookahead: (scheme == Scheme::Opb).then_some(Duration::from_secs(15)),
            parity,
        },
        buffer_bytes: layout.size() / 2,
        layers: Layers::new(layers, layout).unwrap(),
        ..fixtures::listing("films/a.mp4", 2)
    };
    let no_unicast = Station { http: None, origin_port: None, ..fixtures::station() };
    let station = Station { run: 1, ttl: 1, packet_size, load: 0, ..no_unicast };
    Page { station, revision: 1, ..fixtures::page(vec![listing]) }
}

/// Each frame's datagrams, with `parity` parity shards before its record.
fn packetize(records: &[Vec<u8>], size: PacketSize, parity: u8) -> Vec<Vec<Vec<u8>>> {
    const STRIPE_FRAMES: u8 = 4;
    let mut datagrams = vec![Vec::new(); records.len()];
    for first in (0..SampleTitle::FRAMES).step_by(STRIPE_FRAMES.into()).map(FrameIndex) {
        let stripe = Stripe::new(first, STRIPE_FRAMES, (parity * STRIPE_FRAMES).into());
        // With no parity, there are no stripes.
        let Some(stripe) = stripe else { break };
        let records = &records[first.as_usize()..stripe.span().end.as_usize()];
        let shards = erasure::encode(stripe, size, records).unwrap();
        for (shard, bytes) in (0..).zip(shards.chunks(size.get())) {
            datagrams[stripe.carrier(shard).0.as_usize()]
                .push(SampleTitle::datagram(Piece::Parity(stripe, shard), bytes));
        }
    }
    for (frame, record) in (0..).map(FrameIndex).zip(records) {
        for (packet, bytes) in (0..).zip(record.chunks(size.get())) {
            datagrams[frame.as_usize()]
                .push(SampleTitle::datagram(Piece::Record(frame, packet), bytes));
        }
    }
    datagrams
}
