//! Tests of the wire format: round trips, limits and forgeries.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::fixtures::{key, listing, page, record};
use super::shards::{ShardDigest, ShardNumber, ShardTable};
use super::*;
use crate::catalogue::{Layers, Listing, PortionInfo, Station};
use crate::keys::{Purpose, SIGNATURE_BYTES, statement};
use crate::story::{Choice, Portion, PortionIndex, Snoop};
use crate::title::{Layout, PacketSize, Timeline};
use crate::units::PlayTime;

/// Each copy of `bytes` in which one byte has a bit flipped.
fn corruptions(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..bytes.len()).map(|at| [&bytes[..at], &[bytes[at] ^ 1], &bytes[at + 1..]].concat())
}

#[test]
fn a_data_packet_reads_back() {
    let largest = Stripe::new(FrameIndex(Layout::MAX_FRAMES - 1), 64, 512).unwrap();
    let smallest = Stripe::new(FrameIndex(0), 1, 1).unwrap();
    for piece in [
        Piece::Record(FrameIndex(70_000), 43),
        Piece::Parity(largest, 511),
        Piece::Parity(smallest, 0),
    ] {
        let header = DataHeader { title: TitleId([9; 16]), piece };
        let datagram = [&header.encode()[..], b"bytes"].concat();
        assert_eq!(Packet::parse(&datagram), Ok(Packet::Data(header, b"bytes")));
    }
}

#[test]
fn foreign_malformed_and_unknown_datagrams_are_told_apart() {
    assert_eq!(Packet::parse(b""), Err(WireError::Foreign));
    assert_eq!(Packet::parse(b"M-SEARCH * HTTP/1.1"), Err(WireError::Foreign));
    assert_eq!(Packet::parse(b"FZCT\x02\x01"), Err(WireError::Version(2)));
    assert_eq!(Packet::parse(b"FZCT\x01\x01short"), Err(WireError::Malformed));
    assert_eq!(Packet::parse(b"FZCT\x01\x7f"), Ok(Packet::Unknown));
}

#[test]
fn a_seal_binds_title_index_play_time_and_bytes() {
    let (title, frame, time) = (TitleId([1; 16]), FrameIndex(5), PlayTime::from_millis(500));
    let record = record(title, frame, time, b"picture");
    let verify = |title, frame, record: &[u8]| Seal::verify(&key().public(), title, frame, record);

    assert_eq!(verify(title, frame, &record), Ok(time));
    assert_eq!(verify(TitleId([2; 16]), frame, &record), Err(WireError::Forged));
    assert_eq!(verify(title, FrameIndex(6), &record), Err(WireError::Forged));
    for altered in corruptions(&record) {
        assert_eq!(verify(title, frame, &altered), Err(WireError::Forged));
    }
}

#[test]
fn a_run_of_records_passes_together_only_if_each_would_alone() {
    let title = TitleId([1; 16]);
    let times = [0, 1, 2].map(PlayTime::from_millis);
    let records = times.map(|at| record(title, FrameIndex(5 + at.as_millis()), at, b"picture"));
    let verify = |first, bytes: &[u8]| {
        Seal::verify_run(&key().public(), title, FrameIndex(first), bytes.chunks(records[0].len()))
    };
    let run = records.concat();
    assert_eq!(verify(5, &run), Ok(times.to_vec()));
    assert_eq!(verify(6, &run), Err(WireError::Forged));
    assert_eq!(verify(5, &run[..run.len() - 1]), Err(WireError::Forged));
    for altered in corruptions(&run) {
        assert_eq!(verify(5, &altered), Err(WireError::Forged));
    }
}

#[test]
fn a_page_reads_back_and_no_byte_of_it_can_change() {
    let next = vec![Choice { to: PortionIndex(2), label: "Left".into(), share: 0.25 }];
    let portion = Portion { name: "cave".into(), duration: Duration::from_millis(300), next };
    let first = TitleId([8; 16]);
    let info = PortionInfo { first, index: PortionIndex(1), count: 3, snoop: Snoop::Pred, portion };
    let story = Listing { part: Some(Box::new(info)), ..listing("a.story.toml", 3) };
    let mut page = page(vec![story, listing("é\n<b>.ts", 1)]);
    page.station = Station { origin_port: None, packet_size: PacketSize::MIN, ..page.station };
    let datagram = page.encode(&key());
    assert_eq!(Page::decode(&datagram), Ok(page));
    for (at, altered) in corruptions(&datagram).enumerate() {
        assert!(Page::decode(&altered).is_err() && Page::decode(&datagram[..at]).is_err());
    }
}

#[test]
fn every_page_fits_the_smallest_packet() {
    let largest = listing(&"x".repeat(Listing::MAX_NAME), Layers::MAX);
    let listings = [vec![largest; 2], vec![listing("short", 8); 50]].concat();
    let pages = Page::split(listings.clone(), PacketSize::MIN);
    assert_eq!(pages.concat(), listings);
    for listings in pages {
        assert!(page(listings).encode(&key()).len() <= PacketSize::MIN.get());
    }
}

#[test]
fn a_page_past_a_limit_is_refused_whoever_signs_it() {
    let decode = |listings| Page::decode(&page(listings).encode(&key())).map(drop);
    let named = |len| listing(&"x".repeat(len), 1);
    let waiting = |wait| Listing { wait, ..named(1) };
    assert_eq!(decode(vec![named(Listing::MAX_NAME), waiting(Timeline::MAX_DURATION)]), Ok(()));
    for listings in [
        vec![named(Listing::MAX_NAME + 1)],
        vec![waiting(Timeline::MAX_DURATION + Duration::from_millis(1))],
        vec![named(Listing::MAX_NAME); 5],
    ] {
        assert_eq!(decode(listings), Err(WireError::Malformed));
    }
}

#[test]
fn a_catalogue_of_too_many_pages_is_refused() {
    let count =
        |pages| decode_catalogue(&encode_catalogue(&vec![vec![]; pages])).map(|it| it.len());
    let most = Page::MAX_COUNT.into();
    assert_eq!((count(most), count(most + 1)), (Ok(most), Err(WireError::Malformed)));
}

#[test]
fn a_full_page_with_its_coverage_is_no_longer_than_the_first_release_accepts() {
    let room = vec![0; Page::capacity(PacketSize::FULL)];
    let datagram = page(Vec::new()).encode_with(&key(), Some(Coverage::default()), &room);
    assert_eq!(datagram.len(), PacketSize::FULL.get());
}

#[test]
fn a_films_subtitles_are_in_its_shard() {
    let of = ShardNumber::of;
    assert_eq!(of("year.1/film.2.mp4"), of("year.1/film.2.pt-BR.srt"));
    assert_eq!(of("year.1/film"), of("year.1/film.srt"));
    let used: std::collections::BTreeSet<_> =
        (0..5000).map(|n| of(&format!("a.b/{n}.ts"))).collect();
    assert_eq!(used.len(), ShardNumber::COUNT);
}

#[test]
fn a_shard_table_is_good_for_its_own_run_and_revision_only() {
    let page = page(Vec::new());
    let table = ShardTable::new(|_| ShardDigest::of(b""));
    let signed = table.encode(&key(), &page);
    assert_eq!(ShardTable::decode(&signed, &page), Ok(table));
    let other_run = Page { station: Station { run: 10, ..page.station }, ..page.clone() };
    for other in [other_run, Page { revision: page.revision + 1, ..page }] {
        assert_eq!(ShardTable::decode(&signed, &other), Err(WireError::Forged));
    }
}

#[test]
fn a_timeline_reads_back_for_its_own_title_only() {
    let listing = listing("a", 3);
    let timeline = Timeline::constant_rate(listing.layout, listing.duration).unwrap();
    let document = timeline.encode(&key(), listing.id);
    assert_eq!(document.len(), Timeline::document_len(listing.layout));
    assert_eq!(Timeline::decode(&document, &key().public(), &listing), Ok(timeline));
    let other = Listing { id: TitleId([4; 16]), ..listing };
    assert_eq!(Timeline::decode(&document, &key().public(), &other), Err(WireError::Forged));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// Anyone can make a key, so a valid signature does not imply valid fields.
    #[test]
    fn a_signed_page_with_arbitrary_fields_is_refused_or_usable(
        edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
    ) {
        let mut datagram = page(vec![listing("a.mp4", 3)]).encode(&key());
        datagram.truncate(datagram.len() - SIGNATURE_BYTES);
        for (at, byte) in edits {
            *at.get_mut(&mut datagram) = byte;
        }
        datagram.extend(key().sign(statement(Purpose::Announcement, &[&datagram])));
        for listing in Page::decode(&datagram).iter().flat_map(|page| &page.listings) {
            let last = listing.layers.of(PlayTime::from_millis(u32::MAX));
            prop_assert!(listing.groups.is_none_or(|it| it.first().is_multicast()) && last.0 < Layers::MAX);
        }
    }
}
