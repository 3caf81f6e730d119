//! From packets to checked frames on the shelf.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::encryption::PacketCipher;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{Moment, PlayTime};
use fuzzycast_common::wire::{LINK_OVERHEAD, Packet, Piece, Seal, WireError};

use crate::catalogue::Offer;
use crate::report::Drops;
use crate::shared_store::{Failure, StoreWriter, WriterEvent};
use crate::viewer::{Arrival, Fetch, PacketSet, Pieces, Placement, Via, Viewer};

/// After a disk error, the disk is tried this often. Each further error doubles the pause, up to the
/// end of the range, since each drops every frame that is held.
const DISK_PAUSE: Range<Duration> = Duration::from_secs(5)..Duration::from_secs(300);

/// A [`Viewer`], and the bytes that it decides about.
pub(super) struct Intake {
    pub(super) offer: Arc<Offer>,
    pub(super) viewer: Viewer,
    pub(super) writer: StoreWriter,
    cipher: Option<PacketCipher>,
    /// Frames in pieces, by the viewer's numbers.
    buffers: Vec<Vec<u8>>,
    /// Room for a decrypted payload.
    plain: Vec<u8>,
    /// The payload of every packet of this title that was heard, wanted or not.
    pub(super) heard_bytes: u64,
    /// How many of those were as long as the title's packets get. The short ones that end a title
    /// pass an MTU that stops the rest.
    pub(super) full_packets: u64,
    /// When to try the disk again; never, while it works.
    disk_probe_at: Moment,
    disk_pause: Duration,
}

/// A record that has passed its check, at the start of a buffer.
struct Checked {
    frame: FrameIndex,
    play_time: PlayTime,
    buffer: Vec<u8>,
    pieces: Pieces,
}

impl Intake {
    pub(super) fn new(offer: Offer, writer: StoreWriter) -> Self {
        let Offer { listing, station, encryption, .. } = &offer;
        let mut viewer = Viewer::new(
            listing.layout,
            listing.pickup,
            listing.layers.clone(),
            station.packet_size,
            fastrand::u64(..),
        );
        viewer.expect_scheme(listing.scheme, listing.wait, offer.url.is_some());
        let cipher = encryption.packets(station, listing.id);
        Self {
            offer: Arc::new(offer),
            viewer,
            writer,
            cipher,
            buffers: Vec::new(),
            plain: Vec::new(),
            heard_bytes: 0,
            full_packets: 0,
            disk_probe_at: Moment::NEVER,
            disk_pause: Duration::ZERO,
        }
    }

    /// The title comes from another sender or run, or on other groups.
    pub(super) fn follow(&mut self, offer: Offer) {
        let Offer { listing, station, encryption, .. } = &offer;
        let old = &self.offer.listing;
        let same_stripes = (listing.pickup.parity, listing.wait, &listing.layers)
            == (old.pickup.parity, old.wait, &old.layers);
        if !same_stripes
            || station.key != self.offer.station.key
            || station.packet_size != self.writer.buffer_layout.packet_size
        {
            self.viewer.forget_pieces(station.packet_size);
        }
        self.viewer.handle_new_sender(listing.pickup, &listing.layers);
        self.viewer.expect_scheme(listing.scheme, listing.wait, offer.url.is_some());
        (self.writer.buffer_layout.packet_size, self.cipher) =
            (station.packet_size, encryption.packets(station, listing.id));
        self.offer = Arc::new(offer);
    }

    /// `stamp` is when the kernel received it, by a clock of its own.
    pub(super) fn handle_datagram(
        &mut self,
        now: Moment,
        from: IpAddr,
        stamp: Duration,
        datagram: &[u8],
        drops: &mut Drops,
    ) {
        let mut plain = std::mem::take(&mut self.plain);
        let result = Packet::parse(datagram).and_then(|packet| match packet {
            Packet::Data(header, mut payload)
                if header.title == self.offer.listing.id && from == self.offer.station.address =>
            {
                if let Some(cipher) = &self.cipher {
                    cipher.decrypt(datagram, &mut plain)?;
                    payload = &plain;
                }
                self.heard_bytes += payload.len() as u64;
                let longest = self.writer.buffer_layout.packet(FrameIndex(0), 0).len();
                self.full_packets += u64::from(payload.len() >= longest);
                self.handle_piece(now, header.piece, payload, Via::Multicast, drops)?;
                let (frame, packet) = match header.piece {
                    Piece::Record(frame, packet) => (frame, Some(packet)),
                    Piece::Parity(stripe, shard) => (stripe.carrier(shard).0, None),
                };
                let wire_bytes = (datagram.len() + LINK_OVERHEAD) as u64;
                self.viewer.handle_arrival(now, Arrival::new(frame, packet, wire_bytes, stamp));
                Ok(())
            }
            _ => Err(WireError::Foreign),
        });
        result.unwrap_or_else(|error| drops.count(error));
        self.plain = plain;
    }

    /// Takes in what a fetch brought, which is checked like anything else.
    pub(super) fn handle_answer(
        &mut self,
        now: Moment,
        fetch: &Fetch,
        bytes: &[u8],
        drops: &mut Drops,
    ) -> Result<(), WireError> {
        let buffer_layout = self.writer.buffer_layout;
        match fetch {
            Fetch::Frames(frames) => self.handle_records(now, frames.start, bytes, drops),
            Fetch::Packets(frame, packets) => packets
                .iter()
                .zip(bytes.chunks(buffer_layout.packet_size.get()))
                .try_for_each(|(packet, payload)| {
                    self.handle_piece(
                        now,
                        Piece::Record(*frame, packet),
                        payload,
                        Via::Unicast,
                        drops,
                    )
                }),
        }
    }

    /// Whole records, back to back. If they fail their check together, each is checked alone, so that
    /// those before the bad one are kept.
    fn handle_records(
        &mut self,
        now: Moment,
        first: FrameIndex,
        bytes: &[u8],
        drops: &mut Drops,
    ) -> Result<(), WireError> {
        let (Offer { station, listing, .. }, buffer_layout) =
            (&*self.offer, self.writer.buffer_layout);
        let records = bytes.chunks(buffer_layout.layout.record_bytes());
        let play_times = (records.len() > 1)
            .then(|| Seal::verify_run(&station.key, listing.id, first, records.clone()).ok())
            .flatten();
        for (place, bytes) in records.enumerate() {
            let frame = FrameIndex(first.0 + place as u32);
            let play_time = match &play_times {
                Some(play_times) => play_times[place],
                None => self.verify(frame, bytes)?,
            };
            let mut buffer = self.writer.spare_buffer();
            bytes.clone_into(&mut buffer);
            let packets = PacketSet::run(0..buffer_layout.packet_size.count(bytes.len()));
            let pieces = Pieces { packets, ..Pieces::default() };
            self.keep(now, Checked { frame, play_time, buffer, pieces }, Via::Unicast, drops);
        }
        Ok(())
    }

    fn handle_piece(
        &mut self,
        now: Moment,
        piece: Piece,
        payload: &[u8],
        via: Via,
        drops: &mut Drops,
    ) -> Result<(), WireError> {
        let buffer_layout = self.writer.buffer_layout;
        let fits = |span: &Range<usize>| {
            !span.is_empty() && span.len() == payload.len() && span.end <= buffer_layout.max_len
        };
        let (frame, span, placement) = match piece {
            Piece::Record(frame, packet) => {
                let span = Some(buffer_layout.packet(frame, packet))
                    .filter(|span| fits(span) && frame.0 < buffer_layout.layout.frame_count());
                (
                    frame,
                    span.ok_or(WireError::Malformed)?,
                    self.viewer.handle_packets(now, frame, PacketSet::run(packet..packet + 1), via),
                )
            }
            Piece::Parity(stripe, shard) => {
                let (frame, place) = stripe.carrier(shard);
                let span =
                    Some(buffer_layout.parity(place)).filter(fits).ok_or(WireError::Malformed)?;
                (
                    frame,
                    span,
                    self.viewer.handle_parity(now, stripe, frame, PacketSet::run(place..place + 1)),
                )
            }
        };
        // The first copy of a packet stands, so that an altered echo changes nothing.
        let Some(Placement { buffer, fresh: true, whole, pieces }) = placement else {
            return Ok(());
        };
        self.buffers.resize_with(self.buffers.len().max(buffer + 1), Vec::new);
        let buffer = &mut self.buffers[buffer];
        buffer.resize(buffer_layout.max_len, 0);
        buffer[span].copy_from_slice(payload);
        if whole {
            let buffer = std::mem::replace(buffer, self.writer.spare_buffer());
            let play_time =
                self.verify(frame, &buffer[..buffer_layout.layout.record_len(frame)])?;
            self.keep(now, Checked { frame, play_time, buffer, pieces }, Via::Multicast, drops);
        }
        Ok(())
    }

    fn verify(&mut self, frame: FrameIndex, record: &[u8]) -> Result<PlayTime, WireError> {
        let Offer { station, listing, .. } = &*self.offer;
        Seal::verify(&station.key, listing.id, frame, record)
            .inspect_err(|_| self.viewer.handle_bad_frame(frame))
    }

    fn keep(&mut self, now: Moment, record: Checked, via: Via, drops: &mut Drops) {
        let Checked { frame, play_time, buffer, pieces } = record;
        if !self.writer.has_room() {
            drops.store_overruns += 1;
            self.viewer.handle_bad_frame(frame);
        } else if self.viewer.handle_frame(now, frame, play_time, via) {
            self.writer.add(frame, buffer, pieces, true, self.viewer.floor());
        }
    }

    /// Trades with the store's thread: takes its news, and gives it scraps and mends.
    pub(super) fn exchange(&mut self, now: Moment, drops: &mut Drops) -> Result<(), Failure> {
        while let Some(news) = self.writer.poll_event() {
            match news {
                WriterEvent::Mended(mend, frames) => {
                    drops.bad_signatures += (mend.wanted.len() - frames.len()) as u64;
                    frames.into_iter().for_each(|(frame, play_time)| {
                        _ = self.viewer.handle_frame(now, frame, play_time, Via::Multicast)
                    });
                    self.viewer.handle_recovery_end(&mend);
                }
                WriterEvent::DiskError(error) if self.offer.url.is_none() => {
                    return Err(Failure(error.to_string()));
                }
                WriterEvent::DiskError(error) => {
                    if self.viewer.do_without_disk(self.writer.budget.cached as u32) {
                        log::warn!(
                            "{error}; meanwhile, {} comes mostly by unicast",
                            self.offer.listing.name
                        );
                    }
                    self.writer.clear();
                    self.disk_pause = (self.disk_pause * 2).clamp(DISK_PAUSE.start, DISK_PAUSE.end);
                    self.disk_probe_at = now + self.disk_pause;
                }
                // A disk that was held up may pass several probes at once.
                WriterEvent::DiskWorks if self.disk_probe_at == Moment::NEVER => {}
                WriterEvent::DiskWorks => {
                    log::info!("the disk takes frames of {} again", self.offer.listing.name);
                    self.viewer.use_disk_again();
                    self.disk_probe_at = Moment::NEVER;
                }
            }
        }
        if now >= self.disk_probe_at && self.writer.has_room() {
            self.writer.probe_disk(self.viewer.floor());
            self.disk_probe_at = now + self.disk_pause;
        }
        while self.writer.has_room()
            && let Some(scrap) = self.viewer.poll_partial_frame(now)
        {
            let buffer =
                std::mem::replace(&mut self.buffers[scrap.buffer], self.writer.spare_buffer());
            self.writer.add(scrap.frame, buffer, scrap.pieces, false, self.viewer.floor());
        }
        if let Some(mend) = self.viewer.poll_recovery() {
            self.writer.mend(&self.offer, mend, self.viewer.floor());
        }
        Ok(())
    }
}
