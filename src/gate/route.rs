//! A route, ready to judge requests.

use std::sync::Arc;

use super::limits::RouteLimiter;
use super::{Cors, Resource};
use crate::config::{self, LimitKey};
use crate::policy::mcp::Mcp;
use crate::policy::{RouteId, Rules, Terms};

pub struct Route {
    pub id: RouteId,
    pub label: String,
    pub resource: Arc<Resource>,
    pub rules: Rules,
    pub cors: Option<Box<Cors>>,
    pub(super) terms: Option<Box<Terms>>,
    pub(super) mcp: Option<Arc<Mcp>>,
    /// The segments of its `path`.
    pub(super) depth: usize,
    pub(super) names_a_host: bool,
    pub(super) limiters: Vec<Arc<RouteLimiter>>,
}

impl Route {
    /// Rate limits that are among `earlier` keep their counts.
    pub(super) fn new(
        id: RouteId,
        settings: &config::Route,
        resource: Arc<Resource>,
        earlier: &[Arc<RouteLimiter>],
    ) -> Self {
        // The narrowest first, so that one person's refused requests do not use up their agent's.
        let mut limits: Vec<_> = settings.rate_limits.iter().collect();
        limits.sort_by_key(|it| (it.by != LimitKey::Both, it.by == LimitKey::Agent, *it.per));
        Self {
            id,
            label: settings.label(),
            resource,
            rules: Rules::new(id, settings),
            cors: settings.cors.as_ref().map(|cors| Cors::new(cors, settings.mcp.is_some()).into()),
            terms: Terms::new(settings.terms(), &settings.path).map(Box::new),
            mcp: settings.mcp.as_ref().map(|mcp| Mcp::new(mcp, &settings.path).into()),
            depth: settings.path.segments().len(),
            names_a_host: settings.host.is_some(),
            limiters: limits.into_iter().map(|it| RouteLimiter::new(it, earlier)).collect(),
        }
    }
}
