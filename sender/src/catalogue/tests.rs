//! Tests of pages and shards, and a made-up catalogue for other modules' tests.

use fuzzycast_common::catalogue::{Listing, Scheme, SchemeInfo};
use fuzzycast_common::title::TitleId;
use fuzzycast_common::wire::shards::ShardNumber;
use fuzzycast_common::wire::{decode_catalogue, decode_listings, fixtures};

use super::*;

fn listing(number: usize, leased: bool) -> Listing {
    Listing {
        id: TitleId((number as u128).to_be_bytes()),
        media_type: "video/mp4".into(),
        scheme: if leased { Scheme::Demand } else { Scheme::Fuzzycast },
        pickup: SchemeInfo { leased, ..SchemeInfo::default() },
        groups: None,
        ..fixtures::listing(&format!("year 1/algebra/lecture {number}.mp4"), 1)
    }
}

/// A catalogue of `titles` titles, of which the first `always_on` are always on, beside a broadcast of 10 Gb/s.
pub(crate) fn catalogue(titles: usize, always_on: usize) -> Catalogue {
    let mut listings = vec![Vec::new(); ShardNumber::COUNT];
    for listing in (0..titles).map(|number| listing(number, number >= always_on)) {
        listings[ShardNumber::of(&listing.name).as_usize()].push(listing);
    }
    let params = CatalogueParams {
        key: fixtures::key(),
        encryption: Encryption::default(),
        station: Station { run: 1, http: None, origin_port: None, ..fixtures::station() },
        revision: 1,
        broadcast: BitRate::from_bps(10e9),
        is_provisional: false,
    };
    Catalogue::new(params, listings.iter().map(|it| Arc::new(EncodedShard::new(it))).collect())
}

#[test]
fn the_pages_hold_every_title_and_always_on_titles_come_first() {
    let document = catalogue(500, 30).page_document();
    let pages = decode_catalogue(&document).unwrap();
    let pages: Vec<_> = pages.iter().map(|it| Page::decode_with_coverage(it).unwrap()).collect();
    let (early, late) = pages.split_at(pages[0].1.listener_pages.into());
    let count = |pages: &[(Page, Coverage)], leased| {
        pages.iter().flat_map(|it| &it.0.listings).filter(|it| it.pickup.leased == leased).count()
    };
    assert_eq!([count(early, false), count(late, false), count(&pages, true)], [30, 0, 470]);
    assert!(early.len() <= 4 && !pages[0].1.is_cut);
}

#[test]
fn a_library_that_outgrows_the_pages_says_so_and_is_whole_in_the_shards() {
    let catalogue = catalogue(200_000, 1);
    let document = catalogue.table_document();
    let [page, table] = decode_catalogue(&document).unwrap()[..] else { panic!("two parts") };
    let (page, coverage) = Page::decode_with_coverage(page).unwrap();
    assert_eq!((page.count, coverage.is_cut), (Page::MAX_COUNT, true));
    assert!(!page.listings[0].pickup.leased);
    let table = ShardTable::decode(table, &page).unwrap();
    let shards = ShardNumber::all().map(|number| catalogue.shard_document(table[number]).unwrap());
    assert_eq!(shards.map(|it| decode_listings(&it).unwrap().len()).sum::<usize>(), 200_000);
}
