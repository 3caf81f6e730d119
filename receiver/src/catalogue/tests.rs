//! The directory, with pages and shards in virtual time.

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
use crate::unicast::SenderUrl;

const CYCLE: Duration = Duration::from_secs(100);

fn page(revision: u32, number: u16, count: u16) -> Page {
    let mut station = largest_title(0).station;
    station.http = Some((station.address, 8700).into());
    Page { station, revision, cycle: CYCLE, number, count, listings: Vec::new() }
}

fn url() -> SenderUrl {
    page(1, 0, 1).station.http.unwrap().into()
}

fn listing(number: u8, name: &str) -> Listing {
    Listing { name: name.into(), ..largest_title(number).listing }
}

fn announce(
    directory: &mut Directory,
    now: Moment,
    page: &Page,
    coverage: Coverage,
    titles: &[Listing],
) {
    let key = SigningKey::from_seed(&[7; 32]);
    let datagram = page.encode_with(&key, Some(coverage), &encode_listings(titles));
    let loopback = Interface::select(Some("127.0.0.1")).unwrap().remove(0);
    directory.handle_page(now, Source::Multicast(&loopback), &datagram).unwrap();
}

/// The wanted shards of a large catalogue of these titles are fetched.
fn fetch(directory: &mut Directory, revision: u32, coverage: Coverage, titles: &[Listing]) {
    let shard = |number| {
        let listings: Vec<_> =
            titles.iter().filter(|it| ShardNumber::of(&it.name) == number).cloned().collect();
        let digest = ShardDigest::of(&encode_listings(&listings));
        directory.wanted().contains(number).then(|| Arc::new(Shard { digest, listings }))
    };
    let (page, held) = (page(revision, 0, 1000), ShardNumber::all().map(shard).collect());
    directory.handle_shards(
        at(0),
        &url(),
        None,
        ShardUpdate { page, coverage, held, is_exact: true },
    );
}

fn gaps(directory: &Directory) -> Vec<Gap> {
    directory.gaps(Wanted::ALL).collect()
}

#[test]
fn a_title_is_withdrawn_only_when_every_shard_of_a_scanned_library_lacks_it() {
    let (mut directory, whole) = (Directory::default(), Coverage::default());
    directory.want(Wanted::name("old"));
    fetch(&mut directory, 1, whole, &[listing(1, "old"), listing(2, "other")]);
    let [offer] = &directory.offers(|_| true)[..] else { panic!("one shard was fetched") };

    fetch(&mut directory, 2, whole, &[listing(1, "new")]);
    assert_eq!(directory.follow(offer), Whereabouts::Unknown);
    directory.want(Wanted::ALL);
    fetch(&mut directory, 2, whole, &[listing(1, "new")]);
    assert!(matches!(directory.follow(offer), Whereabouts::Offered(_)));
    fetch(&mut directory, 3, Coverage { is_provisional: true, ..whole }, &[]);
    assert_eq!(directory.follow(offer), Whereabouts::Unknown);
    fetch(&mut directory, 4, whole, &[]);
    assert_eq!(directory.follow(offer), Whereabouts::Withdrawn);
}

#[test]
fn shards_are_fetched_when_the_revision_rises_and_give_way_to_pages_if_that_fails_for_long() {
    let (mut directory, whole) = (Directory::default(), Coverage::default());
    directory.want(Wanted::ALL);
    fetch(&mut directory, 1, whole, &[listing(1, "fetched")]);
    announce(&mut directory, at(0), &page(1, 5, 1000), whole, &[]);
    assert_eq!((directory.unheard(at(0)), gaps(&directory)), (vec![], vec![]));

    let mut names = Vec::new();
    for second in 1..40 {
        directory.handle_tick(at(second));
        announce(&mut directory, at(second), &page(2, 6, 1000), whole, &[listing(2, "heard")]);
        assert_eq!(directory.unheard(at(second)), [url()]);
        directory.handle_failure(&url(), None);
        names.extend(directory.offers(|_| true).into_iter().map(|it| it.listing.name));
    }
    assert_eq!((&*names[29], &*names[30]), ("fetched", "heard"));
    assert_eq!(gaps(&directory), [Gap::Unheard { cycle: CYCLE }]);
}

#[test]
fn a_listener_knows_when_it_has_heard_of_all_that_it_can_play() {
    let mut directory = Directory::new(true, Vec::new(), Default::default());
    let coverage = Coverage { listener_pages: 2, ..Coverage::default() };
    for (number, gap) in [
        (1, Gap::Unheard { cycle: CYCLE }),
        (7, Gap::Unheard { cycle: CYCLE }),
        (0, Gap::OnlyLeased { cycle: CYCLE }),
    ] {
        announce(&mut directory, at(0), &page(1, number, 1000), coverage, &[]);
        assert_eq!(gaps(&directory), [gap]);
    }
}

#[test]
fn a_notice_between_senders_is_no_stray() {
    let notice = GroupsInUse { run: 1, blocks: Vec::new() }.encode();
    assert_eq!(
        Directory::default().handle_page(at(0), Source::Http(&url(), None), &notice),
        Ok(())
    );
}
