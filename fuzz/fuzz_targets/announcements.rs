//! Fuzzes a catalogue document whose pages an untrusted host has signed, through the receiver's directory and into a
//! session. The same bytes are also decoded as a shard, and as a notice of groups in use.

#![no_main]

use std::time::Duration;

use fuzzycast_common::catalogue::{Listing, PortionInfo, Scheme};
use fuzzycast_common::fuzzing::sign_page;
use fuzzycast_common::keys::SIGNATURE_BYTES;
use fuzzycast_common::story::{Choice, Portion, PortionIndex, Snoop};
use fuzzycast_common::title::{FrameIndex, PacketSize, Timeline, TitleId};
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{
    GroupsInUse, Page, decode_catalogue, decode_listings, encode_catalogue, encode_listings,
};
use fuzzycast_fuzz::{KEY, SampleTitle, receive, write_seeds};
use fuzzycast_receiver::Offer;
use fuzzycast_receiver::fuzzing::offers;
use fuzzycast_receiver::viewer::{ReaderId, Start, Via};

fn page(scheme: Scheme, number: u16) -> Page {
    Page { number, count: 2, ..SampleTitle::new(scheme, PacketSize::FULL, 1).page }
}

/// Three portions, each of which leads to all that follow it.
fn story() -> Page {
    let page = page(Scheme::Opb, 0);
    let portion = |index: u8| {
        let choice = |to| Choice { to: PortionIndex(to), label: "On".into(), share: 0.5 };
        let next = (index + 1..3).map(choice).collect();
        let portion = Portion { name: index.to_string(), duration: Duration::ZERO, next };
        let id = TitleId([index; 16]);
        let index = PortionIndex(index);
        let part =
            PortionInfo { first: TitleId([0; 16]), index, count: 3, snoop: Snoop::OpbUp, portion };
        Listing { id, part: Some(part.into()), ..page.listings[0].clone() }
    };
    Page { listings: (0..3).map(portion).collect(), ..page.clone() }
}

fn seeds() -> [Vec<u8>; 5] {
    let pages = [page(Scheme::Fuzzycast, 0), page(Scheme::Merge, 1), story()].map(|page| {
        let datagram = page.encode(&KEY);
        datagram[..datagram.len() - SIGNATURE_BYTES].to_vec()
    });
    let [one, two, three] = [&pages[..1], &pages[..2], &pages[2..]].map(encode_catalogue);
    let blocks = story().listings.iter().filter_map(|listing| listing.groups).collect();
    [one, two, three, encode_listings(&story().listings), GroupsInUse { run: 1, blocks }.encode()]
}

fn watch(offer: &Offer, pages: &[Vec<u8>]) {
    let Listing { layout, duration, wait, groups, .. } = offer.listing;
    let now = Moment::ZERO + Duration::from_secs(1);
    let last = FrameIndex(layout.frame_count() - 1);
    let mut reception = receive(offer.clone());
    let viewer = reception.viewer();
    viewer.handle_open(now, ReaderId(0), FrameIndex(0)..last.next(), Start::After(wait));
    assert!(!viewer.channels(now).is_empty() || offer.listing.pickup.leased);
    assert!(groups.is_none_or(|groups| groups.first().is_multicast()));
    viewer.handle_frame(now + wait * 2, last, duration, Via::Multicast);
    // These calls take time in proportion to the number of frames.
    if layout.frame_count() < 1 << 12 {
        viewer.handle_timeline(Timeline::constant_rate(layout, duration).unwrap().into());
        viewer.poll_lease(now);
        viewer.poll_fetch(now + wait * 2);
        reception.handle_pages(now, pages).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds("announcements", seeds()), |document: &[u8]| {
    if let Ok(notice) = GroupsInUse::decode(document) {
        assert!(notice.blocks.iter().all(|it| it.mac_bits().count() == usize::from(it.count())));
    }
    if let Ok(listings) = decode_listings(document) {
        assert_eq!(decode_listings(&encode_listings(&listings)), Ok(listings));
    }
    let Ok(pages) = decode_catalogue(document) else { return };
    let pages: Vec<_> = pages.iter().take(4).map(|page| sign_page(&KEY, page)).collect();
    let offers = offers(&pages);
    for Offer { listing, .. } in &offers {
        assert!(listing.name.len() <= Listing::MAX_NAME);
        assert!(listing.wait <= Timeline::MAX_DURATION);
    }
    if let Some(offer) = offers.first() {
        watch(offer, &pages);
    }
});
