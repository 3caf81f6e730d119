//! Picks the layers that fit a port, from all that its viewers want.

use fuzzycast_common::catalogue::{Channel, ChannelSet};
use fuzzycast_common::units::{BitRate, Moment};

/// A layer is joined if the load then stays within this share of the budget.
const JOIN_LIMIT: f64 = 0.85;
/// It is left when the load passes this share. The gap keeps small changes of rate from causing joins and leaves.
const KEEP_LIMIT: f64 = 0.95;
/// If the readers need more than this share of the port's speed, no layer fits, and unicast gets all of it.
const BEHIND: f64 = 0.85;

/// One layer that has frames which a viewer lacks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LayerDemand {
    pub(crate) layer: Channel,
    /// When a reader comes to it.
    pub(crate) needed_at: Moment,
    /// What joining it adds to the port's load, beyond the unicast that it saves.
    pub(crate) extra: BitRate,
    pub(crate) is_joined: bool,
}

/// What one viewer wants of the port.
#[derive(Clone, Debug, Default)]
pub(crate) struct PortDemand {
    pub(crate) layers: Vec<LayerDemand>,
    /// The unicast rate that it needs in the next few seconds, if it joins none of them.
    pub(crate) due: BitRate,
    /// The lowest steady rate that keeps its readers fed through a busy scene.
    pub(crate) need: BitRate,
    /// Whether its layers' rates do not vary, so that they may be joined up to [`KEEP_LIMIT`].
    pub(crate) is_steady: bool,
    /// Whether it has only just left a layer, and so joins none.
    pub(crate) has_just_left: bool,
    /// Whether it is fetching an opening, whose speed says something of the port's.
    pub(crate) shows_speed: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct PortCapacity {
    pub(crate) speed: BitRate,
    /// How much of that speed may be used.
    pub(crate) budget: BitRate,
    /// Whether multicast has measured the port. If not, `speed` and `budget` are only lower bounds.
    pub(crate) is_measured: bool,
}

/// What the port allows one viewer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Allocation {
    /// The layers that it must not join.
    pub(crate) excluded: ChannelSet,
    /// If the port has little or nothing to spare, its budget.
    pub(crate) limit: Option<BitRate>,
    /// Whether such a port carries multicast as well as the viewer's fetches.
    pub(crate) shares_queue: bool,
    /// Whether it is to fetch as fast as the port goes, as from a web server.
    pub(crate) fetches_ahead: bool,
}

/// An allocation for each viewer, and the load that they add up to. The layers that are needed soonest come
/// first, and one that does not fit is passed over for lighter ones.
///
/// A join that does not fit blocks the port until the switch obeys the leave, which can take seconds. So until
/// the port is measured, a viewer that is fetching its opening joins only what the speed of those fetches allows. Any
/// other viewer has nothing to go by, and joins all of its layers.
pub(crate) fn allocate(viewers: &[PortDemand], port: PortCapacity) -> (Vec<Allocation>, BitRate) {
    let is_behind = viewers.iter().map(|it| it.need).sum::<BitRate>() > port.speed * BEHIND;
    let mut used: BitRate = viewers.iter().map(|it| it.due).sum();
    let mut allocations = vec![Allocation::default(); viewers.len()];
    let mut layers: Vec<_> = (0..)
        .zip(viewers)
        .flat_map(|(place, demand)| demand.layers.iter().map(move |wanted| (place, wanted)))
        .collect();
    layers.sort_by_key(|(_, wanted)| (wanted.needed_at, wanted.layer));

    let mut joins_some = false;
    for (place, wanted) in layers {
        let limit = port.budget
            * if wanted.is_joined || viewers[place].is_steady { KEEP_LIMIT } else { JOIN_LIMIT };
        let fits = !is_behind && used + wanted.extra <= limit;
        let is_worth_trying =
            !port.is_measured && (wanted.is_joined || !viewers[place].shows_speed);
        let may_join = wanted.is_joined || !viewers[place].has_just_left;
        if may_join && (fits || is_worth_trying) {
            used = used + wanted.extra;
            joins_some = true;
        } else {
            allocations[place].excluded.set(wanted.layer, true);
        }
    }
    let leaves_some = allocations.iter().any(|allocation| !allocation.excluded.is_empty());
    let is_tight = leaves_some || port.is_measured;
    for allocation in &mut allocations {
        allocation.limit = Some(port.budget).filter(|budget| is_tight && *budget > BitRate::ZERO);
        allocation.shares_queue = port.is_measured && joins_some;
        allocation.fetches_ahead =
            allocation.limit.is_some() && is_behind && !allocation.excluded.is_empty();
    }
    (allocations, used)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const NONE: Vec<u8> = Vec::new();

    fn streams(count: f64) -> BitRate {
        BitRate::from_bps(count * 4e6)
    }

    /// A viewer that needs one stream, and whose layers add so many streams each.
    fn viewer(extras: &[f64]) -> PortDemand {
        let wanted = |(layer, extra): (u8, &f64)| LayerDemand {
            layer: Channel(layer),
            needed_at: Moment::ZERO + Duration::from_secs(layer.into()),
            extra: streams(*extra),
            is_joined: false,
        };
        let layers = (0..).zip(extras).map(wanted).collect();
        PortDemand { layers, due: streams(1.0), need: streams(1.0), ..PortDemand::default() }
    }

    fn excluded(viewers: &[PortDemand], speed: f64, is_measured: bool) -> Vec<Vec<u8>> {
        let port = PortCapacity { speed: streams(speed), budget: streams(speed), is_measured };
        allocate(viewers, port).0.iter().map(|allocation| allocation.excluded.into()).collect()
    }

    #[test]
    fn a_heavy_first_layer_is_fetched_and_the_next_that_fit_are_joined() {
        let popular = [viewer(&[3.0, 1.2, 0.7, 0.5, 0.4])];
        assert_eq!(excluded(&popular, 10.0, true), [NONE]);
        assert_eq!(excluded(&popular, 3.95, true), [vec![0, 3]]);
        assert_eq!(excluded(&popular, 1.1, true), [vec![0, 1, 2, 3, 4]]);
    }

    #[test]
    fn titles_share_the_port_and_their_earliest_layers_come_first() {
        let both = [viewer(&[0.5, 1.0]), viewer(&[0.5, 1.0])];
        assert_eq!(excluded(&both[..1], 4.0, true), [NONE]);
        assert_eq!(excluded(&both, 4.0, true), [vec![1], vec![1]]);
    }

    #[test]
    fn an_unknown_port_is_judged_by_the_speed_of_an_opening_if_there_is_one() {
        let waiting = [viewer(&[3.0, 0.7, 1.2])];
        let opening = [PortDemand { shows_speed: true, ..waiting[0].clone() }];
        assert_eq!(excluded(&waiting, 0.0, false), [NONE]);
        assert_eq!(excluded(&opening, 1.5, false), [vec![0, 1, 2]]);
        assert_eq!(excluded(&opening, 50.0, false), [NONE]);
    }
}
