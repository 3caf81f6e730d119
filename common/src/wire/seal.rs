use super::{Fields, WireError};
use crate::keys::{PublicKey, Purpose, SIGNATURE_BYTES, SigningKey, statement};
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
    /// The id of the title with this timeline and these frames. `salt` is empty, except for a
    /// portion of a story.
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
        let play_time = play_time.as_millis().to_be_bytes();
        let parts: [&[u8]; 4] = [&title.0, &frame.0.to_be_bytes(), &play_time, &digest.0];
        let mut seal = [0; SEAL_BYTES];
        seal[..4].copy_from_slice(&play_time);
        seal[4..].copy_from_slice(&key.sign(Purpose::Frame, &parts));
        Self(seal)
    }

    /// The play time that the seal claims.
    pub fn play_time(&self) -> PlayTime {
        let [a, b, c, d, ..] = self.0;
        PlayTime::from_millis(u32::from_be_bytes([a, b, c, d]))
    }

    /// Checks that a whole record is that frame of that title, and returns its play time.
    pub fn verify(
        key: &PublicKey,
        title: TitleId,
        frame: FrameIndex,
        record: &[u8],
    ) -> Result<PlayTime, WireError> {
        let (play_time, signature, digest) = split(record)?;
        let parts: [&[u8]; 4] =
            [&title.0, &frame.0.to_be_bytes(), &play_time.to_be_bytes(), &digest.0];
        key.verifies(Purpose::Frame, &parts, &signature)
            .then_some(PlayTime::from_millis(play_time))
            .ok_or(WireError::Forged)
    }

    /// As [`Self::verify`], for the records of consecutive frames together, which is cheaper. It does not
    /// say which is at fault.
    pub fn verify_run<'a>(
        key: &PublicKey,
        title: TitleId,
        first: FrameIndex,
        records: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Vec<PlayTime>, WireError> {
        let (mut play_times, mut signed) = (Vec::new(), Vec::new());
        for (record, frame) in records.zip(first.0..) {
            let (play_time, signature, digest) = split(record)?;
            let parts: [&[u8]; 4] =
                [&title.0, &frame.to_be_bytes(), &play_time.to_be_bytes(), &digest.0];
            play_times.push(PlayTime::from_millis(play_time));
            signed.push((statement(Purpose::Frame, &parts), signature));
        }
        key.verifies_all(&signed).then_some(play_times).ok_or(WireError::Forged)
    }
}

/// A record's play time in milliseconds, its signature, and the digest of its frame.
fn split(record: &[u8]) -> Result<(u32, [u8; SIGNATURE_BYTES], FrameDigest), WireError> {
    let mut fields = Fields::new(record);
    Ok((fields.u32()?, fields.array()?, FrameDigest::of(fields.rest())))
}
