//! A title that leaves the library is *retired*: nobody new is offered it, and those who are
//! watching it can finish.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use fuzzycast_common::units::Moment;

use super::{Entry, Lineup};
use crate::library::Fault;

/// A title that needs leases stays this long after its last viewer, who may only be seeking.
const GRACE: Duration = Duration::from_secs(30);

impl Lineup {
    /// Withdraws a name, if it is on offer. If the title was read from that name's file, it is
    /// retired as of `now`, or without one removed. Its other names are then returned, to be added
    /// again from their own files.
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
        // Nobody knows who only listens, so there must be time for one who has just begun.
        let listings = ids.iter().map(|id| &self.entries[id].title.listing);
        let standing = listings.filter(|listing| !listing.pickup.leased);
        let stay = GRACE + standing.map(|it| it.wait + it.duration.as_duration()).sum();
        for &id in &ids {
            match now {
                Some(now) => {
                    let entry = self.entries.get_mut(&id).expect("a name's titles have entries");
                    entry.retired_until = Some(now + stay);
                    entry.title.index.suspect();
                    self.active.insert(id);
                }
                None => self.remove(id)?,
            }
        }
        Ok(Some(other_names.into_iter().collect()))
    }

    /// Removes the retired titles that nobody needs, or whose bytes are gone, and says whether
    /// there were any.
    pub(crate) fn sweep(&mut self, now: Moment) -> anyhow::Result<bool> {
        let is_retired = |entry: &&Entry| entry.retired_until.is_some();
        let is_watched =
            |it: &&Entry| it.title.listing.pickup.leased && !it.title.viewers.is_empty(now);
        // A story's viewers will come to its other portions.
        let watched = self.active_entries().filter(is_retired).filter(is_watched);
        let watched: HashSet<_> = watched.map(|entry| entry.title.listing.name.clone()).collect();
        let mut over = Vec::new();
        for id in &self.active {
            let Some(Entry { title, retired_until, .. }) = self.entries.get_mut(id) else {
                continue;
            };
            let (name, Some(until)) = (&title.listing.name, retired_until) else { continue };
            if watched.contains(name) {
                *until = (*until).max(now + GRACE);
            }
            match title.index.fault() {
                None if now < *until => continue,
                None | Some(Fault::LostState) => {}
                Some(Fault::Overwritten) => log::warn!(
                    "{name} is off the air: its file was overwritten; to spare viewers, rename a new file over it"
                ),
            }
            over.push(*id);
        }
        over.iter().try_for_each(|id| self.remove(*id)).map(|()| !over.is_empty())
    }
}
