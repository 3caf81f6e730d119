//! Stories: titles that branch (Zhao, Eager and Vernon, "Scalable On-Demand Streaming of Non-Linear Media").
//!
//! Each portion is sent as a title of its own. A viewer starts to receive a portion before play reaches it, and the
//! portion's schedule relies on that lead.

mod snoop;

use std::time::Duration;

pub use snoop::{Foresight, Snoop};

/// A portion's place in its story. The first is 0, and choices lead only to later ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortionIndex(pub u8);

impl PortionIndex {
    /// As an index into a per-portion table.
    pub const fn as_usize(self) -> usize {
        self.0 as usize
    }
}

/// A branch that a viewer can take at the end of a portion.
#[derive(Clone, Debug, PartialEq)]
pub struct Choice {
    /// The portion that plays next.
    pub to: PortionIndex,
    /// The text that the viewer is shown.
    pub label: String,
    /// Of the viewers who reach this branch point, the fraction who take this choice.
    pub share: f64,
}

/// A stretch of a story between branch points.
#[derive(Clone, Debug, PartialEq)]
pub struct Portion {
    /// The portion's name, as `--path` takes it.
    pub name: String,
    /// How long the portion plays.
    pub duration: Duration,
    /// The choices at the portion's end; empty if the story ends there.
    pub next: Vec<Choice>,
}

impl Portion {
    /// The choice that most viewers take; of equals, the first.
    pub fn likeliest(&self) -> Option<&Choice> {
        self.next.iter().rev().max_by(|a, b| a.share.total_cmp(&b.share))
    }
}

/// A story's portions, and the policy for receiving them ahead of play.
#[derive(Clone, Debug, PartialEq)]
pub struct Story {
    portions: Vec<Portion>,
    snoop: Snoop,
}

/// How long a viewer who follows a given path receives one portion ahead of play.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Listening {
    /// The time for which the viewer has received the portion when it begins to play; `None` if it is not on the path.
    pub lead: Option<Duration>,
    /// The time spent receiving the portion before a choice made the viewer drop it.
    pub wasted: Duration,
}

impl Story {
    /// The most portions in a story.
    pub const MAX_PORTIONS: usize = 64;
    /// The most paths from a story's start to its endings.
    pub const MAX_PATHS: u64 = 10_000;

    /// `None` unless every choice leads to a later portion, and the story is within the limits.
    pub fn new(portions: Vec<Portion>, snoop: Snoop) -> Option<Self> {
        // The number of paths from each portion to an ending, counted from the last portion back.
        let mut paths = vec![0u64; portions.len()];
        for (place, portion) in portions.iter().enumerate().rev() {
            for to in portion.next.iter().map(|choice| choice.to.as_usize()) {
                if to <= place {
                    return None;
                }
                paths[place] = paths[place].saturating_add(*paths.get(to)?);
            }
            paths[place] = paths[place].max(1);
        }
        (*paths.first()? <= Self::MAX_PATHS && portions.len() <= Self::MAX_PORTIONS)
            .then_some(Self { portions, snoop })
    }

    /// The portions, in index order.
    pub fn portions(&self) -> &[Portion] {
        &self.portions
    }

    /// The portion at `index`, which must exist.
    pub fn portion(&self, index: PortionIndex) -> &Portion {
        &self.portions[index.as_usize()]
    }

    /// Which portions viewers receive ahead of play.
    pub fn snoop(&self) -> Snoop {
        self.snoop
    }

    /// The same story under another policy.
    pub fn with_snoop(&self, snoop: Snoop) -> Self {
        Self { portions: self.portions.clone(), snoop }
    }

    /// The path from the first portion through those in `names`, and then by the likeliest choices to an ending.
    pub fn path(&self, names: &[impl AsRef<str>]) -> Result<Vec<PortionIndex>, String> {
        let mut path = vec![PortionIndex(0)];
        for name in names {
            path.push(self.next_by_name(self.last_of(&path), name.as_ref())?);
        }
        while let Some(choice) = self.last_of(&path).likeliest() {
            path.push(choice.to);
        }
        Ok(path)
    }

    fn last_of(&self, path: &[PortionIndex]) -> &Portion {
        self.portion(path[path.len() - 1])
    }

    /// The portion called `name` among those that can follow `here`. Failing an exact match, case is ignored.
    fn next_by_name(&self, here: &Portion, name: &str) -> Result<PortionIndex, String> {
        if here.next.is_empty() {
            return Err(format!("the story ends at {:?}, before {name:?}", here.name));
        }
        let options = || here.next.iter().map(|it| (it.to, self.portion(it.to).name.as_str()));
        let exact = options().find(|(_, option)| *option == name);
        let loose = options().find(|(_, it)| it.to_lowercase() == name.trim().to_lowercase());
        exact.or(loose).map(|(to, _)| to).ok_or_else(|| {
            let names: Vec<_> = options().map(|(_, option)| format!("{option:?}")).collect();
            format!("after {:?} comes {}, not {name:?}", here.name, names.join(" or "))
        })
    }

    /// Every path from the start to an ending, each with the fraction of all viewers who take it.
    pub fn paths(&self) -> Vec<(f64, Vec<PortionIndex>)> {
        let mut unfinished = vec![(1.0, vec![PortionIndex(0)])];
        let mut paths = Vec::new();
        while let Some((share, path)) = unfinished.pop() {
            let next = &self.last_of(&path).next;
            for choice in next.iter().rev() {
                unfinished.push((share * choice.share, [&path[..], &[choice.to]].concat()));
            }
            if next.is_empty() {
                paths.push((share, path));
            }
        }
        paths
    }

    /// How long a viewer on `path` receives each portion ahead of play, by portion index. The viewer waits for `wait`
    /// at the start, and its choices are predicted as the paper assumes.
    pub fn listening(&self, path: &[PortionIndex], wait: Duration) -> Vec<Listening> {
        let mut all = vec![Listening::default(); self.portions.len()];
        // How long each portion has been received without a break.
        let mut leads = vec![Duration::ZERO; self.portions.len()];
        leads[0] = wait;
        for (step, &at) in path.iter().enumerate() {
            all[at.as_usize()].lead = Some(std::mem::take(&mut leads[at.as_usize()]));
            let ahead = self.ahead(at, self.snoop.foresight(&path[step + 1..]));
            let elapsed = self.portion(at).duration + if step == 0 { wait } else { Duration::ZERO };
            for (place, (lead, listening)) in leads.iter_mut().zip(&mut all).enumerate() {
                if ahead.iter().any(|(portion, _)| portion.as_usize() == place) {
                    *lead += elapsed;
                } else {
                    listening.wasted += std::mem::take(lead);
                }
            }
        }
        all
    }
}
