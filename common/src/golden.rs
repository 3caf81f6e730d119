//! Tests against `common/golden`, which holds every message of wire version 1 as the first release wrote it. Each must
//! still decode and encode the same. A later release adds files, and changes none.

use std::fmt::Debug;
use std::path::Path;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::catalogue::{Channel, Listing, PortionInfo, Scheme, SchemeInfo};
use crate::encryption::Encryption;
use crate::erasure::{self, Decoder};
use crate::flow::{Allotment, Claim, Need, Reading};
use crate::http::{Block, Route, ShardRoute};
use crate::lease::{Advice, Directions, Grant, LeaseId, PortState, Ramp, Renewal, Reply, Terms};
use crate::net::GroupBlock;
use crate::story::{Choice, Portion, PortionIndex, Snoop};
use crate::title::{FrameIndex, Layout, PacketSize, Stripe, Timeline, TitleId};
use crate::units::PlayTime;
use crate::wire::fixtures::{self, key, page, record, station};
use crate::wire::shards::{ShardDigest, ShardNumber, ShardTable};
use crate::wire::*;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/golden");

/// Asserts that `written` equals the golden file `name`, and returns the file's bytes.
#[track_caller]
fn golden(name: &str, written: &[u8]) -> Vec<u8> {
    let bytes = std::fs::read(Path::new(FOLDER).join(name)).unwrap();
    assert!(bytes == written, "{name} is written differently now");
    bytes
}

fn encryption() -> Encryption {
    golden("secret", Encryption::file_text([9; 32]).as_bytes());
    Encryption::load(Some(&Path::new(FOLDER).join("secret"))).unwrap()
}

/// A title of two frames, whose byte at each offset is that offset modulo 251.
struct GoldenTitle {
    listing: Listing,
    timeline: Timeline,
    records: Vec<Vec<u8>>,
}

fn title() -> GoldenTitle {
    let bytes: Vec<_> = (0..3000).map(|offset| (offset % 251) as u8).collect();
    let layout = Layout::new(3000, 2).unwrap();
    let ms = PlayTime::from_millis;
    let timeline = Timeline::new(layout, ms(200), vec![ms(0), ms(100)]).unwrap();
    let frames = || layout.frames().zip(bytes.chunks(layout.frame_bytes()));
    let digests: Vec<_> = frames().map(|(_, bytes)| FrameDigest::of(bytes)).collect();
    let id = TitleId::of(&timeline, &digests, "");
    let records =
        frames().map(|(frame, bytes)| record(id, frame, timeline.play_time(frame), bytes));
    let listing = Listing {
        id,
        media_type: "video/mp4".into(),
        layout,
        pickup: SchemeInfo { parity: 1, ..SchemeInfo::default() },
        buffer_bytes: 3072,
        ..fixtures::listing("films/été.mp4", 2)
    };
    GoldenTitle { listing, records: records.collect(), timeline }
}

/// A listing under each scheme, which between them use every field.
fn listings() -> Vec<Listing> {
    let plain = title().listing;
    let leased = |scheme| {
        let unicast_only = scheme == Scheme::Unicast;
        let pickup = SchemeInfo { leased: true, unicast_only, ..SchemeInfo::default() };
        Listing { scheme, pickup, groups: None, ..plain.clone() }
    };
    let next = vec![Choice { to: PortionIndex(1), label: "Go on".into(), share: 1.0 }];
    let portion = Portion { name: "intro".into(), duration: plain.duration.as_duration(), next };
    let index = PortionIndex(0);
    let info = PortionInfo { first: plain.id, index, count: 2, snoop: Snoop::HsmKp, portion };
    let lookahead = Some(Duration::from_secs(60));
    let opb = Listing {
        scheme: Scheme::Opb,
        pickup: SchemeInfo { concurrency: Some(2), lookahead, ..plain.pickup },
        groups: GroupBlock::new("ff18::1:100".parse().unwrap(), 2),
        ..plain.clone()
    };
    let media_type = crate::subtitles::MEDIA_TYPE.into();
    vec![
        plain.clone(),
        Listing { name: "films/été.fr.srt".into(), media_type, ..leased(Scheme::Demand) },
        Listing { retired: true, interleaved: false, ..leased(Scheme::Hybrid) },
        Listing { part: Some(Box::new(info)), ..leased(Scheme::Merge) },
        opb,
        leased(Scheme::Unicast),
    ]
}

#[test]
fn announcements_and_the_catalogue() {
    let page = page(listings());
    let datagram = golden("announcement", &page.encode(&key()));
    assert_eq!(Packet::parse(&datagram), Ok(Packet::Announcement));
    assert_eq!(Page::decode(&datagram), Ok(page));
    let envelope =
        golden("announcement.encrypted", &encryption().encrypt_message(datagram.clone()));
    assert_eq!(encryption().decrypt_message(&envelope).unwrap(), datagram);
    let catalogue = golden("catalogue", &encode_catalogue(std::slice::from_ref(&datagram)));
    assert_eq!(decode_catalogue(&catalogue).unwrap(), [datagram]);
}

#[test]
fn a_page_with_its_coverage_and_the_shards() {
    let page = Page { count: 2, ..page(listings()) };
    let coverage = Coverage { listener_pages: 1, is_cut: true, is_provisional: false };
    let shard = golden("shard", &encode_listings(&page.listings));
    let datagram =
        golden("announcement.coverage", &page.encode_with(&key(), Some(coverage), &shard));
    assert_eq!(Page::decode_with_coverage(&datagram), Ok((page.clone(), coverage)));
    assert_eq!(decode_listings(&shard).as_ref(), Ok(&page.listings));

    let number = ShardNumber::of("films/été.fr.srt");
    let digest = |it| ShardDigest::of(if it == number { &shard } else { &[] });
    let table = ShardTable::new(digest);
    let signed = golden("shard-table", &table.encode(&key(), &page));
    assert_eq!(ShardTable::decode(&signed, &page), Ok(table));
    let route = ShardRoute::Shard(Encryption::default().key_tag(&station().key), digest(number));
    golden("shard-urls", format!("{}\n{route}\n", ShardRoute::Table).as_bytes());
    assert_eq!(ShardRoute::parse(&route.to_string()), Some(route));
}

#[test]
fn groups_in_use() {
    let blocks = vec![GroupBlock::new([239, 193, 4, 0].into(), 8).unwrap()];
    let notice = GroupsInUse { run: 1 << 50, blocks };
    let datagram = golden("groups-in-use", &notice.encode());
    assert_eq!(GroupsInUse::decode(&datagram), Ok(notice));
    assert_eq!(Packet::parse(&datagram), Ok(Packet::Unknown));
}

#[test]
fn packets_of_records_and_of_parity() {
    let GoldenTitle { listing, records, .. } = title();
    let size = PacketSize::FULL;
    let stripe = Stripe::new(FrameIndex(0), 2, 2).unwrap();
    let parity = erasure::encode(stripe, size, &records).unwrap();
    let shards: Vec<_> = parity.chunks(size.get()).collect();
    let pieces = [
        ("record-1-0", Piece::Record(FrameIndex(1), 0), &records[1][..]),
        ("parity-0", Piece::Parity(stripe, 0), shards[0]),
        ("parity-1", Piece::Parity(stripe, 1), shards[1]),
    ];
    let cipher = encryption().packets(&station(), listing.id).unwrap();
    for (name, piece, payload) in pieces {
        let header = DataHeader { title: listing.id, piece };
        let datagram = golden(name, &[&header.encode()[..], payload].concat());
        assert_eq!(Packet::parse(&datagram), Ok(Packet::Data(header, payload)));
        let mut bytes = payload.to_vec();
        let tag = cipher.encrypt(&header.encode(), &mut bytes);
        let datagram =
            golden(&format!("{name}.encrypted"), &[&header.encode()[..], &bytes, &tag].concat());
        cipher.decrypt(&datagram, &mut bytes).unwrap();
        assert_eq!(bytes, payload);
    }
    // Those three packets are enough for the whole title.
    let mut decoder = Decoder::new(stripe, listing.layout, size).unwrap();
    decoder.add_packet(FrameIndex(1), 0, &records[1]).unwrap();
    decoder.add_parity(0, shards[0]).unwrap();
    decoder.add_parity(1, shards[1]).unwrap();
    let mut first = Vec::new();
    decoder.finish(|_, _, bytes| first.extend_from_slice(bytes)).unwrap();
    assert_eq!(first, records[0]);
}

#[test]
fn urls_timelines_and_blocks() {
    let GoldenTitle { listing, timeline, records } = title();
    let Listing { id, layout, .. } = listing;
    let public = key().public();
    let mut urls =
        vec![Route::Catalogue, Route::Lease(id, LeaseId(5)), Route::Flow(id, LeaseId(6))];
    for (encryption, suffix) in [(Encryption::default(), ""), (encryption(), ".encrypted")] {
        let mut fetch = |name: &str, route, mut bytes: Vec<u8>| {
            urls.push(route);
            encryption.apply_resource_cipher(route, 0, &mut bytes);
            let mut bytes = golden(&format!("{name}{suffix}"), &bytes);
            encryption.apply_resource_cipher(route, 0, &mut bytes);
            bytes
        };
        let tag = encryption.key_tag(&public);
        let document = fetch("timeline", Route::Timeline(tag, id), timeline.encode(&key(), id));
        assert_eq!(Timeline::decode(&document, &public, &listing).as_ref(), Ok(&timeline));
        let block = fetch("block", Route::Block(tag, id, Block(0)), records.concat());
        for (frame, record) in layout.frames().zip(block.chunks(layout.record_bytes())) {
            assert_eq!(Seal::verify(&public, id, frame, record), Ok(timeline.play_time(frame)));
        }
    }
    let text: String = urls.iter().map(|url| format!("{url}\n")).collect();
    golden("urls", text.as_bytes());
    assert!(text.lines().map(Route::parse).eq(urls.into_iter().map(Some)));
}

#[test]
fn leases_and_flows() {
    fn json<M: Serialize + DeserializeOwned + PartialEq + Debug>(name: &str, message: M) {
        let bytes = golden(name, &serde_json::to_vec(&message).unwrap());
        assert_eq!(serde_json::from_slice::<M>(&bytes).unwrap(), message);
    }
    let channels = [Channel(0), Channel(63)].into_iter().collect();
    let terms = Terms { position_ms: 4000, due_in_ms: -20, held: vec![2, 255], layers: channels };
    json("terms.json", terms.clone());
    json("terms.json", Renewal::new(terms.clone(), 1.0.into()));
    json("terms.fast.json", Renewal::new(terms.clone(), 1.5.into()));
    let fast = Renewal::new(terms, 2.0.into());
    let ramp = Some(Ramp::new(650, 4.0.into()));
    let port = Some(PortState { bps: Some(12_000_000), unheard: channels, by_unicast: true });
    json("terms.slow-port.json", Renewal { port, ..fast.clone() });
    json("terms.newcomer.json", Renewal { assumed: true, continues: Some(false), ramp, ..fast });
    let directions = Directions { channels: Some(channels), lag_ms: Some(1500), renew_in_ms: 1000 };
    let grant = Grant { first_group: [239, 193, 4, 0].into(), group_count: 64, directions };
    json("grant.json", grant);
    let advice = Advice { spare: false, opening_ms: Some(1500), ..Advice::default() };
    json("grant.advice.json", Reply::new(grant, advice.clone()));
    let advice = Advice { layer_bps: vec![12_600_000, 0], ..advice };
    json("grant.layers.json", Reply::new(grant, advice));
    let released: Reply = serde_json::from_slice(&serde_json::to_vec(&grant).unwrap()).unwrap();
    assert_eq!(released, Reply::new(grant, Advice::default()));
    let readings = [Reading::Playing, Reading::Paused, Reading::Downloading];
    let needs = readings.map(|reading| Need { frame: 40, due_in_ms: 2100, reading }).into();
    json("claim.json", Claim { needs, room_bytes: 9_000_000, link_bps: Some(100_000_000) });
    let allotment =
        Allotment { reserve_bps: 4_500_000, room_bytes: 1 << 23, lead_ms: Some(10_000) };
    json("allotment.json", allotment);
}
