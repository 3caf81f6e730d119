//! A running receiver, as the commands and other programs use it.

use std::ops::Range;
use std::time::Duration;

use anyhow::{anyhow, bail};
use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::units::{Moment, PlayTime, Speed};
use fuzzycast_common::wire::WireError;

use crate::catalogue::Contact;
use crate::catalogue::Offer;
use crate::catalogue::names;
use crate::catalogue::search::{self, SearchError};
use crate::engine::{self, Command, Handle, Status};
use crate::options::Options;
use crate::reader::{Itinerary, Journey, Reader, Tap, Way};
use crate::report::Report;
use crate::viewer::{Playback, Player, PlayerId, Start};

/// By now every sender has been heard, even if one of its announcements was lost.
const ROLL_CALL: Duration = Duration::from_millis(600);
/// By now every sender has announced once.
const ONE_ROUND: Duration = Duration::from_millis(270);
/// A sender that uses less than this percentage of its rate cap is as good as any other.
const LIGHT_LOAD: u8 = 10;
/// How long to listen for a first sender.
const NO_SENDER: Duration = Duration::from_secs(5);
/// How long to listen for the last pages of a catalogue.
const LAST_PAGES: Duration = Duration::from_secs(30);

/// Hears announcements, and receives whatever titles are opened. It stops when it and its readers
/// are dropped.
#[derive(Clone)]
pub struct Receiver {
    pub(crate) engine: Handle,
    /// The user's choice of interface.
    pub(crate) interface: Option<String>,
    /// For a message: where it listens.
    place: String,
    /// How many senders the user named.
    named: usize,
    /// The fastest play to provide for, in a player that does not report.
    pub(crate) max_speed: Speed,
}

impl Receiver {
    /// Starts listening for senders.
    pub fn start(options: Options) -> anyhow::Result<Self> {
        let interface = options.network.interface.as_deref().unwrap_or("any interface");
        let place = format!("{interface}, UDP port {}", options.network.port);
        let (named, max_speed) = (options.network.sender.len(), options.max_speed);
        let interface = options.network.interface.clone();
        Ok(Self { engine: engine::start(options)?, interface, place, named, max_speed })
    }

    /// Every title on offer, by name, once all senders have been heard.
    pub fn offers(&self) -> anyhow::Result<Vec<Offer>> {
        self.choices(|_| false)
    }

    /// The senders that have been accepted so far.
    pub fn contacts(&self) -> Vec<Contact> {
        self.engine.noticeboard.directory.lock().contacts()
    }

    /// Why others have been turned away, one reason of each kind.
    pub fn refusals(&self) -> Vec<WireError> {
        self.engine.noticeboard.directory.lock().refusals().to_vec()
    }

    /// The title that `query` names: by name, id or a unique prefix, in any letter case.
    pub fn find(&self, query: &str) -> anyhow::Result<Offer> {
        let offers = self.choices(|listing| search::is_exactly(query, listing))?;
        let chosen = search::choose(query, &offers).cloned();
        let refusal = self.refusals().first().copied();
        chosen.map_err(|error| match (refusal, &error) {
            (Some(why), SearchError::Unknown(..)) => {
                anyhow!("{error}; another sender was heard, but {why}")
            }
            _ => error.into(),
        })
    }

    /// The title or the subtitles with just this name or id. A retired title answers only to its id.
    pub(crate) fn find_exactly(&self, query: &str) -> anyhow::Result<Option<Offer>> {
        let is_it = |listing: &Listing| search::is_exactly(query, listing);
        if let Some(offer) = self.version(|it| it.retired && it.name != query && is_it(it)) {
            return Ok(Some(offer));
        }
        let (offers, nfc) = (self.listen(is_it)?, names::composed(query));
        let exact = offers.iter().find(|offer| is_it(&offer.listing));
        let equivalent = || offers.iter().find(|it| names::composed(&it.listing.name) == nfc);
        Ok(exact.or_else(equivalent).cloned())
    }

    /// A title that `wanted` accepts, retired or not, among those that have been heard of so far.
    pub(crate) fn version(&self, wanted: impl Fn(&Listing) -> bool) -> Option<Offer> {
        let directory = self.engine.noticeboard.directory.lock();
        let current = directory.offers(&wanted).into_iter().next();
        current.or_else(|| directory.retired(&wanted).into_iter().next())
    }

    /// Whether frames of a title, or of any portion of a story, are being received or kept.
    pub(crate) fn is_receiving(&self, offer: &Offer) -> bool {
        let is_open = |offer| self.status(offer).is_some_and(|it| !it.held.is_empty());
        offer.portions.as_ref().map_or_else(|| is_open(offer), |it| it.offers.iter().any(is_open))
    }

    /// As [`Self::listen`], without the subtitles.
    fn choices(&self, enough: impl Fn(&Listing) -> bool) -> anyhow::Result<Vec<Offer>> {
        let mut offers = self.listen(|listing| !listing.is_subtitles() && enough(listing))?;
        offers.retain(|offer| !offer.listing.is_subtitles());
        offers.sort_by_cached_key(|offer| names::sort_key(&offer.listing.name));
        Ok(offers)
    }

    /// All offers once the catalogues are whole, or sooner those that are `enough`.
    fn listen(&self, enough: impl Fn(&Listing) -> bool) -> anyhow::Result<Vec<Offer>> {
        let board = &self.engine.noticeboard;
        let mut directory = board.directory.lock();
        loop {
            self.engine.check_running()?;
            let (found, listened) = (directory.offers(&enough), directory.listened(self.now()));
            let (senders, failures) = (directory.senders(), directory.failures().len());
            let all_answered = if self.named > 0 {
                senders + failures >= self.named
            } else {
                listened >= ROLL_CALL
            };
            let complete = directory.is_whole() && (all_answered || listened >= NO_SENDER);
            // The first page to be heard may be a replay, which only the real sender can outdate.
            let current = (all_answered || listened >= ROLL_CALL || !directory.is_guarded())
                && !found.iter().any(|offer| directory.may_be_outdated(offer));
            // One who can fetch has a moment to spare, to hear of a sender with less load.
            let has_choice = listened >= ONE_ROUND || (self.named > 0 && all_answered);
            let is_good_enough =
                |offer: &Offer| offer.url.is_none() || offer.station.load < LIGHT_LOAD;
            if current && found.iter().any(|offer| has_choice || is_good_enough(offer)) {
                return Ok(found);
            } else if senders > 0 && (complete || listened >= LAST_PAGES) {
                return Ok(directory.offers(|_| true));
            } else if self.named > 0 && failures == self.named {
                bail!("{}", directory.failures().collect::<Vec<_>>().join("; "));
            } else if senders == 0 && !directory.refusals().is_empty() && listened >= NO_SENDER {
                let reasons: Vec<_> = directory
                    .refusals()
                    .iter()
                    .map(|why| format!("a sender was heard, but {why}"))
                    .collect();
                bail!("{}", reasons.join("; "));
            } else if senders == 0 && self.named == 0 && listened >= NO_SENDER {
                bail!(
                    "no sender was heard on {}; check that one runs with that --port, or where multicast does not reach (Wi-Fi, a VPN), name it with --sender",
                    self.place
                );
            } else if senders == 0 && listened >= LAST_PAGES {
                bail!("no sender has answered");
            }
            board.changed.wait_for(&mut directory, Duration::from_millis(20));
        }
    }

    /// Starts receiving a title, or a story's likeliest path, for a reader who wants these bytes
    /// of it in order.
    ///
    /// # Panics
    /// If the range is empty or goes past the end.
    pub fn open(&self, offer: &Offer, bytes: Range<u64>) -> anyhow::Result<Reader> {
        self.open_path(offer, offer.itinerary(&[""; 0], false)?.as_ref(), bytes, None)
    }

    /// Starts receiving all of a title. In a story it takes these portions after the first, and
    /// then the likeliest, and makes each choice known only at its branch point.
    pub fn open_choosing(&self, offer: &Offer, choices: &[String]) -> anyhow::Result<Reader> {
        let itinerary = offer.itinerary(choices, true)?;
        self.open_path(offer, itinerary.as_ref(), 0..offer.extent(itinerary.as_ref()).0, None)
    }

    /// Starts receiving these bytes of a title, or of a path if it is a story.
    pub(crate) fn open_path(
        &self,
        offer: &Offer,
        itinerary: Option<&Itinerary>,
        bytes: Range<u64>,
        player: Option<Player>,
    ) -> anyhow::Result<Reader> {
        Ok(Reader(match offer.portions.clone().zip(itinerary) {
            Some((portions, itinerary)) => Way::Story(Box::new(Journey::open(
                self.engine.clone(),
                portions,
                itinerary,
                bytes,
                player,
            )?)),
            None => Way::Film(Tap::open(self.engine.clone(), offer, bytes, None, player)?),
        }))
    }

    /// Starts receiving these bytes of a title, to have them all by some time. If there is time to
    /// play it, it is a viewer who waits, so that the broadcast brings everything.
    pub(crate) fn open_by(
        &self,
        offer: &Offer,
        bytes: Range<u64>,
        by: Moment,
    ) -> anyhow::Result<Reader> {
        let (listing, left) = (&offer.listing, (by - self.now()).mul_f64(0.9));
        let wait = left
            .checked_sub(listing.duration.as_duration())
            .filter(|wait| *wait >= listing.wait && !listing.pickup.unicast_only);
        let start = match (wait, &offer.url) {
            (Some(wait), _) => Start::After(wait),
            (None, Some(_)) => Start::By(self.now() + left),
            (None, None) => {
                log::warn!(
                    "without unicast, {} may take {}",
                    listing.name,
                    PlayTime::from(listing.wait + listing.duration.as_duration())
                );
                Start::After(listing.wait)
            }
        };
        Ok(Reader(Way::Film(Tap::open(self.engine.clone(), offer, bytes, Some(start), None)?)))
    }

    /// A player has said where it is.
    pub(crate) fn report_playback(&self, player: PlayerId, playback: Playback) {
        self.engine.send(Command::Playback(player, playback));
    }

    /// The time since it started.
    pub(crate) fn now(&self) -> Moment {
        self.engine.clock.now()
    }

    /// How the reception of a title is going, if it is being received.
    pub(crate) fn status(&self, offer: &Offer) -> Option<Status> {
        self.engine.ask(|reply| Command::Status(offer.listing.id, reply)).ok()?
    }

    /// How it has gone so far, for all titles together.
    pub fn report(&self) -> anyhow::Result<Report> {
        self.engine.ask(Command::Report)
    }
}
