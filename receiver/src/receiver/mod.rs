//! A running receiver, as the commands and other programs use it.

mod finding;

use std::ops::Range;

use fuzzycast_common::units::{Moment, PlayTime, Speed};
use fuzzycast_common::wire::WireError;

use crate::catalogue::StoryPath;
use crate::catalogue::{Contact, Offer};
use crate::engine::{self, Command, Handle, Status};
use crate::options::Options;
use crate::reader::{Reader, ReaderKind, StoryReader, TitleReader};
use crate::report::Report;
use crate::viewer::{Playback, Player, PlayerId, Start};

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

    /// The senders that have been accepted so far.
    #[doc(hidden)]
    pub fn contacts(&self) -> Vec<Contact> {
        self.engine.directory.lock().contacts()
    }

    /// Why others have been turned away, one reason of each kind.
    #[doc(hidden)]
    pub fn refusals(&self) -> Vec<WireError> {
        self.engine.directory.lock().refusals().to_vec()
    }

    /// Whether frames of a title, or of any portion of a story, are being received or kept.
    pub(crate) fn is_receiving(&self, offer: &Offer) -> bool {
        let is_open = |offer| self.status(offer).is_some_and(|it| !it.held.is_empty());
        offer.portions.as_ref().map_or_else(|| is_open(offer), |it| it.offers.iter().any(is_open))
    }

    /// Starts receiving a title, or a story's likeliest path, for a reader who wants these bytes
    /// of it in order.
    ///
    /// # Panics
    /// If the range is empty or goes past the end.
    pub fn open(&self, offer: &Offer, bytes: Range<u64>) -> anyhow::Result<Reader> {
        self.open_path(offer, offer.story_path(&[""; 0], false)?.as_ref(), bytes, None)
    }

    /// Starts receiving all of a title. In a story it takes these portions after the first, and
    /// then the likeliest, and makes each choice known only at its branch point.
    pub fn open_choosing(&self, offer: &Offer, choices: &[String]) -> anyhow::Result<Reader> {
        let story_path = offer.story_path(choices, true)?;
        self.open_path(offer, story_path.as_ref(), 0..offer.extent(story_path.as_ref()).0, None)
    }

    /// Starts receiving these bytes of a title, or of a path if it is a story.
    pub(crate) fn open_path(
        &self,
        offer: &Offer,
        story_path: Option<&StoryPath>,
        bytes: Range<u64>,
        player: Option<Player>,
    ) -> anyhow::Result<Reader> {
        Ok(Reader(match offer.portions.clone().zip(story_path) {
            Some((portions, story_path)) => ReaderKind::Story(Box::new(StoryReader::open(
                self.engine.clone(),
                portions,
                story_path,
                bytes,
                player,
            )?)),
            None => ReaderKind::Film(TitleReader::open(
                self.engine.clone(),
                offer,
                bytes,
                None,
                player,
            )?),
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
        Ok(Reader(ReaderKind::Film(TitleReader::open(
            self.engine.clone(),
            offer,
            bytes,
            Some(start),
            None,
        )?)))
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
