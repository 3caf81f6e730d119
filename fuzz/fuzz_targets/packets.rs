//! Genuine, lost and forged packets, through a real session: reassembly, mending, repair and the
//! store. A reader must never get a byte that is not the title's.

#![no_main]

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arbitrary::Arbitrary;
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::lease::Directions;
use fuzzycast_common::title::{FrameIndex, PacketSize, SEAL_BYTES, Stripe};
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{Packet, Piece};
use fuzzycast_fuzz::{Film, receive};
use fuzzycast_receiver::fuzzing::Reception;
use fuzzycast_receiver::viewer::{Fetch, LeaseRequest, ReaderId, Start};

/// One title, from runs of its sender that differ.
static RUNS: LazyLock<[Film; 5]> = LazyLock::new(|| {
    [
        Film::new(Scheme::Fuzzycast, PacketSize::FULL, 2),
        Film::new(Scheme::Fuzzycast, PacketSize::MIN, 3),
        Film::new(Scheme::Demand, PacketSize::FULL, 0),
        Film::new(Scheme::Merge, PacketSize::MIN, 0),
        Film::new(Scheme::Opb, PacketSize::FULL, 1),
    ]
});

#[derive(Arbitrary, Debug)]
enum Event {
    /// The packets of a frame, but for those whose bits are set.
    Frame {
        frame: u8,
        lost: u8,
    },
    Stray(Vec<u8>),
    /// A genuine datagram with one byte changed.
    Altered {
        frame: u8,
        packet: u8,
        at: u8,
        byte: u8,
    },
    ForgedRecord {
        frame: u32,
        packet: u8,
        len: u16,
    },
    ForgedParity {
        first: u8,
        frames: u8,
        parity: u16,
        shard: u16,
    },
    Restart {
        run: u8,
    },
    Timeline,
    Fetch {
        honest: bool,
    },
    Grant(Option<(Option<Vec<u8>>, Option<u32>, u32)>),
    /// The reader starts afresh.
    Seek {
        frame: u8,
        wait_s: u8,
    },
    Read,
    Pass {
        millis: u16,
    },
}

struct Scene {
    film: &'static Film,
    reception: Reception,
    now: Moment,
    reader: ReaderId,
    next: FrameIndex,
}

fn within(frame: u8) -> FrameIndex {
    FrameIndex(u32::from(frame) % Film::FRAMES)
}

impl Scene {
    fn hear(&mut self, datagram: &[u8]) {
        if let Ok(Packet::Data(header, payload)) = Packet::parse(datagram) {
            assert_eq!([&header.encode()[..], payload].concat(), datagram);
        }
        self.reception.handle_datagram(self.now, datagram);
    }

    fn fetch(&mut self, honest: bool) {
        let Some(fetch) = self.reception.viewer().poll_fetch(self.now) else { return };
        let (frames, size) = (fetch.frames(), self.film.offer.station.packet_size);
        let mut bytes = self.film.records[frames.start.as_usize()..frames.end.as_usize()].concat();
        if let Fetch::Packets(_, packets) = &fetch {
            let run = |run| &bytes[size.span(bytes.len(), run)];
            bytes = packets.runs().map(run).collect::<Vec<_>>().concat();
        }
        if !honest {
            bytes.fill(0xff);
        }
        self.reception.handle_answer(self.now, &fetch, &bytes);
        self.reception.viewer().handle_fetch_end(self.now, &fetch);
    }

    fn open(&mut self, frame: FrameIndex, wait: Duration) {
        let viewer = self.reception.viewer();
        viewer.handle_close(self.now, self.reader);
        (self.reader, self.next) = (ReaderId(self.reader.0 + 1), frame);
        viewer.handle_open(
            self.now,
            self.reader,
            frame..FrameIndex(Film::FRAMES),
            Start::After(wait),
        );
    }

    fn read(&mut self) {
        self.reception.exchange(self.now);
        while self.reception.viewer().holds(self.next) {
            let bytes = self.reception.take(self.reader, self.next);
            let bytes = bytes.expect("a frame that the viewer holds is on the shelf");
            assert!(bytes == self.film.records[self.next.as_usize()][SEAL_BYTES..]);
            self.next = self.next.next();
            self.reception.viewer().handle_progress(self.now, self.reader, self.next);
        }
    }

    fn handle(&mut self, event: Event) {
        let (film, now) = (self.film, self.now);
        match event {
            Event::Frame { frame, lost } => {
                let datagrams = film.datagrams[within(frame).as_usize()].iter().enumerate();
                datagrams.filter(|(at, _)| lost >> at & 1 == 0).for_each(|(_, it)| self.hear(it));
            }
            Event::Stray(datagram) => self.hear(&datagram),
            Event::Altered { frame, packet, at, byte } => {
                let datagrams = &film.datagrams[within(frame).as_usize()];
                let mut datagram = datagrams[usize::from(packet) % datagrams.len()].clone();
                let at = usize::from(at) % datagram.len();
                datagram[at] = byte;
                self.hear(&datagram);
            }
            Event::ForgedRecord { frame, packet, len } => {
                let piece = Piece::Record(FrameIndex(frame), packet);
                self.hear(&Film::datagram(piece, &vec![0; usize::from(len % 2048)]));
            }
            Event::ForgedParity { first, frames, parity, shard } => {
                let (first, size) =
                    (FrameIndex((first % 32).into()), film.offer.station.packet_size);
                if let Some(stripe) = Stripe::new(first, frames % 65, parity % 513) {
                    let piece = Piece::Parity(stripe, shard % stripe.parity_shards());
                    self.hear(&Film::datagram(piece, &vec![0; size.get()]));
                }
            }
            Event::Restart { run } => {
                self.film = &RUNS[usize::from(run) % RUNS.len()];
                self.reception.handle_pages(now, &self.film.catalogue).unwrap();
            }
            Event::Timeline => self.reception.viewer().handle_timeline(Arc::clone(&film.timeline)),
            Event::Fetch { honest } => self.fetch(honest),
            Event::Grant(grant) => {
                let viewer = self.reception.viewer();
                if let Some(LeaseRequest::Renew(id, _) | LeaseRequest::End(id)) =
                    viewer.poll_lease(now)
                {
                    let directions = grant.map(|(channels, lag_ms, renew_in_ms)| Directions {
                        lag_ms,
                        channels: channels.map(Into::into),
                        renew_in_ms,
                    });
                    viewer.handle_lease_answer(now, id, directions);
                }
            }
            Event::Seek { frame, wait_s } => {
                self.open(within(frame), Duration::from_secs(wait_s.into()))
            }
            Event::Read => self.read(),
            Event::Pass { millis } => {
                self.now += Duration::from_millis(millis.into());
                self.reception.exchange(self.now);
                self.reception.viewer().channels(self.now);
            }
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Event>)| {
    let (run, events) = input;
    let film = &RUNS[usize::from(run) % RUNS.len()];
    let (reception, now) = (receive(film.offer.clone()), Moment::ZERO);
    let mut scene = Scene { film, reception, now, reader: ReaderId(0), next: FrameIndex(0) };
    scene.open(FrameIndex(0), Duration::from_secs(3));
    events.into_iter().for_each(|event| scene.handle(event));
    scene.read();
});
