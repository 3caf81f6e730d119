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

use super::{OfferedTrack, SenderUrl};

/// A title that a sender offers, with all that [`Receiver::open`](crate::Receiver::open) needs to receive it.
/// It is a snapshot of the catalogue: holding one receives nothing, and does not keep the title on offer.
#[derive(Clone, Debug, PartialEq)]
pub struct Offer {
    /// The sender.
    #[doc(hidden)]
    pub station: Station,
    /// The title's name, id and length. For a story, this is its first portion.
    pub listing: Listing,
    /// The interface on which to join the title's groups. `None` if none is known to lead to the sender.
    pub(crate) interface: Option<Interface>,
    /// Where to fetch frames from. `None` if unicast is off at either end.
    pub(crate) url: Option<SenderUrl>,
    pub(crate) encryption: Encryption,
    /// `None` unless the title is a story.
    pub(crate) portions: Option<Arc<Portions>>,
    pub(crate) subtitles: Vec<OfferedTrack>,
}

/// Which of a story's portions to read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct StoryPath {
    /// Each portion leads to the next. The path may begin and end anywhere in the story.
    pub(crate) path: Vec<PortionIndex>,
    /// Whether the receiver learns each choice only at its branch point, and not in advance.
    pub(crate) late: bool,
}

/// A story, and an offer of each of its portions.
#[derive(Debug, PartialEq)]
pub(crate) struct Portions {
    pub(crate) story: Story,
    pub(crate) offers: Vec<Offer>,
}

impl Portions {
    /// `None` unless `offers` are exactly the portions of one valid story.
    pub(crate) fn gather(mut offers: Vec<Offer>) -> Option<Self> {
        offers.sort_by_key(|offer| offer.listing.part.as_ref().map(|part| part.index));
        let parts: Vec<_> =
            offers.iter().map(|offer| offer.listing.part.as_deref()).collect::<Option<_>>()?;
        let is_complete = parts.iter().enumerate().all(|(index, part)| {
            part.index.as_usize() == index && usize::from(part.count) == parts.len()
        });
        if !is_complete {
            return None;
        }
        let portions = parts.iter().map(|part| part.portion.clone()).collect();
        let story = Story::new(portions, parts.first()?.snoop)?;
        Some(Self { story, offers })
    }

    pub(crate) fn offer(&self, portion: PortionIndex) -> &Offer {
        &self.offers[portion.as_usize()]
    }

    /// A path of just the portion with this name, if there is one.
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

    /// Whether both offers have the same frames, so that those received under one can be used for the other.
    pub(crate) fn is_same_title(&self, other: &Self) -> bool {
        let identity = |offer: &Self| (offer.listing.id, offer.listing.layout);
        identity(self) == identity(other)
    }

    /// The sender's own URL, if this offer's URL is that of a cache which the sender announces.
    pub(crate) fn origin(&self) -> Option<SenderUrl> {
        let Station { address, http, origin_port, .. } = self.station;
        let is_via_cache = self.url == Some(http?.into());
        is_via_cache.then_some(SocketAddr::new(address, origin_port?).into())
    }

    /// Fails if the title needs a lease and there is no unicast to request one.
    pub(crate) fn check_playable(&self) -> anyhow::Result<()> {
        let Listing { name, scheme, pickup, .. } = &self.listing;
        ensure!(
            self.url.is_some() || !pickup.leased,
            "{name} is sent by --scheme {scheme}, only to viewers who ask; leave out --no-unicast, or have the sender use --scheme fuzzycast"
        );
        Ok(())
    }

    /// The path that takes the portions in `names` after the first, and then the likeliest ones. `None` if the
    /// title is not a story. Fails if `names` are not a path through the title.
    pub(crate) fn story_path(
        &self,
        names: &[String],
        late: bool,
    ) -> anyhow::Result<Option<StoryPath>> {
        let Some(portions) = &self.portions else {
            ensure!(names.is_empty(), "{} does not branch, so it has no path", self.listing.name);
            return Ok(None);
        };
        let path = portions.story.path(names).map_err(|why| anyhow!(why))?;
        Ok(Some(StoryPath { path, late }))
    }

    /// The offer of each portion on a story path, or just this offer if there is no path.
    pub(crate) fn offers_on(&self, story_path: Option<&StoryPath>) -> Vec<&Self> {
        match self.portions.as_ref().zip(story_path) {
            Some((portions, it)) => it.path.iter().map(|index| portions.offer(*index)).collect(),
            None => vec![self],
        }
    }

    /// The ids of the title, or of the portions on a path, joined by `-`. The same tag always means the same bytes.
    pub(crate) fn entity_tag(&self, story_path: Option<&StoryPath>) -> String {
        let offers = self.offers_on(story_path);
        offers.iter().map(|it| it.listing.id.to_string()).collect::<Vec<_>>().join("-")
    }

    /// The size in bytes and the play time of the title, or of a story path.
    pub(crate) fn extent(&self, story_path: Option<&StoryPath>) -> (u64, Duration) {
        let listings = self.offers_on(story_path).into_iter().map(|it| &it.listing);
        listings.fold((0, Duration::ZERO), |(size, time), it| {
            (size + it.layout.size(), time + it.duration.as_duration())
        })
    }

    /// The size in bytes and the play time of the title, or of a story's likeliest path.
    pub fn usual_extent(&self) -> (u64, Duration) {
        self.extent(self.story_path(&[], false).ok().flatten().as_ref())
    }

    /// The title as `list --json` and `/titles.json` show it.
    pub(crate) fn to_json(&self) -> Value {
        let Self { listing, station, .. } = self;
        let (size, duration) = self.usual_extent();
        let mut value = json!({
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
            value["portions"] = story.portions().iter().zip(offers).map(portion).collect();
        }
        value
    }
}
