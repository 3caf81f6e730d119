use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Arc;

use fuzzycast_common::secrecy::PacketCipher;
use fuzzycast_common::sys::{TitleMap, read_exact_at};
use fuzzycast_common::title::{FrameIndex, Stripe};
use fuzzycast_common::wire::{DataHeader, Piece};

use crate::library::{Files, Index, Parity};
use crate::scheme::Carriage;

/// A title's packets, mapped for sending: the frames from its file, the seals from its index, and
/// its parity.
pub(crate) struct Reel {
    pub(super) index: Arc<Index>,
    carriage: Arc<Carriage>,
    frames: TitleMap,
    seals: TitleMap,
    parity: Option<TitleMap>,
    secret: Option<Secret>,
}

/// Encrypting means reading, which is not safe through a mapping.
struct Secret {
    cipher: PacketCipher,
    files: Files,
    parity: Option<File>,
}

/// Where a packet's payload is.
enum Place {
    Record(FrameIndex, Range<usize>),
    Parity(Range<u64>),
}

impl Reel {
    pub(crate) fn open(
        index: Arc<Index>,
        carriage: Arc<Carriage>,
        parity: Option<&Parity>,
        cipher: Option<PacketCipher>,
    ) -> io::Result<Self> {
        let (files, parity_file) = (index.open()?, parity.map(Parity::open).transpose()?);
        let frames = TitleMap::new(&files.frames, index.layout.size())?;
        let seals = TitleMap::new(
            &files.seals,
            index.seal_span(FrameIndex(index.layout.frame_count())).start,
        )?;
        let shards: u64 = carriage.stripes().map(|stripe| u64::from(stripe.parity_shards())).sum();
        let parity_end = Parity::START + shards * carriage.packet_size.get() as u64;
        let parity =
            parity_file.as_ref().map(|file| TitleMap::new(file, parity_end)).transpose()?;
        let secret = cipher.map(|cipher| Secret { cipher, files, parity: parity_file });
        Ok(Self { index, carriage, frames, seals, parity, secret })
    }

    /// The header of one of a frame's packets, counted from the first of its parity.
    pub(super) fn header(&self, frame: FrameIndex, packet: u8) -> DataHeader {
        let piece =
            match (self.carriage.stripe(frame), packet.checked_sub(self.carriage.parity(frame))) {
                (Some((stripe, _)), None) => Piece::Parity(stripe, stripe.shard(frame, packet)),
                (_, packet) => Piece::Record(frame, packet.unwrap_or(0)),
            };
        DataHeader { title: self.index.id, piece }
    }

    fn place(&self, piece: Piece) -> Place {
        match piece {
            Piece::Record(frame, packet) => Place::Record(
                frame,
                self.carriage
                    .packet_size
                    .span(self.index.layout.record_len(frame), packet..packet + 1),
            ),
            Piece::Parity(stripe, shard) => {
                Place::Parity(self.parity_span(stripe, shard..shard + 1))
            }
        }
    }

    fn parity_span(&self, stripe: Stripe, shards: Range<u16>) -> Range<u64> {
        let before = self.carriage.stripe(stripe.span().start).map_or(0, |(_, before)| before);
        let offset = |shard| {
            Parity::START + (before + u64::from(shard)) * self.carriage.packet_size.get() as u64
        };
        offset(shards.start)..offset(shards.end)
    }

    /// A packet's payload, for the kernel to gather.
    pub(super) fn payload(&self, piece: Piece) -> [IoSlice<'_>; 2] {
        match self.place(piece) {
            Place::Record(frame, span) => {
                let [seal, bytes] = self.index.locate(frame, span);
                [self.seals.io_slice(seal), self.frames.io_slice(bytes)]
            }
            Place::Parity(span) => [
                IoSlice::new(&[]),
                self.parity.as_ref().map_or(IoSlice::new(&[]), |map| map.io_slice(span)),
            ],
        }
    }

    pub(super) fn is_secret(&self) -> bool {
        self.secret.is_some()
    }

    /// Appends a packet's payload, encrypted, and its tag.
    pub(super) fn encrypt(&self, header: DataHeader, out: &mut Vec<u8>) -> io::Result<()> {
        let (Some(secret), start) = (&self.secret, out.len()) else { return Ok(()) };
        match self.place(header.piece) {
            Place::Record(frame, span) => {
                out.resize(start + span.len(), 0);
                self.index.read(&secret.files, frame, span.start, &mut out[start..])?;
            }
            Place::Parity(span) => {
                out.resize(start + (span.end - span.start) as usize, 0);
                secret
                    .parity
                    .as_ref()
                    .map_or(Ok(()), |file| read_exact_at(file, &mut out[start..], span.start))?;
            }
        }
        let tag = secret.cipher.encrypt(&header.encode(), &mut out[start..]);
        out.extend(tag);
        Ok(())
    }

    pub(super) fn prefetch(&self, frame: FrameIndex) {
        self.seals.prefetch(self.index.seal_span(frame));
        self.frames.prefetch(self.index.layout.span(frame));
        if let (Some(map), Some((stripe, _))) = (&self.parity, self.carriage.stripe(frame)) {
            map.prefetch(self.parity_span(stripe, 0..stripe.parity_shards()));
        }
    }

    pub(super) fn release(&self) {
        [&self.seals, &self.frames].into_iter().chain(&self.parity).for_each(TitleMap::release);
    }
}
