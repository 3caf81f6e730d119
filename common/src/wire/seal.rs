//! Seals, which authenticate each frame by itself, and the hash that gives a title its id.

use super::{Fields, WireError};
use crate::keys::{PublicKey, Purpose, SIGNATURE_BYTES, SigningKey, Statement, statement};
use crate::title::{FrameIndex, SEAL_BYTES, Timeline, TitleId};
use crate::units::PlayTime;

/// The BLAKE3 hash of a frame's bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct FrameDigest([u8; 32]);

impl FrameDigest {
    /// Hashes a frame.
    pub fn of(frame: &[u8]) -> Self {
        Self(blake3::hash(frame).into())
    }
}

impl TitleId {
    /// The id of the title with this timeline and these frames. `salt` is empty for a film, and is made from the name
    /// for subtitles or a portion of a story.
    pub fn of(timeline: &Timeline, digests: &[FrameDigest], salt: &str) -> Self {
        let layout = timeline.layout();
        let mut hasher = blake3::Hasher::new();
        hasher.update(&layout.size().to_be_bytes()).update(&[layout.full_packets()]);
        for (frame, digest) in layout.frames().zip(digests) {
            hasher.update(&timeline.play_time(frame).as_millis().to_be_bytes()).update(&digest.0);
        }
        let mut id = Self::default();
        hasher.update(salt.as_bytes()).finalize_xof().fill(&mut id.0);
        id
    }
}

/// The head of a frame's record: its play time, and a signature over the title, the frame's index,
/// the play time and the frame's bytes.
///
/// A table of hashes would be too large to broadcast within the wait, so each frame proves itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seal(pub [u8; SEAL_BYTES]);

impl Seal {
    /// Signs a frame.
    pub fn new(
        key: &SigningKey,
        title: TitleId,
        frame: FrameIndex,
        play_time: PlayTime,
        digest: FrameDigest,
    ) -> Self {
        let mut seal = [0; SEAL_BYTES];
        seal[..4].copy_from_slice(&play_time.as_millis().to_be_bytes());
        seal[4..].copy_from_slice(&key.sign(seal_statement(title, frame, play_time, digest)));
        Self(seal)
    }

    /// The play time in the seal, without verifying it.
    pub fn play_time(&self) -> PlayTime {
        let [a, b, c, d, ..] = self.0;
        PlayTime::from_millis(u32::from_be_bytes([a, b, c, d]))
    }

    /// Checks that a whole record is this frame of this title, signed by `key`, and returns its play time.
    pub fn verify(
        key: &PublicKey,
        title: TitleId,
        frame: FrameIndex,
        record: &[u8],
    ) -> Result<PlayTime, WireError> {
        let (play_time, signature, digest) = split(record)?;
        let is_genuine = key.verifies(seal_statement(title, frame, play_time, digest), &signature);
        if is_genuine { Ok(play_time) } else { Err(WireError::Forged) }
    }

    /// As [`Self::verify`], for consecutive frames' records at once. That is cheaper, but does not say which failed.
    pub fn verify_run<'a>(
        key: &PublicKey,
        title: TitleId,
        first: FrameIndex,
        records: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Vec<PlayTime>, WireError> {
        let mut play_times = Vec::new();
        let mut signed = Vec::new();
        for (record, frame) in records.zip(first.0..) {
            let (play_time, signature, digest) = split(record)?;
            play_times.push(play_time);
            signed.push((seal_statement(title, FrameIndex(frame), play_time, digest), signature));
        }
        if key.verifies_all(&signed) { Ok(play_times) } else { Err(WireError::Forged) }
    }
}

/// What a seal's signature covers.
fn seal_statement(id: TitleId, frame: FrameIndex, time: PlayTime, hash: FrameDigest) -> Statement {
    let time = time.as_millis().to_be_bytes();
    statement(Purpose::Frame, &[&id.0, &frame.0.to_be_bytes(), &time, &hash.0])
}

/// A record's play time, its signature, and the digest of its frame.
fn split(record: &[u8]) -> Result<(PlayTime, [u8; SIGNATURE_BYTES], FrameDigest), WireError> {
    let mut fields = Fields::new(record);
    Ok((PlayTime::from_millis(fields.u32()?), fields.array()?, FrameDigest::of(fields.rest())))
}
