//! A title's parity shards. Made once for each set of stripes, and cached in the state folder.

use std::fs::File;
use std::io;

use fuzzycast_common::erasure;
use fuzzycast_common::title::Stripe;
use rayon::prelude::*;

use super::{Index, Stamp};
use crate::scheme::Carriage;
use crate::state::{Cache, Format, State};

const FORMAT: Format = Format { folder: "parity", magic: *b"FZPA\x01", max_bytes: u64::MAX };

/// The file holds a fingerprint of the title and its stripes, then every stripe's shards in turn.
#[derive(Clone, Debug)]
pub(crate) struct Parity {
    cache: Cache,
    /// Of the cache's file, when it was checked.
    stamp: Option<Stamp>,
}

impl Parity {
    /// Where the first shard is in the file.
    pub(crate) const START: u64 = Cache::HEADER + blake3::OUT_LEN as u64;

    /// The title's parity, computed on all cores unless it is cached. `None` if it has no stripes.
    pub(crate) fn prepare(
        state: &State,
        index: &Index,
        carriage: &Carriage,
    ) -> anyhow::Result<Option<Self>> {
        let stripes: Vec<_> = carriage.stripes().collect();
        let mut shape = blake3::Hasher::new();
        shape.update(&(carriage.packet_size.get() as u16).to_be_bytes());
        for stripe in &stripes {
            shape
                .update(&stripe.span().end.0.to_be_bytes())
                .update(&stripe.parity_shards().to_be_bytes());
        }
        // It is named for the index, so that it is replaced when the file or the options change.
        let cache = state.cache(
            FORMAT,
            &[index.seals_path().file_name().unwrap_or_default().as_encoded_bytes()],
        );
        let fingerprint = shape.update(&index.id.0).finalize();
        if !stripes.is_empty() && !cache.starts_with(fingerprint.as_bytes()) {
            let batches = stripes.chunks(64).map(|batch| {
                let shards: io::Result<Vec<_>> =
                    batch.par_iter().map(|stripe| encode(index, carriage, *stripe)).collect();
                Ok(shards?.concat())
            });
            cache.write([Ok(fingerprint.as_bytes().to_vec())].into_iter().chain(batches))?;
        }
        Ok((!stripes.is_empty()).then(|| Self { stamp: cache.stamp(), cache }))
    }

    pub(crate) fn open(&self) -> io::Result<File> {
        File::open(self.cache.path())
    }

    /// Whether its file has gone or changed since it was checked.
    pub(crate) fn is_lost(&self) -> bool {
        self.cache.stamp() != self.stamp
    }
}

fn encode(index: &Index, carriage: &Carriage, stripe: Stripe) -> io::Result<Vec<u8>> {
    let files = index.open()?;
    let record = |frame| {
        let mut record = vec![0; index.layout.record_len(frame)];
        index.read(&files, frame, 0, &mut record).map(|()| record)
    };
    let records: Vec<_> = stripe.frames().map(record).collect::<Result<_, _>>()?;
    erasure::encode(stripe, carriage.packet_size, &records).map_err(io::Error::other)
}
