//! A title that leaves the library is *retired*: it is not offered to new viewers, but its current viewers can finish.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use fuzzycast_common::units::Moment;

use super::{Lineup, LineupEntry};
use crate::library::IndexFault;

/// A retired leased title stays this long after its last viewer has gone, since that viewer may only be seeking.
const GRACE: Duration = Duration::from_secs(30);

impl Lineup {
    /// Withdraws a name. The titles that are read from its file are retired as of `now`, or removed if `now` is `None`.
    /// Returns the names of their copies, which the caller must add again, or `None` if `name` was not on offer.
    pub(crate) fn withdraw(
        &mut self,
        name: &str,
        now: Option<Moment>,
    ) -> anyhow::Result<Option<Vec<String>>> {
        let Some(mut ids) = self.names.remove(name) else { return Ok(None) };
        let mut other_names = BTreeSet::new();
        ids.retain(|id| {
            let entry = self.entries.get_mut(id).expect("a name's titles have entries");
            entry.copies.remove(name);
            let is_own = entry.title.listing.name == name;
            if is_own {
                other_names.extend(std::mem::take(&mut entry.copies).into_keys());
            }
            is_own
        });
        other_names.retain(|name| self.names.get(name).first().is_some_and(|id| ids.contains(id)));
        for name in &other_names {
            self.names.remove(name);
        }
        // Viewers of always-on titles are unknown to the sender, so allow time for one who has just started.
        let listings = ids.iter().map(|id| &self.entries[id].title.listing);
        let always_on = listings.filter(|listing| !listing.pickup.leased);
        let stay = GRACE + always_on.map(|it| it.wait + it.duration.as_duration()).sum();
        for &id in &ids {
            match now {
                Some(now) => {
                    let entry = self.entries.get_mut(&id).expect("a name's titles have entries");
                    entry.retired_until = Some(now + stay);
                    entry.title.index.mark_suspect();
                    self.active.insert(id);
                }
                None => self.remove(id)?,
            }
        }
        Ok(Some(other_names.into_iter().collect()))
    }

    /// Removes the retired titles that nobody needs or that have a fault, and returns whether there were any.
    pub(crate) fn remove_expired(&mut self, now: Moment) -> anyhow::Result<bool> {
        // Go by name, so that a viewer of one portion keeps the whole story.
        let retired = self.active_entries().filter(|entry| entry.retired_until.is_some());
        let leased = retired.map(|entry| &entry.title).filter(|title| title.is_leased());
        let watched = leased.filter(|title| !title.viewers.is_empty(now));
        let watched: HashSet<_> = watched.map(|title| title.listing.name.clone()).collect();
        let mut expired = Vec::new();
        for id in &self.active {
            let entry = self.entries.get_mut(id).expect("active titles have entries");
            let LineupEntry { title, retired_until: Some(until), .. } = entry else { continue };
            let name = &title.listing.name;
            if watched.contains(name) {
                *until = (*until).max(now + GRACE);
            }
            match title.index.fault() {
                None if now < *until => continue,
                None | Some(IndexFault::LostState) => {}
                Some(IndexFault::Overwritten) => log::warn!(
                    "{name} is off the air: its file was overwritten; to spare viewers, rename a new file over it"
                ),
            }
            expired.push(*id);
        }
        for &id in &expired {
            self.remove(id)?;
        }
        Ok(!expired.is_empty())
    }
}
