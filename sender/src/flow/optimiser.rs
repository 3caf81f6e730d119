//! The most flow within all limits, in linear time.

use fuzzycast_common::units::BitRate;

/// The paper's effective minimum and maximum.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Limits {
    pub(super) least: BitRate,
    pub(super) most: BitRate,
}

/// Flows that share one channel.
#[derive(Clone, Debug)]
pub(super) struct Bundle {
    pub(super) priority: u8,
    pub(super) channel: BitRate,
    pub(super) flows: Vec<Limits>,
}

fn total(flows: impl Iterator<Item = Limits>) -> Limits {
    flows.fold(Limits::default(), |sum, it| Limits {
        least: sum.least + it.least,
        most: sum.most + it.most,
    })
}

/// Equation 13: the same fraction of the way from each minimum to its maximum. If the minima do not
/// fit, all are cut alike.
fn interpolate(capacity: BitRate, all: Limits, one: Limits) -> BitRate {
    if capacity >= all.most {
        one.most
    } else if capacity >= all.least {
        one.least + (one.most - one.least) * ((capacity - all.least) / (all.most - all.least))
    } else {
        one.least * (capacity / all.least)
    }
}

/// Each flow's target. Bundles are flows to the first step (4.3), and a higher priority takes all
/// that it can use of the swing before a lower gets any (2.5).
pub(super) fn allocate(capacity: BitRate, bundles: &[Bundle]) -> Vec<Vec<BitRate>> {
    let limits = |bundle: &Bundle| {
        let Limits { least, most } = total(bundle.flows.iter().copied());
        Limits { least: least.min(bundle.channel), most: most.min(bundle.channel) }
    };
    let mut classes = [Limits::default(); 256];
    for bundle in bundles {
        let class = &mut classes[usize::from(bundle.priority)];
        *class = total([*class, limits(bundle)].into_iter());
    }
    let least = total(classes.into_iter()).least;
    let (mut swing, mut shares) = ((capacity - least).max(BitRate::ZERO), [BitRate::ZERO; 256]);
    for (class, share) in classes.iter().zip(&mut shares).rev() {
        let extra = swing.min(class.most - class.least);
        *share =
            extra + if capacity < least { class.least * (capacity / least) } else { class.least };
        swing = swing - extra;
    }
    let apportion = |bundle: &Bundle| {
        let class = usize::from(bundle.priority);
        let share = interpolate(shares[class], classes[class], limits(bundle));
        let all = total(bundle.flows.iter().copied());
        bundle.flows.iter().map(|flow| interpolate(share, all, *flow)).collect()
    };
    bundles.iter().map(apportion).collect()
}
