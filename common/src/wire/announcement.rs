//! Encodes and decodes announcements: the signed pages of a catalogue, and the listings on them.

use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use bytes::BufMut;
use clap::ValueEnum;

use super::fields::{put_address, put_counted, require, valid};
use super::{Fields, KIND_ANNOUNCEMENT, WireError, preamble, read_preamble};
use crate::catalogue::{Layer, Layers, Listing, PortionInfo, Scheme, SchemeInfo, Station};
use crate::keys::{PublicKey, Purpose, SigningKey, statement};
use crate::net::GroupBlock;
use crate::story::{Choice, Portion, PortionIndex, Snoop};
use crate::title::{Layout, PacketSize, Stripe, Timeline, TitleId};
use crate::units::PlayTime;

const FLAG_INTERLEAVED: u8 = 1;
const FLAG_LEASED: u8 = 2;
const FLAG_PORTION: u8 = 4;
const FLAG_RETIRED: u8 = 8;
/// A choice's share is sent in ten-thousandths.
const SHARE_UNITS: f64 = 10_000.0;
const COVERAGE_CUT: u8 = 1;
const COVERAGE_PROVISIONAL: u8 = 2;

/// How completely a catalogue's pages cover the sender's library.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// How many pages, from the first, hold all the titles that need no lease.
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
    /// The sender.
    pub station: Station,
    /// Rises with each change to the catalogue during a run.
    pub revision: u32,
    /// How often the whole catalogue repeats.
    pub cycle: Duration,
    /// This page's index, from zero.
    pub number: u16,
    /// How many pages the catalogue has.
    pub count: u16,
    /// The titles on this page.
    pub listings: Vec<Listing>,
}

impl Page {
    /// The most pages in a catalogue: about 50,000 titles.
    pub const MAX_COUNT: u16 = 8192;
    /// The longest page. With `MAX_COUNT`, it bounds the memory that an untrusted sender can make a receiver use.
    const MAX_BYTES: usize = PacketSize::FULL.get();
    /// The bytes of a page apart from its listings: preamble 6, head 2 + 95, signature 64.
    const OVERHEAD: usize = 167;

    /// How many bytes of encoded listings fit on a page.
    pub fn capacity(size: PacketSize) -> usize {
        size.get() - Self::OVERHEAD
    }

    /// Packs listings, in order, into pages that fit packets of this size. There is always at least one page.
    pub fn split(
        listings: impl IntoIterator<Item = Listing>,
        size: PacketSize,
    ) -> Vec<Vec<Listing>> {
        let capacity = Self::capacity(size);
        let mut pages = Vec::new();
        let mut page = Vec::new();
        let mut used = 0;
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

    /// Whether a listing fits a page by itself, allowing for its 2-byte length and a 16-byte group address.
    pub fn has_room_for(listing: &Listing, size: PacketSize) -> bool {
        2 + encode_listing(listing).len() + 16 <= Self::capacity(size)
    }

    /// The signed datagram, with no [`Coverage`].
    pub fn encode(&self, key: &SigningKey) -> Vec<u8> {
        self.encode_with(key, None, &encode_listings(&self.listings))
    }

    /// As [`Self::encode`], with a coverage, and with `listings` from [`encode_listings`] instead of `self.listings`.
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
            head.put_u8(flag(is_cut, COVERAGE_CUT) | flag(is_provisional, COVERAGE_PROVISIONAL));
        }

        let mut out = preamble(KIND_ANNOUNCEMENT).to_vec();
        put_counted(&mut out, &head);
        out.extend(listings);
        out.extend(key.sign(statement(Purpose::Announcement, &[&out])));
        out
    }

    /// Verifies and reads a datagram. Listings under a scheme that this release does not know are
    /// left out, and so are fields that a later one appends to the head or to a listing.
    pub fn decode(datagram: &[u8]) -> Result<Self, WireError> {
        Self::decode_with_coverage(datagram).map(|(page, _)| page)
    }

    /// As [`Self::decode`], with the coverage. A sender of the first release sends none, so all its pages are counted
    /// in `listener_pages`.
    pub fn decode_with_coverage(datagram: &[u8]) -> Result<(Self, Coverage), WireError> {
        require(datagram.len() <= Self::MAX_BYTES)?;
        let (signed, signature) = valid(datagram.split_last_chunk())?;
        let mut fields = Fields::new(signed);
        require(read_preamble(&mut fields)? == KIND_ANNOUNCEMENT)?;
        let mut head = Fields::new(fields.counted()?);
        let key = valid(PublicKey::from_bytes(&head.array()?))?;
        if !key.verifies(statement(Purpose::Announcement, &[signed]), signature) {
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
        require(page.number < page.count && page.count <= Self::MAX_COUNT)?;
        let listener_pages = head.u16().unwrap_or(page.count).min(page.count);
        let flags = head.u8().unwrap_or(0);
        let is_cut = flags & COVERAGE_CUT != 0;
        let is_provisional = flags & COVERAGE_PROVISIONAL != 0;
        Ok((page, Coverage { listener_pages, is_cut, is_provisional }))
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
    let mut fields = Fields::new(bytes);
    let mut listings = Vec::new();
    while !fields.rest().is_empty() {
        listings.extend(decode_listing(Fields::new(fields.counted()?))?);
    }
    listings.shrink_to_fit();
    Ok(listings)
}

fn flag(is_set: bool, bit: u8) -> u8 {
    if is_set { bit } else { 0 }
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
    let flags = flag(listing.interleaved, FLAG_INTERLEAVED)
        | flag(listing.pickup.leased, FLAG_LEASED)
        | flag(listing.part.is_some(), FLAG_PORTION)
        | flag(listing.retired, FLAG_RETIRED);
    out.put_u8(flags);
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
    if let Some(groups) = listing.groups {
        put_address(&mut out, groups.first());
    }
    if let Some(info) = &listing.part {
        encode_portion(info, &mut out);
    }
    out
}

/// `Ok(None)` if the listing's scheme is unknown to this release.
fn decode_listing(mut fields: Fields<'_>) -> Result<Option<Listing>, WireError> {
    let code = fields.u8()?;
    let Some(&scheme) = Scheme::value_variants().iter().find(|known| **known as u8 == code) else {
        return Ok(None);
    };
    let id = TitleId(fields.array()?);
    let name = fields.text()?.to_owned();
    let media_type = fields.text()?.to_owned();
    let layout = valid(Layout::new(fields.u64()?, fields.u8()?))?;
    let duration = PlayTime::from_millis(fields.u32()?);
    require(duration > PlayTime::ZERO && duration.as_duration() <= Timeline::MAX_DURATION)?;
    let flags = fields.u8()?;
    let wait = Duration::from_millis(fields.u32()?.into());
    require(name.len() <= Listing::MAX_NAME && wait <= Timeline::MAX_DURATION)?;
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
    let part =
        if flags & FLAG_PORTION != 0 { Some(decode_portion(fields, duration)?) } else { None };
    Ok(Some(Listing {
        id,
        name,
        media_type,
        layout,
        duration,
        interleaved: flags & FLAG_INTERLEAVED != 0,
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

fn encode_portion(info: &PortionInfo, out: &mut Vec<u8>) {
    out.extend(info.first.0);
    out.extend([info.index.0, info.count, info.snoop as u8]);
    put_counted(out, info.portion.name.as_bytes());
    out.put_u8(info.portion.next.len() as u8);
    for choice in &info.portion.next {
        out.put_u8(choice.to.0);
        out.put_u16((choice.share * SHARE_UNITS).round() as u16);
        put_counted(out, choice.label.as_bytes());
    }
}

/// A snooping policy that this release does not know is read as `allnext`.
fn decode_portion(mut fields: Fields, duration: PlayTime) -> Result<Box<PortionInfo>, WireError> {
    let first = TitleId(fields.array()?);
    let [index, count, policy] = fields.array()?;
    let snoop = Snoop::value_variants().iter().find(|known| **known as u8 == policy);
    let snoop = snoop.copied().unwrap_or(Snoop::Allnext);
    let name = fields.text()?.to_owned();
    let mut next = Vec::new();
    for _ in 0..fields.u8()? {
        let to = PortionIndex(fields.u8()?);
        let share = f64::from(fields.u16()?) / SHARE_UNITS;
        next.push(Choice { to, share, label: fields.text()?.to_owned() });
    }
    let portion = Portion { name, duration: duration.as_duration(), next };
    Ok(Box::new(PortionInfo { first, index: PortionIndex(index), count, snoop, portion }))
}
