//! Finds the title that a user means.

use fuzzycast_common::catalogue::Listing;

use super::Offer;
use super::names::{composed, folded};

/// Why no title was chosen.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SearchError {
    #[error("no title is called {0:?}; {1}")]
    Unknown(String, String),
    #[error("{0:?} could be {1}; give more of the name, or the id")]
    Ambiguous(String, String),
}

/// Whether `query` names this title beyond doubt, whatever else is on offer.
pub(crate) fn is_exactly(query: &str, listing: &Listing) -> bool {
    listing.name == query || (query.len() == 32 && spells(query, &listing.id.0))
}

/// Whether text begins with these bytes in lower-case hexadecimal. It is asked of every title in a library.
fn spells(text: &str, bytes: &[u8]) -> bool {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.zip(text.chars()).all(|(digit, it)| char::from_digit(digit.into(), 16) == Some(it))
}

/// A name, an id or a unique prefix of either, in any letter case or normal form. A title in a subfolder also
/// answers to its file name.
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
        match found.first() {
            Some(first) if found.iter().all(|offer| offer.listing.id == first.listing.id) => {
                return Ok(first);
            }
            Some(_) => return Err(SearchError::Ambiguous(query.into(), some_of(&found, " or "))),
            None => {}
        }
    }
    let hint = match offers.len() {
        0 => "the sender has no titles".into(),
        _ => format!(
            "`fuzzycast-receiver list` shows {}",
            some_of(&offers.iter().collect::<Vec<_>>(), ", ")
        ),
    };
    Err(SearchError::Unknown(query.into(), hint))
}

fn some_of(offers: &[&Offer], separator: &str) -> String {
    const SHOWN: usize = 5;
    let names: Vec<_> =
        offers.iter().take(SHOWN).map(|offer| format!("{:?}", offer.listing.name)).collect();
    let more = offers.len() - names.len();
    names.join(separator) + &if more > 0 { format!(" and {more} more") } else { String::new() }
}
