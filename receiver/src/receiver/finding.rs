//! Waits for the senders' catalogues, and finds titles in them.

use std::time::Duration;

use anyhow::{anyhow, bail};
use fuzzycast_common::catalogue::Listing;

use super::Receiver;
use crate::catalogue::search::{self, SearchError};
use crate::catalogue::{Directory, Gap, Offer, Scope, WantedShards, names};

/// By now every sender has been heard, even if one of its announcements was lost.
const ROLL_CALL: Duration = Duration::from_millis(600);
/// By now every sender has announced once.
const ONE_ROUND: Duration = Duration::from_millis(270);
/// A sender that uses less than this percentage of its rate cap is as good as any other.
const LIGHT_LOAD: u8 = 10;
/// How long to listen for a first sender.
const NO_SENDER: Duration = Duration::from_secs(5);
/// How long to listen for the rest of a catalogue,
const LAST_PAGES: Duration = Duration::from_secs(30);
/// and after that, how long each request waits for one that is being fetched.
const FETCH_TIME: Duration = Duration::from_secs(10);
/// A named sender may be far away, where 256 shards take minutes. It is gone, or has failed, long before this
/// unless they keep coming.
const NAMED_FETCH_TIME: Duration = Duration::from_secs(5 * 60);
/// A sender that has just started is provisional for a moment, but one whose mount hangs may be so for hours.
const SCAN_TIME: Duration = Duration::from_secs(2);
/// The most pages come round in about this long. A listener who has named a title waits up to that.
const LONGEST_CYCLE: Duration = Duration::from_secs(20 * 60);

/// A whole name or id, and a test that accepts no listing with any other.
type Query<'a> = (&'a str, &'a dyn Fn(&Listing) -> bool);

/// What a wait for the catalogues has come to.
enum Heard {
    /// The title that was asked for, from each of its senders.
    Found(Vec<Offer>),
    /// A copy of the directory, and the worst that it lacks.
    All(Box<Directory>, Option<Gap>),
}

/// How long to wait for a catalogue that can only be heard.
#[derive(Clone, Copy, PartialEq)]
enum Patience {
    Usual,
    WholeCycle,
}

impl Receiver {
    /// Every title on offer, by name, once all senders have been heard.
    pub fn offers(&self) -> anyhow::Result<Vec<Offer>> {
        self.offers_and_gap().map(|(offers, _)| offers)
    }

    /// The same, with why the list is partial if it is.
    pub(crate) fn offers_and_gap(&self) -> anyhow::Result<(Vec<Offer>, Option<Gap>)> {
        self.listen(None, Patience::Usual).map(choices)
    }

    /// It changes whenever [`Self::offers`] may have.
    pub(crate) fn catalogue_version(&self) -> u64 {
        self.engine.directory.lock().version()
    }

    /// The title that `query` names: by name, id or a unique prefix, in any letter case.
    pub fn find(&self, query: &str) -> anyhow::Result<Offer> {
        let is_it = |it: &Listing| !it.is_subtitles() && search::is_exactly(query, it);
        let (offers, gap) = choices(self.listen(Some((query, &is_it)), Patience::WholeCycle)?);
        let chosen = search::choose(query, &offers).cloned();
        chosen.map_err(|error| match (&error, gap, self.refusals().first()) {
            (SearchError::Unknown(..), Some(gap), _) => {
                anyhow!("{query:?} is not among the titles that have been heard of; {gap}")
            }
            (SearchError::Unknown(..), None, Some(why)) => {
                anyhow!("{error}; another sender was heard, but {why}")
            }
            _ => error.into(),
        })
    }

    /// The title or the subtitles with just this name or id. A retired title answers only to its id.
    pub(crate) fn find_exactly(&self, query: &str) -> anyhow::Result<Option<Offer>> {
        let is_it = |listing: &Listing| search::is_exactly(query, listing);
        let scope = Scope::name_or_id(query);
        let retired = || self.version(scope, |it| it.retired && it.name != query && is_it(it));
        if let Some(offer) = retired() {
            return Ok(Some(offer));
        }
        let (directory, gap) = match self.listen(Some((query, &is_it)), Patience::Usual)? {
            Heard::Found(offers) => return Ok(offers.into_iter().next()),
            Heard::All(directory, gap) => (directory, gap),
        };
        let nfc = names::composed(query);
        let exact = directory.offers_in(scope, is_it).into_iter().next();
        let equivalent =
            || directory.offers(|it| names::composed(&it.name) == nfc).into_iter().next();
        match (exact.or_else(equivalent).or_else(retired), gap) {
            (None, Some(gap @ (Gap::Fetching | Gap::Unheard { .. } | Gap::Provisional))) => {
                bail!("that title has not been heard of; {gap}")
            }
            (found, _) => Ok(found),
        }
    }

    /// A title that `wanted` accepts, retired or not, among those that have been heard of so far.
    pub(crate) fn version(&self, scope: Scope, wanted: impl Fn(&Listing) -> bool) -> Option<Offer> {
        let directory = self.engine.directory.lock();
        let current = directory.offers_in(scope, &wanted).into_iter().next();
        current.or_else(|| directory.retired(scope, &wanted).into_iter().next())
    }

    /// Waits until the catalogues are whole, or sooner until they have a title that the query's test accepts.
    /// Of a large one, only the shard of that name is fetched, unless the title is not there.
    fn listen(&self, query: Option<Query<'_>>, patience: Patience) -> anyhow::Result<Heard> {
        let (directory, began) = (&self.engine.directory, self.now());
        let mut directory = directory.lock();
        let mut wanted = query.map_or(WantedShards::ALL, |(name, _)| WantedShards::name(name));
        let mut has_told = false;
        loop {
            self.engine.check_running()?;
            let found = query
                .map(|(text, is_it)| directory.offers_in(Scope::name_or_id(text), is_it))
                .unwrap_or_default();
            let (senders, listened) = (directory.senders(), directory.listened(self.now()));
            let all_answered = if self.named > 0 {
                senders + directory.failures().len() >= self.named
            } else {
                listened >= ROLL_CALL
            };
            // The first page to be heard may be a replay, which only the real sender can outdate.
            let is_current = (all_answered || listened >= ROLL_CALL || !directory.is_guarded())
                && !found.iter().any(|offer| directory.may_be_outdated(offer));
            // One who can fetch has a moment to spare, to hear of a sender with less load.
            let has_choice = listened >= ONE_ROUND || (self.named > 0 && all_answered);
            let is_good_enough = |it: &Offer| it.url.is_none() || it.station.load < LIGHT_LOAD;
            if is_current && found.iter().any(|offer| has_choice || is_good_enough(offer)) {
                return Ok(Heard::Found(found));
            }
            let is_fetching = directory.gaps(wanted).any(|gap| gap == Gap::Fetching);
            let may_end = senders > 0 && (all_answered || listened >= NO_SENDER);
            if may_end && found.is_empty() && !is_fetching {
                wanted = WantedShards::ALL;
            }
            directory.want(wanted);

            let is_worth_waiting = |gap: &Gap| match *gap {
                Gap::Fetching if self.named > 0 => self.now() < began + NAMED_FETCH_TIME,
                Gap::Fetching => listened < LAST_PAGES || self.now() < began + FETCH_TIME,
                Gap::Unheard { cycle } if patience == Patience::WholeCycle => {
                    listened < LAST_PAGES.max((cycle * 2).min(LONGEST_CYCLE))
                }
                Gap::Unheard { .. } => listened < LAST_PAGES,
                Gap::OnlyLeased { cycle } => listened.max(cycle) < LAST_PAGES,
                Gap::Provisional => patience == Patience::Usual && listened < SCAN_TIME,
            };
            let awaited = directory.gaps(wanted).find(is_worth_waiting);
            if may_end && awaited.is_none() {
                let gaps = directory.gaps(WantedShards::ALL);
                let worst = gaps.min_by_key(|gap| matches!(gap, Gap::OnlyLeased { .. }));
                return Ok(Heard::All(Box::new(directory.clone()), worst));
            } else if let Some(gap) =
                awaited.filter(|_| !has_told && self.now() > began + NO_SENDER)
            {
                log::info!("waiting: {gap}");
                has_told = true;
            }
            self.check_for_senders(&directory, listened)?;
            self.engine.directory.changed.wait_for(&mut directory, Duration::from_millis(20));
        }
    }

    /// Fails once it is plain that there is no sender to wait for.
    fn check_for_senders(&self, directory: &Directory, listened: Duration) -> anyhow::Result<()> {
        let (senders, refusals) = (directory.senders(), directory.refusals());
        if self.named > 0 && directory.failures().len() == self.named {
            bail!("{}", directory.failures().collect::<Vec<_>>().join("; "));
        } else if senders == 0 && !refusals.is_empty() && listened >= NO_SENDER {
            let reasons: Vec<_> =
                refusals.iter().map(|why| format!("a sender was heard, but {why}")).collect();
            bail!("{}", reasons.join("; "));
        } else if senders == 0 && self.named == 0 && listened >= NO_SENDER {
            bail!(
                "no sender was heard on {}; check that one runs with that --port, or where multicast does not reach (Wi-Fi, a VPN), name it with --sender",
                self.place
            );
        } else if senders == 0 && listened >= LAST_PAGES {
            bail!("no sender has answered");
        }
        Ok(())
    }
}

/// The films and stories that were heard of, in the order in which they are listed.
fn choices(heard: Heard) -> (Vec<Offer>, Option<Gap>) {
    let (mut offers, gap) = match heard {
        Heard::Found(offers) => (offers, None),
        Heard::All(directory, gap) => (directory.offers(|it| !it.is_subtitles()), gap),
    };
    offers.sort_by_cached_key(|offer| names::sort_key(&offer.listing.name));
    (offers, gap)
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use fuzzycast_common::http::{Limits, Server, StatusCode, respond};
    use fuzzycast_common::keys::SigningKey;
    use fuzzycast_common::wire::{Coverage, Page, encode_catalogue, encode_listings};

    use super::*;
    use crate::engine::tests::{largest_title, options};

    #[test]
    fn a_provisional_sender_offers_what_it_lists_and_denies_nothing() {
        let Offer { station, listing, .. } = largest_title(1);
        let (cycle, listings) = (Duration::from_secs(1), Vec::new());
        let page = Page { station, revision: 1, cycle, number: 0, count: 1, listings }.encode_with(
            &SigningKey::from_seed(&[7; 32]),
            Some(Coverage { is_provisional: true, ..Coverage::default() }),
            &encode_listings(&[listing]),
        );
        let limits =
            Limits { connections: 4, connections_each: 4, idle: LAST_PAGES, stalled: None };
        let answer = move |_, _| {
            respond(
                StatusCode::OK,
                "application/octet-stream",
                encode_catalogue(std::slice::from_ref(&page)),
            )
        };
        let sender =
            Server::start(TcpListener::bind("127.0.0.1:0").unwrap(), limits, answer).unwrap();
        // With a named sender, no multicast socket is opened.
        let receiver =
            Receiver::start(options(&["--sender", &sender.address().to_string()])).unwrap();

        assert_eq!(receiver.find("1").unwrap().listing.name, "1");
        for error in [receiver.find("x").unwrap_err(), receiver.find_exactly("x").unwrap_err()] {
            assert!(error.to_string().contains("not yet scanned"), "{error}");
        }
        let (offers, gap) = receiver.offers_and_gap().unwrap();
        assert_eq!((offers.len(), gap), (1, Some(Gap::Provisional)));
    }
}
