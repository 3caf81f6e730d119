//! Handles the control requests of viewers: PUT takes or renews a lease or a flow, and DELETE ends it.

use std::fmt::Display;
use std::sync::Arc;

use fuzzycast_common::encryption::Addressed;
use fuzzycast_common::flow::{Allotment, Claim, FLOW_TIME, RETRY_AFTER_S};
use fuzzycast_common::http::header::RETRY_AFTER;
use fuzzycast_common::http::{Method, Request, Response, Route, StatusCode, respond, respond_text};
use fuzzycast_common::lease::LEASE_TIME;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::BitRate;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Api, BINARY, not_on_offer, unreadable};
use crate::admission::LeaseRefusal;
use crate::config::Network;
use crate::flow::{Reserve, Want};
use crate::lease::OverQuota;
use crate::stats::{Counter, ViewerId};
use crate::title::Title;

/// A claim that states a smaller buffer is planned as if it had this many bytes.
const MIN_BUFFER_BYTES: u64 = 64 << 10;

type OrRefusal<T> = Result<T, Box<Response>>;

impl Api {
    pub(super) fn serve_lease(&self, request: &Request, id: TitleId, viewer: ViewerId) -> Response {
        let (address, lease) = viewer;
        if request.method() == Method::DELETE {
            self.leases.end((id, lease));
            return self.forget_viewer(id, viewer);
        }
        self.exchange(request, Route::Lease(id, lease), id, |title, renewal| {
            let reply = self.leases.renew(address, title, lease, renewal).map_err(|error| {
                self.count_refusal(title, Counter::RefusedLeases, &error);
                if error.is::<OverQuota>() {
                    return refusal(StatusCode::TOO_MANY_REQUESTS, 1, error);
                }
                let retry_after_s = if error.is::<LeaseRefusal>() { RETRY_AFTER_S } else { 1 };
                refusal(StatusCode::SERVICE_UNAVAILABLE, retry_after_s, error)
            })?;
            title.viewers.insert(viewer, self.context.stats.clock.now() + LEASE_TIME);
            Ok(reply)
        })
    }

    pub(super) fn serve_flow(&self, request: &Request, id: TitleId, viewer: ViewerId) -> Response {
        if request.method() == Method::DELETE {
            self.rate_controller.end_flow(viewer);
            return self.forget_viewer(id, viewer);
        }
        self.exchange(request, Route::Flow(id, viewer.1), id, |title, claim| {
            let allotment = self.allot(viewer, title, &claim)?;
            // Under the other schemes the viewer has been counted already, by its lease or its timeline request.
            if title.listing.pickup.unicast_only {
                title.viewers.insert(viewer, self.context.stats.clock.now() + FLOW_TIME);
            }
            Ok(allotment)
        })
    }

    /// Works out the rate that a claim needs, and reserves it.
    fn allot(&self, viewer: ViewerId, title: &Title, claim: &Claim) -> OrRefusal<Allotment> {
        let always_on = self.context.lineup.lock().wire_rate();
        let max_bytes = title.recipe.options.client_buffer.map_or(Reserve::USUAL_ROOM, |it| it.0);
        // Rounding down to a power of two lets viewers share a cached plan.
        let room_bytes = max_bytes.min(1 << claim.room_bytes.max(MIN_BUFFER_BYTES).ilog2());
        let reserve = self.reserves.get(&title.index, room_bytes.min(title.listing.layout.size()));
        let reserve = reserve.map_err(|error| unreadable(&error))?;
        let needs = claim.needs.iter().take(Claim::MAX_NEEDS);
        let want = needs.map(|need| reserve.want(*need)).fold(Want::default(), Want::and);
        let link = claim.link_bps.map(|bps| BitRate::from_bps(bps as f64));
        // Viewers behind the `--cache` proxy cost the sender little, so their claims reserve nothing.
        let rate = if self.context.network.cache.is_some_and(|cache| cache.ip() == viewer.0) {
            want.playing + want.downloading
        } else {
            self.rate_controller.admit_flow(viewer, want, link, always_on).map_err(|full| {
                self.count_refusal(title, Counter::RefusedFlows, &full);
                refusal(StatusCode::SERVICE_UNAVAILABLE, RETRY_AFTER_S, full)
            })?
        };
        let lead_ms = reserve.lead().map(|lead| lead.as_millis().try_into().unwrap_or(u32::MAX));
        Ok(Allotment { reserve_bps: rate.bps() as u64, room_bytes, lead_ms })
    }

    fn count_refusal(&self, title: &Title, counter: Counter, why: &dyn Display) {
        title.counters.add(counter, 1);
        if self.refusal_warnings.lock().allows(self.context.stats.clock.now()) {
            log::warn!("refusing a viewer of {}: {why:#}", title.listing.name);
        }
    }

    fn forget_viewer(&self, id: TitleId, viewer: ViewerId) -> Response {
        if let Some(title) = self.context.lineup.lock().title(id) {
            title.viewers.remove(viewer);
        }
        respond(StatusCode::NO_CONTENT, "text/plain", "")
    }

    /// Decodes a PUT's JSON body, passes it to `handle` with the title, and encodes the reply. If the sender has a
    /// secret, both bodies are encrypted. A body that names another route is refused, so it cannot be replayed there.
    fn exchange<M: DeserializeOwned, R: Serialize>(
        &self,
        request: &Request,
        route: Route,
        id: TitleId,
        handle: impl FnOnce(&Arc<Title>, M) -> OrRefusal<R>,
    ) -> Response {
        let Network { encryption, strict_secret, .. } = &self.context.network;
        let Ok(body) = encryption.decrypt_message(request.body()) else {
            return respond_text(StatusCode::FORBIDDEN, "that is not this sender's secret");
        };
        let message = match serde_json::from_slice(&body) {
            Ok(Addressed { route: Some(meant), .. }) if meant != route.to_string() => {
                return respond_text(StatusCode::FORBIDDEN, "that was meant for another URL");
            }
            Ok(Addressed { route: None, .. }) if *strict_secret && encryption.is_secret() => {
                return respond_text(StatusCode::FORBIDDEN, "this sender needs a newer receiver");
            }
            Ok(Addressed { message, .. }) => message,
            Err(error) => return respond_text(StatusCode::BAD_REQUEST, error),
        };
        let Some(title) = self.context.lineup.lock().title(id) else { return not_on_offer() };
        let media_type = if encryption.is_secret() { BINARY } else { "application/json" };
        match handle(&title, message) {
            Ok(reply) => {
                let json = serde_json::to_vec(&reply).expect("a reply has only string keys");
                respond(StatusCode::OK, media_type, encryption.encrypt_message(json))
            }
            Err(refusal) => *refusal,
        }
    }
}

fn refusal(status: StatusCode, retry_after_s: u32, why: impl Display) -> Response {
    let mut response = respond_text(status, why);
    response.headers_mut().insert(RETRY_AFTER, retry_after_s.into());
    response
}
