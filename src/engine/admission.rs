//! New requests: whether they are taken, and in which lane.

use super::Shard;
use super::cluster::Letter;
use super::load::{Charge, RETRY_SPREAD, Size};
use super::work::Place;
use crate::lanes::Lane;
use crate::mcptt::intake::{self, Admitted};
use crate::mcptt::{Answer, Function, Input, Link, Peer, Registration, Responder, render};
use crate::sip::{Incoming, Method, Refresher};
use crate::time::Time;

/// Some of the groups whose calls have been charged for in the last second.
#[derive(Default)]
pub struct Called([(u64, Time); 32]);

impl Called {
    fn has(&self, group: u64, now: Time) -> bool {
        let (known, until) = self.0[group as usize % self.0.len()];
        known == group && now < until
    }

    fn note(&mut self, group: u64, now: Time) {
        self.0[group as usize % self.0.len()] = (group, now.plus_seconds(1));
    }
}

impl Shard {
    pub(super) fn admit(&mut self, incoming: &Incoming) {
        let is_options = incoming.message.method() == Some(Method::Options);
        if self.is_closed() {
            return self.send_elsewhere(incoming);
        } else if !is_options && self.is_too_much(Size::Small) && !intake::claims_urgency(&incoming.message) {
            let is_known = intake::is_known(&self.service, &self.shared.authenticator, incoming, self.endpoint.now());
            return self.turn_away(incoming, is_known);
        }
        let note = &mut |registration: &Registration| {
            self.branch.iter_mut().for_each(|branch| branch.broadcast(&Letter::Registered(registration.clone().into())))
        };
        let admitted = match intake::admit(
            &self.service,
            &self.shared.authenticator,
            incoming,
            self.endpoint.now(),
            note,
        ) {
            Ok(admitted) => admitted,
            // A probe must find us unready.
            Err(answer) if answer.is_success() && is_options && (self.is_draining() || self.shared.is_adrift()) => {
                return self.send_elsewhere(incoming);
            }
            Err(answer) => {
                tracing::debug!(from = %incoming.flow.remote, method = ?incoming.message.method(), status = answer.status.0, "answered at the door");
                let reply = self.reply(answer);
                return self.endpoint.refuse(incoming.id, &reply);
            }
        };
        let weight = intake::weigh(&self.service, &admitted);
        if weight.is_urgent || is_options {
            return self.begin(
                incoming,
                admitted,
                if is_options { Lane::Ongoing } else { Lane::Emergency },
                Charge::default(),
            );
        }
        if self.is_draining() && self.is_new_call(&admitted) {
            return self.send_elsewhere(incoming);
        }
        let now = self.endpoint.now();
        let users = if weight.group.is_some_and(|group| self.called.has(group, now)) { 1 } else { weight.users };
        let inputs = (users * weight.inputs_each).try_into().unwrap_or(u32::MAX);
        let charge = Charge { inputs, size: Size::of(Lane::New.next(users)) };
        if self.is_too_much(charge.size) {
            return self.turn_away(incoming, true);
        }
        weight.group.into_iter().filter(|_| users > 1).for_each(|group| self.called.note(group, now));
        self.begin(incoming, admitted, Lane::New, charge);
    }

    pub(super) fn is_too_much(&self, size: Size) -> bool {
        self.shared.load.is_too_much(size, &self.pace, &self.shared.limits, self.endpoint.now())
            || self.branch.as_ref().is_some_and(|branch| branch.held >= self.shared.limits.backlog)
    }

    pub(super) fn congestion(&mut self) -> Answer {
        self.meters.turned_away.increment(1);
        Answer::congested("the server is congested", 1 + self.endpoint.random_below(RETRY_SPREAD))
    }

    fn turn_away(&mut self, incoming: &Incoming, is_sender_known: bool) {
        let refusal = self.congestion();
        let reply = self.reply(refusal);
        // The transaction is kept only where a repeat might be taken. A stranger's would fill the table, and have the
        // refusal of an INVITE sent again and again to an address that may be forged.
        match is_sender_known {
            true => self.endpoint.respond(incoming.id, &reply),
            false => self.endpoint.refuse(incoming.id, &reply),
        }
    }

    fn begin(&mut self, incoming: &Incoming, admitted: Admitted, lane: Lane, charge: Charge) {
        let link = Link { id: incoming.local_tag(), peer: Peer::Sip };
        let opened = match admitted {
            Admitted::Request(request) => {
                self.branch
                    .iter_mut()
                    .for_each(|branch| _ = branch.asked.insert(incoming.id, request.actor().id().partition()));
                Ok((request.actor(), Input::Request(Box::new(request), Box::new(Responder::Sip(incoming.id)))))
            }
            Admitted::Watch(watch) => self
                .endpoint
                .open_notifier(incoming, render::contact(watch.to, watch.session()), watch.actor())
                .map(|()| (watch.actor(), Input::Watch(Box::new(watch), link))),
            Admitted::Invite(invite) => {
                // 6.3.2.1.5.2, 6.3.2.2.4.2 and 6.3.3.2.3.2.
                let refresher = if invite.to == Function::Terminating { Refresher::Callee } else { Refresher::Caller };
                self.endpoint
                    .open_session(incoming, render::contact(invite.to, None), refresher, invite.actor())
                    .map(|()| (invite.actor(), Input::Invite(Box::new(invite), link)))
            }
        };
        match opened {
            Ok((actor, input)) => {
                self.shared.load.charge(charge);
                self.dispatch_at(actor, input, Place { lane, since: self.endpoint.now(), charge });
            }
            Err(reply) => self.endpoint.refuse(incoming.id, &reply),
        }
    }
}
