//! Picks the title that a user's query means: a name, an id or a prefix of either.

use fuzzycast_common::catalogue::Listing;

use super::Offer;
use super::names::{composed, folded};

/// Why no title was chosen. Each variant has the query, and then text that names some titles.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SearchError {
    #[error("no title is called {0:?}; {1}")]
    Unknown(String, String),
    #[error("{0:?} could be {1}; give more of the name, or the id")]
    Ambiguous(String, String),
}

/// Whether `query` is the listing's whole name or whole id.
pub(crate) fn is_exactly(query: &str, listing: &Listing) -> bool {
    listing.name == query || (query.len() == 32 && starts_with_hex(query, &listing.id.0))
}

/// Whether `text` begins with `bytes` in lower-case hexadecimal. It does not allocate, since it runs for every title.
fn starts_with_hex(text: &str, bytes: &[u8]) -> bool {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.zip(text.chars()).all(|(digit, it)| char::from_digit(digit.into(), 16) == Some(it))
}

/// Finds the title with this name, id or unique prefix of either, in any letter case or Unicode normal form. A
/// title in a subfolder also matches by its file name. The strictest test that matches anything decides.
pub(crate) fn choose<'a>(query: &str, offers: &'a [Offer]) -> Result<&'a Offer, SearchError> {
    let (nfc, lower) = (composed(query), folded(query));
    let tests: [&dyn Fn(&Listing) -> bool; 6] = [
        &|it| is_exactly(query, it),
        &|it| composed(&it.name) == nfc,
        &|it| folded(&it.name) == lower,
        &|it| folded(&it.name).starts_with(&lower),
        &|it| it.name.rsplit('/').next().is_some_and(|file| folded(file).starts_with(&lower)),
        &|it| it.id.to_string().starts_with(&lower),
    ];
    for test in tests {
        let found: Vec<_> = offers.iter().filter(|offer| test(&offer.listing)).collect();
        let Some(first) = found.first() else { continue };
        if found.iter().any(|offer| offer.listing.id != first.listing.id) {
            return Err(SearchError::Ambiguous(query.into(), first_names(&found, " or ")));
        }
        return Ok(first);
    }
    if offers.is_empty() {
        return Err(SearchError::Unknown(query.into(), "the sender has no titles".into()));
    }
    let names = first_names(&Vec::from_iter(offers), ", ");
    Err(SearchError::Unknown(query.into(), format!("`fuzzycast-receiver list` shows {names}")))
}

/// The first few names, quoted, and how many more there are.
fn first_names(offers: &[&Offer], separator: &str) -> String {
    const SHOWN: usize = 5;
    let names: Vec<_> =
        offers.iter().take(SHOWN).map(|offer| format!("{:?}", offer.listing.name)).collect();
    let more = offers.len() - names.len();
    let list = names.join(separator);
    if more > 0 { format!("{list} and {more} more") } else { list }
}
