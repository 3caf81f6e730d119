use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use bytes::BufMut;
use clap::ValueEnum;

use super::fields::{put_address, put_counted};
use super::{Fields, KIND_ANNOUNCEMENT, WireError, preamble, read_preamble};
use crate::catalogue::{Layer, Layers, Listing, PortionInfo, Scheme, SchemeInfo, Station};
use crate::keys::{PublicKey, Purpose, SIGNATURE_BYTES, SigningKey};
use crate::net::GroupBlock;
use crate::story::{Choice, Portion, PortionIndex, Snoop};
use crate::title::{Layout, PacketSize, Stripe, Timeline, TitleId};
use crate::units::PlayTime;

const FLAG_INTERLEAVED: u8 = 1;
const FLAG_LEASED: u8 = 2;
const FLAG_PART: u8 = 4;
const FLAG_RETIRED: u8 = 8;
const SHARE_UNITS: f64 = 10_000.0;
const COVERAGE_CUT: u8 = 1;
const COVERAGE_PROVISIONAL: u8 = 2;

/// How a catalogue's pages relate to the library.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// Every title that needs no lease is on the first this many pages.
    pub listener_pages: u16,
    /// Whether some titles did not fit [`Page::MAX_COUNT`] pages, and are only in the shards.
    pub is_cut: bool,
    /// Whether part of the library has not been scanned yet, so that a missing title may still come.
    pub is_provisional: bool,
}

/// One signed packet of a catalogue. Each page stands alone, so a viewer can start on the first
/// that names its title.
#[derive(Clone, Debug, PartialEq)]
pub struct Page {
    /// Who announces.
    pub station: Station,
    /// Rises with each change to the catalogue during a run.
    pub revision: u32,
    /// How often the whole catalogue repeats.
    pub cycle: Duration,
    /// This page's place, from zero.
    pub number: u16,
    /// Pages in the catalogue.
    pub count: u16,
    /// The titles on this page.
    pub listings: Vec<Listing>,
}

impl Page {
    /// The most pages in a catalogue: about 50,000 titles.
    pub const MAX_COUNT: u16 = 8192;
    /// The longest page. With the count, it bounds what a receiver remembers of a stranger.
    const MAX_BYTES: usize = PacketSize::FULL.get();
    /// All of a page but its listings.
    const OVERHEAD: usize = 167;

    /// The room for encoded listings on a page.
    pub fn capacity(size: PacketSize) -> usize {
        size.get() - Self::OVERHEAD
    }

    /// Shares listings among as few pages as fit packets of this size. There is always one page.
    pub fn split(
        listings: impl IntoIterator<Item = Listing>,
        size: PacketSize,
    ) -> Vec<Vec<Listing>> {
        let capacity = Self::capacity(size);
        let (mut pages, mut page, mut used) = (Vec::new(), Vec::new(), 0);
        for listing in listings {
            let len = 2 + encode_listing(&listing).len();
            if used + len > capacity {
                pages.push(std::mem::take(&mut page));
                used = 0;
            }
            page.push(listing);
            used += len;
        }
        pages.push(page);
        pages
    }

    /// Whether a listing fits a page by itself, once it has groups.
    pub fn has_room_for(listing: &Listing, size: PacketSize) -> bool {
        2 + encode_listing(listing).len() + 16 <= Self::capacity(size)
    }

    /// The signed datagram.
    pub fn encode(&self, key: &SigningKey) -> Vec<u8> {
        self.encode_with(key, None, &encode_listings(&self.listings))
    }

    /// The same with a coverage, and with listings from [`encode_listings`] in the place of its own.
    pub fn encode_with(
        &self,
        key: &SigningKey,
        coverage: Option<Coverage>,
        listings: &[u8],
    ) -> Vec<u8> {
        let mut head = self.station.key.as_bytes().to_vec();
        head.put_u64(self.station.run);
        put_address(&mut head, self.station.address);
        let http = self.station.http.unwrap_or((Ipv6Addr::UNSPECIFIED, 0).into());
        put_address(&mut head, http.ip());
        head.put_u16(http.port());
        head.put_u16(self.station.origin_port.unwrap_or(0));
        head.put_u8(self.station.ttl);
        head.put_u16(self.station.packet_size.get() as u16);
        head.put_u8(self.station.load);
        head.put_u32(self.revision);
        head.put_u32(millis(self.cycle));
        head.put_u16(self.number);
        head.put_u16(self.count);
        if let Some(Coverage { listener_pages, is_cut, is_provisional }) = coverage {
            head.put_u16(listener_pages);
            head.put_u8(pack_flags(&[
                (is_cut, COVERAGE_CUT),
                (is_provisional, COVERAGE_PROVISIONAL),
            ]));
        }

        let mut out = preamble(KIND_ANNOUNCEMENT).to_vec();
        put_counted(&mut out, &head);
        out.extend(listings);
        out.extend(key.sign(Purpose::Announcement, &[&out]));
        out
    }

    /// Verifies and reads a datagram. Listings under a scheme that this release does not know are
    /// left out, and so are fields that a later one appends to the head or to a listing.
    pub fn decode(datagram: &[u8]) -> Result<Self, WireError> {
        Self::decode_with_coverage(datagram).map(|(page, _)| page)
    }

    /// The same. A sender of the first release gives no coverage, so any of its pages may have titles for
    /// listeners.
    pub fn decode_with_coverage(datagram: &[u8]) -> Result<(Self, Coverage), WireError> {
        valid((datagram.len() <= Self::MAX_BYTES).then_some(()))?;
        let (signed, signature) =
            datagram.split_last_chunk::<SIGNATURE_BYTES>().ok_or(WireError::Malformed)?;
        let mut fields = Fields::new(signed);
        valid((read_preamble(&mut fields)? == KIND_ANNOUNCEMENT).then_some(()))?;
        let mut head = Fields::new(fields.counted()?);
        let key = valid(PublicKey::from_bytes(&head.array()?))?;
        if !key.verifies(Purpose::Announcement, &[signed], signature) {
            return Err(WireError::Forged);
        }
        let page = Self {
            station: Station {
                key,
                run: head.u64()?,
                address: head.address()?,
                http: Some(SocketAddr::new(head.address()?, head.u16()?))
                    .filter(|http| http.port() != 0),
                origin_port: Some(head.u16()?).filter(|port| *port != 0),
                ttl: head.u8()?,
                packet_size: valid(PacketSize::new(head.u16()?))?,
                load: head.u8()?,
            },
            revision: head.u32()?,
            cycle: Duration::from_millis(head.u32()?.into()),
            number: head.u16()?,
            count: head.u16()?,
            listings: decode_listings(fields.rest())?,
        };
        let (listener_pages, flags) = (head.u16().unwrap_or(page.count), head.u8().unwrap_or(0));
        let coverage = Coverage {
            listener_pages: listener_pages.min(page.count),
            is_cut: flags & COVERAGE_CUT != 0,
            is_provisional: flags & COVERAGE_PROVISIONAL != 0,
        };
        valid(
            (page.number < page.count && page.count <= Self::MAX_COUNT).then_some((page, coverage)),
        )
    }
}

/// Listings as pages and shards hold them: each after its two-byte length.
pub fn encode_listings<'a>(listings: impl IntoIterator<Item = &'a Listing>) -> Vec<u8> {
    let mut out = Vec::new();
    for listing in listings {
        put_counted(&mut out, &encode_listing(listing));
    }
    out
}

/// Reads what [`encode_listings`] writes.
pub fn decode_listings(bytes: &[u8]) -> Result<Vec<Listing>, WireError> {
    let (mut fields, mut listings) = (Fields::new(bytes), Vec::new());
    while !fields.rest().is_empty() {
        listings.extend(decode_listing(Fields::new(fields.counted()?))?);
    }
    listings.shrink_to_fit();
    Ok(listings)
}

fn pack_flags(flags: &[(bool, u8)]) -> u8 {
    flags.iter().filter(|(set, _)| *set).map(|(_, flag)| flag).sum()
}

fn valid<T>(value: Option<T>) -> Result<T, WireError> {
    value.ok_or(WireError::Malformed)
}

fn millis(duration: Duration) -> u32 {
    duration.as_millis().try_into().unwrap_or(u32::MAX)
}

fn encode_listing(listing: &Listing) -> Vec<u8> {
    let mut out = vec![listing.scheme as u8];
    out.extend(listing.id.0);
    put_counted(&mut out, listing.name.as_bytes());
    put_counted(&mut out, listing.media_type.as_bytes());
    out.put_u64(listing.layout.size());
    out.put_u8(listing.layout.full_packets());
    out.put_u32(listing.duration.as_millis());
    let flags = [
        (listing.interleaved, FLAG_INTERLEAVED),
        (listing.pickup.leased, FLAG_LEASED),
        (listing.part.is_some(), FLAG_PART),
        (listing.retired, FLAG_RETIRED),
    ];
    out.put_u8(pack_flags(&flags));
    out.put_u32(millis(listing.wait));
    out.put_u8(listing.pickup.parity);
    out.put_u8(listing.pickup.concurrency.unwrap_or(0));
    out.put_u32(listing.pickup.lookahead.map_or(0, millis));
    out.put_u32(listing.buffer_bytes.div_ceil(1024).try_into().unwrap_or(u32::MAX));
    out.put_u8(listing.layers.count());
    for layer in listing.layers.as_slice() {
        out.put_u32(layer.end.as_millis());
        out.put_u32(layer.frames);
    }
    out.put_u8(listing.groups.map_or(0, GroupBlock::count));
    listing.groups.into_iter().for_each(|groups| put_address(&mut out, groups.first()));
    listing.part.iter().for_each(|part| encode_part(part, &mut out));
    out
}

fn decode_listing(mut fields: Fields<'_>) -> Result<Option<Listing>, WireError> {
    let code = fields.u8()?;
    let Some(&scheme) = Scheme::value_variants().iter().find(|known| **known as u8 == code) else {
        return Ok(None);
    };
    let id = TitleId(fields.array()?);
    let (name, media_type) = (fields.text()?.to_owned(), fields.text()?.to_owned());
    let layout = valid(Layout::new(fields.u64()?, fields.u8()?))?;
    let duration = PlayTime::from_millis(fields.u32()?);
    valid(
        (duration > PlayTime::ZERO && duration.as_duration() <= Timeline::MAX_DURATION)
            .then_some(()),
    )?;
    let flags = fields.u8()?;
    let interleaved = flags & FLAG_INTERLEAVED != 0;
    let wait = Duration::from_millis(fields.u32()?.into());
    valid((name.len() <= Listing::MAX_NAME && wait <= Timeline::MAX_DURATION).then_some(()))?;
    let pickup = SchemeInfo {
        leased: flags & FLAG_LEASED != 0,
        unicast_only: scheme == Scheme::Unicast,
        parity: fields.u8()?.min(Stripe::MAX_CARRIED),
        concurrency: Some(fields.u8()?).filter(|count| *count > 0),
        lookahead: Some(Duration::from_millis(fields.u32()?.into())).filter(|time| !time.is_zero()),
    };
    let buffer_bytes = u64::from(fields.u32()?) * 1024;
    let layers = (0..fields.u8()?)
        .map(|_| Ok(Layer { end: PlayTime::from_millis(fields.u32()?), frames: fields.u32()? }))
        .collect::<Result<_, WireError>>()?;
    let layers = valid(Layers::new(layers, layout))?;
    let groups = match fields.u8()? {
        0 => None,
        count => Some(valid(GroupBlock::new(fields.address()?, count))?),
    };
    let part = (flags & FLAG_PART != 0).then(|| decode_part(&mut fields, duration)).transpose()?;
    Ok(Some(Listing {
        id,
        name,
        media_type,
        layout,
        duration,
        interleaved,
        retired: flags & FLAG_RETIRED != 0,
        scheme,
        wait,
        pickup,
        buffer_bytes,
        layers,
        groups,
        part,
    }))
}

fn encode_part(part: &PortionInfo, out: &mut Vec<u8>) {
    out.extend(part.first.0);
    out.extend([part.index.0, part.count, part.snoop as u8]);
    put_counted(out, part.portion.name.as_bytes());
    out.put_u8(part.portion.next.len() as u8);
    for choice in &part.portion.next {
        out.put_u8(choice.to.0);
        out.put_u16((choice.share * SHARE_UNITS).round() as u16);
        put_counted(out, choice.label.as_bytes());
    }
}

/// A policy that this release does not know is taken for the default.
fn decode_part(fields: &mut Fields<'_>, duration: PlayTime) -> Result<Box<PortionInfo>, WireError> {
    let (first, [index, count, snoop]) = (TitleId(fields.array()?), fields.array()?);
    let snoop = Snoop::value_variants()
        .iter()
        .copied()
        .find(|known| *known as u8 == snoop)
        .unwrap_or(Snoop::Allnext);
    let (name, choices) = (fields.text()?.to_owned(), fields.u8()?);
    let choice = |_| {
        Ok(Choice {
            to: PortionIndex(fields.u8()?),
            share: f64::from(fields.u16()?) / SHARE_UNITS,
            label: fields.text()?.to_owned(),
        })
    };
    let portion = Portion {
        name,
        duration: duration.as_duration(),
        next: (0..choices).map(choice).collect::<Result<_, _>>()?,
    };
    Ok(Box::new(PortionInfo { first, index: PortionIndex(index), count, snoop, portion }))
}
