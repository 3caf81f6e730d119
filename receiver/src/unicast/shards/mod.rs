//! Fetches the wanted shards of large catalogues, and after that only those that change.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, ensure};
use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::http::ShardRoute;
use fuzzycast_common::units::{Clock, Moment};
use fuzzycast_common::wire::shards::{ShardDigest, ShardNumber, ShardTable};
use fuzzycast_common::wire::{Coverage, Page, decode_catalogue, decode_listings};

use super::client::{Caching, Client, NotFound, TaggedBody};
use crate::catalogue::{
    FEW_PAGES, HeldShard, SenderUrl, ShardMemory, ShardUpdate, SharedDirectory,
};

/// The limit for the response that has a page and the table of shards, which take 6 kB.
const MAX_TABLE_BYTES: usize = 64 << 10;
/// Names that are alike up to their first dot share a shard, so one may hold most of a library.
const MAX_SHARD_BYTES: usize = 48 << 20;
/// The memory for the shards of each named sender, or of all discovered senders together. The largest library,
/// with a subtitle track for each title, takes about 190 MB.
const MAX_HELD_BYTES: usize = 256 << 20;
/// Shards are kept for this long after their sender has gone, so that after a restart only its table is fetched.
const KEEP_TIME: Duration = Duration::from_secs(120);
/// The most times that one fetch asks for the table.
const MAX_TABLE_FETCHES: usize = 32;
/// A cache may keep a table for a second, and some ignore `no-cache`. Retries this far apart outlast that second.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// What has been fetched from one URL.
struct UrlShards {
    table: Option<TaggedBody>,
    /// Indexed by [`ShardNumber`].
    shards: Vec<Option<Arc<HeldShard>>>,
    /// When the URL was last fetched from, or was last in the directory.
    known_at: Moment,
}

pub(super) struct ShardFetcher {
    fetched: HashMap<SenderUrl, UrlShards>,
    /// Counts every shard that this fetcher has made and that is still held, here or in the directory.
    memory: ShardMemory,
    max_memory: usize,
}

impl Default for ShardFetcher {
    fn default() -> Self {
        Self { fetched: HashMap::new(), memory: ShardMemory::default(), max_memory: MAX_HELD_BYTES }
    }
}

/// What one fetch from one URL works with.
struct ShardFetch<'a> {
    client: &'a Client,
    url: &'a SenderUrl,
    clock: Clock,
    directory: &'a SharedDirectory,
    encryption: Encryption,
    memory: &'a ShardMemory,
    max_memory: usize,
}

impl ShardFetcher {
    /// Drops the shards of each URL that `is_known` has rejected for [`KEEP_TIME`].
    pub(super) fn forget_gone(&mut self, now: Moment, is_known: impl Fn(&SenderUrl) -> bool) {
        self.fetched.retain(|url, fetched| {
            if is_known(url) {
                fetched.known_at = now;
            }
            now < fetched.known_at + KEEP_TIME
        });
    }

    /// Brings the wanted shards up to date. Returns `None` if the catalogue is to be fetched whole: it is small, or
    /// its sender is of the first release and has no shards.
    pub(super) fn fetch(
        &mut self,
        client: &Client,
        url: &SenderUrl,
        clock: Clock,
        directory: &SharedDirectory,
    ) -> anyhow::Result<Option<ShardUpdate>> {
        let known_at = clock.now();
        let empty = || UrlShards { table: None, shards: vec![None; ShardNumber::COUNT], known_at };
        let mut fetched = self.fetched.remove(url).unwrap_or_else(empty);
        let encryption = directory.lock().encryption().clone();
        let (memory, max_memory) = (&self.memory, self.max_memory);
        let fetch = ShardFetch { client, url, clock, directory, encryption, memory, max_memory };
        let update = fetched.update(&fetch);
        if !matches!(update, Ok(None)) {
            self.fetched.insert(url.clone(), UrlShards { known_at, ..fetched });
        }
        update
    }
}

impl UrlShards {
    fn update(&mut self, fetch: &ShardFetch<'_>) -> anyhow::Result<Option<ShardUpdate>> {
        // A 404 for a shard means that the catalogue has changed, so the table is fetched again. The fetch then
        // goes on from that shard, so each change costs at most one more table.
        let mut left = ShardNumber::all().peekable();
        for attempt in 0..MAX_TABLE_FETCHES {
            if attempt > 1 {
                thread::sleep(RETRY_PAUSE);
            }
            let caching = if attempt == 0 { Caching::Allowed } else { Caching::Revalidate };
            let Some((page, coverage, table)) = self.fetch_table(fetch, caching)? else {
                return Ok(None);
            };
            fetch.note_progress(&page);
            let wanted = fetch.directory.lock().wanted();
            while let Some(&number) = left.peek() {
                let digest = table[number];
                if wanted.contains(number) && self.digest(number) != Some(digest) {
                    let shard = match fetch.shard(&page, digest) {
                        Err(error) if error.is::<NotFound>() => break,
                        shard => shard?,
                    };
                    fetch.note_progress(&page);
                    self.shards[number.as_usize()] = None;
                    fetch.make_room()?;
                    self.shards[number.as_usize()] = Some(Arc::new(shard));
                }
                left.next();
            }
            if left.peek().is_none() {
                let is_exact = ShardNumber::all()
                    .all(|it| self.digest(it).is_none_or(|held| held == table[it]));
                let held = self.shards.clone();
                return Ok(Some(ShardUpdate { page, coverage, held, is_exact }));
            }
        }
        anyhow::bail!("it changes faster than it can be fetched")
    }

    fn digest(&self, number: ShardNumber) -> Option<ShardDigest> {
        self.shards[number.as_usize()].as_ref().map(|shard| shard.digest)
    }

    /// `None` unless the answer is the table of a large catalogue.
    fn fetch_table(
        &mut self,
        ShardFetch { client, url, directory, encryption, .. }: &ShardFetch<'_>,
        caching: Caching,
    ) -> anyhow::Result<Option<(Page, Coverage, ShardTable)>> {
        match client.get(url, ShardRoute::Table, MAX_TABLE_BYTES, self.table.as_ref(), caching) {
            Err(error) if error.is::<NotFound>() => return Ok(None),
            fresh => self.table = fresh?.or(self.table.take()),
        }
        let parts = self.table.as_ref().and_then(|it| decode_catalogue(&it.bytes).ok());
        let Some([page, table, ..]) = parts.as_deref() else { return Ok(None) };
        let (page, coverage) = directory.lock().verify_page(page)?;
        let table = ShardTable::decode(&encryption.decrypt_message(table)?, &page)?;
        Ok((page.count > FEW_PAGES).then_some((page, coverage, table)))
    }
}

impl ShardFetch<'_> {
    /// Fetches and checks the shard with this digest, from the sender of `page`. An empty shard needs no request.
    fn shard(&self, page: &Page, digest: ShardDigest) -> anyhow::Result<HeldShard> {
        let mut bytes = Vec::new();
        if digest != ShardDigest::of(&bytes) {
            let route = ShardRoute::Shard(self.encryption.key_tag(&page.station.key), digest);
            let document =
                self.client.get(self.url, route, MAX_SHARD_BYTES, None, Caching::Allowed)?;
            let document = document.context("the answer was empty")?;
            bytes = self.encryption.decrypt_message(&document.bytes)?;
            let is_genuine = ShardDigest::of(&bytes) == digest;
            ensure!(is_genuine, "a part of it is not what its sender signed");
        }
        Ok(HeldShard::new(digest, decode_listings(&bytes)?, bytes.len(), self.memory))
    }

    fn note_progress(&self, page: &Page) {
        self.directory.lock().handle_fetch_progress(self.clock.now(), self.url, page);
    }

    /// Fails unless all shards fit in `max_memory`. The directory keeps the old shards until the fetch ends, so it
    /// is first made to drop them if there is no room for both.
    fn make_room(&self) -> anyhow::Result<()> {
        let fits = || self.memory.bytes() <= self.max_memory;
        if !fits() {
            self.directory.lock().forget_shards(self.url);
        }
        ensure!(fits(), "the senders' catalogues are too large to hold");
        Ok(())
    }
}

#[cfg(test)]
mod tests;
