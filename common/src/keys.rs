//! A sender's Ed25519 identity.

use std::fmt;

use ed25519_dalek::{Signature, Signer, Verifier};

/// The length of a signature.
pub const SIGNATURE_BYTES: usize = 64;

/// What a signature vouches for. It is signed too, so that one kind never passes for another.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Frame = 1,
    Announcement = 2,
    Timeline = 3,
    ShardTable = 4,
}

/// The message that is really signed: short, so that BLAKE3 and not SHA-512 reads the bulk.
pub(crate) type Statement = [u8; 32];

pub(crate) fn statement(purpose: Purpose, parts: &[&[u8]]) -> Statement {
    let mut hasher = blake3::Hasher::new();
    hasher.update(b"fuzzycast").update(&[purpose as u8]);
    for part in parts {
        hasher.update(part);
    }
    hasher.finalize().into()
}

/// The private half, which only the sender holds.
#[derive(Clone)]
pub struct SigningKey(ed25519_dalek::SigningKey);

impl SigningKey {
    /// The key that 32 random bytes stand for.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(ed25519_dalek::SigningKey::from_bytes(seed))
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }

    pub(crate) fn sign(&self, purpose: Purpose, parts: &[&[u8]]) -> [u8; SIGNATURE_BYTES] {
        self.0.sign(&statement(purpose, parts)).to_bytes()
    }
}

/// The public half, which names a sender.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PublicKey(ed25519_dalek::VerifyingKey);

impl PublicKey {
    /// `None` if the bytes are not a point on the curve, or are one for which anyone could sign.
    pub(crate) fn from_bytes(bytes: &[u8; 32]) -> Option<Self> {
        ed25519_dalek::VerifyingKey::from_bytes(bytes).ok().filter(|key| !key.is_weak()).map(Self)
    }

    /// As it is on the wire.
    pub fn as_bytes(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }

    pub(crate) fn verifies(
        &self,
        purpose: Purpose,
        parts: &[&[u8]],
        signature: &[u8; SIGNATURE_BYTES],
    ) -> bool {
        // The strict check costs a third more. Of what it adds, only weak keys would let a stranger
        // in, and no `PublicKey` is one.
        self.0.verify(&statement(purpose, parts), &signature.into()).is_ok()
    }

    /// Whether all these statements are signed. For a dozen or more, it costs half as much as checking
    /// each.
    pub(crate) fn verifies_all(&self, signed: &[(Statement, [u8; SIGNATURE_BYTES])]) -> bool {
        let (statements, signatures): (Vec<&[u8]>, Vec<Signature>) =
            signed.iter().map(|(it, signature)| (&it[..], Signature::from(signature))).unzip();
        ed25519_dalek::verify_batch(&statements, &signatures, &vec![self.0; signed.len()]).is_ok()
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.as_bytes()))
    }
}

impl std::str::FromStr for PublicKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; 32];
        let key = hex::decode_to_slice(text.trim(), &mut bytes)
            .ok()
            .and_then(|()| Self::from_bytes(&bytes));
        key.ok_or("give a sender's key: 64 hexadecimal digits, as the sender and `list` print it")
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Stands for a public key in URLs: enough to tell senders apart, but not to trust one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyTag(pub(crate) [u8; 8]);

impl fmt::Display for KeyTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_for_which_anyone_could_sign_is_refused() {
        let neutral = std::array::from_fn(|place| u8::from(place == 0));
        assert!(ed25519_dalek::VerifyingKey::from_bytes(&neutral).is_ok());
        assert_eq!(PublicKey::from_bytes(&neutral), None);
    }
}
