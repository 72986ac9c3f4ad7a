//! Watches one client connection for slowness and for floods of cancelled requests.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::Role;
use super::connection::Connection;
use crate::config::Limits;

const RESET_WINDOW: Duration = Duration::from_secs(10);

pub struct Activity {
    has_served: Cell<bool>,
    open_requests: Cell<u32>,
    /// Responses that wait for the client to take what it was offered.
    blocked_responses: Cell<u32>,
    last_progress: Cell<Instant>,
    resets: Cell<(Instant, u32)>,
    flooded: Notify,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Breach {
    HeaderTimeout,
    IdleTimeout,
    StallTimeout,
    TooManyResets,
}

impl Breach {
    pub fn reason(self) -> &'static str {
        match self {
            Self::HeaderTimeout => "header_timeout",
            Self::IdleTimeout => "idle_timeout",
            Self::StallTimeout => "stall_timeout",
            Self::TooManyResets => "http2_resets",
        }
    }
}

impl Activity {
    pub fn new(opened: Instant) -> Self {
        Self {
            has_served: Cell::new(false),
            open_requests: Cell::new(0),
            blocked_responses: Cell::new(0),
            last_progress: Cell::new(opened),
            resets: Cell::new((opened, 0)),
            flooded: Notify::new(),
        }
    }

    pub async fn breach(&self, limits: &Limits) -> Breach {
        // No deadline set while this sleeps can fall before it wakes.
        let shortest = limits.idle_timeout.0.min(limits.stall_timeout.0);
        let too_slow = async {
            loop {
                let now = Instant::now();
                match self.deadline(limits) {
                    Some((deadline, breach)) if deadline <= now => return breach,
                    Some((deadline, _)) => sleep_until(deadline.min(now + shortest)).await,
                    None => sleep_until(now + shortest).await,
                }
            }
        };
        tokio::select! {
            biased;
            breach = too_slow => breach,
            () = self.flooded.notified() => Breach::TooManyResets,
        }
    }

    /// Whether any request is still getting somewhere.
    pub fn is_serving(&self, limits: &Limits) -> bool {
        let (open, blocked) = (self.open_requests.get(), self.blocked_responses.get());
        open > blocked || (open > 0 && self.last_progress.get().elapsed() < *limits.stall_timeout)
    }

    fn deadline(&self, limits: &Limits) -> Option<(Instant, Breach)> {
        let (allowed, breach) = match (self.open_requests.get(), self.blocked_responses.get()) {
            (0, _) if self.has_served.get() => (limits.idle_timeout, Breach::IdleTimeout),
            (0, _) => (limits.header_timeout, Breach::HeaderTimeout),
            (_, 0) => return None,
            _ => (limits.stall_timeout, Breach::StallTimeout),
        };
        Some((self.last_progress.get() + *allowed, breach))
    }

    fn count_reset(&self, limit: u32) {
        let (since, count) = self.resets.get();
        let fresh = since.elapsed() > RESET_WINDOW;
        let (since, count) =
            if fresh { (Instant::now(), 1) } else { (since, count.saturating_add(1)) };
        self.resets.set((since, count));
        if count > limit {
            self.flooded.notify_one();
        }
    }
}

/// Marks a request as open, from its headers to the end of its response.
pub struct OpenRequest {
    pub connection: Rc<Connection>,
    answered: bool,
    blocked: bool,
}

impl OpenRequest {
    pub fn new(connection: Rc<Connection>) -> Self {
        connection.activity.has_served.set(true);
        connection.activity.open_requests.update(|open| open + 1);
        Self { connection, answered: false, blocked: false }
    }

    /// The client has been offered part of the response, and it is its turn.
    pub fn offered(&mut self) {
        self.answered = true;
        self.connection.activity.last_progress.set(Instant::now());
        if !std::mem::replace(&mut self.blocked, true) {
            self.connection.activity.blocked_responses.update(|blocked| blocked + 1);
        }
    }

    /// The client is ready for more, and it is the upstream's turn.
    pub fn taken(&mut self) {
        if std::mem::take(&mut self.blocked) {
            self.connection.activity.blocked_responses.update(|blocked| blocked - 1);
        }
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        if !self.blocked {
            self.connection.activity.last_progress.set(Instant::now());
        }
        self.taken();
        let activity = &self.connection.activity;
        activity.open_requests.update(|open| open - 1);
        // Envoy cancels a check whenever its own client leaves, on a connection that all share.
        if !self.answered && self.connection.role != Role::ExtAuthz {
            activity.count_reset(self.connection.worker.shared.snapshot.load().limits.http2_resets);
        }
    }
}
