//! Sample values for tests and fuzz targets. The files in `common/golden` depend on them, so they must not change.

use std::time::Duration;

use super::{FrameDigest, Page, Seal};
use crate::catalogue::{Layer, Layers, Listing, Scheme, SchemeInfo, Station};
use crate::keys::SigningKey;
use crate::net::GroupBlock;
use crate::title::{FrameIndex, Layout, PacketSize, TitleId};
use crate::units::PlayTime;

/// The key of [`station`].
pub fn key() -> SigningKey {
    SigningKey::from_seed(&[7; 32])
}

/// A sender behind an HTTP cache.
pub fn station() -> Station {
    Station {
        key: key().public(),
        run: 1 << 50,
        address: [192, 0, 2, 1].into(),
        http: Some(([192, 0, 2, 9], 8701).into()),
        origin_port: Some(8700),
        ttl: 4,
        packet_size: PacketSize::FULL,
        load: 30,
    }
}

/// The only page of a catalogue from [`station`].
pub fn page(listings: Vec<Listing>) -> Page {
    let cycle = Duration::from_millis(250);
    Page { station: station(), revision: 3, cycle, number: 0, count: 1, listings }
}

/// A title with `layers` layers, each of one frame that plays for 100 ms.
pub fn listing(name: &str, layers: u8) -> Listing {
    let layout = Layout::new(2748 * u64::from(layers), 2).unwrap();
    let layer = |n| Layer { end: PlayTime::from_millis(100 * u32::from(n)), frames: 1 };
    let lookahead = Some(Duration::from_secs(9));
    Listing {
        id: TitleId([3; 16]),
        name: name.into(),
        media_type: "application/octet-stream".into(),
        layout,
        duration: layer(layers).end,
        interleaved: true,
        retired: false,
        scheme: Scheme::Fuzzycast,
        wait: Duration::from_secs(10),
        pickup: SchemeInfo { concurrency: Some(3), lookahead, parity: 2, ..SchemeInfo::default() },
        buffer_bytes: 2048,
        layers: Layers::new((1..=layers).map(layer).collect(), layout).unwrap(),
        groups: GroupBlock::new([239, 193, 4, 0].into(), layers),
        part: None,
    }
}

/// The record of a frame with these bytes, sealed with [`key`].
pub fn record(title: TitleId, frame: FrameIndex, play_time: PlayTime, bytes: &[u8]) -> Vec<u8> {
    [&Seal::new(&key(), title, frame, play_time, FrameDigest::of(bytes)).0[..], bytes].concat()
}
