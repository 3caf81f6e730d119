//! The discrete-event loop, which connects the sender to the clients on a clock that jumps from event to event.
//! A title that does not branch is treated as a story of one portion.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::story::{Foresight, PortionIndex};
use fuzzycast_common::units::Moment;
use fuzzycast_receiver::viewer::{Fetch, LeaseAnswer, Start, share_client_rate};

use super::client::{ClientStats, SimClient};
use super::fetch_queue::{FetchQueue, reply_wire_bytes, with_tcp_overhead};
use super::scenario::Scenario;
use super::sender::{SentBurst, SimSender};
use super::viewer::SimViewer;
use super::viewer_table::ViewerTable;
use crate::figures::TrafficMeter;

/// The time from a request to its reply, apart from queueing.
const ROUND_TRIP: Duration = Duration::from_millis(10);
/// A client's congestion control runs at least this often.
const CONTROL_INTERVAL: Duration = Duration::from_millis(250);
/// After the last arrival, a run is cut off at this many times the wait plus the longest viewing.
const TIME_LIMIT_FACTOR: u32 = 20;

/// What was measured in one run.
pub(super) struct RunResult {
    /// The sender's multicast and unicast together.
    pub(super) meter: TrafficMeter,
    /// In order of arrival.
    pub(super) clients: Vec<ClientStats>,
    pub(super) end: Moment,
}

enum SenderReply {
    Fetch(Fetch),
    Lease(LeaseId, LeaseAnswer),
}

/// Timers that are due at the same moment fire in this order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum SimTimer {
    /// The viewer with this number has something to do.
    Viewer(usize),
    /// The client with this number comes to a branch point.
    Branch(usize),
    /// The port of the client with this number has a reply to deliver, or its congestion control is due.
    Port(usize),
}

struct Simulation<'a> {
    scenario: &'a Scenario,
    now: Moment,
    sender: SimSender<'a>,
    viewers: ViewerTable,
    clients: Vec<SimClient>,
    /// The viewers in the table, plus the clients with a branch point ahead.
    unfinished: usize,
    timers: BinaryHeap<Reverse<(Moment, SimTimer)>>,
    fetches: FetchQueue,
    /// Replies in flight, each with its time of arrival and its viewer's number.
    replies: VecDeque<(Moment, usize, SenderReply)>,
}

/// Runs a scenario until every client has arrived and finished, or until the time limit.
pub(super) fn run(scenario: &Scenario) -> RunResult {
    let mut sim = Simulation {
        scenario,
        now: Moment::ZERO,
        sender: SimSender::new(&scenario.titles, scenario.max_rate),
        viewers: ViewerTable::new(scenario.titles.len()),
        clients: Vec::new(),
        unfinished: 0,
        timers: BinaryHeap::new(),
        fetches: FetchQueue::default(),
        replies: VecDeque::new(),
    };
    let viewing = scenario.titles[0].wait() + scenario.longest_viewing();
    let limit = scenario.last_arrival() + viewing * TIME_LIMIT_FACTOR;
    while (sim.clients.len() < scenario.arrivals.len() || sim.unfinished > 0) && sim.now < limit {
        sim.step();
    }
    for number in 0..sim.viewers.next_number() {
        sim.remove_viewer(number);
    }
    let clients = sim.clients.iter().map(|client| client.stats).collect();
    RunResult { meter: sim.sender.meter, clients, end: sim.now }
}

impl Simulation<'_> {
    /// Moves the clock to the next event, sends all that is due, and handles at most one arrival, reply or timer.
    fn step(&mut self) {
        let arrival = *self.scenario.arrivals.get(self.clients.len()).unwrap_or(&Moment::NEVER);
        let reply = self.replies.front().map_or(Moment::NEVER, |(at, ..)| *at);
        let timer = self.timers.peek().map_or(Moment::NEVER, |Reverse((at, _))| *at);
        let sender = self.sender.next_wake().min(self.fetches.next_wake());
        self.now = self.now.max(arrival.min(reply).min(timer).min(sender));
        let now = self.now;

        while self.fetches.next_wake() <= now
            && let Some((number, fetch)) = self.fetches.poll(now, self.sender.unicast_rate(now))
        {
            self.replies.push_back((now + ROUND_TRIP, number, SenderReply::Fetch(fetch)));
        }
        while let Some(sent) = self.sender.poll_burst(now) {
            if sent.burst.last || self.scenario.link_rate.is_some() {
                self.multicast(&sent);
            }
        }
        if arrival <= now {
            self.add_client();
        } else if reply <= now {
            self.handle_reply();
        } else if timer <= now
            && let Some(Reverse((at, timer))) = self.timers.pop()
        {
            match timer {
                SimTimer::Viewer(number) => self.handle_viewer_timer(at, number),
                SimTimer::Branch(client) => self.handle_branch(client),
                SimTimer::Port(client) => self.handle_port_timer(at, client),
            }
        }
    }

    /// Offers a burst to its portion's viewers. Without rate-limited ports, a frame's last burst stands for all of it.
    #[inline]
    fn multicast(&mut self, sent: &SentBurst) {
        // Backwards, because a viewer that finishes is replaced by the last one.
        for index in (0..self.viewers.by_portion[sent.portion].len()).rev() {
            let viewer = &mut self.viewers.by_portion[sent.portion][index];
            let client = &mut self.clients[viewer.client];
            let was_wanted = match self.scenario.link_rate {
                Some(_) => viewer.receive_burst(sent, client),
                None => viewer.receive_frame(sent, &mut client.stats),
            };
            if was_wanted {
                let number = viewer.number;
                self.poll_viewer(number, false);
            }
        }
    }

    fn add_client(&mut self) {
        let Scenario { wait, link_rate, .. } = *self.scenario;
        let client = self.clients.len();
        self.clients.push(SimClient::new(self.scenario.path(client), self.now + wait, link_rate));
        self.add_viewer(client, PortionIndex(0), Start::After(wait));
        self.begin_portion(client);
        self.share_bandwidth(client);
    }

    /// Moves a client on to its next portion. As in the receiver, one that was not received ahead starts by unicast.
    fn handle_branch(&mut self, number: usize) {
        self.unfinished -= 1;
        let client = &mut self.clients[number];
        if client.stats.refused {
            return;
        }
        client.step += 1;
        let portion = client.path[client.step];
        if !client.has_viewer(portion) {
            let has_unicast = self.scenario.unicast;
            let start =
                if has_unicast { Start::After(Duration::ZERO) } else { Start::At(self.now) };
            self.add_viewer(number, portion, start);
        }
        self.begin_portion(number);
    }

    /// Gives a client viewers for just the portions that the story's policy says to receive during its current one.
    fn begin_portion(&mut self, number: usize) {
        let Some(story) = &self.scenario.story else { return };
        let client = &mut self.clients[number];
        let (played, rest) = client.path.split_at(client.step + 1);
        let current = played[client.step];
        let knows_path = self.scenario.known_paths;
        let known =
            if knows_path { Foresight::Certain(rest) } else { story.snoop().foresight(rest) };
        let wanted = story.ahead(current, known);
        let begins = client.next_start;
        client.next_start += story.portion(current).duration;
        if !rest.is_empty() {
            self.unfinished += 1;
            self.timers.push(Reverse((client.next_start, SimTimer::Branch(number))));
        }
        let is_kept =
            |portion| played.contains(&portion) || wanted.iter().any(|it| it.0 == portion);
        let dropped: Vec<_> = client.viewers.extract_if(.., |it| !is_kept(it.0)).collect();
        for (_, viewer) in dropped {
            self.remove_viewer(viewer);
        }
        for (portion, after) in wanted {
            if !self.clients[number].has_viewer(portion) {
                self.add_viewer(number, portion, Start::At(begins + after));
            }
        }
        self.share_bandwidth(number);
    }

    fn add_viewer(&mut self, client: usize, portion: PortionIndex, start: Start) {
        let number = self.viewers.next_number();
        let viewer = SimViewer::new(self.now, self.scenario, number, client, portion, start);
        self.viewers.insert(viewer);
        self.timers.push(Reverse((self.now, SimTimer::Viewer(number))));
        self.clients[client].viewers.push((portion, number));
        self.unfinished += 1;
    }

    fn remove_viewer(&mut self, number: usize) {
        let Some(mut viewer) = self.viewers.remove(number) else { return };
        for lease in viewer.leases.drain(..) {
            self.sender.end_lease(self.now, viewer.portion, lease);
        }
        let client = &mut self.clients[viewer.client];
        viewer.finish(client);
        self.unfinished -= 1;
    }

    /// Divides the client rate and the port's budget among a client's viewers, and updates their memberships.
    fn share_bandwidth(&mut self, number: usize) {
        let scheme = self.scenario.titles[0].plan_options().scheme();
        let has_client_rate =
            self.scenario.story.is_some() && matches!(scheme, Scheme::Opb | Scheme::Merge);
        if !has_client_rate && self.scenario.link_rate.is_none() {
            return;
        }
        let client = &mut self.clients[number];
        let mut viewers = self.viewers.get_each(client.viewers.iter().map(|(_, viewer)| *viewer));
        // Play up to `now` first, or a core would take the unread frames to mean that its player has paused.
        for viewer in &mut viewers {
            viewer.play(self.now);
        }
        let mut cores: Vec<_> = viewers.iter_mut().map(|viewer| &mut viewer.core).collect();
        if has_client_rate {
            share_client_rate(self.now, &mut cores);
        }
        if let Some(port) = &mut client.port
            && !cores.is_empty()
        {
            port.control.share(self.now, &mut cores);
            let wake = port.control.next_wake().min(self.now + CONTROL_INTERVAL);
            let wake = wake.min(port.switch.next_wake()).max(self.now);
            if wake < port.timer {
                port.timer = wake;
                self.timers.push(Reverse((wake, SimTimer::Port(number))));
            }
        }
        for viewer in viewers {
            viewer.update_memberships(self.now);
            let wake = viewer.core.next_wake().max(self.now);
            if wake < viewer.timer {
                viewer.timer = wake;
                self.timers.push(Reverse((wake, SimTimer::Viewer(viewer.number))));
            }
        }
    }

    /// Delivers the replies that have passed a client's port, and runs its congestion control.
    fn handle_port_timer(&mut self, at: Moment, client: usize) {
        let Some(port) = self.clients[client].port.as_mut().filter(|port| port.timer == at) else {
            return;
        };
        port.timer = Moment::NEVER;
        let passed: Vec<_> = std::iter::from_fn(|| port.switch.poll_reply(self.now)).collect();
        for (number, fetch) in passed {
            self.deliver(number, &fetch);
        }
        self.share_bandwidth(client);
    }

    fn handle_viewer_timer(&mut self, at: Moment, number: usize) {
        if let Some(viewer) = self.viewers.get(number).filter(|viewer| viewer.timer == at) {
            viewer.timer = Moment::NEVER;
            self.poll_viewer(number, false);
        }
    }

    /// Handles the oldest reply in flight. A fetch's reply must still pass the client's port, if that has a limit.
    fn handle_reply(&mut self) {
        let Some((_, number, reply)) = self.replies.pop_front() else { return };
        let Some(viewer) = self.viewers.get(number) else { return };
        let client = viewer.client;
        match reply {
            SenderReply::Fetch(fetch) => {
                let Some(port) = &mut self.clients[client].port else {
                    return self.deliver(number, &fetch);
                };
                let wire_bytes = reply_wire_bytes(&fetch, viewer.timeline.layout());
                port.switch.push_reply(self.now, wire_bytes, (number, fetch));
                self.share_bandwidth(client);
            }
            // A client that is refused does not come back.
            SenderReply::Lease(_, LeaseAnswer::Refused) if viewer.core.awaits_lease() => {
                self.clients[client].stats.refused = true;
                for (_, viewer) in std::mem::take(&mut self.clients[client].viewers) {
                    self.remove_viewer(viewer);
                }
            }
            SenderReply::Lease(id, answer) => {
                viewer.core.handle_renewal_answer(self.now, id, answer);
                self.poll_viewer(number, true);
            }
        }
    }

    /// Gives a viewer the reply to a fetch, whose last byte has just arrived.
    fn deliver(&mut self, number: usize, fetch: &Fetch) {
        let Some(viewer) = self.viewers.get(number) else { return };
        let bytes = viewer.receive_unicast(self.now, fetch);
        self.clients[viewer.client].stats.add_received(self.now..self.now, bytes);
        self.sender.meter.add_frame_bytes(self.now, bytes);
        self.sender.meter.add_wire_bytes(with_tcp_overhead(bytes));
        self.poll_viewer(number, true);
    }

    /// Does what the receiver's engine does after any input to a viewer: recovers, joins, plays, fetches and renews.
    #[inline]
    fn poll_viewer(&mut self, number: usize, got_reply: bool) {
        let Some(viewer) = self.viewers.get(number) else { return };
        let SimViewer { client, portion, joined: joined_before, .. } = *viewer;
        viewer.recover_frames(self.now);
        viewer.update_memberships(self.now);
        viewer.play(self.now);
        if viewer.is_finished() {
            self.remove_viewer(number);
            return self.share_bandwidth(client);
        }
        while let Some(fetch) = viewer.core.poll_fetch(self.now) {
            let deadline = viewer.core.deadline_of(&fetch);
            self.fetches.push(deadline, number, fetch, viewer.timeline.layout());
        }
        if let Some((id, renewal)) = viewer.core.poll_renewal(self.now) {
            let was_held = viewer.leases.contains(&id);
            viewer.leases.retain(|held| *held != id);
            let answer = renewal.map(|it| self.sender.renew(self.now, portion, id, it, !was_held));
            match answer {
                Some(LeaseAnswer::Granted(..)) => viewer.leases.push(id),
                None if was_held => self.sender.end_lease(self.now, portion, id),
                _ => {}
            }
            let reply = SenderReply::Lease(id, answer.unwrap_or(LeaseAnswer::Nothing));
            self.replies.push_back((self.now + ROUND_TRIP, number, reply));
        }
        let wake = viewer.next_wake();
        if wake < viewer.timer {
            viewer.timer = wake;
            self.timers.push(Reverse((wake, SimTimer::Viewer(number))));
        }
        if got_reply || viewer.joined != joined_before || wake <= self.now {
            self.share_bandwidth(client);
        }
    }
}
