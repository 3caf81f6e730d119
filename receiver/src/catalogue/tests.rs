//! The directory, with pages and shards in virtual time.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::keys::SigningKey;
use fuzzycast_common::net::Interface;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::shards::{ShardDigest, ShardNumber};
use fuzzycast_common::wire::{Coverage, GroupsInUse, Page, encode_listings};

use super::*;
use crate::engine::tests::{at, largest_title};

const CYCLE: Duration = Duration::from_secs(100);
/// The coverage of a catalogue that lists all of its library.
const WHOLE: Coverage = Coverage { listener_pages: 0, is_cut: false, is_provisional: false };

fn page(revision: u32, number: u16, count: u16, titles: &[Listing]) -> Page {
    let mut station = largest_title(0).station;
    station.http = Some((station.address, 8700).into());
    Page { station, revision, cycle: CYCLE, number, count, listings: titles.to_vec() }
}

fn url() -> SenderUrl {
    page(1, 0, 1, &[]).station.http.unwrap().into()
}

fn listing(number: u8, name: &str) -> Listing {
    Listing { name: name.into(), ..largest_title(number).listing }
}

fn announce(directory: &mut Directory, now: Moment, page: &Page, coverage: Coverage) {
    let key = SigningKey::from_seed(&[7; 32]);
    let datagram = page.encode_with(&key, Some(coverage), &encode_listings(&page.listings));
    let loopback = Interface::select(Some("127.0.0.1")).unwrap().remove(0);
    directory.handle_page(now, PageSource::Multicast(&loopback), &datagram).unwrap();
}

/// Simulates a fetch of the wanted shards of a large catalogue that has these titles.
fn fetch(directory: &mut Directory, revision: u32, coverage: Coverage, titles: &[Listing]) {
    let shard = |number| {
        let listings: Vec<_> =
            titles.iter().filter(|it| ShardNumber::of(&it.name) == number).cloned().collect();
        let digest = ShardDigest::of(&encode_listings(&listings));
        let shard = HeldShard::new(digest, listings, 0, &ShardMemory::default());
        directory.wanted().contains(number).then_some(Arc::new(shard))
    };
    let held = ShardNumber::all().map(shard).collect();
    let update = ShardUpdate { page: page(revision, 0, 1000, &[]), coverage, held, is_exact: true };
    directory.handle_shards(at(0), &url(), None, update);
}

fn gaps(directory: &Directory) -> Vec<Gap> {
    directory.gaps(WantedShards::ALL).collect()
}

#[test]
fn a_title_is_withdrawn_only_when_every_shard_of_a_scanned_library_lacks_it() {
    let mut directory = Directory::default();
    directory.want(WantedShards::name("old"));
    fetch(&mut directory, 1, WHOLE, &[listing(1, "old"), listing(2, "other")]);
    let [offer] = &directory.offers(|_| true)[..] else { panic!("one shard was fetched") };

    fetch(&mut directory, 2, WHOLE, &[listing(1, "new")]);
    assert_eq!(directory.follow(offer), Availability::Unknown);
    directory.want(WantedShards::ALL);
    fetch(&mut directory, 2, WHOLE, &[listing(1, "new")]);
    assert!(matches!(directory.follow(offer), Availability::Offered(_)));
    fetch(&mut directory, 3, Coverage { is_provisional: true, ..WHOLE }, &[]);
    assert_eq!(directory.follow(offer), Availability::Unknown);
    fetch(&mut directory, 4, WHOLE, &[]);
    assert_eq!(directory.follow(offer), Availability::Withdrawn);
}

#[test]
fn shards_are_fetched_when_the_revision_rises_and_give_way_to_pages_if_that_fails_for_long() {
    let mut directory = Directory::default();
    directory.want(WantedShards::ALL);
    fetch(&mut directory, 1, WHOLE, &[listing(1, "fetched")]);
    announce(&mut directory, at(0), &page(1, 5, 1000, &[]), WHOLE);
    assert_eq!((directory.urls_to_poll(at(0)), gaps(&directory)), (vec![], vec![]));

    let mut names = Vec::new();
    for second in 1..40 {
        directory.handle_tick(at(second));
        announce(&mut directory, at(second), &page(2, 6, 1000, &[listing(2, "announced")]), WHOLE);
        assert_eq!(directory.urls_to_poll(at(second)), [url()]);
        directory.handle_failure(&url(), None);
        names.extend(directory.offers(|_| true).into_iter().map(|it| it.listing.name));
    }
    assert_eq!((&*names[29], &*names[30]), ("fetched", "announced"));
    assert_eq!(gaps(&directory), [Gap::AwaitingPages { cycle: CYCLE }]);
}

#[test]
fn without_unicast_the_gap_narrows_once_all_pages_of_unleased_titles_are_here() {
    let mut directory = Directory::new(true, Vec::new(), Default::default());
    let coverage = Coverage { listener_pages: 2, ..WHOLE };
    let awaiting = Gap::AwaitingPages { cycle: CYCLE };
    for (number, gap) in [(1, awaiting), (7, awaiting), (0, Gap::OnlyLeased { cycle: CYCLE })] {
        announce(&mut directory, at(0), &page(1, number, 1000, &[]), coverage);
        assert_eq!(gaps(&directory), [gap]);
    }
}

#[test]
fn a_notice_between_senders_is_not_an_error() {
    let notice = GroupsInUse { run: 1, blocks: Vec::new() }.encode();
    let result = Directory::default().handle_page(at(0), PageSource::Http(&url(), None), &notice);
    assert_eq!(result, Ok(()));
}

#[test]
fn a_sender_is_not_gone_while_its_shards_keep_coming() {
    let mut directory = Directory::default();
    for second in 0..60 {
        directory.handle_fetch_progress(at(second), &url(), &page(1, 0, 1000, &[]));
        directory.handle_tick(at(second + 1));
        assert_eq!(gaps(&directory), [Gap::Fetching]);
    }
    for second in 61..70 {
        directory.handle_tick(at(second));
    }
    assert_eq!(directory.sender_count(), 0);
}

#[test]
fn while_http_fails_pages_supply_the_titles_of_shards_that_are_not_held() {
    let mut directory = Directory::default();
    directory.want(WantedShards::name("fetched"));
    fetch(&mut directory, 1, WHOLE, &[listing(1, "fetched")]);
    directory.handle_failure(&url(), None);
    let announced = [listing(2, "paged"), listing(3, "fetched")];
    announce(&mut directory, at(0), &page(1, 0, 1000, &announced), WHOLE);
    let ids: Vec<_> = directory.offers(|_| true).iter().map(|it| it.listing.id.0[0]).collect();
    assert_eq!(ids, [1, 2]);
}

#[test]
fn a_provisional_catalogue_is_partial_until_a_later_revision_is_here() {
    let mut directory = Directory::default();
    let provisional = Coverage { is_provisional: true, ..WHOLE };
    announce(&mut directory, at(0), &page(1, 0, 1, &[listing(1, "scanned")]), provisional);
    assert_eq!(gaps(&directory), [Gap::Provisional]);
    assert_eq!(directory.offers(|_| true).len(), 1);

    directory.want(WantedShards::ALL);
    fetch(&mut directory, 2, provisional, &[]);
    announce(&mut directory, at(0), &page(3, 0, 1000, &[]), WHOLE);
    assert_eq!(gaps(&directory), [Gap::Provisional]);
    fetch(&mut directory, 3, WHOLE, &[]);
    assert_eq!(gaps(&directory), []);
}

#[test]
fn a_lookup_by_name_or_id_reads_only_the_shards_that_can_hold_it() {
    let mut directory = Directory::default();
    let titles: Vec<_> = (0..=255).map(|n| listing(n, &format!("film {n}"))).collect();
    directory.want(WantedShards::ALL);
    fetch(&mut directory, 1, WHOLE, &titles);
    let Listing { id, name, .. } = &titles[200];
    for scope in [Scope::name_or_id(name), Scope::name_or_id(&id.to_string()), Scope::id(*id)] {
        let read = Cell::new(0);
        let found = directory.offers_in(scope, |listing| {
            read.set(read.get() + 1);
            listing.id == *id
        });
        assert_eq!(found.len(), 1);
        assert!(read.get() < 10, "{}", read.get());
    }
}

#[test]
fn a_sender_is_probed_only_if_all_its_titles_need_http() {
    let mut directory = Directory::default();
    let mut leased = listing(1, "leased");
    leased.pickup.leased = true;
    announce(&mut directory, at(0), &page(1, 0, 1, &[leased]), WHOLE);
    assert_eq!(directory.urls_to_poll(at(0)), []);
    assert_eq!((directory.probe_http(), directory.urls_to_poll(at(0))), (None, vec![url()]));
    directory.handle_failure(&url(), None);
    assert_eq!(directory.probe_http(), Some(vec![url()]));

    announce(&mut directory, at(0), &page(2, 0, 1, &[listing(2, "always on")]), WHOLE);
    assert_eq!(directory.probe_http(), None);
}
