//! Branching titles (Zhao, Eager and Vernon, "Scalable On-Demand Streaming of Non-Linear Media").
//!
//! Each portion is sent as a title of its own. What makes them a story is that a viewer begins to
//! listen to a portion before it comes to it, and that the portion's schedule counts on that.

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

/// One way on from a portion.
#[derive(Clone, Debug, PartialEq)]
pub struct Choice {
    /// Where it leads.
    pub to: PortionIndex,
    /// What the viewer is shown.
    pub label: String,
    /// The part of the viewers here who take it.
    pub share: f64,
}

/// A stretch of a story between branch points.
#[derive(Clone, Debug, PartialEq)]
pub struct Portion {
    /// What `--path` calls it.
    pub name: String,
    /// How long it plays.
    pub duration: Duration,
    /// None at an ending.
    pub next: Vec<Choice>,
}

impl Portion {
    /// The choice that most viewers take; of equals, the first.
    pub fn likeliest(&self) -> Option<&Choice> {
        self.next.iter().rev().max_by(|a, b| a.share.total_cmp(&b.share))
    }
}

/// A story's portions, and how viewers listen ahead.
#[derive(Clone, Debug, PartialEq)]
pub struct Story {
    portions: Vec<Portion>,
    snoop: Snoop,
}

/// How long a viewer on some path listens to a portion.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Listening {
    /// Before it plays the portion, if it does.
    pub lead: Option<Duration>,
    /// In vain.
    pub wasted: Duration,
}

impl Story {
    /// The most portions in a story.
    pub const MAX_PORTIONS: usize = 64;
    /// The most ways through one.
    pub const MAX_PATHS: u64 = 10_000;

    /// `None` unless every choice leads to a later portion, and the story is within the limits.
    pub fn new(portions: Vec<Portion>, snoop: Snoop) -> Option<Self> {
        let mut paths = vec![0u64; portions.len()];
        for (place, portion) in portions.iter().enumerate().rev() {
            let onward = |sum: u64, choice: &Choice| {
                Some(sum.saturating_add(
                    *paths.get(choice.to.as_usize()).filter(|_| choice.to.as_usize() > place)?,
                ))
            };
            paths[place] = portion.next.iter().try_fold(0, onward)?.max(1);
        }
        (*paths.first()? <= Self::MAX_PATHS && portions.len() <= Self::MAX_PORTIONS)
            .then_some(Self { portions, snoop })
    }

    /// The portions, the first first.
    pub fn portions(&self) -> &[Portion] {
        &self.portions
    }

    /// One of them.
    pub fn portion(&self, index: PortionIndex) -> &Portion {
        &self.portions[index.as_usize()]
    }

    /// How viewers listen ahead.
    pub fn snoop(&self) -> Snoop {
        self.snoop
    }

    /// The same story under another policy.
    pub fn with_snoop(&self, snoop: Snoop) -> Self {
        Self { portions: self.portions.clone(), snoop }
    }

    /// The path that takes the portions with these names after the first, and then the likeliest.
    pub fn path(&self, names: &[impl AsRef<str>]) -> Result<Vec<PortionIndex>, String> {
        let (mut path, mut names) = (vec![PortionIndex(0)], names.iter().map(AsRef::as_ref));
        loop {
            let here = self.portion(path[path.len() - 1]);
            let options = || {
                here.next.iter().map(|choice| (choice.to, self.portion(choice.to).name.as_str()))
            };
            path.push(match (names.next(), here.likeliest()) {
                (None, None) => return Ok(path),
                (None, Some(likeliest)) => likeliest.to,
                (Some(name), None) => {
                    return Err(format!("the story ends at {:?}, before {name:?}", here.name));
                }
                (Some(name), Some(_)) => {
                    let loosely = || {
                        options()
                            .find(|(_, option)| option.to_lowercase() == name.trim().to_lowercase())
                    };
                    let choices = || {
                        options()
                            .map(|(_, option)| format!("{option:?}"))
                            .collect::<Vec<_>>()
                            .join(" or ")
                    };
                    let found = options().find(|(_, option)| *option == name).or_else(loosely);
                    found
                        .ok_or_else(|| {
                            format!("after {:?} comes {}, not {name:?}", here.name, choices())
                        })?
                        .0
                }
            });
        }
    }

    /// Every way through, with the part of all viewers who take it.
    pub fn paths(&self) -> Vec<(f64, Vec<PortionIndex>)> {
        let (mut open, mut paths) = (vec![(1.0, vec![PortionIndex(0)])], Vec::new());
        while let Some((share, path)) = open.pop() {
            let next = &self.portion(path[path.len() - 1]).next;
            open.extend(
                next.iter()
                    .rev()
                    .map(|choice| (share * choice.share, [&path[..], &[choice.to]].concat())),
            );
            paths.extend(next.is_empty().then_some((share, path)));
        }
        paths
    }

    /// For each portion, how long a viewer on this path listens to it, if the viewer waits for
    /// `wait` and its choices can be predicted as the paper assumes.
    pub fn listening(&self, path: &[PortionIndex], wait: Duration) -> Vec<Listening> {
        let (mut all, mut heard) = (
            vec![Listening::default(); self.portions.len()],
            vec![Duration::ZERO; self.portions.len()],
        );
        heard[0] = wait;
        for (step, &at) in path.iter().enumerate() {
            all[at.as_usize()].lead = Some(std::mem::take(&mut heard[at.as_usize()]));
            let ahead = self.ahead(at, self.snoop.foresight(&path[step + 1..]));
            for (place, (heard, listening)) in heard.iter_mut().zip(&mut all).enumerate() {
                match ahead.iter().any(|(portion, _)| portion.as_usize() == place) {
                    true => {
                        *heard += self.portion(at).duration
                            + if step == 0 { wait } else { Duration::ZERO }
                    }
                    false => listening.wasted += std::mem::take(heard),
                }
            }
        }
        all
    }
}
