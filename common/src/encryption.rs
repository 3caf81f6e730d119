//! Encryption for those who share a secret. `docs/security.md` says what it does and does not do.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::Context;
use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher, StreamCipherSeek};
use chacha20poly1305::{AeadInPlace, ChaCha20Poly1305, KeyInit};

use crate::catalogue::Station;
use crate::http::Route;
use crate::keys::{KeyTag, PublicKey};
use crate::title::TitleId;
use crate::wire::{DataHeader, Fields, KIND_ENVELOPE, WireError, preamble};

/// What encryption adds to a packet.
pub const TAG_BYTES: usize = 16;
/// The first words of a secret's file; the number is its format version.
const PREFIX: &str = "fuzzycast-secret 1 ";

/// A shared secret, or by default none, in which case everything here leaves bytes as they are.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Encryption(Option<[u8; 32]>);

impl std::fmt::Debug for Encryption {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if self.is_secret() { "secret" } else { "open" })
    }
}

impl Encryption {
    /// The text of a file that holds these random bytes as a secret.
    pub fn file_text(random: [u8; 32]) -> String {
        format!("{PREFIX}{}\n", hex::encode(random))
    }

    /// Reads the secret in a file, if there is one.
    pub fn load(path: Option<&Path>) -> anyhow::Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        let (mut text, mut secret) = (Vec::new(), [0; 32]);
        File::open(path)
            .and_then(|file| crate::text::decoded(file.take(4096)).read_to_end(&mut text))
            .with_context(|| format!("cannot read the secret {}", path.display()))?;
        let digits = text.trim_ascii().strip_prefix(PREFIX.as_bytes());
        digits
            .and_then(|digits| hex::decode_to_slice(digits.trim_ascii(), &mut secret).ok())
            .with_context(|| {
                format!(
                    "{} is not a secret; make one with `fuzzycast keygen --secret FILE`",
                    path.display()
                )
            })?;
        Ok(Self(Some(secret)))
    }

    /// Whether there is a secret.
    pub fn is_secret(&self) -> bool {
        self.0.is_some()
    }

    /// A key for one purpose, and for parts whose lengths that purpose fixes.
    fn derive(&self, purpose: &str, parts: &[&[u8]]) -> Option<[u8; 32]> {
        let mut hasher = blake3::Hasher::new_keyed(self.0.as_ref()?);
        hasher.update(purpose.as_bytes()).update(&[0]);
        parts.iter().for_each(|part| _ = hasher.update(part));
        Some(hasher.finalize().into())
    }

    /// What stands for a sender in its URLs. It changes with the secret, since their contents do.
    pub fn key_tag(&self, key: &PublicKey) -> KeyTag {
        KeyTag(prefix(self.derive("url", &[key.as_bytes()]).unwrap_or(*key.as_bytes())))
    }

    /// The start of an envelope, which tells a wrong secret from a forgery, and its cipher.
    fn envelope(&self) -> Option<(Vec<u8>, ChaCha20Poly1305)> {
        let head = [&preamble(KIND_ENVELOPE)[..], &self.derive("name", &[])?[..8]].concat();
        Some((head, ChaCha20Poly1305::new(&self.derive("envelope", &[])?.into())))
    }

    /// Encrypts a whole message: a page, or a lease. The nonce is a keyed hash of the message, so
    /// no restart can use one twice.
    pub fn wrap(&self, mut message: Vec<u8>) -> Vec<u8> {
        let (Some((head, cipher)), Some(nonce)) =
            (self.envelope(), self.derive("nonce", &[&message]))
        else {
            return message;
        };
        let nonce: [u8; 12] = prefix(nonce);
        cipher.encrypt_in_place(&nonce.into(), &head, &mut message).expect("a message is small");
        [&head[..], &nonce, &message].concat()
    }

    /// Undoes [`Self::wrap`]. With a secret, nothing in the clear is accepted.
    pub fn unwrap(&self, bytes: &[u8]) -> Result<Vec<u8>, WireError> {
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
        let (nonce, mut message) = (fields.array::<12>()?, fields.rest().to_vec());
        cipher
            .decrypt_in_place(&nonce.into(), &head, &mut message)
            .map_err(|_| WireError::Forged)?;
        Ok(message)
    }

    /// Encrypts or decrypts the bytes at `offset` of a timeline or a block. Any range can be, so
    /// caches work as before, and the signatures inside still vouch for the bytes.
    pub fn scramble(&self, route: Route, offset: u64, bytes: &mut [u8]) {
        if let Some(key) =
            self.0.and_then(|_| self.derive("resource", &[route.to_string().as_bytes()]))
        {
            let mut cipher = ChaCha20::new(&key.into(), &[0; 12].into());
            cipher.seek(offset);
            cipher.apply_keystream(bytes);
        }
    }

    /// The cipher for one title's packets from one sender, if they are encrypted.
    pub fn packets(&self, station: &Station, title: TitleId) -> Option<PacketCipher> {
        let size = (station.packet_size.get() as u16).to_be_bytes();
        let key = self.derive("packets", &[station.key.as_bytes(), &title.0, &size])?;
        Some(PacketCipher(ChaCha20Poly1305::new(&key.into())))
    }
}

fn prefix<const N: usize>(bytes: [u8; 32]) -> [u8; N] {
    std::array::from_fn(|at| bytes[at])
}

/// Encrypts and authenticates single packets. The nonce is the header's kind and position: under
/// one key those decide the payload, so a nonce that comes again has the same bytes behind it.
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
        self.0
            .encrypt_in_place_detached(&Self::nonce(header), header, payload)
            .expect("a packet is small")
            .into()
    }

    /// Puts a datagram's payload in `payload`, unless any bit of the datagram has been changed.
    pub fn decrypt(&self, datagram: &[u8], payload: &mut Vec<u8>) -> Result<(), WireError> {
        let (header, rest) = datagram.split_first_chunk().ok_or(WireError::Malformed)?;
        rest.clone_into(payload);
        self.0
            .decrypt_in_place(&Self::nonce(header), header, payload)
            .map_err(|_| WireError::Forged)
    }
}

/// A lease or a claim, with the route that it is for. Inside an envelope, that keeps a recorded one from being
/// sent to another.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Addressed<M> {
    /// A receiver of the first release gives none, and nor does one without a secret.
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
        let (envelope, open) = (OURS.wrap(b"a page".to_vec()), Encryption::default());
        assert_eq!(OURS.unwrap(&envelope).unwrap(), b"a page");
        assert_eq!(Encryption(Some([2; 32])).unwrap(&envelope), Err(WireError::WrongSecret));
        assert_eq!(open.unwrap(&envelope), Err(WireError::Encrypted));
        assert_eq!(OURS.unwrap(&open.wrap(b"a page".to_vec())), Err(WireError::InTheClear));
        for at in 0..envelope.len() {
            let mut altered = envelope.clone();
            altered[at] ^= 1;
            assert!(OURS.unwrap(&altered).is_err() && OURS.unwrap(&envelope[..at]).is_err());
        }
    }

    #[test]
    fn any_range_of_a_block_decrypts_and_no_two_blocks_share_a_keystream() {
        let route = |block| Route::Block(KeyTag([0; 8]), TitleId([0; 16]), Block(block));
        let [mut first, second] = [0, 1].map(|block| {
            let mut bytes = [0; 300];
            OURS.scramble(route(block), 0, &mut bytes);
            bytes
        });
        assert!(first != second && first != [0; 300]);
        OURS.scramble(route(0), 77, &mut first[77..200]);
        assert_eq!(first[77..200], [0; 123]);
    }

    #[test]
    fn a_secret_survives_notepad() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let text = format!("\u{feff}{}", Encryption::file_text([1; 32]).replace('\n', "\r\n"));
        for bytes in
            [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()]
        {
            std::fs::write(&file, bytes).unwrap();
            assert_eq!(Encryption::load(Some(file.path())).unwrap(), OURS);
        }
        std::fs::write(&file, "hunter2").unwrap();
        assert!(Encryption::load(Some(file.path())).unwrap_err().to_string().contains("keygen"));
    }
}
