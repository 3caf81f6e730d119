//! A title as a viewer sees it: what it is, who sends it, and how to reach them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use fuzzycast_common::catalogue::{Listing, Station};
use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::net::Interface;
use fuzzycast_common::story::{Choice, Portion, PortionIndex, Story};
use serde_json::{Value, json};

use super::SenderUrl;
use super::Track;

/// A title, with who sends it and how to reach them.
#[derive(Clone, Debug, PartialEq)]
pub struct Offer {
    /// The sender.
    #[doc(hidden)]
    pub station: Station,
    /// The title, or a story's first portion.
    pub listing: Listing,
    /// Where to join its groups, if anywhere.
    pub(crate) interface: Option<Interface>,
    /// Where to fetch from, if anywhere.
    pub(crate) url: Option<SenderUrl>,
    pub(crate) encryption: Encryption,
    /// If it is a story.
    pub(crate) portions: Option<Arc<Portions>>,
    pub(crate) subtitles: Vec<Track>,
}

/// Which of a story's portions to read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct StoryPath {
    /// Each leads to the next. It need not begin at the beginning, nor reach an ending.
    pub(crate) path: Vec<PortionIndex>,
    /// Whether each choice is made known only at its branch point.
    pub(crate) late: bool,
}

/// A story, and an offer of each of its portions.
#[derive(Debug, PartialEq)]
pub(crate) struct Portions {
    pub(crate) story: Story,
    pub(crate) offers: Vec<Offer>,
}

impl Portions {
    /// `None` unless these are all the portions of one sound story.
    pub(crate) fn gather(mut offers: Vec<Offer>) -> Option<Self> {
        offers.sort_by_key(|offer| offer.listing.part.as_ref().map(|part| part.index));
        let parts: Vec<_> =
            offers.iter().map(|offer| offer.listing.part.as_deref()).collect::<Option<_>>()?;
        let whole = parts.iter().enumerate().all(|(place, part)| {
            part.index.as_usize() == place && usize::from(part.count) == parts.len()
        });
        let story = Story::new(
            parts.iter().map(|part| part.portion.clone()).collect(),
            parts.first().filter(|_| whole)?.snoop,
        )?;
        Some(Self { story, offers })
    }

    pub(crate) fn offer(&self, portion: PortionIndex) -> &Offer {
        &self.offers[portion.as_usize()]
    }

    /// The portion with this name, by itself.
    pub(crate) fn only(&self, name: &str) -> Option<StoryPath> {
        let place = self.story.portions().iter().position(|portion| portion.name == name)?;
        Some(StoryPath { path: vec![PortionIndex(place as u8)], late: true })
    }
}

impl Offer {
    /// Whether it is a portion of a story, other than the one that the story begins with.
    pub(crate) fn is_later_portion(&self) -> bool {
        self.listing.part.as_ref().is_some_and(|part| part.index.as_usize() > 0)
    }

    /// Whether frames received under one offer serve the other.
    pub(crate) fn is_same_title(&self, other: &Self) -> bool {
        let identity = |offer: &Self| (offer.listing.id, offer.listing.layout);
        identity(self) == identity(other)
    }

    /// Where the sender itself answers, if this offer's URL is the cache that it announces.
    pub(crate) fn origin(&self) -> Option<SenderUrl> {
        let Station { address, http, origin_port, .. } = self.station;
        let port =
            origin_port.filter(|_| self.url.is_some() && self.url == http.map(SenderUrl::from))?;
        Some(SocketAddr::new(address, port).into())
    }

    /// Fails if the title is sent only on request, and this viewer cannot ask.
    pub(crate) fn check_playable(&self) -> anyhow::Result<()> {
        let Listing { name, scheme, pickup, .. } = &self.listing;
        ensure!(
            self.url.is_some() || !pickup.leased,
            "{name} is sent by --scheme {scheme}, only to viewers who ask; leave out --no-unicast, or have the sender use --scheme fuzzycast"
        );
        Ok(())
    }

    /// For a story, the path that takes these portions after the first, and then the likeliest.
    pub(crate) fn story_path(
        &self,
        names: &[impl AsRef<str>],
        late: bool,
    ) -> anyhow::Result<Option<StoryPath>> {
        ensure!(
            self.portions.is_some() || names.is_empty(),
            "{} does not branch, so it has no path",
            self.listing.name
        );
        let path = self
            .portions
            .as_ref()
            .map(|portions| portions.story.path(names))
            .transpose()
            .map_err(|why| anyhow!(why))?;
        Ok(path.map(|path| StoryPath { path, late }))
    }

    /// The title, or each portion on a path.
    pub(crate) fn legs(&self, story_path: Option<&StoryPath>) -> Vec<&Self> {
        match (&self.portions, story_path) {
            (Some(portions), Some(story_path)) => {
                story_path.path.iter().map(|portion| portions.offer(*portion)).collect()
            }
            _ => vec![self],
        }
    }

    /// Names the bytes of the title, or of a path, for good.
    pub(crate) fn tag(&self, story_path: Option<&StoryPath>) -> String {
        self.legs(story_path)
            .iter()
            .map(|leg| leg.listing.id.to_string())
            .collect::<Vec<_>>()
            .join("-")
    }

    /// The size and the length of the title, or of a path.
    pub(crate) fn extent(&self, story_path: Option<&StoryPath>) -> (u64, Duration) {
        let listings = self.legs(story_path).into_iter().map(|leg| &leg.listing);
        listings.fold((0, Duration::ZERO), |(size, time), it| {
            (size + it.layout.size(), time + it.duration.as_duration())
        })
    }

    /// The size and the length of the title, or of a story's likeliest path.
    pub fn usual_extent(&self) -> (u64, Duration) {
        self.extent(self.story_path(&[""; 0], false).ok().flatten().as_ref())
    }

    /// As `list --json` shows it.
    pub(crate) fn summary(&self) -> Value {
        let (Self { listing, station, .. }, (size, duration)) = (self, self.usual_extent());
        let mut summary = json!({
            "name": listing.name,
            "id": listing.id.to_string(),
            "size_bytes": size,
            "duration_s": duration.as_secs_f64(),
            "scheme": listing.scheme.to_string(),
            "wait_s": listing.wait.as_secs_f64(),
            "key": station.key.to_string(),
            "media_type": listing.media_type,
            "subtitles": self.subtitles,
        });
        if let Some(Portions { story, offers }) = self.portions.as_deref() {
            let choice = |it: &Choice| json!({ "to": story.portion(it.to).name, "label": it.label, "share": it.share });
            let portion = |(it, offer): (&Portion, &Self)| {
                let next: Vec<_> = it.next.iter().map(choice).collect();
                json!({ "name": it.name, "duration_s": it.duration.as_secs_f64(), "media_type": offer.listing.media_type, "next": next })
            };
            summary["portions"] = story.portions().iter().zip(offers).map(portion).collect();
        }
        summary
    }
}
