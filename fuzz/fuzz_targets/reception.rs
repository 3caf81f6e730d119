//! Fuzzes a real session with genuine, lost and forged packets: reassembly, FEC recovery, repair and the store. A
//! reader must never get a byte that is not the title's.

#![no_main]

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arbitrary::Arbitrary;
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::lease::Directions;
use fuzzycast_common::title::{FrameIndex, PacketSize, SEAL_BYTES, Stripe};
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{Packet, Piece};
use fuzzycast_fuzz::{SampleTitle, receive};
use fuzzycast_receiver::fuzzing::Reception;
use fuzzycast_receiver::viewer::{Fetch, LeaseRequest, ReaderId, Start};

/// The same title, as sent by five runs of its sender with different schemes, packet sizes and parity.
static RUNS: LazyLock<[SampleTitle; 5]> = LazyLock::new(|| {
    [
        SampleTitle::new(Scheme::Fuzzycast, PacketSize::FULL, 2),
        SampleTitle::new(Scheme::Fuzzycast, PacketSize::MIN, 3),
        SampleTitle::new(Scheme::Demand, PacketSize::FULL, 0),
        SampleTitle::new(Scheme::Merge, PacketSize::MIN, 0),
        SampleTitle::new(Scheme::Opb, PacketSize::FULL, 1),
    ]
});

#[derive(Arbitrary, Debug)]
enum PacketEvent {
    /// The packets of a frame arrive, except those whose bits are set in `lost`.
    Frame { frame: u8, lost: u8 },
    /// A datagram of arbitrary bytes.
    Junk(Vec<u8>),
    /// A genuine datagram with one byte changed.
    Altered { frame: u8, packet: u8, at: u8, byte: u8 },
    /// A record's packet with a well-formed header, and a payload of zeros.
    ForgedRecord { frame: u32, packet: u8, len: u16 },
    /// A parity packet of an arbitrary stripe, with a payload of zeros.
    ForgedParity { first: u8, frames: u8, parity: u16, shard: u16 },
    /// The sender restarts as one of `RUNS`.
    Restart { run: u8 },
    /// The timeline arrives.
    Timeline,
    /// The viewer's next fetch is answered, with the title's bytes or with junk.
    Fetch { genuine: bool },
    /// A lease request is answered with these `channels`, `lag_ms` and `renew_in_ms`, or with `None` it fails.
    Grant(Option<(Option<Vec<u8>>, Option<u32>, u32)>),
    /// The reader is closed, and a new one opens at `frame`.
    Seek { frame: u8, wait_s: u8 },
    /// The reader takes and checks every frame that is ready.
    Read,
    /// Time passes.
    Pass { millis: u16 },
}

/// A receiver's session, with one reader. `title` is the sender's present run, and `next` the reader's next frame.
struct Harness {
    title: &'static SampleTitle,
    reception: Reception,
    now: Moment,
    reader: ReaderId,
    next: FrameIndex,
}

fn within(frame: u8) -> FrameIndex {
    FrameIndex(u32::from(frame) % SampleTitle::FRAMES)
}

impl Harness {
    fn deliver(&mut self, datagram: &[u8]) {
        if let Ok(Packet::Data(header, payload)) = Packet::parse(datagram) {
            assert_eq!([&header.encode()[..], payload].concat(), datagram);
        }
        self.reception.handle_datagram(self.now, datagram);
    }

    fn fetch(&mut self, genuine: bool) {
        let Some(fetch) = self.reception.viewer().poll_fetch(self.now) else { return };
        let frames = fetch.frames();
        let size = self.title.offer.station.packet_size;
        let mut bytes = self.title.records[frames.start.as_usize()..frames.end.as_usize()].concat();
        if let Fetch::Packets(_, packets) = &fetch {
            let run = |run| &bytes[size.span(bytes.len(), run)];
            bytes = packets.runs().map(run).collect::<Vec<_>>().concat();
        }
        if !genuine {
            bytes.fill(0xff);
        }
        self.reception.handle_answer(self.now, &fetch, &bytes);
        self.reception.viewer().handle_fetch_end(self.now, &fetch);
    }

    fn open(&mut self, frame: FrameIndex, wait: Duration) {
        let viewer = self.reception.viewer();
        viewer.handle_close(self.now, self.reader);
        self.reader = ReaderId(self.reader.0 + 1);
        self.next = frame;
        let frames = frame..FrameIndex(SampleTitle::FRAMES);
        viewer.handle_open(self.now, self.reader, frames, Start::After(wait));
    }

    fn read(&mut self) {
        self.reception.exchange(self.now);
        while self.reception.viewer().holds(self.next) {
            let bytes = self.reception.take(self.reader, self.next);
            let bytes = bytes.expect("a frame that the viewer holds is in the store");
            assert!(bytes == self.title.records[self.next.as_usize()][SEAL_BYTES..]);
            self.next = self.next.next();
            self.reception.viewer().handle_progress(self.now, self.reader, self.next);
        }
    }

    fn handle(&mut self, event: PacketEvent) {
        let Self { title, now, .. } = *self;
        match event {
            PacketEvent::Frame { frame, lost } => {
                for (at, datagram) in title.datagrams[within(frame).as_usize()].iter().enumerate() {
                    if lost >> at & 1 == 0 {
                        self.deliver(datagram);
                    }
                }
            }
            PacketEvent::Junk(datagram) => self.deliver(&datagram),
            PacketEvent::Altered { frame, packet, at, byte } => {
                let datagrams = &title.datagrams[within(frame).as_usize()];
                let mut datagram = datagrams[usize::from(packet) % datagrams.len()].clone();
                let at = usize::from(at) % datagram.len();
                datagram[at] = byte;
                self.deliver(&datagram);
            }
            PacketEvent::ForgedRecord { frame, packet, len } => {
                let piece = Piece::Record(FrameIndex(frame), packet);
                self.deliver(&SampleTitle::datagram(piece, &vec![0; usize::from(len % 2048)]));
            }
            PacketEvent::ForgedParity { first, frames, parity, shard } => {
                let first = FrameIndex((first % 32).into());
                let size = title.offer.station.packet_size;
                if let Some(stripe) = Stripe::new(first, frames % 65, parity % 513) {
                    let piece = Piece::Parity(stripe, shard % stripe.parity_shards());
                    self.deliver(&SampleTitle::datagram(piece, &vec![0; size.get()]));
                }
            }
            PacketEvent::Restart { run } => {
                self.title = &RUNS[usize::from(run) % RUNS.len()];
                self.reception.handle_pages(now, &self.title.catalogue).unwrap();
            }
            PacketEvent::Timeline => {
                self.reception.viewer().handle_timeline(Arc::clone(&title.timeline))
            }
            PacketEvent::Fetch { genuine } => self.fetch(genuine),
            PacketEvent::Grant(grant) => {
                let viewer = self.reception.viewer();
                let Some(request) = viewer.poll_lease(now) else { return };
                let (LeaseRequest::Renew(id, _) | LeaseRequest::End(id)) = request;
                let directions = grant.map(|(channels, lag_ms, renew_in_ms)| {
                    let channels = channels.map(Into::into);
                    Directions { channels, lag_ms, renew_in_ms }
                });
                viewer.handle_lease_answer(now, id, directions);
            }
            PacketEvent::Seek { frame, wait_s } => {
                self.open(within(frame), Duration::from_secs(wait_s.into()))
            }
            PacketEvent::Read => self.read(),
            PacketEvent::Pass { millis } => {
                self.now += Duration::from_millis(millis.into());
                self.reception.exchange(self.now);
                self.reception.viewer().channels(self.now);
            }
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<PacketEvent>)| {
    let (run, events) = input;
    let title = &RUNS[usize::from(run) % RUNS.len()];
    let reception = receive(title.offer.clone());
    let mut harness =
        Harness { title, reception, now: Moment::ZERO, reader: ReaderId(0), next: FrameIndex(0) };
    harness.open(FrameIndex(0), Duration::from_secs(3));
    for event in events {
        harness.handle(event);
    }
    harness.read();
});
