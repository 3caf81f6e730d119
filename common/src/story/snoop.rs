//! Snooping policies: which portions of a story a viewer receives before play reaches them.

use std::fmt;
use std::time::Duration;

use super::{Portion, PortionIndex, Story};
use crate::scheme::Scheme;

/// Which portions of a story viewers receive ahead of play (Zhao, Eager and Vernon, sections IV and V).
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Snoop {
    /// None
    Portion = 1,
    /// All that may come next
    Allnext,
    /// All within two choices
    Nexttwo,
    /// The likeliest next
    Popnext,
    /// The likeliest path to the end
    Poppath,
    /// The predicted path, as far as its choices have shares over 0.35
    Pred,
    /// That, and every next portion with a smaller share
    Hybrid,
    /// All that may yet come
    Unrestricted,
    /// For opb: choices may be made late
    OpbUp,
    /// For opb: the path is known from the start
    OpbKp,
    /// For merge: the next portion with the closest stream
    HsmUp,
    /// For merge: the likeliest next
    HsmPop,
    /// For merge: the next, which is known
    HsmKn,
    /// For merge: the path, which is known
    HsmKp,
}

/// What a viewer knows of the portions that it will play next.
#[derive(Clone, Copy, Debug)]
pub enum Foresight<'a> {
    /// The viewer has already chosen these portions.
    Certain(&'a [PortionIndex]),
    /// A predictor's guesses, possibly none. Only `pred` and `hybrid` use them, and only those with a share over 0.35.
    Likely(&'a [PortionIndex]),
}

/// The paper's threshold f: only a choice with a larger share can be predicted.
const PREDICTABLE: f64 = 0.35;
/// A depth that reaches the end of any story.
const END: usize = usize::MAX;

/// How a policy picks the one path that it follows ahead.
#[derive(Clone, Copy, PartialEq)]
enum PathGuide {
    Popular,
    Predicted,
    Known,
}

impl PathGuide {
    /// The portion to expect after `here`, given a predictor's `hint`. `None` at an ending, or if none is predictable.
    fn pick(self, here: &Portion, hint: Option<PortionIndex>) -> Option<PortionIndex> {
        let likeliest = here.likeliest()?;
        if self != Self::Predicted {
            return Some(likeliest.to);
        }
        let hinted = here.next.iter().find(|it| Some(it.to) == hint && it.share > PREDICTABLE);
        (likeliest.share > PREDICTABLE).then_some(hinted.unwrap_or(likeliest).to)
    }
}

/// The portions that a policy receives ahead. Depths count choices.
struct SnoopRule {
    /// Every portion within this depth.
    all_depth: usize,
    /// The portions within this depth on the path that `guide` picks.
    path_depth: usize,
    guide: PathGuide,
    /// Whether to add each next portion whose share is too small to predict.
    hedge: bool,
}

impl Snoop {
    fn rule(self) -> SnoopRule {
        let path = |path_depth, guide| SnoopRule { all_depth: 0, path_depth, guide, hedge: false };
        let all = |all_depth| SnoopRule { all_depth, ..path(0, PathGuide::Popular) };
        match self {
            Self::Portion => all(0),
            Self::Allnext | Self::OpbUp | Self::HsmUp => all(1),
            Self::Nexttwo => all(2),
            Self::Unrestricted => all(END),
            Self::Popnext | Self::HsmPop => path(1, PathGuide::Popular),
            Self::Poppath => path(END, PathGuide::Popular),
            Self::Pred => path(END, PathGuide::Predicted),
            Self::Hybrid => SnoopRule { hedge: true, ..path(END, PathGuide::Predicted) },
            Self::HsmKn => path(1, PathGuide::Known),
            Self::OpbKp | Self::HsmKp => path(END, PathGuide::Known),
        }
    }

    /// The policies that a scheme supports, its default first.
    pub fn of(scheme: Scheme) -> &'static [Self] {
        use Snoop::*;
        match scheme {
            Scheme::Opb => &[OpbUp, OpbKp],
            Scheme::Unicast => &[Popnext, Portion, Allnext],
            Scheme::Merge => &[HsmPop, HsmUp, HsmKn, HsmKp],
            _ => &[Allnext, Portion, Nexttwo, Popnext, Poppath, Pred, Hybrid, Unrestricted],
        }
    }

    /// What the paper assumes that a viewer knows under this policy, when `rest` is the rest of its path.
    pub fn foresight(self, rest: &[PortionIndex]) -> Foresight<'_> {
        match self.rule().guide {
            PathGuide::Known => Foresight::Certain(rest),
            PathGuide::Popular | PathGuide::Predicted => Foresight::Likely(rest),
        }
    }
}

impl fmt::Display for Snoop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(clap::ValueEnum::to_possible_value(self).expect("no policy is hidden").get_name())
    }
}

impl Story {
    /// The portions to receive while `at` plays, in index order, each with how soon after `at` begins it may begin.
    pub fn ahead(
        &self,
        at: PortionIndex,
        foresight: Foresight<'_>,
    ) -> Vec<(PortionIndex, Duration)> {
        let SnoopRule { all_depth, path_depth, guide, hedge } = self.snoop.rule();
        // For each portion that has been reached: its least depth from `at`, and its earliest start.
        let mut found: Vec<Option<(usize, Duration)>> = vec![None; self.portions.len()];
        found[at.as_usize()] = Some((0, Duration::ZERO));
        let mut follow = |from: PortionIndex, to: PortionIndex, max_depth: usize| {
            if let Some((depth, start)) = found[from.as_usize()]
                && depth < max_depth
            {
                let new = (depth + 1, start + self.portion(from).duration);
                let old = found[to.as_usize()].unwrap_or(new);
                found[to.as_usize()] = Some((old.0.min(new.0), old.1.min(new.1)));
            }
        };
        match foresight {
            Foresight::Certain(path) => {
                for (from, to) in [at].iter().chain(path).zip(path) {
                    follow(*from, *to, all_depth.max(path_depth).max(1));
                }
            }
            Foresight::Likely(hints) => {
                for from in (at.0..self.portions.len() as u8).map(PortionIndex) {
                    for choice in &self.portion(from).next {
                        follow(from, choice.to, all_depth);
                    }
                }
                let mut here = at;
                let mut hints = hints.iter().copied();
                while let Some(next) = guide.pick(self.portion(here), hints.next()) {
                    follow(here, next, path_depth);
                    here = next;
                }
                for choice in &self.portion(at).next {
                    if hedge && choice.share <= PREDICTABLE {
                        follow(at, choice.to, 1);
                    }
                }
            }
        }
        let later = (0..).map(PortionIndex).zip(found).filter(|(portion, _)| *portion != at);
        later.filter_map(|(portion, found)| Some((portion, found?.1))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::story::Choice;

    /// A binary tree of height 2, in portions of 10 s: 0 leads to 1 and 2, 1 to 3 and 4, 2 to 5 and 6.
    fn tree(snoop: Snoop) -> Story {
        let portion = |place: u8| {
            let share = [0.7, 0.4, 0.5].get(usize::from(place));
            let choices = share.into_iter().flat_map(|share| [(1, *share), (2, 1.0 - share)]);
            let to = |side| PortionIndex(2 * place + side);
            let choice = |(side, share)| Choice { to: to(side), label: String::new(), share };
            let next = choices.map(choice).collect();
            Portion { name: format!("p{place}"), duration: Duration::from_secs(10), next }
        };
        Story::new((0..7).map(portion).collect(), snoop).unwrap()
    }

    #[test]
    fn each_policy_receives_what_the_paper_says() {
        let rest = [1, 3].map(PortionIndex);
        let expected: [(Snoop, &[u8]); 9] = [
            (Snoop::Portion, &[]),
            (Snoop::Allnext, &[1, 2]),
            (Snoop::Nexttwo, &[1, 2, 3, 4, 5, 6]),
            (Snoop::Popnext, &[1]),
            (Snoop::Poppath, &[1, 4]),
            (Snoop::Pred, &[1, 3]),
            (Snoop::Hybrid, &[1, 2, 3]),
            (Snoop::HsmKn, &[1]),
            (Snoop::OpbKp, &[1, 3]),
        ];
        for (snoop, portions) in expected {
            let ahead = tree(snoop).ahead(PortionIndex(0), snoop.foresight(&rest));
            let ahead: Vec<_> = ahead.iter().map(|(portion, _)| portion.0).collect();
            assert_eq!(ahead, portions, "{snoop}");
        }
    }

    #[test]
    fn leads_and_waste_add_up_along_a_path() {
        let story = tree(Snoop::Unrestricted);
        let listening = story.listening(&story.path(&["P2"]).unwrap(), Duration::from_secs(1));
        let leads: Vec<_> = listening.iter().map(|it| it.lead.map(|lead| lead.as_secs())).collect();
        assert_eq!(leads, [Some(1), None, Some(11), None, None, Some(21), None]);
        let wasted: Vec<_> = listening.iter().map(|it| it.wasted.as_secs()).collect();
        assert_eq!(wasted, [0, 11, 0, 11, 11, 0, 21]);
        assert_eq!(story.path(&["p3"]).unwrap_err(), r#"after "p0" comes "p1" or "p2", not "p3""#);
        assert!((story.paths().iter().map(|(share, _)| share).sum::<f64>() - 1.0).abs() < 1e-12);
    }
}
