//! Entry points for the fuzz targets: the real directory and session, with no sockets.

use fuzzycast_common::units::Moment;

use crate::catalogue::{Availability, Offer, search};
pub use crate::engine::fuzzing::Reception;
use crate::engine::fuzzing::directory;
use crate::gateway::urls::title_path;

/// The offers of a receiver that has these pages. Panics unless each one can be listed and looked up.
pub fn offers(pages: &[Vec<u8>]) -> Vec<Offer> {
    let directory = directory(Moment::ZERO, pages);
    let offers = directory.offers(|_| true);
    for offer in &offers {
        assert_eq!(offer.to_json()["name"], offer.listing.name);
        assert!(title_path(&offer.listing).is_ascii());
        assert!(matches!(directory.follow(offer), Availability::Offered(_)));
        let found = search::choose(&offer.listing.name, &offers);
        assert!(!matches!(found, Err(search::SearchError::Unknown(..))));
    }
    offers
}
