//! Which layers fit a port, of all that its titles want. Rates are on the wire.

use fuzzycast_common::catalogue::{Channel, ChannelSet};
use fuzzycast_common::units::{BitRate, Moment};

/// A layer is joined if the load then stays within this share of the budget.
const JOIN_LIMIT: f64 = 0.85;
/// It is left when the load passes this share. The gap keeps small changes of rate from causing joins and leaves.
const KEEP_LIMIT: f64 = 0.95;
/// Readers who need this part of the port's speed get all of it for unicast.
const BEHIND: f64 = 0.85;

/// One layer that has frames which a viewer lacks.
#[derive(Clone, Copy, Debug)]
pub(in crate::viewer) struct LayerWant {
    pub(in crate::viewer) layer: Channel,
    /// When a reader comes to it.
    pub(in crate::viewer) needed_at: Moment,
    /// What hearing it adds to the port's load, beyond the unicast that it saves.
    pub(in crate::viewer) extra: BitRate,
    pub(in crate::viewer) is_heard: bool,
}

/// What one viewer wants of the port.
#[derive(Clone, Debug, Default)]
pub(in crate::viewer) struct Wants {
    pub(in crate::viewer) layers: Vec<LayerWant>,
    /// What it takes in the next few seconds if it hears none of them.
    pub(in crate::viewer) due: BitRate,
    /// The lowest steady rate that keeps its readers fed through a busy scene.
    pub(in crate::viewer) need: BitRate,
    /// Whether its layers' rates do not vary, so that they need no gap between the two limits.
    pub(in crate::viewer) is_steady: bool,
    /// Whether it has only just left a layer, and so joins none.
    pub(in crate::viewer) has_just_left: bool,
    /// Whether it is fetching an opening, whose speed says something of the port's.
    pub(in crate::viewer) shows_speed: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Room {
    pub(super) speed: BitRate,
    pub(super) budget: BitRate,
    /// If not, those rates are only the least that the port carries.
    pub(super) is_measured: bool,
}

/// What the port allows one viewer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(in crate::viewer) struct Verdict {
    pub(in crate::viewer) unheard: ChannelSet,
    /// If the port has little or nothing to spare, its budget.
    pub(in crate::viewer) limit: Option<BitRate>,
    /// Whether such a port carries multicast as well as the viewer's fetches.
    pub(in crate::viewer) shares_queue: bool,
    /// Whether it is to fetch as fast as the port goes, as from a web server.
    pub(in crate::viewer) works_ahead: bool,
}

/// A verdict for each viewer, and the load that they add up to. The layers that are needed soonest come
/// first, and one that does not fit is passed over for lighter ones.
///
/// A join that does not fit blocks the port until the switch obeys the leave, which can take seconds. So until
/// the port is measured, a viewer that is fetching its opening goes by the speed of that. Others have to try.
pub(super) fn choose(viewers: &[Wants], room: Room) -> (Vec<Verdict>, BitRate) {
    let is_behind = viewers.iter().map(|it| it.need).sum::<BitRate>() > room.speed * BEHIND;
    let mut used: BitRate = viewers.iter().map(|it| it.due).sum();
    let mut verdicts = vec![Verdict::default(); viewers.len()];
    let mut layers: Vec<_> = (0..)
        .zip(viewers)
        .flat_map(|(place, wants)| wants.layers.iter().map(move |want| (place, want)))
        .collect();
    layers.sort_by_key(|(_, want)| (want.needed_at, want.layer));

    let mut hears_some = false;
    for (place, want) in layers {
        let limit = room.budget
            * if want.is_heard || viewers[place].is_steady { KEEP_LIMIT } else { JOIN_LIMIT };
        let fits = !is_behind && used + want.extra <= limit;
        let is_worth_trying = !room.is_measured && (want.is_heard || !viewers[place].shows_speed);
        let may_hear = want.is_heard || !viewers[place].has_just_left;
        if may_hear && (fits || is_worth_trying) {
            used = used + want.extra;
            hears_some = true;
        } else {
            verdicts[place].unheard.set(want.layer, true);
        }
    }
    let leaves_some = verdicts.iter().any(|verdict| !verdict.unheard.is_empty());
    let is_tight = leaves_some || room.is_measured;
    for verdict in &mut verdicts {
        verdict.limit = Some(room.budget).filter(|budget| is_tight && *budget > BitRate::ZERO);
        verdict.shares_queue = room.is_measured && hears_some;
        verdict.works_ahead = verdict.limit.is_some() && is_behind && !verdict.unheard.is_empty();
    }
    (verdicts, used)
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
    fn viewer(extras: &[f64]) -> Wants {
        let want = |(layer, extra): (u8, &f64)| LayerWant {
            layer: Channel(layer),
            needed_at: Moment::ZERO + Duration::from_secs(layer.into()),
            extra: streams(*extra),
            is_heard: false,
        };
        let layers = (0..).zip(extras).map(want).collect();
        Wants { layers, due: streams(1.0), need: streams(1.0), ..Wants::default() }
    }

    fn unheard(viewers: &[Wants], speed: f64, is_measured: bool) -> Vec<Vec<u8>> {
        let room = Room { speed: streams(speed), budget: streams(speed), is_measured };
        choose(viewers, room).0.iter().map(|verdict| verdict.unheard.into()).collect()
    }

    #[test]
    fn a_heavy_first_layer_is_fetched_and_the_next_that_fit_are_heard() {
        let popular = [viewer(&[3.0, 1.2, 0.7, 0.5, 0.4])];
        assert_eq!(unheard(&popular, 10.0, true), [NONE]);
        assert_eq!(unheard(&popular, 3.95, true), [vec![0, 3]]);
        assert_eq!(unheard(&popular, 1.1, true), [vec![0, 1, 2, 3, 4]]);
    }

    #[test]
    fn titles_share_the_port_and_their_earliest_layers_come_first() {
        let both = [viewer(&[0.5, 1.0]), viewer(&[0.5, 1.0])];
        assert_eq!(unheard(&both[..1], 4.0, true), [NONE]);
        assert_eq!(unheard(&both, 4.0, true), [vec![1], vec![1]]);
    }

    #[test]
    fn an_unknown_port_is_judged_by_the_speed_of_an_opening_if_there_is_one() {
        let waiting = [viewer(&[3.0, 0.7, 1.2])];
        let opening = [Wants { shows_speed: true, ..waiting[0].clone() }];
        assert_eq!(unheard(&waiting, 0.0, false), [NONE]);
        assert_eq!(unheard(&opening, 1.5, false), [vec![0, 1, 2]]);
        assert_eq!(unheard(&opening, 50.0, false), [NONE]);
    }
}
