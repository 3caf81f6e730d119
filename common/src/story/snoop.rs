//! Which portions a viewer listens to before it comes to them. Each policy is a row of data.

use std::fmt;
use std::time::Duration;

use super::{PortionIndex, Story};
use crate::scheme::Scheme;

/// Which portions of a story viewers listen to ahead (the paper's sections IV and V).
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
    /// It has chosen them.
    Certain(&'a [PortionIndex]),
    /// A predictor would say these, if their shares are large enough. There may be none.
    Likely(&'a [PortionIndex]),
}

/// The paper's f: only a choice with a larger share can be predicted.
const PREDICTABLE: f64 = 0.35;
const END: usize = usize::MAX;

#[derive(Clone, Copy, PartialEq)]
enum Guide {
    Popular,
    Predicted,
    Known,
}

/// Every portion within `all` choices; one path for `along` choices, picked by `guide`; and with
/// `rest`, the next portions that cannot be predicted.
struct Rule {
    all: usize,
    along: usize,
    guide: Guide,
    rest: bool,
}

impl Snoop {
    fn rule(self) -> Rule {
        let (all, along, guide, rest) = match self {
            Self::Portion => (0, 0, Guide::Popular, false),
            Self::Allnext | Self::OpbUp | Self::HsmUp => (1, 0, Guide::Popular, false),
            Self::Nexttwo => (2, 0, Guide::Popular, false),
            Self::Unrestricted => (END, 0, Guide::Popular, false),
            Self::Popnext | Self::HsmPop => (0, 1, Guide::Popular, false),
            Self::Poppath => (0, END, Guide::Popular, false),
            Self::Pred => (0, END, Guide::Predicted, false),
            Self::Hybrid => (0, END, Guide::Predicted, true),
            Self::HsmKn => (0, 1, Guide::Known, false),
            Self::OpbKp | Self::HsmKp => (0, END, Guide::Known, false),
        };
        Rule { all, along, guide, rest }
    }

    /// The policies that a scheme takes, its default first.
    pub fn of(scheme: Scheme) -> &'static [Self] {
        use Snoop::*;
        match scheme {
            Scheme::Opb => &[OpbUp, OpbKp],
            Scheme::Unicast => &[Popnext, Portion, Allnext],
            Scheme::Merge => &[HsmPop, HsmUp, HsmKn, HsmKp],
            _ => &[Allnext, Portion, Nexttwo, Popnext, Poppath, Pred, Hybrid, Unrestricted],
        }
    }

    /// What the paper grants a viewer under this policy, whose path goes on like this.
    pub fn foresight(self, rest: &[PortionIndex]) -> Foresight<'_> {
        if self.rule().guide == Guide::Known {
            Foresight::Certain(rest)
        } else {
            Foresight::Likely(rest)
        }
    }
}

impl fmt::Display for Snoop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(clap::ValueEnum::to_possible_value(self).expect("no policy is hidden").get_name())
    }
}

impl Story {
    /// The portions to listen to while at one, in order, each with how soon after this one's start
    /// it may begin.
    pub fn ahead(
        &self,
        at: PortionIndex,
        foresight: Foresight<'_>,
    ) -> Vec<(PortionIndex, Duration)> {
        let Rule { all, along, guide, rest } = self.snoop.rule();
        let mut found: Vec<Option<(usize, Duration)>> = vec![None; self.portions.len()];
        found[at.as_usize()] = Some((0, Duration::ZERO));
        let mut follow = |from: PortionIndex, to: PortionIndex, within: usize| {
            if let Some((steps, start)) =
                found[from.as_usize()].filter(|(steps, _)| *steps < within)
            {
                let (steps, start) = (steps + 1, start + self.portion(from).duration);
                let known = found[to.as_usize()].unwrap_or((steps, start));
                found[to.as_usize()] = Some((known.0.min(steps), known.1.min(start)));
            }
        };
        match foresight {
            Foresight::Certain(path) => {
                [at].iter()
                    .chain(path)
                    .zip(path)
                    .for_each(|(from, to)| follow(*from, *to, all.max(along).max(1)));
            }
            Foresight::Likely(hints) => {
                for from in (at.0..self.portions.len() as u8).map(PortionIndex) {
                    self.portion(from).next.iter().for_each(|choice| follow(from, choice.to, all));
                }
                let (mut here, mut hints) = (at, hints.iter());
                while let Some(likeliest) = self
                    .portion(here)
                    .likeliest()
                    .filter(|it| guide != Guide::Predicted || it.share > PREDICTABLE)
                {
                    let hint = hints.next().filter(|_| guide == Guide::Predicted);
                    let hinted = self
                        .portion(here)
                        .next
                        .iter()
                        .find(|it| Some(&it.to) == hint && it.share > PREDICTABLE);
                    let next = hinted.unwrap_or(likeliest).to;
                    follow(std::mem::replace(&mut here, next), next, along);
                }
                self.portion(at)
                    .next
                    .iter()
                    .filter(|it| rest && it.share <= PREDICTABLE)
                    .for_each(|it| follow(at, it.to, 1));
            }
        }
        let later = (0..).map(PortionIndex).zip(found).filter(|(portion, _)| *portion != at);
        later.filter_map(|(portion, found)| Some((portion, found?.1))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Choice, Portion};
    use super::*;

    /// A binary tree of height 2, in portions of 10 s: 0 leads to 1 and 2, 1 to 3 and 4, 2 to 5 and 6.
    fn tree(snoop: Snoop) -> Story {
        let portion = |place: u8| {
            let share = [0.7, 0.4, 0.5].get(usize::from(place));
            let choices = share.into_iter().flat_map(|share| [(1, *share), (2, 1.0 - share)]);
            let next = choices.map(|(side, share)| Choice {
                to: PortionIndex(2 * place + side),
                label: String::new(),
                share,
            });
            Portion {
                name: format!("p{place}"),
                duration: Duration::from_secs(10),
                next: next.collect(),
            }
        };
        Story::new((0..7).map(portion).collect(), snoop).unwrap()
    }

    #[test]
    fn each_policy_listens_to_what_the_paper_says() {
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
            assert_eq!(
                ahead.iter().map(|(portion, _)| portion.0).collect::<Vec<_>>(),
                portions,
                "{snoop}"
            );
        }
    }

    #[test]
    fn leads_and_waste_add_up_along_a_path() {
        let story = tree(Snoop::Unrestricted);
        let listening = story.listening(&story.path(&["P2"]).unwrap(), Duration::from_secs(1));
        let seconds: Vec<_> = listening
            .iter()
            .map(|it| (it.lead.map(|lead| lead.as_secs()), it.wasted.as_secs()))
            .collect();
        assert_eq!(
            seconds,
            [
                (Some(1), 0),
                (None, 11),
                (Some(11), 0),
                (None, 11),
                (None, 11),
                (Some(21), 0),
                (None, 21)
            ]
        );
        assert_eq!(story.path(&["p3"]).unwrap_err(), r#"after "p0" comes "p1" or "p2", not "p3""#);
        assert!((story.paths().iter().map(|(share, _)| share).sum::<f64>() - 1.0).abs() < 1e-12);
    }
}
