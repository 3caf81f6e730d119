//! [`Receiver`]: the interface that the commands, the gateway and other programs use.

mod finding;

use std::ops::Range;

use fuzzycast_common::units::{Moment, PlayTime, Speed};
use fuzzycast_common::wire::WireError;

use crate::catalogue::{Contact, Offer, StoryPath};
use crate::engine::{self, Command, Handle, Status};
use crate::options::Options;
use crate::reader::{Reader, ReaderKind, StoryReader, TitleReader};
use crate::report::Report;
use crate::viewer::{Playback, Player, PlayerId, Start};

/// Finds senders and their titles, and receives the titles that are opened, on threads of its own.
///
/// Clones are handles to the same receiver. It stops when all of them, and all of its readers, have been dropped.
#[derive(Clone)]
pub struct Receiver {
    pub(crate) engine: Handle,
    /// The value of `--interface`.
    pub(crate) interface: Option<String>,
    /// For error messages: the interface and UDP port on which it listens.
    listening_on: String,
    /// How many times `--sender` was given.
    named: usize,
    /// The fastest play to provide for, in a player that does not report.
    pub(crate) max_speed: Speed,
}

impl Receiver {
    /// Starts the receiver's threads, and returns without waiting for a sender.
    ///
    /// # Errors
    /// If the secret cannot be read, the chosen interface does not exist, or it can listen on no interface.
    pub fn start(options: Options) -> anyhow::Result<Self> {
        let interface = options.network.interface.as_deref().unwrap_or("any interface");
        let listening_on = format!("{interface}, UDP port {}", options.network.port);
        let named = options.network.sender.len();
        let max_speed = options.max_speed;
        let interface = options.network.interface.clone();
        Ok(Self { engine: engine::start(options)?, interface, listening_on, named, max_speed })
    }

    /// The senders that have been accepted so far.
    #[doc(hidden)]
    pub fn contacts(&self) -> Vec<Contact> {
        self.engine.directory.lock().contacts()
    }

    /// Why other senders have been rejected: one reason of each kind.
    #[doc(hidden)]
    pub fn refusals(&self) -> Vec<WireError> {
        self.engine.directory.lock().refusals().to_vec()
    }

    /// Whether frames of a title, or of any portion of a story, are being received or kept.
    pub(crate) fn is_receiving(&self, offer: &Offer) -> bool {
        let is_open = |offer| self.status(offer).is_some_and(|it| !it.held.is_empty());
        offer.portions.as_ref().map_or_else(|| is_open(offer), |it| it.offers.iter().any(is_open))
    }

    /// Starts receiving the range `bytes` of a title, or of a story's likeliest path. [`Offer::usual_extent`] gives
    /// the size. It does not wait for the network, but may wait for the disk on which frames are kept.
    ///
    /// # Errors
    /// If the title needs unicast and there is none, there is no room to store it, too many titles are open, or
    /// the receiver has stopped.
    ///
    /// # Panics
    /// If the range is empty or goes past the end.
    pub fn open(&self, offer: &Offer, bytes: Range<u64>) -> anyhow::Result<Reader> {
        self.open_path(offer, offer.story_path(&[], false)?.as_ref(), bytes, None)
    }

    /// Like [`Self::open`], for a whole title. In a story it takes the portions named in `choices` after the first,
    /// and then the likeliest. Each choice takes effect only at its branch point, as a viewer's would. It also
    /// fails if `choices` are not a path through the title.
    pub fn open_choosing(&self, offer: &Offer, choices: &[String]) -> anyhow::Result<Reader> {
        let story_path = offer.story_path(choices, true)?;
        self.open_path(offer, story_path.as_ref(), 0..offer.extent(story_path.as_ref()).0, None)
    }

    /// Starts receiving the range `bytes` of a title, or of `story_path`, for a media player if there is one.
    pub(crate) fn open_path(
        &self,
        offer: &Offer,
        story_path: Option<&StoryPath>,
        bytes: Range<u64>,
        player: Option<Player>,
    ) -> anyhow::Result<Reader> {
        let kind = match offer.portions.clone().zip(story_path) {
            Some((portions, path)) => {
                let story = StoryReader::open(self.engine.clone(), portions, path, bytes, player)?;
                ReaderKind::Story(Box::new(story))
            }
            None => ReaderKind::Film(TitleReader::open(&self.engine, offer, bytes, None, player)?),
        };
        Ok(Reader(kind))
    }

    /// Starts receiving the range `bytes` of a title, to have it all before `by`, with a tenth of the time in hand.
    /// If there is time to wait for the title and then play it, it reads as such a viewer, and needs no unicast.
    pub(crate) fn open_by(
        &self,
        offer: &Offer,
        bytes: Range<u64>,
        by: Moment,
    ) -> anyhow::Result<Reader> {
        let listing = &offer.listing;
        let left = (by - self.now()).mul_f64(0.9);
        let wait = left
            .checked_sub(listing.duration.as_duration())
            .filter(|wait| *wait >= listing.wait && !listing.pickup.unicast_only);
        let start = match (wait, &offer.url) {
            (Some(wait), _) => Start::After(wait),
            (None, Some(_)) => Start::By(self.now() + left),
            (None, None) => {
                let longest = PlayTime::from(listing.wait + listing.duration.as_duration());
                log::warn!("without unicast, {} may take {longest}", listing.name);
                Start::After(listing.wait)
            }
        };
        let reader = TitleReader::open(&self.engine, offer, bytes, Some(start), None)?;
        Ok(Reader(ReaderKind::Film(reader)))
    }

    /// Passes a player's position, speed and state to the socket thread.
    pub(crate) fn report_playback(&self, player: PlayerId, playback: Playback) {
        self.engine.send(Command::Playback(player, playback));
    }

    /// The time since the receiver started.
    pub(crate) fn now(&self) -> Moment {
        self.engine.clock.now()
    }

    /// The state of a title's reception, or `None` if it is not being received.
    pub(crate) fn status(&self, offer: &Offer) -> Option<Status> {
        self.engine.ask(|reply| Command::Status(offer.listing.id, reply)).ok()?
    }

    /// The figures so far, for all titles together. It waits for the socket thread, and fails if that has stopped.
    pub fn report(&self) -> anyhow::Result<Report> {
        self.engine.ask(Command::Report)
    }
}
