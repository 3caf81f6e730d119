//! Answers what viewers tell the sender: their leases and their claims.

use std::sync::Arc;

use fuzzycast_common::encryption::Addressed;
use fuzzycast_common::flow::{FLOW_TIME, RETRY_AFTER_S};
use fuzzycast_common::http::header::RETRY_AFTER;
use fuzzycast_common::http::{Method, Request, Response, Route, StatusCode, respond, respond_text};
use fuzzycast_common::lease::LEASE_TIME;
use fuzzycast_common::title::TitleId;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Api, not_on_air, unreadable};
use crate::admission::NoRoom;
use crate::lease::Refusal;
use crate::stats::{Counter, ViewerId};
use crate::title::Title;

impl Api {
    pub(super) fn lease(&self, request: &Request, id: TitleId, viewer: ViewerId) -> Response {
        if request.method() == Method::DELETE {
            self.leases.end(id, viewer.1);
            return self.farewell(id, viewer);
        }
        self.exchange(request, Route::Lease(id, viewer.1), id, |title, renewal| {
            let grant = self.leases.renew(viewer.0, title, viewer.1, renewal).map_err(|error| {
                self.stats.refuse(
                    &title.listing.name,
                    &title.counters,
                    Counter::RefusedLeases,
                    &error,
                );
                let status = match error.is::<Refusal>() {
                    true => StatusCode::TOO_MANY_REQUESTS,
                    false => StatusCode::SERVICE_UNAVAILABLE,
                };
                refuse(status, if error.is::<NoRoom>() { RETRY_AFTER_S } else { 1 }, error)
            })?;
            title.viewers.note(viewer, self.stats.clock.now() + LEASE_TIME);
            Ok(grant)
        })
    }

    pub(super) fn flow(&self, request: &Request, id: TitleId, viewer: ViewerId) -> Response {
        if request.method() == Method::DELETE {
            self.claims.rate_controller.end(viewer);
            return self.farewell(id, viewer);
        }
        self.exchange(request, Route::Flow(id, viewer.1), id, |title, claim| {
            let standing = self.lineup.lock().wire_rate();
            let verdict = self.claims.answer(viewer, title, &claim, standing);
            let allotment = verdict.map_err(|error| unreadable(&error))?.map_err(|full| {
                self.stats.refuse(
                    &title.listing.name,
                    &title.counters,
                    Counter::RefusedFlows,
                    &full,
                );
                refuse(StatusCode::SERVICE_UNAVAILABLE, RETRY_AFTER_S, full)
            })?;
            // Under the other schemes, a viewer with a flow has been counted already.
            if title.listing.pickup.unicast_only {
                title.viewers.note(viewer, self.stats.clock.now() + FLOW_TIME);
            }
            Ok(allotment)
        })
    }

    fn farewell(&self, id: TitleId, viewer: ViewerId) -> Response {
        self.lineup.lock().title(id).inspect(|title| title.viewers.forget(viewer));
        respond(StatusCode::NO_CONTENT, "text/plain", "")
    }

    /// A message and its answer, as JSON, and each in an envelope if there is a secret.
    fn exchange<M: DeserializeOwned, A: Serialize>(
        &self,
        request: &Request,
        route: Route,
        id: TitleId,
        answer: impl FnOnce(&Arc<Title>, M) -> Result<A, Box<Response>>,
    ) -> Response {
        let Ok(body) = self.encryption.unwrap(request.body()) else {
            return respond_text(StatusCode::FORBIDDEN, "that is not this sender's secret");
        };
        let message = match serde_json::from_slice(&body) {
            Ok(Addressed { route: Some(meant), .. }) if meant != route.to_string() => {
                return respond_text(StatusCode::FORBIDDEN, "that was meant for another URL");
            }
            Ok(Addressed { route: None, .. }) if self.requires_route => {
                return respond_text(StatusCode::FORBIDDEN, "this sender needs a newer receiver");
            }
            Ok(Addressed { message, .. }) => message,
            Err(error) => return respond_text(StatusCode::BAD_REQUEST, error),
        };
        let Some(title) = self.lineup.lock().title(id) else { return not_on_air() };
        let media_type = if self.encryption.is_secret() {
            "application/octet-stream"
        } else {
            "application/json"
        };
        match answer(&title, message) {
            Ok(answer) => {
                let json = serde_json::to_vec(&answer).expect("it has only text keys");
                respond(StatusCode::OK, media_type, self.encryption.wrap(json))
            }
            Err(refusal) => *refusal,
        }
    }
}

fn refuse(status: StatusCode, retry_after_s: u32, why: impl std::fmt::Display) -> Box<Response> {
    let mut refusal = respond_text(status, why);
    refusal.headers_mut().insert(RETRY_AFTER, retry_after_s.into());
    Box::new(refusal)
}
