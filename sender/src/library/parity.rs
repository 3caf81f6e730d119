//! A title's parity shards. Made once for each set of stripes, and cached in the state folder.

use std::io;
use std::path::PathBuf;

use fuzzycast_common::erasure;
use fuzzycast_common::title::Stripe;
use rayon::prelude::*;

use super::{Index, Indexer};
use crate::fec::FecPlan;
use crate::state::{Cache, Format, OpenFile, Stamp};

pub(super) const FORMAT: Format =
    Format { folder: "parity", magic: *b"FZPA\x01", max_bytes: u64::MAX };

/// The file holds a fingerprint of the title and its stripes, then every stripe's shards in turn.
#[derive(Clone, Debug)]
pub(crate) struct Parity {
    pub(crate) path: PathBuf,
    /// As it was when its checksum was found right.
    pub(super) stamp: Stamp,
}

impl Parity {
    fn of(file: OpenFile) -> Self {
        Self { path: file.path, stamp: file.stamp }
    }

    /// Where the first shard is in the file.
    pub(crate) const START: u64 = Cache::HEADER + blake3::OUT_LEN as u64;

    /// The title's parity, computed on all cores unless it is cached. `None` if it has no stripes.
    pub(crate) fn prepare(
        indexer: &Indexer<'_>,
        index: &Index,
        fec: &FecPlan,
    ) -> anyhow::Result<Option<Self>> {
        let stripes: Vec<_> = fec.stripes().collect();
        if stripes.is_empty() {
            return Ok(None);
        }
        let mut shape = blake3::Hasher::new();
        shape.update(&(fec.packet_size.get() as u16).to_be_bytes());
        for stripe in &stripes {
            shape
                .update(&stripe.span().end.0.to_be_bytes())
                .update(&stripe.parity_shards().to_be_bytes());
        }
        // It is named for the index, so that it is replaced when the file or the options change.
        let cache = indexer.state.cache(
            FORMAT,
            &[index.cache.path().file_name().unwrap_or_default().as_encoded_bytes()],
        );
        let fingerprint = shape.update(&index.head.id.0).finalize();
        if let Some(file) = cache.starting_with(fingerprint.as_bytes()) {
            return Ok(Some(Self::of(file)));
        }
        indexer.handle_miss(&cache, indexer.effort)?;
        let batches = stripes.chunks(64).map(|batch| {
            indexer.carry_on()?;
            let shards: io::Result<Vec<_>> =
                batch.par_iter().map(|stripe| encode(index, fec, *stripe)).collect();
            Ok(shards?.concat())
        });
        cache.write([Ok(fingerprint.as_bytes().to_vec())].into_iter().chain(batches))?;
        let file = cache.starting_with(fingerprint.as_bytes());
        Ok(Some(Self::of(file.ok_or_else(|| io::Error::other("its parity did not read back"))?)))
    }
}

fn encode(index: &Index, fec: &FecPlan, stripe: Stripe) -> io::Result<Vec<u8>> {
    let record = |frame| {
        let mut record = vec![0; index.head.layout.record_len(frame)];
        index.read(frame, 0, &mut record).map(|()| record)
    };
    let records: Vec<_> = stripe.frames().map(record).collect::<Result<_, _>>()?;
    erasure::encode(stripe, fec.packet_size, &records).map_err(io::Error::other)
}
