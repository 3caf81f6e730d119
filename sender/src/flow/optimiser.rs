//! The flow optimiser: picks the target rates that give the highest total within all limits, in linear time.

use fuzzycast_common::units::BitRate;

/// The effective minimum and maximum rate (section 2.1.4.3) of one flow, or their sums for several.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct FlowLimits {
    pub(super) min: BitRate,
    pub(super) max: BitRate,
}

/// The limits of flows that share one link (the paper's *channel*).
#[derive(Clone, Debug)]
pub(super) struct BundleLimits {
    pub(super) priority: u8,
    pub(super) link: BitRate,
    pub(super) flows: Vec<FlowLimits>,
}

fn total(flows: &[FlowLimits]) -> FlowLimits {
    let min = flows.iter().map(|flow| flow.min).sum();
    FlowLimits { min, max: flows.iter().map(|flow| flow.max).sum() }
}

/// The part of `capacity` for `one` member of a set whose limits sum to `all`. Each member goes the same fraction of
/// the way from its minimum to its maximum (equation 13). If the minima do not fit, all are cut in proportion.
fn interpolate(capacity: BitRate, all: FlowLimits, one: FlowLimits) -> BitRate {
    if capacity >= all.max {
        one.max
    } else if capacity >= all.min {
        one.min + (one.max - one.min) * ((capacity - all.min) / (all.max - all.min))
    } else {
        one.min * (capacity / all.min)
    }
}

/// Each flow's target, bundle by bundle. A higher priority takes all that it can use of the swing before a lower one
/// gets any (section 2.5). Its share is divided among its bundles, and then among each bundle's flows (section 4.3).
pub(super) fn allocate(capacity: BitRate, bundles: &[BundleLimits]) -> Vec<Vec<BitRate>> {
    let limits = |bundle: &BundleLimits| {
        let FlowLimits { min, max } = total(&bundle.flows);
        FlowLimits { min: min.min(bundle.link), max: max.min(bundle.link) }
    };
    // `classes` and `shares` are indexed by priority.
    let mut classes = [FlowLimits::default(); 256];
    for bundle in bundles {
        let class = &mut classes[usize::from(bundle.priority)];
        *class = total(&[*class, limits(bundle)]);
    }
    let min = total(&classes).min;
    let mut swing = capacity - min;
    let mut shares = [BitRate::ZERO; 256];
    for (class, share) in classes.iter().zip(&mut shares).rev() {
        let extra = swing.min(class.max - class.min);
        *share = extra + if capacity < min { class.min * (capacity / min) } else { class.min };
        swing = swing - extra;
    }
    let apportion = |bundle: &BundleLimits| {
        let class = usize::from(bundle.priority);
        let share = interpolate(shares[class], classes[class], limits(bundle));
        let all = total(&bundle.flows);
        bundle.flows.iter().map(|flow| interpolate(share, all, *flow)).collect()
    };
    bundles.iter().map(apportion).collect()
}
