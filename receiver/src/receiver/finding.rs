//! Waits for the senders' catalogues, and finds titles in them.

use std::time::Duration;

use anyhow::{anyhow, bail};
use fuzzycast_common::catalogue::Listing;

use super::Receiver;
use crate::catalogue::search::{self, SearchError};
use crate::catalogue::{Directory, Gap, Offer, Scope, WantedShards, names};

/// After listening for this long, every sender is known, even if one of its announcements was lost.
const TWO_ROUNDS: Duration = Duration::from_millis(600);
/// Every sender announces at least once in this time.
const ONE_ROUND: Duration = Duration::from_millis(270);
/// A sender that uses less than this percentage of its rate cap is as good as any other.
const LIGHT_LOAD: u8 = 10;
/// How long after the receiver's start to wait for a first sender.
const SENDER_WAIT: Duration = Duration::from_secs(5);
/// How long after the receiver's start to wait for the rest of a catalogue.
const CATALOGUE_WAIT: Duration = Duration::from_secs(30);
/// How long each later lookup waits for a catalogue that is being fetched.
const FETCH_WAIT: Duration = Duration::from_secs(10);
/// [`FETCH_WAIT`] for a `--sender`, which may be so far away that 256 shards take minutes. If the shards stop coming,
/// the sender times out or the fetch fails much sooner.
const NAMED_FETCH_WAIT: Duration = Duration::from_secs(5 * 60);
/// How long to wait for a sender to finish scanning. That takes a moment after it starts, but hours if a mount hangs.
const SCAN_WAIT: Duration = Duration::from_secs(2);
/// About the time in which the largest catalogue is announced once, and so the limit of [`PageWait::WholeCycle`].
const LONGEST_CYCLE: Duration = Duration::from_secs(20 * 60);

/// A whole name or id, and a test that accepts only listings with that name or id.
type ExactQuery<'a> = (&'a str, &'a dyn Fn(&Listing) -> bool);

/// How a wait for the catalogues ended.
enum WaitEnd {
    /// The offers that match the query.
    Found(Vec<Offer>),
    /// No more is worth waiting for: a copy of the directory, and its most serious gap if it has any.
    All(Box<Directory>, Option<Gap>),
}

/// How long to wait for a catalogue that can only be received from announcements.
#[derive(Clone, Copy, PartialEq)]
enum PageWait {
    /// For [`CATALOGUE_WAIT`].
    Usual,
    /// Until every page has been announced twice, if that takes longer.
    WholeCycle,
}

impl Receiver {
    /// Every title on offer, ordered by name, without subtitle files.
    ///
    /// Blocks until the catalogues are here: usually under a second, at most 30 s, or five minutes for a named sender.
    /// The list may be partial then, while a sender is still scanning, or if a large catalogue comes without unicast.
    ///
    /// # Errors
    /// If no acceptable sender is found within 5 s, every named sender fails, or the receiver has stopped.
    pub fn offers(&self) -> anyhow::Result<Vec<Offer>> {
        self.offers_and_gap().map(|(offers, _)| offers)
    }

    /// Like [`Self::offers`], with the reason why the list is partial, if it is.
    pub(crate) fn offers_and_gap(&self) -> anyhow::Result<(Vec<Offer>, Option<Gap>)> {
        self.wait_for(None, PageWait::Usual).map(sorted_offers)
    }

    /// A number that changes whenever [`Self::offers`] may have changed.
    pub(crate) fn catalogue_version(&self) -> u64 {
        self.engine.directory.lock().version()
    }

    /// The title that `query` names: by name, id or a unique prefix, in any letter case.
    ///
    /// Blocks as [`Self::offers`] does, but returns as soon as it has an exact name or id. Without unicast it
    /// waits for the whole catalogue to be announced, which takes up to 20 minutes for the largest.
    ///
    /// # Errors
    /// If no title matches or several do, and as for [`Self::offers`].
    pub fn find(&self, query: &str) -> anyhow::Result<Offer> {
        let matches = |it: &Listing| !it.is_subtitles() && search::is_exactly(query, it);
        let (offers, gap) =
            sorted_offers(self.wait_for(Some((query, &matches)), PageWait::WholeCycle)?);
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

    /// The title or subtitle file with exactly this name or id. A retired title matches only by id. `None` means
    /// that there is no such title. Fails if a catalogue is too incomplete to tell.
    pub(crate) fn find_exactly(&self, query: &str) -> anyhow::Result<Option<Offer>> {
        let matches = |listing: &Listing| search::is_exactly(query, listing);
        let scope = Scope::name_or_id(query);
        let retired = || self.look_up(scope, |it| it.retired && it.name != query && matches(it));
        if let Some(offer) = retired() {
            return Ok(Some(offer));
        }
        let (directory, gap) = match self.wait_for(Some((query, &matches)), PageWait::Usual)? {
            WaitEnd::Found(offers) => return Ok(offers.into_iter().next()),
            WaitEnd::All(directory, gap) => (directory, gap),
        };
        let nfc = names::composed(query);
        let exact = directory.offers_in(scope, matches).into_iter().next();
        let equivalent =
            || directory.offers(|it| names::composed(&it.name) == nfc).into_iter().next();
        match (exact.or_else(equivalent).or_else(retired), gap) {
            (None, Some(gap @ (Gap::Fetching | Gap::AwaitingPages { .. } | Gap::Provisional))) => {
                bail!("that title has not been heard of; {gap}")
            }
            (found, _) => Ok(found),
        }
    }

    /// A title that `wanted` accepts, current or else retired, among those known so far. It does not wait.
    pub(crate) fn look_up(&self, scope: Scope, wanted: impl Fn(&Listing) -> bool) -> Option<Offer> {
        let directory = self.engine.directory.lock();
        let current = directory.offers_in(scope, &wanted).into_iter().next();
        current.or_else(|| directory.retired(scope, &wanted).into_iter().next())
    }

    /// Waits until the catalogues are complete, or until they have a title that matches `query`. Of a large
    /// catalogue, only the shard of the query's name is fetched, unless the title is not in it.
    fn wait_for(&self, query: Option<ExactQuery<'_>>, limit: PageWait) -> anyhow::Result<WaitEnd> {
        let began = self.now();
        let mut directory = self.engine.directory.lock();
        let mut wanted = query.map_or(WantedShards::ALL, |(name, _)| WantedShards::name(name));
        let mut has_logged = false;
        loop {
            self.engine.check_running()?;
            let found = query
                .map(|(text, matches)| directory.offers_in(Scope::name_or_id(text), matches))
                .unwrap_or_default();
            let senders = directory.sender_count();
            let listened = directory.listened(self.now());
            let all_answered = if self.named > 0 {
                senders + directory.failures().len() >= self.named
            } else {
                listened >= TWO_ROUNDS
            };
            // The first page to arrive may be a replay, which shows only once the real sender has announced.
            let is_genuine =
                all_answered || listened >= TWO_ROUNDS || !directory.restricts_senders();
            let is_current = is_genuine && !found.iter().any(|it| directory.may_be_outdated(it));
            // With unicast, play starts at once, so there is a moment to spare to find a less loaded sender.
            let has_choice = listened >= ONE_ROUND || (self.named > 0 && all_answered);
            let is_good_enough = |it: &Offer| it.url.is_none() || it.station.load < LIGHT_LOAD;
            if is_current && found.iter().any(|offer| has_choice || is_good_enough(offer)) {
                return Ok(WaitEnd::Found(found));
            }
            let is_fetching = directory.gaps(wanted).any(|gap| gap == Gap::Fetching);
            let may_end = senders > 0 && (all_answered || listened >= SENDER_WAIT);
            if may_end && found.is_empty() && !is_fetching {
                wanted = WantedShards::ALL;
            }
            directory.want(wanted);

            let is_worth_waiting = |gap: &Gap| match *gap {
                Gap::Fetching if self.named > 0 => self.now() < began + NAMED_FETCH_WAIT,
                Gap::Fetching => listened < CATALOGUE_WAIT || self.now() < began + FETCH_WAIT,
                Gap::AwaitingPages { cycle } if limit == PageWait::WholeCycle => {
                    listened < CATALOGUE_WAIT.max((cycle * 2).min(LONGEST_CYCLE))
                }
                Gap::AwaitingPages { .. } => listened < CATALOGUE_WAIT,
                Gap::OnlyLeased { cycle } => listened.max(cycle) < CATALOGUE_WAIT,
                Gap::Provisional => limit == PageWait::Usual && listened < SCAN_WAIT,
            };
            let awaited = directory.gaps(wanted).find(is_worth_waiting);
            if may_end && awaited.is_none() {
                let gaps = directory.gaps(WantedShards::ALL);
                let worst = gaps.min_by_key(|gap| matches!(gap, Gap::OnlyLeased { .. }));
                return Ok(WaitEnd::All(Box::new(directory.clone()), worst));
            }
            let should_log = !has_logged && self.now() > began + SENDER_WAIT;
            if should_log && let Some(gap) = awaited {
                log::info!("waiting: {gap}");
                has_logged = true;
            }
            self.check_for_senders(&directory, listened)?;
            self.engine.directory.changed.wait_for(&mut directory, Duration::from_millis(20));
        }
    }

    /// Fails once it is clear that there is no sender to wait for.
    fn check_for_senders(&self, directory: &Directory, listened: Duration) -> anyhow::Result<()> {
        let senders = directory.sender_count();
        let refusals = directory.refusals();
        if self.named > 0 && directory.failures().len() == self.named {
            bail!("{}", directory.failures().collect::<Vec<_>>().join("; "));
        } else if senders == 0 && !refusals.is_empty() && listened >= SENDER_WAIT {
            let reasons: Vec<_> =
                refusals.iter().map(|why| format!("a sender was heard, but {why}")).collect();
            bail!("{}", reasons.join("; "));
        } else if senders == 0 && self.named == 0 && listened >= SENDER_WAIT {
            bail!(
                "no sender was heard on {}; check that one runs with that --port, or where multicast does not reach (Wi-Fi, a VPN), name it with --sender",
                self.listening_on
            );
        } else if senders == 0 && listened >= CATALOGUE_WAIT {
            bail!("no sender has answered");
        }
        Ok(())
    }
}

/// The films and stories that a wait has found, in the order in which they are listed, and the gap if there is one.
fn sorted_offers(end: WaitEnd) -> (Vec<Offer>, Option<Gap>) {
    let (mut offers, gap) = match end {
        WaitEnd::Found(offers) => (offers, None),
        WaitEnd::All(directory, gap) => (directory.offers(|it| !it.is_subtitles()), gap),
    };
    offers.sort_by_cached_key(|offer| names::sort_key(&offer.listing.name));
    (offers, gap)
}

#[cfg(test)]
mod tests {
    use fuzzycast_common::http::{StatusCode, respond};
    use fuzzycast_common::keys::SigningKey;
    use fuzzycast_common::wire::{Coverage, Page, encode_catalogue, encode_listings};

    use super::*;
    use crate::engine::tests::{largest_title, options};
    use crate::unicast::mock;

    #[test]
    fn a_provisional_sender_offers_what_it_lists_and_denies_nothing() {
        let Offer { station, listing, .. } = largest_title(1);
        let (cycle, listings) = (Duration::from_secs(1), Vec::new());
        let page = Page { station, revision: 1, cycle, number: 0, count: 1, listings };
        let key = SigningKey::from_seed(&[7; 32]);
        let coverage = Some(Coverage { is_provisional: true, ..Coverage::default() });
        let body =
            encode_catalogue(&[page.encode_with(&key, coverage, &encode_listings(&[listing]))]);
        let sender =
            mock::serve(move |_| respond(StatusCode::OK, "application/octet-stream", body.clone()));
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
