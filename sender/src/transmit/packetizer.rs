//! Turns a title's bursts into datagrams: reads the payloads, adds the headers, and encrypts.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use fuzzycast_common::encryption::PacketCipher;
use fuzzycast_common::net::GroupBlock;
use fuzzycast_common::title::{FrameIndex, Stripe};
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{DataHeader, Piece};

use super::record_cache::RecordCache;
use crate::fec::FecPlan;
use crate::library::Parity;
use crate::schedule::Burst;
use crate::title::Title;

/// What it takes to send a title's bursts. The scheduler does no I/O, so it holds none of this.
#[derive(Clone)]
pub(super) struct ActiveTitle {
    pub(super) packetizer: Arc<Packetizer>,
    pub(super) groups: GroupBlock,
    pub(super) has_journal: bool,
}

/// Makes one title's packets, from the frames in its file and the seals and parity in the state folder.
pub(crate) struct Packetizer {
    pub(crate) title: Arc<Title>,
    fec: Arc<FecPlan>,
    cipher: Option<PacketCipher>,
    /// Only for a file on a remote mount, which may hang and may have no page cache.
    cache: Option<RecordCache>,
}

impl Packetizer {
    pub(crate) fn new(title: Arc<Title>, fec: Arc<FecPlan>, cipher: Option<PacketCipher>) -> Self {
        let cache = title.index.mount.is_remote().then(RecordCache::default);
        Self { title, fec, cipher, cache }
    }

    /// Appends a burst's datagrams to `out`, end to end. `scratch` must be large enough for the burst's payloads.
    /// Fails with `WouldBlock` if the frame is on a remote mount and has not been read ahead.
    pub(super) fn pack(
        &self,
        now: Moment,
        burst: &Burst,
        scratch: &mut [u8],
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        let index = &self.title.index;
        let size = self.fec.packet_size;
        let Burst { frame, packets: Range { start, end }, .. } = *burst;
        // A frame's first `parity` packets carry parity shards, and the rest carry its record.
        let parity = self.fec.parity(frame);
        if let Some((stripe, _)) = self.fec.stripe(frame) {
            for shard in (start..end.min(parity)).map(|place| stripe.shard(frame, place)) {
                let payload = &mut scratch[..size.get()];
                index.read_parity(self.parity_span(stripe, shard..shard + 1).start, payload)?;
                self.append(Piece::Parity(stripe, shard), payload, out);
            }
        }
        let packets = start.saturating_sub(parity)..end.saturating_sub(parity);
        let span = size.span(index.head.layout.record_len(frame), packets.clone());
        let payloads = &mut scratch[..span.len()];
        match (&self.cache, &self.cipher) {
            (Some(cache), _) => {
                let record = cache.get(now, burst).ok_or(io::ErrorKind::WouldBlock)?;
                payloads.copy_from_slice(&record[span.start..][..span.len()]);
            }
            // The checked read keeps a key stream from being reused for other bytes, if the file has changed.
            (None, Some(_)) => index.read(frame, span.start, payloads)?,
            (None, None) => index.read_unchecked(frame, span.start, payloads)?,
        }
        for (packet, payload) in packets.zip(payloads.chunks(size.get())) {
            self.append(Piece::Record(frame, packet), payload, out);
        }
        Ok(())
    }

    fn append(&self, piece: Piece, payload: &[u8], out: &mut Vec<u8>) {
        let header = DataHeader { title: self.title.listing.id, piece }.encode();
        out.extend_from_slice(&header);
        let start = out.len();
        out.extend_from_slice(payload);
        if let Some(cipher) = &self.cipher {
            let tag = cipher.encrypt(&header, &mut out[start..]);
            out.extend_from_slice(&tag);
        }
    }

    /// The byte range of some of a stripe's shards in the title's parity file.
    fn parity_span(&self, stripe: Stripe, shards: Range<u16>) -> Range<u64> {
        let before = self.fec.stripe(stripe.span().start).map_or(0, |(_, before)| before);
        let shard_bytes = self.fec.packet_size.get() as u64;
        let offset = |shard| Parity::START + (before + u64::from(shard)) * shard_bytes;
        offset(shards.start)..offset(shards.end)
    }

    /// Starts to bring a frame into memory: from a local disk into the page cache, with its stripe's parity, or from
    /// a remote mount into the record cache. A local disk may block the caller.
    pub(super) fn read_ahead(self: &Arc<Self>, now: Moment, frame: FrameIndex) {
        if self.cache.is_some() {
            return self.start_remote_read(now, frame);
        }
        let parity = |(stripe, _): (Stripe, _)| self.parity_span(stripe, 0..stripe.parity_shards());
        self.title.index.prefetch(frame, self.fec.stripe(frame).map_or(0..0, parity));
    }

    /// Asks a thread of the remote mount to read a frame into the record cache, unless it is there. Never blocks.
    pub(super) fn start_remote_read(self: &Arc<Self>, now: Moment, frame: FrameIndex) {
        let Some(cache) = &self.cache else { return };
        if !cache.request(now, frame) {
            return;
        }
        let packetizer = Arc::clone(self);
        let read = move || {
            let Self { title, cache: Some(cache), .. } = &*packetizer else { return };
            let result = title.index.read_record(frame);
            if let Err(error) = &result
                && cache.read_warnings.lock().allows(now)
            {
                log::warn!("cannot read {}: {error}", title.index.path.display());
            }
            cache.handle_read(frame, result.ok().map(Into::into));
        };
        let mount = &self.title.index.mount;
        if mount.is_stuck() || !mount.spawn(read) {
            cache.handle_read(frame, None);
        }
    }
}
