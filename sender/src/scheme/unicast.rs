//! The `unicast` scheme: nothing is multicast, and each viewer claims a flow of its own.

use fuzzycast_common::flow::FLOW_WAIT;

use super::plan::{SchemeDefinition, TitlePlan};
use crate::policy::Policy;

pub(super) const DEFINITION: SchemeDefinition = SchemeDefinition {
    needs_leases: |_| true,
    keeps_client_rate: false,
    shares_openings: false,
    allows_spare: |_| true,
    plan: |title, options| Ok(TitlePlan { wait: FLOW_WAIT, ..TitlePlan::split(title, options, 1) }),
    plan_story: None,
    policy: |_| Box::new(NoMulticast),
    expected_rate: |plan, arrivals| plan.timeline().mean_rate() * arrivals,
    buffer_bytes: |_| 0,
};

struct NoMulticast;

impl Policy for NoMulticast {}
