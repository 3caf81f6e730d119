//! Fuzzes envelopes, encrypted packets and the JSON of leases. Only what was encrypted with the secret may decrypt.

#![no_main]

use std::sync::LazyLock;

use fuzzycast_common::encryption::{Encryption, PacketCipher};
use fuzzycast_common::lease::{Grant, Terms};
use fuzzycast_common::net::GroupBlock;
use fuzzycast_fuzz::{SampleTitle, TITLE, with_file, write_seeds};

const MESSAGES: [&str; 2] = [
    r#"{"position_ms":1000,"due_in_ms":-20,"held":"0f80"}"#,
    r#"{"first_group":"239.193.4.0","group_count":8,"channels":[0,63],"renew_in_ms":1000}"#,
];

static ENCRYPTION: LazyLock<Encryption> = LazyLock::new(|| {
    let secret = Encryption::file_text([1; 32]);
    with_file(secret.as_bytes(), |path| Encryption::load(Some(path)).unwrap())
});
static CIPHER: LazyLock<PacketCipher> =
    LazyLock::new(|| ENCRYPTION.packets(&TITLE.offer.station, SampleTitle::ID).unwrap());

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    MESSAGES.into_iter().flat_map(|it| [it.into(), ENCRYPTION.encrypt_message(it.into())])
}

libfuzzer_sys::fuzz_target!(init: write_seeds("envelopes", seeds()), |bytes: &[u8]| {
    if let Ok(message) = ENCRYPTION.decrypt_message(bytes) {
        assert_eq!(ENCRYPTION.encrypt_message(message), bytes);
    }
    assert!(Encryption::default().decrypt_message(bytes).ok().is_none_or(|message| message == bytes));
    assert_eq!(ENCRYPTION.decrypt_message(&ENCRYPTION.encrypt_message(bytes.to_vec())).as_deref(), Ok(bytes));
    assert!(CIPHER.decrypt(bytes, &mut Vec::new()).is_err());

    if let Ok(terms) = serde_json::from_slice::<Terms>(bytes) {
        let json = serde_json::to_vec(&terms).unwrap();
        assert_eq!(serde_json::from_slice::<Terms>(&json).unwrap(), terms);
    }
    if let Ok(grant) = serde_json::from_slice::<Grant>(bytes)
        && let Some(groups) = GroupBlock::new(grant.first_group, grant.group_count)
    {
        let channels = grant.directions.channels.unwrap_or_default();
        for channel in channels.iter().filter(|channel| channel.0 < groups.count()) {
            assert!(groups.group(channel).is_multicast());
        }
    }
});
