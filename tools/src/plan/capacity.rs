//! `plan --max-rate`: how many viewers a sender holds.

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::text::table;
use fuzzycast_common::units::BitRate;
use fuzzycast_sender::admission::{self, MAX_LEASES};
use fuzzycast_sender::scheme::TitlePlan;

/// How many viewers a sender admits at once, if they play at 1x.
#[derive(Debug, PartialEq, serde::Serialize)]
pub(super) struct Capacity {
    /// If they arrive at random, spread evenly over the titles. `None` is no limit: the titles are always-on, and fit.
    viewers: Option<usize>,
    /// If each watches a different title of the same mean rate. `None` if the titles are always-on.
    unshared_viewers: Option<usize>,
}

impl Capacity {
    pub(super) fn of(titles: &[TitlePlan], max_rate: BitRate) -> Self {
        let count = titles.len() as f64;
        if !titles[0].plan_options().needs_leases() {
            let on_wire = |it: &TitlePlan| it.expected_wire_rate(1.0);
            let fits = titles.iter().map(on_wire).sum::<BitRate>() <= max_rate;
            return Self { viewers: (!fits).then_some(0), unshared_viewers: None };
        }
        let stream = titles.iter().map(TitlePlan::stream_rate).sum::<BitRate>() * count.recip();
        if titles[0].plan_options().scheme() == Scheme::Unicast {
            let flows = admission::max_flows(max_rate, stream);
            return Self { viewers: Some(flows), unshared_viewers: Some(flows) };
        }
        let unshared = admission::max_unshared_leases(max_rate, stream);
        let all: Vec<_> = (1..=MAX_LEASES).collect();
        let fits =
            |viewers: &usize| admission::can_admit(max_rate, titles, *viewers as f64 / count);
        let shared = all.partition_point(fits);
        Self { viewers: Some(shared.max(unshared)), unshared_viewers: Some(unshared) }
    }

    pub(super) fn to_table(&self) -> String {
        let shared = match self.viewers {
            None => "any number".into(),
            Some(MAX_LEASES) => format!("{MAX_LEASES}, the most that a sender takes"),
            Some(viewers) => viewers.to_string(),
        };
        let mut rows = vec![["viewers at once, spread over these titles".into(), shared]];
        if let Some(unshared) = self.unshared_viewers {
            rows.push(["each on a different title".into(), unshared.to_string()]);
        }
        table(rows)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use fuzzycast_common::title::Layout;
    use fuzzycast_sender::scheme::PlanOptions;

    use super::*;
    use crate::input::constant_rate;

    fn capacity(scheme: Scheme, titles: usize, max_rate: f64) -> (Option<usize>, Option<usize>) {
        let timeline = constant_rate(Duration::from_secs(1200), "4M", Layout::FRAME_TIME).unwrap();
        let options = PlanOptions::new(scheme, Duration::from_secs(10));
        let title = TitlePlan::for_title(Arc::new(timeline), &options).unwrap();
        let capacity = Capacity::of(&vec![title; titles], BitRate::from_bps(max_rate));
        (capacity.viewers, capacity.unshared_viewers)
    }

    #[test]
    fn sharing_holds_more_viewers_the_fewer_titles_they_watch() {
        let [few, many] = [3, 30].map(|titles| capacity(Scheme::Demand, titles, 100e6));
        assert_eq!([few.1, many.1], [Some(21); 2]);
        assert!(few.0 > Some(40) && many.0 < Some(30), "{few:?} {many:?}");
        assert_eq!(capacity(Scheme::Fuzzycast, 3, 100e6), (None, None));
        assert_eq!(capacity(Scheme::Fuzzycast, 30, 100e6), (Some(0), None));
    }

    #[test]
    fn parity_is_counted_once() {
        let timeline = constant_rate(Duration::from_secs(1200), "4M", Layout::FRAME_TIME).unwrap();
        let mut options = PlanOptions::new(Scheme::Fuzzycast, Duration::from_secs(10));
        options.loss = "20%".parse().ok();
        let title = TitlePlan::for_title(Arc::new(timeline), &options).unwrap();
        let with_headers = title.expected_rate(1.0) * 1.1;
        assert_eq!(Capacity::of(&[title], with_headers).viewers, None);
    }
}
