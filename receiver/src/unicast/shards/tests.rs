//! Fetches from a mock sender on loopback.

use fuzzycast_common::catalogue::{Listing, Station};
use fuzzycast_common::http::header::CACHE_CONTROL;
use fuzzycast_common::http::{Request, Response, Server, StatusCode, respond, respond_text};
use fuzzycast_common::keys::SigningKey;
use fuzzycast_common::wire::{encode_catalogue, encode_listings};
use parking_lot::Mutex;

use super::*;
use crate::catalogue::{Gap, WantedShards};
use crate::engine::tests::largest_title;
use crate::unicast::mock::serve;

/// One revision of a catalogue. It has a thousand titles, all in the shard of "film".
#[derive(Clone)]
struct MockCatalogue {
    table: Vec<u8>,
    shard: Vec<u8>,
}

impl MockCatalogue {
    fn new(seed: u8, revision: u32) -> Self {
        let key = SigningKey::from_seed(&[seed; 32]);
        let title = largest_title(seed);
        let listing = |n| Listing { name: format!("film.{revision}.{n}"), ..title.listing.clone() };
        let shard = encode_listings(&(0..1000).map(listing).collect::<Vec<_>>());
        let station = Station { key: key.public(), ..title.station };
        let cycle = Duration::from_secs(100);
        let page = Page { station, revision, cycle, number: 0, count: 1000, listings: Vec::new() };
        let table = ShardTable::new(|number| {
            ShardDigest::of(if number == ShardNumber::of("film") { &shard } else { &[] })
        });
        let head = page.encode_with(&key, Some(Coverage::default()), &[]);
        Self { table: encode_catalogue(&[head, table.encode(&key, &page)]), shard }
    }

    fn answer(&self, request: &Request) -> Response {
        let body = match ShardRoute::parse(request.uri().path()) {
            Some(ShardRoute::Table) => &self.table,
            Some(ShardRoute::Shard(_, digest)) if digest == ShardDigest::of(&self.shard) => {
                &self.shard
            }
            _ => return respond_text(StatusCode::NOT_FOUND, "no such shard"),
        };
        respond(StatusCode::OK, "application/octet-stream", body.clone())
    }
}

fn directory() -> Arc<SharedDirectory> {
    let directory = SharedDirectory::default();
    directory.lock().want(WantedShards::ALL);
    Arc::new(directory)
}

/// Fetches as the poller does, and returns how many titles the directory then has.
fn poll(
    fetcher: &mut ShardFetcher,
    server: &Server,
    directory: &SharedDirectory,
) -> anyhow::Result<usize> {
    let (url, clock) = (server.address().into(), Clock::start());
    if let Some(update) = fetcher.fetch(&Client::new(), &url, clock, directory)? {
        directory.lock().handle_shards(clock.now(), &url, None, update);
    }
    Ok(directory.lock().offers(|_| true).len())
}

#[test]
fn a_sender_is_known_while_its_shards_are_being_fetched() {
    let catalogue = MockCatalogue::new(1, 1);
    let directory = directory();
    let gaps = Arc::new(Mutex::new(Vec::new()));
    let (watched, seen) = (Arc::clone(&directory), Arc::clone(&gaps));
    let server = serve(move |request| {
        seen.lock().push(watched.lock().gaps(WantedShards::ALL).next());
        catalogue.answer(request)
    });
    assert_eq!(poll(&mut ShardFetcher::default(), &server, &directory).unwrap(), 1000);
    assert_eq!(*gaps.lock(), [None, Some(Gap::Fetching)]);
}

#[test]
fn a_cache_that_has_an_old_table_is_asked_to_revalidate_it() {
    let (old, new) = (MockCatalogue::new(1, 1), MockCatalogue::new(1, 2));
    let cache = serve(move |request| {
        let may_be_old = request.headers().get(CACHE_CONTROL).is_none_or(|it| it != "no-cache");
        let is_table = ShardRoute::parse(request.uri().path()) == Some(ShardRoute::Table);
        if is_table && may_be_old { old.answer(request) } else { new.answer(request) }
    });
    assert_eq!(poll(&mut ShardFetcher::default(), &cache, &directory()).unwrap(), 1000);
}

#[test]
fn shards_count_against_the_limit_for_as_long_as_the_directory_holds_them() {
    let directory = directory();
    let mut fetcher = ShardFetcher::default();
    let catalogue = Arc::new(Mutex::new(MockCatalogue::new(1, 1)));
    let [first, second] = [Arc::clone(&catalogue), Arc::clone(&catalogue)]
        .map(|catalogue| serve(move |request| catalogue.lock().answer(request)));
    poll(&mut fetcher, &first, &directory).unwrap();
    fetcher.max_memory = fetcher.memory.bytes() * 3 / 2;

    // A new revision, or another key with the same run, takes the place of what was at that URL.
    for (seed, revision) in [(1, 2), (2, 1), (3, 1)] {
        *catalogue.lock() = MockCatalogue::new(seed, revision);
        assert_eq!(poll(&mut fetcher, &first, &directory).unwrap(), 1000);
    }
    // With no table the fetcher drops its shards, but the directory keeps them.
    catalogue.lock().table.clear();
    assert_eq!(poll(&mut fetcher, &first, &directory).unwrap(), 1000);
    *catalogue.lock() = MockCatalogue::new(4, 1);
    let error = poll(&mut fetcher, &second, &directory).unwrap_err();
    assert_eq!(error.to_string(), "the senders' catalogues are too large to hold");
    assert!(fetcher.memory.bytes() <= fetcher.max_memory);
}
