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

use super::client::{Caching, Client, NotFound, Tagged};
use crate::catalogue::SenderUrl;
use crate::catalogue::SharedDirectory;
use crate::catalogue::{FEW_PAGES, Shard, ShardMemory, ShardUpdate};

/// A page and a table take 6 kB.
const MAX_TABLE: usize = 64 << 10;
/// Names that are alike up to their first dot share a shard, so one may hold most of a library.
const MAX_SHARD: usize = 48 << 20;
/// The memory for the shards of each named sender, or of all discovered senders together. The largest library,
/// with a subtitle track for each title, takes about 190 MB.
const MAX_HELD: usize = 256 << 20;
/// A sender's shards outlast it by this long, so that after a restart only its table is fetched.
const KEEP: Duration = Duration::from_secs(120);
/// One fetch asks for the table this many times at most.
const MAX_TABLES: usize = 32;
/// A cache may keep a table for a second, and some ignore `no-cache`. The tries, this far apart, outlast that.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// What has been fetched from one URL.
struct Fetched {
    table: Option<Tagged>,
    /// One for each [`ShardNumber`].
    shards: Vec<Option<Arc<Shard>>>,
    /// When its sender was last known or asked.
    known_at: Moment,
}

pub(super) struct ShardFetcher {
    fetched: HashMap<SenderUrl, Fetched>,
    /// Of every shard that it has fetched and that is still held, here or in the directory.
    memory: ShardMemory,
    max_memory: usize,
}

impl Default for ShardFetcher {
    fn default() -> Self {
        Self { fetched: HashMap::new(), memory: ShardMemory::default(), max_memory: MAX_HELD }
    }
}

/// One fetch from one URL.
struct Fetch<'a> {
    client: &'a Client,
    url: &'a SenderUrl,
    clock: Clock,
    directory: &'a SharedDirectory,
    encryption: Encryption,
    memory: &'a ShardMemory,
    max_memory: usize,
}

impl ShardFetcher {
    pub(super) fn forget_gone(&mut self, now: Moment, is_known: impl Fn(&SenderUrl) -> bool) {
        self.fetched.retain(|url, fetched| {
            if is_known(url) {
                fetched.known_at = now;
            }
            now < fetched.known_at + KEEP
        });
    }

    /// Brings the wanted shards up to date. It gives `None` if the catalogue is small, or if its sender is of the
    /// first release and has no shards.
    pub(super) fn fetch(
        &mut self,
        client: &Client,
        url: &SenderUrl,
        clock: Clock,
        directory: &SharedDirectory,
    ) -> anyhow::Result<Option<ShardUpdate>> {
        let known_at = clock.now();
        let blank = || Fetched { table: None, shards: vec![None; ShardNumber::COUNT], known_at };
        let mut fetched = self.fetched.remove(url).unwrap_or_else(blank);
        let encryption = directory.lock().encryption().clone();
        let (memory, max_memory) = (&self.memory, self.max_memory);
        let update = fetched.update(&Fetch {
            client,
            url,
            clock,
            directory,
            encryption,
            memory,
            max_memory,
        });
        if !matches!(update, Ok(None)) {
            self.fetched.insert(url.clone(), Fetched { known_at, ..fetched });
        }
        update
    }
}

impl Fetched {
    fn update(&mut self, fetch: &Fetch<'_>) -> anyhow::Result<Option<ShardUpdate>> {
        // A shard that has gone is looked up in a new table. Those before it are not fetched again, so each
        // change during the fetch costs one more table at most.
        let mut left = ShardNumber::all().peekable();
        for attempt in 0..MAX_TABLES {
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
                return Ok(Some(ShardUpdate {
                    page,
                    coverage,
                    held: self.shards.clone(),
                    is_exact,
                }));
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
        Fetch { client, url, directory, encryption, .. }: &Fetch<'_>,
        caching: Caching,
    ) -> anyhow::Result<Option<(Page, Coverage, ShardTable)>> {
        match client.get(url, ShardRoute::Table, MAX_TABLE, self.table.as_ref(), caching) {
            Err(error) if error.is::<NotFound>() => return Ok(None),
            fresh => self.table = fresh?.or(self.table.take()),
        }
        let parts = self.table.as_ref().and_then(|it| decode_catalogue(&it.bytes).ok());
        let Some([page, table, ..]) = parts.as_deref() else { return Ok(None) };
        let (page, coverage) = directory.lock().admit_page(page)?;
        let table = ShardTable::decode(&encryption.unwrap(table)?, &page)?;
        Ok((page.count > FEW_PAGES).then_some((page, coverage, table)))
    }
}

impl Fetch<'_> {
    /// The shard with this digest, from the sender of `page`.
    fn shard(&self, page: &Page, digest: ShardDigest) -> anyhow::Result<Shard> {
        let mut bytes = Vec::new();
        if digest != ShardDigest::of(&bytes) {
            let route = ShardRoute::Shard(self.encryption.key_tag(&page.station.key), digest);
            let document = self.client.get(self.url, route, MAX_SHARD, None, Caching::Allowed)?;
            bytes = self.encryption.unwrap(&document.context("the answer was empty")?.bytes)?;
            ensure!(
                ShardDigest::of(&bytes) == digest,
                "a part of it is not what its sender signed"
            );
        }
        Ok(Shard::new(digest, decode_listings(&bytes)?, bytes.len(), self.memory))
    }

    fn note_progress(&self, page: &Page) {
        self.directory.lock().handle_fetch_progress(self.clock.now(), self.url, page);
    }

    /// Fails unless all shards fit. The directory holds replaced shards until the fetch ends, and gives them
    /// up sooner if there is no room for both.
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
