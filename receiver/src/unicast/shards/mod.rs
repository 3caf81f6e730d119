//! Fetches the wanted shards of large catalogues, and after that only those that change.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::http::ShardRoute;
use fuzzycast_common::secrecy::Secrecy;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::shards::{ShardDigest, ShardNumber, ShardTable};
use fuzzycast_common::wire::{Coverage, Page, decode_catalogue, decode_listings};

use super::SenderUrl;
use super::client::{Client, NotFound, Tagged};
use crate::catalogue::{FEW_PAGES, Shard, ShardUpdate};
use crate::engine::Noticeboard;

/// A page and a table take 6 kB.
const MAX_TABLE: usize = 64 << 10;
/// Names that are alike up to their first dot share a shard, so one may hold most of a library.
const MAX_SHARD: usize = 48 << 20;
/// The memory for all senders' shards. The largest library, with a subtitle track for each title, takes 180 MB.
const MAX_HELD: usize = 256 << 20;
/// A sender's shards outlast it by this long, so that after a restart only its table is fetched.
const KEEP: Duration = Duration::from_secs(120);
/// The catalogue may change this many times during one fetch.
const MAX_TABLES: usize = 32;

/// What has been fetched from one URL.
struct Fetched {
    table: Option<Tagged>,
    /// One for each [`ShardNumber`], with about the memory that it takes.
    shards: Vec<Option<(Arc<Shard>, usize)>>,
    /// When its sender was last known or asked.
    known_at: Moment,
}

#[derive(Default)]
pub(super) struct ShardFetcher(HashMap<SenderUrl, Fetched>);

impl ShardFetcher {
    pub(super) fn forget_gone(&mut self, now: Moment, is_known: impl Fn(&SenderUrl) -> bool) {
        self.0.retain(|url, fetched| {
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
        now: Moment,
        board: &Noticeboard,
    ) -> anyhow::Result<Option<ShardUpdate>> {
        let blank =
            || Fetched { table: None, shards: vec![None; ShardNumber::COUNT], known_at: now };
        let mut fetched = self.0.remove(url).unwrap_or_else(blank);
        let room = MAX_HELD.saturating_sub(self.0.values().map(Fetched::memory).sum());
        let update = fetched.update(client, url, board, room);
        if !matches!(update, Ok(None)) {
            self.0.insert(url.clone(), Fetched { known_at: now, ..fetched });
        }
        update
    }
}

impl Fetched {
    fn memory(&self) -> usize {
        self.shards.iter().flatten().map(|(_, memory)| memory).sum()
    }

    fn update(
        &mut self,
        client: &Client,
        url: &SenderUrl,
        board: &Noticeboard,
        room: usize,
    ) -> anyhow::Result<Option<ShardUpdate>> {
        let secrecy = board.directory.lock().secrecy().clone();
        // A shard that has gone is looked up in a new table. Those before it stay as they are, so that the
        // fetch ends however often the catalogue changes.
        let mut left = ShardNumber::all().peekable();
        for _ in 0..MAX_TABLES {
            let Some((page, coverage, table)) = self.fetch_table(client, url, board, &secrecy)?
            else {
                return Ok(None);
            };
            let (wanted, key) =
                (board.directory.lock().wanted(), secrecy.key_tag(&page.station.key));
            while let Some(&number) = left.peek() {
                let digest = table[number];
                if wanted.contains(number) && self.digest(number) != Some(digest) {
                    let shard = match fetch_shard(
                        client,
                        url,
                        ShardRoute::Shard(key, digest),
                        digest,
                        &secrecy,
                    ) {
                        Err(error) if error.is::<NotFound>() => break,
                        shard => shard?,
                    };
                    self.shards[number.as_usize()] = None;
                    ensure!(
                        self.memory() + shard.1 <= room,
                        "the senders' catalogues are too large to hold"
                    );
                    self.shards[number.as_usize()] = Some(shard);
                }
                left.next();
            }
            if left.peek().is_none() {
                let is_exact = ShardNumber::all()
                    .all(|it| self.digest(it).is_none_or(|held| held == table[it]));
                let held =
                    self.shards.iter().map(|it| it.as_ref().map(|(shard, _)| Arc::clone(shard)));
                return Ok(Some(ShardUpdate { page, coverage, held: held.collect(), is_exact }));
            }
        }
        anyhow::bail!("it changes faster than it can be fetched")
    }

    fn digest(&self, number: ShardNumber) -> Option<ShardDigest> {
        self.shards[number.as_usize()].as_ref().map(|(shard, _)| shard.digest)
    }

    /// `None` unless the answer is the table of a large catalogue.
    fn fetch_table(
        &mut self,
        client: &Client,
        url: &SenderUrl,
        board: &Noticeboard,
        secrecy: &Secrecy,
    ) -> anyhow::Result<Option<(Page, Coverage, ShardTable)>> {
        match client.get(url, ShardRoute::Table, MAX_TABLE, self.table.as_ref()) {
            Err(error) if error.is::<NotFound>() => return Ok(None),
            fresh => self.table = fresh?.or(self.table.take()),
        }
        let parts = self.table.as_ref().and_then(|it| decode_catalogue(&it.bytes).ok());
        let Some([page, table, ..]) = parts.as_deref() else { return Ok(None) };
        let (page, coverage) = board.directory.lock().admit_page(page)?;
        let table = ShardTable::decode(&secrecy.unwrap(table)?, &page)?;
        Ok((page.count > FEW_PAGES).then_some((page, coverage, table)))
    }
}

/// A shard, and about the memory that it takes.
fn fetch_shard(
    client: &Client,
    url: &SenderUrl,
    route: ShardRoute,
    digest: ShardDigest,
    secrecy: &Secrecy,
) -> anyhow::Result<(Arc<Shard>, usize)> {
    let mut bytes = Vec::new();
    if digest != ShardDigest::of(&bytes) {
        let document = client.get(url, route, MAX_SHARD, None)?.context("the answer was empty")?;
        bytes = secrecy.unwrap(&document.bytes)?;
        ensure!(ShardDigest::of(&bytes) == digest, "a part of it is not what its sender signed");
    }
    let listings = decode_listings(&bytes)?;
    let memory = size_of::<Shard>() + bytes.len() + listings.len() * size_of::<Listing>();
    Ok((Arc::new(Shard { digest, listings }), memory))
}
