//! Gathers the facts by doing what a viewer does: discovers senders, fetches their catalogues, and plays a title.

use std::thread;
use std::time::Duration;

use fuzzycast_common::catalogue::{Scheme, Station};
use fuzzycast_common::encryption::TAG_BYTES;
use fuzzycast_common::units::{BitRate, Clock, Moment};
use fuzzycast_common::wire::{DataHeader, WireError};
use fuzzycast_receiver::{Chunk, Contact, NetworkOptions, Offer, Options, Receiver, SenderUrl};

use super::facts::{NetworkFacts, SenderFacts, TrialPlayback};
use super::host;
use super::querier::Announcer;

/// Any host can announce itself, and each sender costs an HTTP request and a few lines of output.
const MAX_SENDERS: usize = 16;
/// Long enough for some dozens of frames, and short enough to wait for.
const TRIAL_TIME: Duration = Duration::from_secs(6);
/// Under a lease, a wait this long leaves every frame to multicast.
const LEASE_WAIT: Duration = Duration::from_secs(2);

/// What one receiver learns of senders, either from announcements or from one sender's URL.
struct SenderSurvey {
    network: NetworkOptions,
    contacts: Vec<Contact>,
    offers: anyhow::Result<Vec<Offer>>,
    refusals: Vec<WireError>,
}

impl SenderSurvey {
    /// Fetches the catalogue from `ask`, or with `None` listens for announcements.
    fn take(network: &NetworkOptions, ask: Option<&SenderUrl>) -> anyhow::Result<Self> {
        let network =
            NetworkOptions { sender: ask.into_iter().cloned().collect(), ..network.clone() };
        let receiver = Receiver::start(Options::new(network.clone(), None))?;
        let offers = receiver.offers();
        Ok(Self { network, offers, contacts: receiver.contacts(), refusals: receiver.refusals() })
    }

    /// Takes one survey for each URL, in parallel.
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

/// Runs every probe. The membership test runs only if `watch_for` gives it a duration, and announcements arrive.
pub(super) fn gather(
    network: &NetworkOptions,
    watch_for: Option<Duration>,
) -> anyhow::Result<NetworkFacts> {
    let drops_before = host::reverse_path_drops();
    let mut discovered = SenderSurvey::take(network, None)?;
    let drops = host::reverse_path_drops().zip(drops_before);
    let named = SenderSurvey::ask_each(network, &network.sender)?;
    if named.is_empty() {
        discovered.contacts.truncate(MAX_SENDERS);
    } else {
        discovered.contacts.retain(|it| named.iter().any(|survey| survey.knows(&it.station)));
        // A user who has named a sender is not told of other senders that were rejected.
        discovered.refusals.clear();
    }
    let surveys = if named.is_empty() { std::slice::from_ref(&discovered) } else { &named };
    let offers = || {
        surveys.iter().flat_map(|survey| {
            survey.offers.iter().flatten().map(move |offer| (&survey.network, offer))
        })
    };
    // The trial takes the longest title, but avoids hybrid, under which a lone viewer is sent no multicast.
    let sample =
        offers().max_by_key(|(_, it)| (it.listing.scheme != Scheme::Hybrid, it.listing.duration));
    let opb_offer = offers().find(|(_, it)| it.listing.scheme == Scheme::Opb);
    let answers = named.iter().filter(|it| it.refusals.is_empty()).map(SenderSurvey::answer);
    let announcer = discovered.contacts.iter().find_map(|it| Announcer::of(it, network.port));
    if watch_for.is_some() && announcer.is_none() {
        log::warn!("--for cannot test for a querier, since no announcements arrive");
    }
    Ok(NetworkFacts {
        port: network.port,
        interfaces: host::interfaces(network.interface.as_deref()),
        senders: senders(&discovered, &named)?,
        refusals: surveys.iter().flat_map(|it| it.refusals.clone()).collect(),
        unanswered: answers.filter_map(Result::err).collect(),
        reverse_path_drops: drops.map(|(after, before)| after.saturating_sub(before)),
        rmem_max: host::rmem_max(),
        fastest_title: offers().map(|(_, it)| it.listing.listening_rate()).reduce(BitRate::max),
        opb_title: opb_offer.map(|(_, it)| it.listing.name.clone()),
        trial: sample.map(|(network, offer)| try_title(network, offer)).transpose()?,
        membership: announcer.zip(watch_for).map(|(it, time)| it.test(time)).transpose()?,
    })
}

/// Describes the senders that the user named. If there are none, tries HTTP on those discovered, and describes them.
fn senders(discovered: &SenderSurvey, named: &[SenderSurvey]) -> anyhow::Result<Vec<SenderFacts>> {
    let describe = |station: &Station, http: Option<&SenderSurvey>| {
        let contact = discovered.contacts.iter().find(|it| it.station == *station);
        // The IP and UDP headers.
        let headers = if station.address.is_ipv4() { 20 + 8 } else { 40 + 8 };
        let tag = if discovered.network.secret.is_some() { TAG_BYTES } else { 0 };
        SenderFacts {
            address: station.address,
            ttl: station.ttl,
            largest_packet: (headers + DataHeader::BYTES + station.packet_size.get() + tag) as u32,
            announced_on: contact.and_then(|it| Some(it.interface.as_ref()?.name.clone())),
            http: http.map(SenderSurvey::answer),
            route: host::route_to(station.address),
        }
    };
    if !named.is_empty() {
        let answered = |it: &SenderSurvey| Some(describe(&it.contacts.first()?.station, Some(it)));
        return Ok(named.iter().filter_map(answered).collect());
    }
    let urls: Vec<_> = discovered.contacts.iter().filter_map(|it| it.url.clone()).collect();
    let asked = SenderSurvey::ask_each(&discovered.network, &urls)?;
    let answer =
        |it: &Contact| asked.iter().find(|asked| asked.network.sender.first() == it.url.as_ref());
    Ok(discovered.contacts.iter().map(|it| describe(&it.station, answer(it))).collect())
}

/// Plays the start of a title after its wait, so that whatever is fetched is a repair.
fn try_title(network: &NetworkOptions, offer: &Offer) -> anyhow::Result<TrialPlayback> {
    let listing = &offer.listing;
    let (wait, expects_multicast) = if listing.pickup.leased {
        (LEASE_WAIT, !matches!(listing.scheme, Scheme::Hybrid | Scheme::Unicast))
    } else {
        let frames_a_second: f64 =
            listing.layers.as_slice().iter().map(|it| listing.frame_rate(it)).sum();
        (listing.wait, frames_a_second * TRIAL_TIME.as_secs_f64() >= 3.0)
    };
    log::info!("trying {} for {} s", listing.name, TRIAL_TIME.as_secs());
    let receiver = Receiver::start(Options::new(network.clone(), Some(wait)))?;
    let play = || -> anyhow::Result<()> {
        let mut reader = receiver.open(offer, 0..listing.layout.size())?;
        let clock = Clock::start();
        let end = Moment::ZERO + TRIAL_TIME;
        while clock.now() < end && reader.read(TRIAL_TIME / 60)? != Chunk::End {}
        Ok(())
    };
    Ok(TrialPlayback {
        title: listing.name.clone(),
        sender: offer.station.address,
        leased: listing.pickup.leased,
        expects_multicast,
        failure: play().err().map(|error| format!("{error:#}")),
        report: receiver.report()?,
    })
}
