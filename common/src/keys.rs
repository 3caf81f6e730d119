//! A sender's Ed25519 key pair, and how messages are signed with it.

use std::fmt;

use ed25519_dalek::{Signature, Signer, Verifier};
use hex::FromHex;

/// The length of a signature.
pub const SIGNATURE_BYTES: usize = 64;

/// The kind of message. It is part of what is signed, so that a signature for one kind is invalid for another.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Frame = 1,
    Announcement = 2,
    Timeline = 3,
    ShardTable = 4,
}

/// What Ed25519 signs: a BLAKE3 hash of the message, since Ed25519's own SHA-512 is slower on long input.
pub(crate) type Statement = [u8; 32];

/// The statement for a message that consists of `parts`, concatenated.
pub(crate) fn statement(purpose: Purpose, parts: &[&[u8]]) -> Statement {
    let mut hasher = blake3::Hasher::new();
    hasher.update(b"fuzzycast").update(&[purpose as u8]);
    for part in parts {
        hasher.update(part);
    }
    hasher.finalize().into()
}

/// A sender's private key.
#[derive(Clone)]
pub struct SigningKey(ed25519_dalek::SigningKey);

impl SigningKey {
    /// The key whose seed (RFC 8032) is these 32 random bytes.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(ed25519_dalek::SigningKey::from_bytes(seed))
    }

    /// The matching public key.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }

    pub(crate) fn sign(&self, statement: Statement) -> [u8; SIGNATURE_BYTES] {
        self.0.sign(&statement).to_bytes()
    }
}

/// A sender's Ed25519 public key, which identifies it. It is displayed and parsed as 64 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PublicKey(ed25519_dalek::VerifyingKey);

impl PublicKey {
    /// `None` if the bytes are not a point on the curve, or are a weak key, for which anyone could sign.
    pub(crate) fn from_bytes(bytes: &[u8; 32]) -> Option<Self> {
        ed25519_dalek::VerifyingKey::from_bytes(bytes).ok().filter(|key| !key.is_weak()).map(Self)
    }

    /// The key's 32 bytes, as announcements carry them.
    pub fn as_bytes(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }

    pub(crate) fn verifies(&self, statement: Statement, signature: &[u8; SIGNATURE_BYTES]) -> bool {
        // `verify_strict` costs a third more. Of its extra checks, only the one for weak keys prevents a forgery, and
        // `from_bytes` has made that check.
        self.0.verify(&statement, &signature.into()).is_ok()
    }

    /// Whether every signature is valid. For a dozen or more, this costs half as much as checking each alone.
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
        let key = FromHex::from_hex(text.trim()).ok().and_then(|bytes| Self::from_bytes(&bytes));
        key.ok_or("give a sender's key: 64 hexadecimal digits, as the sender and `list` print it")
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Eight bytes that stand for a public key in URLs: enough to tell senders apart, but not to authenticate one.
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
