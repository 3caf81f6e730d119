//! Computes a title's parity shards, once for each layout of stripes, and caches them in the state folder.

use std::io;

use fuzzycast_common::erasure;
use fuzzycast_common::title::Stripe;
use rayon::prelude::*;

use super::{Index, Indexer, Parity};
use crate::fec::FecPlan;

impl Parity {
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
        let mut hasher = blake3::Hasher::new();
        hasher.update(&(fec.packet_size.get() as u16).to_be_bytes());
        for stripe in &stripes {
            hasher.update(&stripe.span().end.0.to_be_bytes());
            hasher.update(&stripe.parity_shards().to_be_bytes());
        }
        let fingerprint = hasher.update(&index.head.id.0).finalize();
        // The file is named after the index's, so that it is replaced when the title's file or options change.
        let index_name = index.cache.path.file_name().unwrap_or_default();
        let cache = indexer.state.cache(Self::FORMAT, &[index_name.as_encoded_bytes()]);
        if let Some(file) = cache.starting_with(fingerprint.as_bytes()) {
            return Ok(Some(Self { path: file.path, stamp: file.stamp }));
        }
        indexer.effort.check_may_rebuild(&cache)?;
        let batches = stripes.chunks(64).map(|batch| {
            indexer.check_stop()?;
            let shards = batch.par_iter().map(|stripe| encode(index, fec, *stripe));
            Ok(shards.collect::<io::Result<Vec<_>>>()?.concat())
        });
        cache.write([Ok(fingerprint.as_bytes().to_vec())].into_iter().chain(batches))?;
        let file = cache.starting_with(fingerprint.as_bytes());
        let file = file.ok_or_else(|| io::Error::other("its parity did not read back"))?;
        Ok(Some(Self { path: file.path, stamp: file.stamp }))
    }
}

fn encode(index: &Index, fec: &FecPlan, stripe: Stripe) -> io::Result<Vec<u8>> {
    let records = stripe.frames().map(|frame| index.read_record(frame));
    let records: Vec<_> = records.collect::<io::Result<_>>()?;
    erasure::encode(stripe, fec.packet_size, &records).map_err(io::Error::other)
}
