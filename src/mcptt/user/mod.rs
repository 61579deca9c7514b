//! The participating function of one user.

mod affiliation;
mod aliases;
mod anchorage;
mod bridges;
mod changes;
mod devices;
mod lasting;
mod loss;
mod memberships;
mod notices;
mod operator;
mod originating;
mod private;
mod registration;
mod relaying;
mod settings;
mod terminating;
mod watchers;

use std::sync::Arc;

use aliases::Aliases;
use bridges::{Bridge, Mapping};
use changes::{Change, Unsaved};
use devices::Device;
use memberships::Memberships;
pub use notices::Addressee;
use private::Diversion;
use relaying::Forward;
use thin_vec::ThinVec;
use watchers::Subscription;

use super::request::{ClientRequest, UserRequest};
use super::transit::Leaver;
use super::{Census, Context, Cookie, Function, Input, Machine, Notice, Request, Tallied};
use crate::directory::UserProfile;
use crate::identity::{ClientId, Identity};
use crate::sip::Token;
use crate::store::record::Record;
use crate::time::{Time, earliest};

/// There may be a million, so the tables that most leave empty take one word each.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct User {
    #[serde(with = "super::transit::listed")]
    profile: Arc<UserProfile>,
    devices: Vec<Device>,
    memberships: Memberships,
    /// The entity tag of each client's affiliation PUBLISH.
    publications: ThinVec<(ClientId, Token)>,
    /// The creation notice of each regroup that the user is in.
    #[serde(with = "crate::sharing")]
    regroups: Vec<Arc<Notice>>,
    /// The regroup that was last removed, to tell a call on it from one on a group that never was.
    last_regroup: Option<Identity>,
    aliases: Option<Box<Aliases>>,
    diversions: ThinVec<Diversion>,
    bridges: Vec<Bridge>,
    past_sessions: ThinVec<Mapping>,
    subscriptions: ThinVec<Subscription>,
    forwards: ThinVec<Forward>,
    /// The last device has gone. The user's own subscriptions end once they have seen its affiliations go.
    is_leaving: bool,
    /// When the affiliations of a user who never registered are given up.
    abandon: Option<Time>,
    /// Kept, so that a fan-out need not fetch every table of each user from memory to find it.
    deadline: Option<Time>,
    unsaved: Option<Box<Unsaved>>,
    /// Of the record that was written last.
    digest: u64,
}

impl User {
    pub fn new(profile: Arc<UserProfile>) -> Self {
        let (devices, publications, regroups, bridges, past_sessions, subscriptions, forwards) = Default::default();
        let memberships = Memberships::new(profile.id.clone());
        Self {
            profile,
            devices,
            memberships,
            publications,
            regroups,
            last_regroup: None,
            aliases: None,
            diversions: ThinVec::new(),
            bridges,
            past_sessions,
            subscriptions,
            forwards,
            is_leaving: false,
            abandon: None,
            deadline: None,
            unsaved: None,
            digest: 0,
        }
    }

    fn max_devices(&self, cx: &Context<'_>) -> usize {
        self.profile.max_devices.map_or(cx.service.policy.max_devices, |limit| limit.get().into())
    }

    /// Tells whoever must know of what the last input has changed, unless a change is waiting for the store.
    fn settle(&mut self, cx: &mut Context<'_>) {
        let is_free = self.unsaved.is_none();
        if is_free {
            self.report_bindings(None, cx);
            self.retry_notices(cx);
            self.settle_affiliations(cx);
            self.settle_aliases(cx);
        }
        let own = self.devices.iter().map(Device::deadline).chain([self.memberships.deadline(), self.abandon]);
        self.deadline = earliest(own.filter(|_| is_free).chain(self.bridges.iter().map(Bridge::deadline)));
    }
}

impl Machine for User {
    fn handle(&mut self, input: Input, cx: &mut Context<'_>) {
        let glance = self.glance(&input);
        match input {
            Input::Notice(notice) => return self.notice(notice, cx),
            Input::Invite(invite, link) if invite.to == Function::Terminating => {
                return self.invited(*invite, link, cx);
            }
            Input::Invite(invite, link) => self.call(*invite, link, cx),
            // Only a call that the user is making can change an affiliation.
            Input::Step(id, step) if !self.bridges.iter().any(Bridge::is_calling) => return self.step(id, step, cx),
            Input::Step(id, step) => self.step(id, step, cx),
            Input::Request(request, responder) => match *request {
                Request::Client(_, ClientRequest::Register(registration)) => {
                    self.change(Change::Register(registration), *responder, cx)
                }
                Request::Client(_, ClientRequest::Settings(publication)) => {
                    self.change(Change::Settings(publication), *responder, cx)
                }
                Request::Client(_, ClientRequest::About { user, flow, request }) => {
                    self.originate(user, flow, request, *responder, cx)
                }
                Request::Client(_, ClientRequest::Alert(payload, flow)) => self.alert(&payload, flow, *responder, cx),
                Request::Client(_, ClientRequest::Forwarding(payload, flow)) => {
                    self.forward_by_hand(&payload, flow, *responder, cx)
                }
                Request::Client(_, ClientRequest::Aliases(publication, document)) => {
                    self.change(Change::Aliases(publication, Some(document)), *responder, cx)
                }
                // One copy of a fan-out, which changes nothing.
                Request::Terminating { from, by, request: request @ UserRequest::Tell(_), .. } => {
                    return self.terminate(from, &by, request, *responder, cx);
                }
                Request::Terminating { from, by, request, .. } => self.terminate(from, &by, request, *responder, cx),
                _ => {}
            },
            Input::Answer(Cookie::Membership(group), answer) => self.memberships.answered(&group, &answer, cx),
            Input::Answer(Cookie::Alias(alias), answer) => self.alias_answered(&alias, &answer, cx),
            Input::Answer(Cookie::Forward(id), answer) => self.forwarded(id, answer, cx),
            Input::Answer(Cookie::Notice(notice, device), answer) => self.notice_answered(notice, device, &answer, cx),
            Input::Watch(watch, link) => self.watch(*watch, link, cx),
            Input::Signal(id, signal) => {
                self.memberships.signal(id, &signal, cx);
                self.alias_signal(id, &signal, cx);
                self.signal(id, signal, cx);
            }
            Input::Alarm if self.unsaved.is_some() => self.expire_ringing(cx),
            Input::Alarm => {
                self.expire_devices(cx);
                self.expire_ringing(cx);
                self.memberships.expire(cx);
            }
            Input::Saved(id, is_stored) => self.saved(id, is_stored, cx),
            Input::Restore(stored) => {
                if let Record::User(user) = stored.record {
                    self.restore(user, cx);
                }
            }
            Input::Operate(operation, operator) => self.operate(operation, operator, cx),
            Input::Lost(loss) => self.lose(&loss, cx),
            Input::Doubt(subject) => self.confirm(&subject, cx),
            Input::Rebuild => self.start_again(cx),
            _ => {}
        }
        self.settle(cx);
        self.review_record(glance, cx);
    }

    fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    fn is_idle(&self) -> bool {
        self.devices.is_empty()
            && self.memberships.is_empty()
            && self.regroups.is_empty()
            && self.aliases.is_none()
            && self.bridges.is_empty()
            && self.subscriptions.is_empty()
            && self.forwards.is_empty()
            && self.unsaved.is_none()
    }

    fn as_leaver(&self) -> Option<Leaver<'_>> {
        self.bridges.iter().all(|bridge| bridge.anchorage.is_none()).then_some(Leaver::User(self))
    }

    fn census(&self) -> Census {
        Census::default().with(Tallied::Devices, self.devices.len())
    }
}
