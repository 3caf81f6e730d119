//! Reassembles a title's packets into frames, checks their signatures, and passes them to the store.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::encryption::PacketCipher;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{ByteSize, Moment, PlayTime};
use fuzzycast_common::wire::{LINK_OVERHEAD, Packet, Piece, Seal, WireError};

use crate::catalogue::Offer;
use crate::report::Drops;
use crate::shared_store::{
    BufferLayout, Failure, FrameBuffer, MemoryBudget, StoreJob, StoreWriter, WriterEvent,
};
use crate::viewer::{Arrival, Fetch, PacketSet, Pieces, Placement, Storage, Via, Viewer};

/// After a disk error, the disk is tried this often. Each further error doubles the pause, up to the end of the range,
/// since each drops every frame that is held.
const DISK_PAUSE: Range<Duration> = Duration::from_secs(5)..Duration::from_secs(300);
/// A sender that announces this percentage of its rate cap, or more, has no capacity to spare.
const BUSY_LOAD: u8 = 75;

/// A [`Viewer`], and the bytes of the frames that it keeps track of.
pub(crate) struct Intake {
    pub(crate) offer: Arc<Offer>,
    pub(crate) viewer: Viewer,
    pub(crate) writer: StoreWriter,
    cipher: Option<PacketCipher>,
    /// The frames that are being reassembled, by [`Placement::buffer`].
    buffers: Vec<Vec<u8>>,
    /// Room for a decrypted payload.
    plain: Vec<u8>,
    /// The payload of every multicast packet of this title, wanted or not.
    pub(super) received_bytes: u64,
    /// How many of those packets were of full size. The short ones that end a frame pass an MTU that stops the rest.
    pub(super) full_packets: u64,
    pub(super) drops: Drops,
    /// When to try the disk again; never, while it works.
    disk_probe_at: Moment,
    disk_pause: Duration,
}

impl Intake {
    pub(super) fn new(offer: Offer, writer: StoreWriter, storage: Storage) -> Self {
        let Offer { listing, station, encryption, .. } = &offer;
        let (layers, seed) = (listing.layers.clone(), fastrand::u64(..));
        let mut viewer =
            Viewer::new(listing.layout, listing.pickup, layers, station.packet_size, seed);
        viewer.expect_scheme(listing.scheme, listing.wait, offer.url.is_some());
        viewer.storage = storage;
        viewer.readers.sender_is_busy = station.load >= BUSY_LOAD;
        if !listing.is_subtitles() && !offer.is_later_portion() {
            viewer.require_admission();
        }
        Self {
            cipher: encryption.packets(station, listing.id),
            offer: Arc::new(offer),
            viewer,
            writer,
            buffers: Vec::new(),
            plain: Vec::new(),
            received_bytes: 0,
            full_packets: 0,
            drops: Drops::default(),
            disk_probe_at: Moment::NEVER,
            disk_pause: Duration::ZERO,
        }
    }

    /// Takes the title's latest offer, which may be from another sender or run, or on other groups.
    pub(super) fn update_offer(&mut self, mut offer: Offer) {
        let old = &*self.offer;
        self.viewer.readers.sender_is_busy = offer.station.load >= BUSY_LOAD;
        // A new load or a new name changes nothing else.
        offer.station.load = old.station.load;
        offer.listing.name.clone_from(&old.listing.name);
        if offer == *old {
            return;
        }
        let Offer { listing, station, encryption, .. } = &offer;
        // These decide how records are signed, cut into packets and grouped into stripes.
        let coding = |it: &Offer| {
            (it.station.key, it.station.packet_size, it.listing.pickup.parity, it.listing.wait)
        };
        if coding(&offer) != coding(old) || listing.layers != old.listing.layers {
            self.viewer.frames.set_packet_size(station.packet_size);
        }
        self.viewer.handle_new_sender(listing.pickup, &listing.layers);
        self.viewer.expect_scheme(listing.scheme, listing.wait, offer.url.is_some());
        self.cipher = encryption.packets(station, listing.id);
        self.offer = Arc::new(offer);
    }

    /// Sets the title's share of the memory.
    pub(crate) fn set_memory(&mut self, memory: ByteSize) {
        let budget = MemoryBudget::new(memory, self.writer.buffer_len());
        self.writer.set_budget(budget, self.viewer.floor());
        self.viewer.frames.set_reassembly_limit(budget.in_flight);
    }

    #[inline]
    fn buffer_layout(&self) -> BufferLayout {
        BufferLayout::new(&self.offer, self.writer.buffer_len())
    }

    /// `stamp` is when the kernel received the datagram, by a clock of its own.
    pub(crate) fn handle_datagram(
        &mut self,
        now: Moment,
        from: IpAddr,
        stamp: Duration,
        datagram: &[u8],
    ) {
        let mut plain = std::mem::take(&mut self.plain);
        let result = Packet::parse(datagram).and_then(|packet| {
            let Packet::Data(header, mut payload) = packet else { return Err(WireError::Foreign) };
            if header.title != self.offer.listing.id || from != self.offer.station.address {
                return Err(WireError::Foreign);
            }
            if let Some(cipher) = &self.cipher {
                cipher.decrypt(datagram, &mut plain)?;
                payload = &plain;
            }
            self.received_bytes += payload.len() as u64;
            let longest = self.buffer_layout().packet(FrameIndex(0), 0).len();
            self.full_packets += u64::from(payload.len() >= longest);
            self.handle_piece(now, header.piece, payload, Via::Multicast)?;
            let (frame, packet) = match header.piece {
                Piece::Record(frame, packet) => (frame, Some(packet)),
                Piece::Parity(stripe, shard) => (stripe.carrier(shard).0, None),
            };
            let wire_bytes = (datagram.len() + LINK_OVERHEAD) as u64;
            self.viewer.handle_arrival(now, Arrival::new(frame, packet, wire_bytes, stamp));
            Ok(())
        });
        result.unwrap_or_else(|error| self.drops.count(error));
        self.plain = plain;
    }

    /// Takes in the bytes that a fetch has brought. They are checked as multicast is.
    pub(crate) fn handle_answer(
        &mut self,
        now: Moment,
        fetch: &Fetch,
        bytes: &[u8],
    ) -> Result<(), WireError> {
        let (frame, packets) = match fetch {
            Fetch::Frames(frames) => return self.handle_records(now, frames.start, bytes),
            Fetch::Packets(frame, packets) => (*frame, packets),
        };
        for (packet, payload) in
            packets.iter().zip(bytes.chunks(self.offer.station.packet_size.get()))
        {
            self.handle_piece(now, Piece::Record(frame, packet), payload, Via::Unicast)?;
        }
        Ok(())
    }

    /// Whole records, back to back. If they fail their check together, each is checked alone, so that those before the
    /// bad one are kept.
    fn handle_records(
        &mut self,
        now: Moment,
        first: FrameIndex,
        bytes: &[u8],
    ) -> Result<(), WireError> {
        let (Offer { station, listing, .. }, layout) = (&*self.offer, self.buffer_layout());
        let records = bytes.chunks(listing.layout.record_bytes());
        let verify_all = || Seal::verify_run(&station.key, listing.id, first, records.clone()).ok();
        let play_times = if records.len() > 1 { verify_all() } else { None };
        for (place, record) in records.enumerate() {
            let frame = FrameIndex(first.0 + place as u32);
            let play_time = match &play_times {
                Some(play_times) => play_times[place],
                None => self.verify(frame, record)?,
            };
            let mut bytes = self.writer.spare_buffer();
            record.clone_into(&mut bytes);
            let packets = PacketSet::run(0..layout.packet_size.count(record.len()));
            let pieces = Pieces { packets, ..Pieces::default() };
            self.keep(now, FrameBuffer { frame, bytes, pieces, layout }, play_time, Via::Unicast);
        }
        Ok(())
    }

    fn handle_piece(
        &mut self,
        now: Moment,
        piece: Piece,
        payload: &[u8],
        via: Via,
    ) -> Result<(), WireError> {
        let layout = self.buffer_layout();
        let (frame, span, place) = match piece {
            Piece::Record(frame, _) if frame.0 >= layout.title.frame_count() => {
                return Err(WireError::Malformed);
            }
            Piece::Record(frame, packet) => (frame, layout.packet(frame, packet), packet),
            Piece::Parity(stripe, shard) => {
                let (frame, place) = stripe.carrier(shard);
                (frame, layout.parity(place), place)
            }
        };
        if span.is_empty() || span.len() != payload.len() || span.end > layout.len {
            return Err(WireError::Malformed);
        }
        let places = PacketSet::run(place..place + 1);
        let placement = match piece {
            Piece::Record(..) => self.viewer.handle_packets(now, frame, places, via),
            Piece::Parity(stripe, _) => self.viewer.handle_parity(now, stripe, frame, places),
        };
        // Only the first copy of a packet is used, so that an altered copy from another host cannot overwrite it.
        let Some(Placement { buffer, fresh: true, whole, pieces }) = placement else {
            return Ok(());
        };
        self.buffers.resize_with(self.buffers.len().max(buffer + 1), Vec::new);
        let buffer = &mut self.buffers[buffer];
        buffer.resize(layout.len, 0);
        buffer[span].copy_from_slice(payload);
        if whole {
            let bytes = std::mem::replace(buffer, self.writer.spare_buffer());
            let play_time = self.verify(frame, &bytes[..layout.title.record_len(frame)])?;
            self.keep(now, FrameBuffer { frame, bytes, pieces, layout }, play_time, Via::Multicast);
        }
        Ok(())
    }

    fn verify(&mut self, frame: FrameIndex, record: &[u8]) -> Result<PlayTime, WireError> {
        let Offer { station, listing, .. } = &*self.offer;
        Seal::verify(&station.key, listing.id, frame, record)
            .inspect_err(|_| self.viewer.frames.reject(frame))
    }

    /// Stores a frame that has passed its check, if the viewer wants it.
    fn keep(&mut self, now: Moment, buffer: FrameBuffer, play_time: PlayTime, via: Via) {
        if !self.writer.has_room() {
            self.drops.store_overruns += 1;
            self.viewer.frames.reject(buffer.frame);
        } else if self.viewer.handle_frame(now, buffer.frame, play_time, via) {
            self.submit(StoreJob::Add { buffer, is_checked: true });
        }
    }

    fn submit(&mut self, job: StoreJob) {
        self.writer.submit(job, self.viewer.floor());
    }

    /// Takes in the store writer's events, and gives it the viewer's partial frames and recoveries.
    pub(crate) fn sync_with_store(&mut self, now: Moment) -> Result<(), Failure> {
        while let Some(event) = self.writer.poll_event() {
            self.handle_writer_event(now, event)?;
        }
        if now >= self.disk_probe_at && self.writer.has_room() {
            self.submit(StoreJob::ProbeDisk);
            self.disk_probe_at = now + self.disk_pause;
        }
        let layout = self.buffer_layout();
        while self.writer.has_room()
            && let Some(partial) = self.viewer.poll_partial_frame(now)
        {
            let bytes =
                std::mem::replace(&mut self.buffers[partial.buffer], self.writer.spare_buffer());
            let buffer =
                FrameBuffer { frame: partial.frame, bytes, pieces: partial.pieces, layout };
            self.submit(StoreJob::Add { buffer, is_checked: false });
        }
        if let Some(recovery) = self.viewer.poll_recovery() {
            self.submit(StoreJob::Recover(Arc::clone(&self.offer), layout, recovery));
        }
        Ok(())
    }

    fn handle_writer_event(&mut self, now: Moment, event: WriterEvent) -> Result<(), Failure> {
        let name = &self.offer.listing.name;
        match event {
            WriterEvent::Recovered(recovery, frames) => {
                self.drops.bad_signatures += (recovery.wanted.len() - frames.len()) as u64;
                for (frame, play_time) in frames {
                    self.viewer.handle_frame(now, frame, play_time, Via::Multicast);
                }
                self.viewer.handle_recovery_end(&recovery);
            }
            WriterEvent::DiskError(error) if self.offer.url.is_none() => {
                return Err(Failure(error.to_string()));
            }
            WriterEvent::DiskError(error) => {
                if self.viewer.handle_disk_failure(self.writer.budget().cached as u32) {
                    log::warn!("{error}; meanwhile, {name} comes mostly by unicast");
                }
                self.writer.submit(StoreJob::Clear, FrameIndex(u32::MAX));
                self.disk_pause = (self.disk_pause * 2).clamp(DISK_PAUSE.start, DISK_PAUSE.end);
                self.disk_probe_at = now + self.disk_pause;
            }
            // A disk that was held up may pass several probes at once.
            WriterEvent::DiskWorks if self.disk_probe_at == Moment::NEVER => {}
            WriterEvent::DiskWorks => {
                log::info!("the disk takes frames of {name} again");
                self.viewer.handle_disk_recovery();
                self.disk_probe_at = Moment::NEVER;
            }
        }
        Ok(())
    }
}
