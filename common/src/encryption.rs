//! Encryption of packets and HTTP bodies under a shared secret. `docs/security.md` says what that protects.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::Context;
use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher, StreamCipherSeek};
use chacha20poly1305::{AeadInPlace, ChaCha20Poly1305, KeyInit};
use hex::FromHex;

use crate::catalogue::Station;
use crate::http::Route;
use crate::keys::{KeyTag, PublicKey};
use crate::title::TitleId;
use crate::wire::{DataHeader, Fields, KIND_ENVELOPE, WireError, preamble};

/// The length of the Poly1305 tag that follows an encrypted payload.
pub const TAG_BYTES: usize = 16;
/// The first words of a secret's file; the number is its format version.
const PREFIX: &str = "fuzzycast-secret 1 ";

/// The secret that a sender and its receivers share. The default has none, and leaves all bytes as they are.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Encryption(Option<[u8; 32]>);

impl std::fmt::Debug for Encryption {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if self.is_secret() { "secret" } else { "open" })
    }
}

impl Encryption {
    /// The contents of a secret file that holds these 32 random bytes.
    pub fn file_text(random: [u8; 32]) -> String {
        format!("{PREFIX}{}\n", hex::encode(random))
    }

    /// Reads the secret file at `path`. Without a path, nothing is encrypted.
    pub fn load(path: Option<&Path>) -> anyhow::Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        let mut text = Vec::new();
        File::open(path)
            .and_then(|file| crate::text::decoded(file.take(4096)).read_to_end(&mut text))
            .with_context(|| format!("cannot read the secret {}", path.display()))?;
        let digits = text.trim_ascii().strip_prefix(PREFIX.as_bytes());
        let secret = digits.and_then(|digits| FromHex::from_hex(digits.trim_ascii()).ok());
        let secret = secret.with_context(|| {
            let path = path.display();
            format!("{path} is not a secret; make one with `fuzzycast keygen --secret FILE`")
        })?;
        Ok(Self(Some(secret)))
    }

    /// Whether there is a secret.
    pub fn is_secret(&self) -> bool {
        self.0.is_some()
    }

    /// Derives a key; `None` without a secret. `parts` are not delimited, so each purpose must fix their lengths.
    fn derive(&self, purpose: &str, parts: &[&[u8]]) -> Option<[u8; 32]> {
        let mut hasher = blake3::Hasher::new_keyed(self.0.as_ref()?);
        hasher.update(purpose.as_bytes()).update(&[0]);
        for part in parts {
            hasher.update(part);
        }
        Some(hasher.finalize().into())
    }

    /// The tag that identifies a sender in its URLs. It depends on the secret, because the bytes at those URLs do.
    pub fn key_tag(&self, key: &PublicKey) -> KeyTag {
        KeyTag(prefix(self.derive("url", &[key.as_bytes()]).unwrap_or(*key.as_bytes())))
    }

    /// An envelope's header and its cipher. The header ends in 8 bytes that identify the secret, so that a wrong secret
    /// can be told from a forgery.
    fn envelope(&self) -> Option<(Vec<u8>, ChaCha20Poly1305)> {
        let head = [&preamble(KIND_ENVELOPE)[..], &self.derive("name", &[])?[..8]].concat();
        Some((head, ChaCha20Poly1305::new(&self.derive("envelope", &[])?.into())))
    }

    /// Encrypts a whole message, such as a page or a lease, into an *envelope*. The nonce is a keyed hash of the
    /// message, so two different messages never share one, even across restarts.
    pub fn encrypt_message(&self, mut message: Vec<u8>) -> Vec<u8> {
        let Some((head, cipher)) = self.envelope() else { return message };
        let nonce: [u8; 12] = prefix(self.derive("nonce", &[&message]).expect("there is a secret"));
        cipher.encrypt_in_place(&nonce.into(), &head, &mut message).expect("a message is small");
        [&head[..], &nonce, &message].concat()
    }

    /// Authenticates and decrypts what [`Self::encrypt_message`] made. With a secret, a plain message is an error.
    pub fn decrypt_message(&self, bytes: &[u8]) -> Result<Vec<u8>, WireError> {
        let (head, cipher) = match (self.envelope(), bytes.starts_with(&preamble(KIND_ENVELOPE))) {
            (None, false) => return Ok(bytes.to_vec()),
            (None, true) => return Err(WireError::Encrypted),
            (Some(_), false) => return Err(WireError::InTheClear),
            (Some(envelope), true) => envelope,
        };
        let mut fields = Fields::new(bytes);
        if fields.bytes(head.len())? != head {
            return Err(WireError::WrongSecret);
        }
        let nonce = fields.array::<12>()?.into();
        let mut message = fields.rest().to_vec();
        cipher.decrypt_in_place(&nonce, &head, &mut message).map_err(|_| WireError::Forged)?;
        Ok(message)
    }

    /// Encrypts or decrypts `bytes`, which lie at `offset` in the timeline or block at `route`. A bare stream cipher
    /// keeps range requests and caches working. The signatures inside the resource authenticate it.
    pub fn apply_resource_cipher(&self, route: Route, offset: u64, bytes: &mut [u8]) {
        if self.is_secret()
            && let Some(key) = self.derive("resource", &[route.to_string().as_bytes()])
        {
            let mut cipher = ChaCha20::new(&key.into(), &[0; 12].into());
            cipher.seek(offset);
            cipher.apply_keystream(bytes);
        }
    }

    /// The cipher for one title's data packets from one sender; `None` without a secret.
    pub fn packets(&self, station: &Station, title: TitleId) -> Option<PacketCipher> {
        let size = (station.packet_size.get() as u16).to_be_bytes();
        let key = self.derive("packets", &[station.key.as_bytes(), &title.0, &size])?;
        Some(PacketCipher(ChaCha20Poly1305::new(&key.into())))
    }
}

fn prefix<const N: usize>(bytes: [u8; 32]) -> [u8; N] {
    std::array::from_fn(|at| bytes[at])
}

/// Encrypts and authenticates data packets. The nonce is the header's kind and position. Under one key those determine
/// the payload, so a nonce is only ever repeated with the same plaintext.
pub struct PacketCipher(ChaCha20Poly1305);

impl PacketCipher {
    fn nonce(header: &[u8; DataHeader::BYTES]) -> chacha20poly1305::Nonce {
        let mut nonce = [0; 12];
        nonce[0] = header[5];
        nonce[6..].copy_from_slice(&header[22..]);
        nonce.into()
    }

    /// Encrypts a payload in place, and returns the tag that follows it.
    pub fn encrypt(&self, header: &[u8; DataHeader::BYTES], payload: &mut [u8]) -> [u8; TAG_BYTES] {
        let tag = self.0.encrypt_in_place_detached(&Self::nonce(header), header, payload);
        tag.expect("a packet is small").into()
    }

    /// Decrypts a datagram's payload into `payload`. Fails if any bit of the datagram has been changed.
    pub fn decrypt(&self, datagram: &[u8], payload: &mut Vec<u8>) -> Result<(), WireError> {
        let (header, rest) = datagram.split_first_chunk().ok_or(WireError::Malformed)?;
        rest.clone_into(payload);
        let nonce = Self::nonce(header);
        self.0.decrypt_in_place(&nonce, header, payload).map_err(|_| WireError::Forged)
    }
}

/// A lease or a claim, with its URL's path. Inside an envelope, the path stops a replay to another URL.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Addressed<M> {
    /// `None` from a receiver that has no secret, or is of the first release.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub route: Option<String>,
    #[serde(flatten)]
    pub message: M,
}

impl<M> Addressed<M> {
    pub fn new(encryption: &Encryption, route: Route, message: M) -> Self {
        Self { route: encryption.is_secret().then(|| route.to_string()), message }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::Block;

    const OURS: Encryption = Encryption(Some([1; 32]));

    #[test]
    fn an_envelope_says_why_it_does_not_open() {
        let envelope = OURS.encrypt_message(b"a page".to_vec());
        let (open, other) = (Encryption::default(), Encryption(Some([2; 32])));
        let plain = open.encrypt_message(b"a page".to_vec());
        assert_eq!(OURS.decrypt_message(&envelope).unwrap(), b"a page");
        assert_eq!(other.decrypt_message(&envelope), Err(WireError::WrongSecret));
        assert_eq!(open.decrypt_message(&envelope), Err(WireError::Encrypted));
        assert_eq!(OURS.decrypt_message(&plain), Err(WireError::InTheClear));
        for at in 0..envelope.len() {
            let mut altered = envelope.clone();
            altered[at] ^= 1;
            assert!(OURS.decrypt_message(&altered).is_err());
            assert!(OURS.decrypt_message(&envelope[..at]).is_err());
        }
    }

    #[test]
    fn any_range_of_a_block_decrypts_and_no_two_blocks_share_a_keystream() {
        let route = |block| Route::Block(KeyTag([0; 8]), TitleId([0; 16]), Block(block));
        let [mut first, second] = [0, 1].map(|block| {
            let mut bytes = [0; 300];
            OURS.apply_resource_cipher(route(block), 0, &mut bytes);
            bytes
        });
        assert!(first != second && first != [0; 300]);
        OURS.apply_resource_cipher(route(0), 77, &mut first[77..200]);
        assert_eq!(first[77..200], [0; 123]);
    }

    #[test]
    fn a_secret_file_may_have_a_byte_order_mark_crlf_and_utf_16() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let text = format!("\u{feff}{}", Encryption::file_text([1; 32]).replace('\n', "\r\n"));
        let utf_16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.into_bytes(), utf_16] {
            std::fs::write(&file, bytes).unwrap();
            assert_eq!(Encryption::load(Some(file.path())).unwrap(), OURS);
        }
        std::fs::write(&file, "hunter2").unwrap();
        assert!(Encryption::load(Some(file.path())).unwrap_err().to_string().contains("keygen"));
    }
}
