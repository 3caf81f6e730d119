//! A small title, as an honest sender would send it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{Layer, Layers, Listing, Scheme, SchemeInfo, Station};
use fuzzycast_common::erasure;
use fuzzycast_common::net::GroupBlock;
use fuzzycast_common::title::{FrameIndex, Layout, PacketSize, Stripe, Timeline, TitleId};
use fuzzycast_common::units::PlayTime;
use fuzzycast_common::wire::{DataHeader, FrameDigest, Page, Piece, Seal};
use fuzzycast_receiver::Offer;
use fuzzycast_receiver::fuzzing::offers;

use crate::KEY;

pub struct Film {
    pub page: Page,
    /// The page, signed.
    pub catalogue: [Vec<u8>; 1],
    pub offer: Offer,
    pub timeline: Arc<Timeline>,
    pub records: Vec<Vec<u8>>,
    /// Each frame's datagrams: the parity that it carries, and then its record.
    pub datagrams: Vec<Vec<Vec<u8>>>,
}

impl Film {
    pub const ID: TitleId = TitleId([3; 16]);
    pub const FRAMES: u32 = 24;
    const STRIPE: u8 = 4;

    /// Every film has the same records. Each frame carries `parity` shards.
    pub fn new(scheme: Scheme, packet_size: PacketSize, parity: u8) -> Self {
        let frame_bytes = Layout::new(1, 3).unwrap().frame_bytes() as u64;
        let layout = Layout::new(frame_bytes * u64::from(Self::FRAMES) - 2000, 3).unwrap();
        let timeline = Timeline::constant_rate(layout, PlayTime::from_millis(24_000)).unwrap();
        let record = |frame| {
            let bytes: Vec<_> = layout.span(frame).map(|at| (at % 251) as u8).collect();
            let (play_time, digest) = (timeline.play_time(frame), FrameDigest::of(&bytes));
            [&Seal::new(&KEY, Self::ID, frame, play_time, digest).0[..], &bytes].concat()
        };
        let records: Vec<_> = layout.frames().map(record).collect();
        let page = announce(&timeline, scheme, packet_size, parity);
        let catalogue = [page.encode(&KEY)];
        Self {
            offer: offers(&catalogue).remove(0),
            catalogue,
            page,
            timeline: Arc::new(timeline),
            datagrams: cut(&records, packet_size, parity),
            records,
        }
    }

    /// A packet of this title.
    pub fn datagram(piece: Piece, payload: &[u8]) -> Vec<u8> {
        [&DataHeader { title: Self::ID, piece }.encode()[..], payload].concat()
    }
}

fn announce(timeline: &Timeline, scheme: Scheme, packet_size: PacketSize, parity: u8) -> Page {
    let (layout, address) = (timeline.layout(), IpAddr::from([192, 0, 2, 1]));
    let layers = vec![
        Layer { end: timeline.play_time(FrameIndex(8)), frames: 8 },
        Layer { end: timeline.duration(), frames: Film::FRAMES - 8 },
    ];
    let listing = Listing {
        id: Film::ID,
        name: "films/a.mp4".into(),
        media_type: "video/mp4".into(),
        layout,
        duration: timeline.duration(),
        interleaved: true,
        retired: false,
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
        part: None,
        layers: Layers::new(layers, layout).unwrap(),
        groups: GroupBlock::new([239, 193, 4, 0].into(), 2),
    };
    Page {
        station: Station {
            key: KEY.public(),
            run: 1,
            address,
            http: None,
            origin_port: None,
            ttl: 1,
            packet_size,
            load: 0,
        },
        revision: 1,
        cycle: Duration::from_millis(250),
        number: 0,
        count: 1,
        listings: vec![listing],
    }
}

fn cut(records: &[Vec<u8>], size: PacketSize, parity: u8) -> Vec<Vec<Vec<u8>>> {
    let mut datagrams = vec![Vec::new(); records.len()];
    for first in (0..Film::FRAMES).step_by(Film::STRIPE.into()).map(FrameIndex) {
        let Some(stripe) = Stripe::new(first, Film::STRIPE, (parity * Film::STRIPE).into()) else {
            break;
        };
        let records = &records[first.as_usize()..stripe.span().end.as_usize()];
        let shards = erasure::encode(stripe, size, records).unwrap();
        for (shard, bytes) in (0..).zip(shards.chunks(size.get())) {
            datagrams[stripe.carrier(shard).0.as_usize()]
                .push(Film::datagram(Piece::Parity(stripe, shard), bytes));
        }
    }
    for (frame, record) in (0..).map(FrameIndex).zip(records) {
        for (packet, bytes) in (0..).zip(record.chunks(size.get())) {
            datagrams[frame.as_usize()].push(Film::datagram(Piece::Record(frame, packet), bytes));
        }
    }
    datagrams
}
