//! One of the addresses at which a peer is served, with those to fall back on (RFC 3263 4.3).

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{Hop, Target};

#[derive(Debug)]
pub struct Site {
    hop: Hop,
    /// The Route lines that lead there.
    routes: Box<str>,
    is_down: AtomicBool,
    next: Option<Arc<Self>>,
}

impl Site {
    pub fn new(hop: Hop, routes: Box<str>, next: Option<Arc<Self>>) -> Arc<Self> {
        Arc::new(Self { hop, routes, is_down: AtomicBool::new(false), next })
    }

    /// This one, and the rest in their order.
    pub fn all(self: &Arc<Self>) -> impl Iterator<Item = &Arc<Self>> {
        std::iter::successors(Some(self), |site| site.next.as_ref())
    }

    /// The first that is up. If none is, the probes may be wrong, so the first is tried all the same.
    pub fn best(self: &Arc<Self>) -> &Arc<Self> {
        self.all().find(|site| !site.is_down()).unwrap_or(self)
    }

    /// The URI at the end of its routes.
    pub fn address(&self) -> String {
        self.routes.rsplit('<').next().and_then(|route| route.split('>').next()).unwrap_or("").replace(";lr", "")
    }

    pub fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    /// Returns whether that is news.
    pub fn mark(&self, is_down: bool) -> bool {
        self.is_down.swap(is_down, Relaxed) != is_down
    }

    /// A request to this target goes to this site or nowhere.
    pub fn only(&self, uri: &str) -> Target {
        Target { request_uri: uri.into(), to: uri.into(), routes: self.routes.clone(), hop: self.hop.clone() }
    }

    /// A request to this target moves on if the site cannot be reached, or goes down before it has answered.
    pub fn target(self: &Arc<Self>, uri: &str) -> Target {
        Target { hop: self.first_hop(), ..self.only(uri) }
    }

    pub(super) fn first_hop(self: &Arc<Self>) -> Hop {
        Hop { site: self.next.is_some().then(|| self.clone()), ..self.hop.clone() }
    }

    pub(super) fn routes(&self) -> &str {
        &self.routes
    }

    pub(super) fn fallback(&self) -> Option<&Arc<Self>> {
        self.next.as_ref()?.all().find(|site| !site.is_down())
    }
}

impl PartialEq for Site {
    fn eq(&self, other: &Self) -> bool {
        self.routes == other.routes
    }
}

impl Eq for Site {}
