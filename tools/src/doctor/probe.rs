//! Does what a viewer does, step by step, and notes how each step goes.

use std::thread;
use std::time::Duration;

use fuzzycast_common::catalogue::{Scheme, Station};
use fuzzycast_common::encryption::TAG_BYTES;
use fuzzycast_common::units::{BitRate, Clock, Moment};
use fuzzycast_common::wire::{DataHeader, WireError};
use fuzzycast_receiver::{Chunk, Contact, NetworkOptions, Offer, Options, Receiver, SenderUrl};

use super::facts::{Facts, Sender, Trial};
use super::{host, vigil};

/// Anyone can announce, and each sender costs a request and a few lines.
const MAX_SENDERS: usize = 16;
/// Long enough for some dozens of frames, and short enough to wait for.
const TRIAL: Duration = Duration::from_secs(6);
/// Under a lease, a wait this long leaves every frame to multicast.
const LEASE_WAIT: Duration = Duration::from_secs(2);

/// What a receiver learns of the senders that it hears, or of the one that it asks.
struct Survey {
    network: NetworkOptions,
    contacts: Vec<Contact>,
    offers: anyhow::Result<Vec<Offer>>,
    refusals: Vec<WireError>,
}

impl Survey {
    fn take(network: &NetworkOptions, ask: Option<&SenderUrl>) -> anyhow::Result<Self> {
        let network =
            NetworkOptions { sender: ask.into_iter().cloned().collect(), ..network.clone() };
        let receiver = Receiver::start(Options::new(network.clone(), None))?;
        let offers = receiver.offers();
        Ok(Self { network, offers, contacts: receiver.contacts(), refusals: receiver.refusals() })
    }

    /// Asks them all at once.
    fn ask_each(network: &NetworkOptions, urls: &[SenderUrl]) -> anyhow::Result<Vec<Self>> {
        thread::scope(|scope| {
            let ask = |url| scope.spawn(move || Self::take(network, Some(url)));
            let asking: Vec<_> = urls.iter().map(ask).collect();
            asking.into_iter().map(|it| it.join().expect("a survey does not panic")).collect()
        })
    }

    fn knows(&self, station: &Station) -> bool {
        self.contacts.iter().any(|it| it.station == *station)
    }

    /// The URL that was asked, or why it gave no catalogue.
    fn answer(&self) -> Result<String, String> {
        let url = self.network.sender.iter().map(SenderUrl::to_string).collect();
        self.offers.as_ref().map(|_| url).map_err(|error| format!("{error:#}"))
    }
}

pub(super) fn gather(
    network: &NetworkOptions,
    watch_for: Option<Duration>,
) -> anyhow::Result<Facts> {
    let drops_before = host::reverse_path_drops();
    let mut heard = Survey::take(network, None)?;
    let drops = host::reverse_path_drops().zip(drops_before);
    let named = Survey::ask_each(network, &network.sender)?;
    if named.is_empty() {
        heard.contacts.truncate(MAX_SENDERS);
    } else {
        heard.contacts.retain(|it| named.iter().any(|survey| survey.knows(&it.station)));
        // Others on the LAN are no concern of a user who has named the sender.
        heard.refusals.clear();
    }
    let surveys = if named.is_empty() { std::slice::from_ref(&heard) } else { &named };
    let offers = || {
        surveys.iter().flat_map(|survey| {
            survey.offers.iter().flatten().map(move |offer| (&survey.network, offer))
        })
    };
    // Under hybrid, a lone viewer is sent no multicast.
    let sample =
        offers().max_by_key(|(_, it)| (it.listing.scheme != Scheme::Hybrid, it.listing.duration));
    let place =
        heard.contacts.iter().find_map(|it| Some((it.station.address, it.interface.as_ref()?)));
    Ok(Facts {
        port: network.port,
        links: host::links(network.interface.as_deref()),
        senders: senders(network, &heard, &named)?,
        refusals: surveys.iter().flat_map(|it| it.refusals.clone()).collect(),
        unanswered: named
            .iter()
            .filter(|it| it.refusals.is_empty())
            .filter_map(|it| it.answer().err())
            .collect(),
        reverse_path_drops: drops.map(|(after, before)| after.saturating_sub(before)),
        buffer_limit: host::buffer_limit(),
        fastest_title: offers().map(|(_, it)| it.listing.listening_rate()).reduce(BitRate::max),
        opb_title: offers()
            .find(|(_, it)| it.listing.scheme == Scheme::Opb)
            .map(|(_, it)| it.listing.name.clone()),
        trial: sample.map(|(network, offer)| try_title(network, offer)).transpose()?,
        vigil: watch_for
            .zip(place)
            .map(|(time, (sender, interface))| vigil::keep(sender, interface, network.port, time))
            .transpose()?,
    })
}

/// The senders that the user named, or else those that were heard, whose HTTP it tries.
fn senders(
    network: &NetworkOptions,
    heard: &Survey,
    named: &[Survey],
) -> anyhow::Result<Vec<Sender>> {
    let describe = |station: &Station, http: Option<&Survey>| {
        let contact = heard.contacts.iter().find(|it| it.station == *station);
        let headers = if station.address.is_ipv4() { 20 + 8 } else { 40 + 8 };
        let tag = if network.secret.is_some() { TAG_BYTES } else { 0 };
        Sender {
            address: station.address,
            ttl: station.ttl,
            largest_packet: (headers + DataHeader::BYTES + station.packet_size.get() + tag) as u32,
            heard_on: contact.and_then(|it| Some(it.interface.as_ref()?.name.clone())),
            http: http.map(Survey::answer),
            route: host::route_to(station.address),
        }
    };
    if !named.is_empty() {
        let answered =
            |survey: &'_ Survey| Some(describe(&survey.contacts.first()?.station, Some(survey)));
        return Ok(named.iter().filter_map(answered).collect());
    }
    let urls: Vec<_> = heard.contacts.iter().filter_map(|it| it.url.clone()).collect();
    let asked = Survey::ask_each(network, &urls)?;
    let answer =
        |it: &Contact| asked.iter().find(|asked| asked.network.sender.first() == it.url.as_ref());
    Ok(heard.contacts.iter().map(|it| describe(&it.station, answer(it))).collect())
}

/// Plays the start of a title after its wait, so that whatever is fetched is a repair.
fn try_title(network: &NetworkOptions, offer: &Offer) -> anyhow::Result<Trial> {
    let listing = &offer.listing;
    let (wait, promised) = if listing.pickup.leased {
        (LEASE_WAIT, !matches!(listing.scheme, Scheme::Hybrid | Scheme::Unicast))
    } else {
        let frames_a_second: f64 =
            listing.layers.as_slice().iter().map(|it| listing.frame_rate(it)).sum();
        (listing.wait, frames_a_second * TRIAL.as_secs_f64() >= 3.0)
    };
    log::info!("trying {} for {} s", listing.name, TRIAL.as_secs());
    let receiver = Receiver::start(Options::new(network.clone(), Some(wait)))?;
    let play = || -> anyhow::Result<()> {
        let (mut reader, clock) = (receiver.open(offer, 0..listing.layout.size())?, Clock::start());
        while clock.now() < Moment::ZERO + TRIAL && reader.read(TRIAL / 60)? != Chunk::End {}
        Ok(())
    };
    Ok(Trial {
        title: listing.name.clone(),
        sender: offer.station.address,
        leased: listing.pickup.leased,
        promised,
        failure: play().err().map(|error| format!("{error:#}")),
        report: receiver.report()?,
    })
}
