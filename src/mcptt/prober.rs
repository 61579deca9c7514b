//! Asks each address of one partner whether it is up, by OPTIONS (RFC 3261 11).

use std::sync::Arc;
use std::time::Duration;

use super::operator::Operation;
use super::{Census, Context, Cookie, Effect, Function, Input, Machine, Partner, Tallied};
use crate::identity::Identity;
use crate::sip::{Body, Method, Outgoing, Site, Status, Token};
use crate::time::Time;

pub struct Prober {
    identity: Identity,
    /// Each with its probe that is under way. That is repeated as any request is, so one at a time is enough.
    sites: Vec<(Arc<Site>, Option<Token>)>,
    interval: Duration,
    due: Option<Time>,
}

impl Prober {
    pub fn new(partner: &Partner, interval: Duration) -> Self {
        let sites = partner.sites.all().map(|site| (site.clone(), None)).collect();
        Self { identity: partner.identities.of(Function::Controlling).clone(), sites, interval, due: None }
    }

    fn reconsider(&mut self, cx: &Context<'_>) {
        let mut probed = cx.service.partners.iter().filter_map(|partner| Some((partner, partner.probe_interval?)));
        match probed.find(|(partner, _)| *partner.identities.of(Function::Controlling) == self.identity) {
            None => (self.sites, self.due) = (Vec::new(), None),
            Some((partner, interval)) => {
                if self.sites.first().is_none_or(|(first, _)| !Arc::ptr_eq(first, &partner.sites)) {
                    *self = Self::new(partner, interval);
                }
                // One probe must not follow another so soon that the first seems lost.
                (self.interval, self.due) = (interval, Some(self.due.map_or(cx.now, |due| due.min(cx.now + interval))));
            }
        }
    }

    fn mark(&self, position: usize, is_down: bool) {
        if self.sites[position].0.mark(is_down) {
            let state = if is_down { "down" } else { "up" };
            tracing::warn!(partner = %self.identity, "address {} of a partner is {state}", position + 1);
        }
    }

    fn probe(&mut self, position: usize, cx: &mut Context<'_>) {
        let (site, probe @ None) = &mut self.sites[position] else { return self.mark(position, true) };
        let (id, from) = (*probe.insert(cx.token()), cx.service.identities.of(Function::Controlling).as_str());
        let tail = Body::default().after(Vec::new());
        let request = Outgoing::new(Method::Options, &site.only(self.identity.as_str()), from, id, tail);
        cx.effects.push(Effect::Send(request, id, Cookie::Forward(id)));
    }
}

impl Machine for Prober {
    fn handle(&mut self, input: Input, cx: &mut Context<'_>) {
        match input {
            Input::Alarm => {
                (0..self.sites.len()).for_each(|position| self.probe(position, cx));
                self.due = Some(cx.now + self.interval);
            }
            Input::Operate(Operation::Reconsider, _) => self.reconsider(cx),
            // Any other refusal shows that a server is there. A gateway gives these for one that is not.
            Input::Answer(Cookie::Forward(id), answer) => {
                let Some(position) = self.sites.iter().position(|(_, probe)| *probe == Some(id)) else { return };
                self.sites[position].1 = None;
                let silences = [Status::REQUEST_TIMEOUT, Status::SERVICE_UNAVAILABLE, Status::SERVER_TIMEOUT];
                self.mark(position, silences.contains(&answer.status));
            }
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.due
    }

    fn is_idle(&self) -> bool {
        self.sites.is_empty()
    }

    fn census(&self) -> Census {
        Census::default().with(Tallied::AddressesDown, self.sites.iter().filter(|(site, _)| site.is_down()).count())
    }
}
