//! What players read before they show anything, besides a file's header and index.
//!
//! FFmpeg's demuxers are in mpv, ffplay and Chromium, and VLC uses them for the rarer formats. The
//! figures are from FFmpeg 5.1 and VLC 3.

use std::collections::BTreeMap;
use std::time::Duration;

use fuzzycast_common::units::PlayTime;

/// Chromium and Firefox ask for whole blocks of this size, so a jump lands before its target.
pub(super) const BROWSER_BLOCK_BYTES: u64 = 32 << 10;
/// Firefox does not jump to a target that is less than this far ahead, but reads on to it.
pub(super) const BROWSER_MIN_JUMP_BYTES: u64 = 1 << 20;

/// What players read on opening a file, besides the spans that its parser marks. All of it is due at zero.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct OpeningReads {
    pub(super) probe: Option<StreamProbe>,
    /// How many bytes at the end players search for a duration or for tags.
    pub(super) tail_bytes: u64,
    /// Whether browsers seek to that tail, or to an index. They read more around the target than other players do.
    pub(super) browsers_jump: bool,
}

/// How much of the start a player reads to learn what the streams are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StreamProbe {
    /// The header leaves out a detail, such as the frame rate, for which FFmpeg times 40 pictures.
    Short,
    /// The header may leave out whole streams, so FFmpeg looks for them for 5 to 7 s.
    Long,
    /// Chromium's FFmpeg cannot decode one stream, such as cover art or a font, and goes on trying for 60 s.
    Exhaustive,
}

impl StreamProbe {
    /// Any probe ends after this many bytes of samples: FFmpeg's `probesize` of 5,000,000, and their packets' headers.
    pub(super) const MAX_BYTES: u64 = 5_300_000;

    /// The play time that the probe covers, with a margin for the packet that ends it.
    pub(super) fn play_time(self) -> Duration {
        Duration::from_secs(match self {
            Self::Short => 3,
            Self::Long => 8,
            Self::Exhaustive => 62,
        })
    }
}

/// Brings forward the first few frames after those that are due at zero, half a second apart.
///
/// VLC reads ahead until a read blocks, and cannot jump to an index until that read returns. If the
/// next frame were due in a minute, it could take that long to open the file.
pub(super) fn ramp_after_probe(play_times: &mut [PlayTime]) {
    const STEP_MILLIS: u32 = 500;
    /// Enough that the read nearly always blocks on one of them. With a wait of 10 s, multicast has delivered all 16
    /// by the end of the wait only once in 200 times.
    const FRAMES: u32 = 16;
    let after_probe = play_times.iter_mut().skip_while(|time| **time == PlayTime::ZERO);
    for (time, step) in after_probe.zip(1..=FRAMES) {
        *time = PlayTime::from_millis(step * STEP_MILLIS).min(*time);
    }
}

/// The offset of each stream's last timestamp in an MPEG transport or program stream. Neither format states its
/// duration, so FFmpeg reads the end of the file to find those timestamps.
#[derive(Debug, Default)]
pub(super) struct LastTimestamps(BTreeMap<usize, u64>);

impl LastTimestamps {
    /// FFmpeg's first read (`DURATION_MAX_READ_SIZE`). VLC reads 200,000 bytes of a program stream.
    const TAIL_BYTES: u64 = 250_000;
    /// How many times FFmpeg may double that read (`DURATION_MAX_RETRY`).
    const MAX_RETRIES: u32 = 6;
    /// A margin before the tail, since FFmpeg steps back to find the start of a packet. `avio_seek` then rewinds by
    /// half of what its buffer held: by 16 KiB if the bytes came quickly. The margin is twice that rewind.
    const RESYNC_BYTES: u64 = 32 << 10;

    /// Records that an audio or video stream has a timestamp at `offset`.
    pub(super) fn note(&mut self, stream: usize, offset: u64) {
        self.0.insert(stream, offset);
    }

    /// How many bytes FFmpeg reads at the end of a file of `size`. It doubles its read until that holds a timestamp,
    /// and once more unless it then holds a timestamp of every stream.
    pub(super) fn tail_bytes(&self, size: u64) -> u64 {
        let retries_to_reach = |offset: &u64| {
            let reaches = |retries: &u32| Self::TAIL_BYTES << retries >= size - offset;
            (0..Self::MAX_RETRIES).find(reaches).unwrap_or(Self::MAX_RETRIES)
        };
        let for_any = self.0.values().map(retries_to_reach).min().unwrap_or(0);
        let for_all = self.0.values().map(retries_to_reach).max().unwrap_or(0);
        (Self::TAIL_BYTES << for_all.min(for_any + 1)) + Self::RESYNC_BYTES
    }
}
