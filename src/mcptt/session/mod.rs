//! The owner of one group: who is affiliated to it (9.2.2.3), whether it is regrouped or in an emergency, and its call.
//!
//! A regroup, an ad hoc group and a private call each have a session too, and share its legs and its priorities.

mod adhoc;
mod admission;
mod alerts;
mod call;
mod conference;
mod escalation;
mod feeds;
mod group_data;
mod headcount;
mod history;
mod inquiries;
mod lasting;
mod legs;
mod loss;
mod media;
mod members;
mod news;
mod non_controlling;
mod operator;
mod private;
mod reconsidering;
mod regrouping;
mod reinvites;
mod setup;
mod temporary;
mod urgency;

use std::sync::Arc;

use call::Call;
use group_data::GroupData;
use inquiries::Inquiry;
use lasting::Saving;
use legs::{Leg, Standing};
use members::{Accepted, Members};
pub use non_controlling::Parent;
use private::Errand;
pub use regrouping::Regrouped;
use urgency::Urgency;

use super::call::{Content, Kind, Payload, Priority, Step};
use super::regroup::Constituent;
use super::request::{Membership, Purpose, Topic};
use super::transit::Leaver;
use super::warning::Warning;
use super::{
    ActorKey, Answer, Census, Context, Cookie, Input, Link, Machine, Request, Responder, Service, Signal, System,
    Tallied, Watch,
};
use crate::body::info::Info;
use crate::body::presence::GroupState;
use crate::directory::Group;
use crate::identity::{ClientId, Identity};
use crate::sip::Token;
use crate::time::{Time, earliest};

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Session {
    id: Identity,
    /// An ad hoc group and a private call have no document.
    #[serde(with = "super::transit::document")]
    group: Option<Arc<Group>>,
    /// The document is that of a regroup which we control.
    is_regroup: bool,
    members: Members,
    group_data: GroupData,
    parent: Option<Parent>,
    urgency: Urgency,
    /// The users whose alerts have a record, and as yet none of their end. They are in order.
    recorded_alerts: Vec<Identity>,
    #[serde(skip)]
    call: Option<Box<Call>>,
    inquiries: Vec<Inquiry>,
    errand: Option<Box<Errand>>,
    saving: Saving,
}

impl Session {
    pub fn new(id: Identity, service: &Service) -> Self {
        let (is_regroup, group_data, urgency, recorded_alerts, call, inquiries, errand, saving) = Default::default();
        let parent = Parent::in_directory(&id, service);
        let (members, group) = (Members::new(id.clone()), service.directory.group(&id));
        Self {
            id,
            group,
            is_regroup,
            members,
            group_data,
            parent,
            urgency,
            recorded_alerts,
            call,
            inquiries,
            errand,
            saving,
        }
    }

    /// The preconfigured and temporary groups of partners are in the directory too. A regroup may have any ID.
    fn is_ours(&self, cx: &Context<'_>) -> bool {
        self.is_regroup || cx.service.system_of(&self.id) == System::Home
    }

    fn own_document(&self, cx: &Context<'_>) -> Option<&Arc<Group>> {
        self.group.as_ref().filter(|_| self.is_ours(cx))
    }

    /// The document that says which calls and alerts are allowed.
    fn policy(&self) -> Option<&Group> {
        self.parent.as_ref().and_then(|parent| parent.rules.as_deref()).or(self.group.as_deref())
    }

    /// 9.2.2.3.8.
    fn check_member(&self, user: &Identity, cx: &Context<'_>) -> Result<(), Answer> {
        match self.own_document(cx).filter(|_| !self.is_regroup) {
            None => Err(Answer::forbidden("the group does not exist")),
            Some(group) if !group.members.contains(user) => {
                Err(Answer::forbidden("the user is not a member of the group"))
            }
            Some(_) => Ok(()),
        }
    }

    fn affiliated(&self) -> impl Iterator<Item = &Identity> {
        let guests =
            self.call.iter().flat_map(|call| call.adhoc.iter().flat_map(|adhoc| &adhoc.members).chain(&call.listed));
        self.members.users().chain(guests)
    }

    /// 9.2.2.3.3. The affiliations of our own users are stored with those users.
    fn publish(&mut self, membership: Membership, responder: Responder, cx: &mut Context<'_>) {
        let is_ours = cx.service.system_of(&membership.user) == System::Home;
        match self.check_member(&membership.user, cx).and_then(|()| self.members.accept(membership, cx)) {
            Err(refusal) => cx.answer(responder, refusal),
            Ok(accepted) if is_ours => self.take_publication(accepted, responder, cx),
            Ok(accepted) => self.save_publication(accepted, responder, cx),
        }
    }

    /// With late entry (10.1.1.4.6) and removal from the call (10.1.1.4.4.3).
    fn take_publication(&mut self, accepted: Accepted, responder: Responder, cx: &mut Context<'_>) {
        let user = accepted.user.clone();
        let has_new_client = self.members.publish(accepted, responder, cx);
        self.group_data.note_change(cx);
        if !self.members.is_affiliated(&user, None) {
            self.urgency.alerts.remove(&user);
        }
        if has_new_client {
            self.report(Constituent::Joined(user.clone()), cx);
        }
        let Some(call) = self.call.as_deref_mut() else { return };
        call.expel(
            &user,
            |leg| !self.members.is_affiliated(&user, leg.client.as_ref().filter(|client| !client.is_empty())),
            cx,
        );
        call.reserve.retain(|spare| *spare != user || self.members.is_affiliated(&user, None));
        call.is_over |= call.kind == Kind::Prearranged && self.members.len() < call.rules.minimum_affiliated as usize;
        has_new_client.then(|| self.enter_late(&user, cx));
    }

    /// 10.1.1.4.6 and 10.1.1.5.3.2.
    fn enter_late(&mut self, user: &Identity, cx: &mut Context<'_>) {
        if let Some(call) =
            self.call.as_mut().filter(|call| call.kind == Kind::Prearranged || call.priority != Priority::Normal)
        {
            call.invite([user.clone()], cx);
        }
    }

    /// 9.2.2.3.7.
    fn affiliate_implicitly(&mut self, user: &Identity, client: Option<&ClientId>, cx: &mut Context<'_>) {
        self.members.add(user, client, cx);
        self.write_member(user, cx);
        self.group_data.note_change(cx);
        self.report(Constituent::Joined(user.clone()), cx);
    }

    fn watch(
        &mut self,
        Watch { from, watcher, topic, is_fetch, .. }: Watch,
        link: &Link,
        cx: &mut Context<'_>,
    ) -> Result<(), Answer> {
        if let Topic::Conference(name) = topic {
            let call = self.call.as_mut().filter(|call| name.is_none_or(|name| call.name == name));
            return call.ok_or(Warning::NoSuchCall)?.watch(watcher, from, link.clone(), cx);
        }
        self.check_member(&watcher, cx)?;
        match topic {
            Topic::GroupData { members } => {
                self.group_data.watch(watcher, members, link.clone(), &self.members, self.state(), cx)
            }
            _ => self.members.watch(watcher, is_fetch, link.clone(), cx),
        }
        Ok(())
    }

    /// Returns the mcptt-info body of a BYE.
    fn step(&mut self, id: Token, step: Step, cx: &mut Context<'_>) -> Option<Arc<Payload>> {
        if let Step::End(_) = step {
            self.inquiries.retain(|inquiry| inquiry.caller.id != id);
            self.errand.iter().any(|errand| errand.has(id)).then(|| self.resolved(&Signal::End, cx));
        }
        let call = self.call.as_deref_mut()?;
        match step {
            Step::Answer(answer) => {
                // One who declines has missed the re-INVITE that waited for its answer.
                let has_missed = |leg: &&mut Leg| {
                    leg.standing == Standing::Invited && leg.epoch != call.epoch && answer.status.0 >= 300
                };
                let missed = call.legs.get(id).filter(has_missed).map(|leg| (leg.user.clone(), call.news.clone()));
                let is_urgent = call.priority != Priority::Normal && answer.is_success();
                let newcomer = call.legs.get(id).filter(|_| is_urgent).map(|leg| leg.user.clone());
                call.answered(id, answer, cx);
                newcomer.iter().for_each(|user| self.note_danger(user, cx));
                if let Some((user, news)) = missed {
                    self.tell(|other| *other == user, Content { priority: None, ..news }, cx);
                }
            }
            Step::Change(change) => self.change(id, &change, cx),
            Step::Changed(answer) => {
                if let Some(former) = call.former.take_if(|_| answer.status.is_final()).filter(|_| !answer.is_success())
                {
                    self.urgency.restore(former);
                    call.set_priority(former, cx);
                }
                call.changed(id, answer, cx);
            }
            Step::Info(info) => call.informed(id, &info, cx),
            Step::End(farewell) => {
                let is_last_word = farewell.as_ref().is_some_and(|bye| bye.headcount.is_some());
                // A call that was going on before the merge is not the controlling function's to end.
                call.is_over |=
                    is_last_word && id == call.initiator && call.uplink().is_some_and(|leg| leg.link.id == id);
                call.leave(id, false, cx);
                return farewell.filter(|_| !is_last_word);
            }
        }
        None
    }

    fn expire(&mut self, cx: &mut Context<'_>) {
        // 6.3.3.1.16.
        if self.urgency.expiry.is_some_and(|expiry| expiry <= cx.now) {
            self.lower(Content::default(), None, cx);
        }
        if let Some(call) = &mut self.call {
            call.is_over |= call.expiry.is_some_and(|expiry| expiry <= cx.now);
            call.conference.expire(&call.legs, cx);
        }
        if self.errand.as_ref().and_then(|errand| errand.deadline()).is_some_and(|due| due <= cx.now) {
            self.resolved(&Signal::End, cx);
        }
        self.group_data.expire(&self.members, self.state(), cx);
    }

    /// An emergency outlives its call, unless the group does not. Nothing but a call could cancel a peril.
    fn review_call(&mut self, farewell: Option<Arc<Payload>>, cx: &mut Context<'_>) {
        let Some(call) = self.call.as_deref_mut() else { return };
        call.review_setup(cx);
        call.review_release();
        if !call.is_over {
            if call.parent.is_some() && self.parent.is_none() && call.uplink().is_none() {
                call.subordinate(None);
            }
            call.review_headcount(cx);
            call.review_tally(cx);
            call.review_start(cx);
            call.review_history(cx);
            return call.review_feeds(cx);
        }
        if call.adhoc.is_some() {
            self.urgency = Urgency::default();
        } else if self.urgency.priority() == Priority::ImminentPeril {
            self.urgency.lower();
            let info = Info { imminent_peril: Some(false), ..Info::default() };
            // The peril of a temporary group goes on without one constituent.
            let is_member = |user: &Identity| self.parent.as_ref().is_none_or(|parent| parent.id != *user);
            self.tell(
                |user| is_member(user) && self.call.iter().all(|call| !call.legs.has(user)),
                Content { info, ..Content::default() },
                cx,
            );
        }
        // A regroup that is removed has no document any more, and its call is only split.
        let is_split = self.group.is_none();
        self.call.take().into_iter().for_each(|call| call.release(farewell.clone(), is_split, cx));
    }

    fn request(&mut self, request: Request, responder: Responder, cx: &mut Context<'_>) {
        let answer = match request {
            Request::Membership(membership) => return self.publish(membership, responder, cx),
            Request::Session { from, purpose, payload, .. } => match purpose {
                Purpose::Alert => return self.alert(&payload, responder, cx),
                Purpose::Forwarding => return self.forwarding(payload, responder, cx),
                Purpose::News => return self.hear(from, &payload, responder, cx),
                Purpose::Authorisation => self.authorise(from, &payload, cx),
            },
            _ => Err(Answer::forbidden("the functional alias does not exist")),
        };
        cx.answer(responder, answer.unwrap_or_else(|refusal| refusal));
    }

    fn is_regroup_in_emergency(&self) -> bool {
        self.is_regroup && self.urgency.priority() == Priority::Emergency
    }

    fn state(&self) -> GroupState {
        let regroup = self.parent.as_ref().map(|parent| parent.id.clone());
        GroupState { regroup, status: self.urgency.status(), has_call: self.call.is_some() }
    }
}

impl Machine for Session {
    fn handle(&mut self, input: Input, cx: &mut Context<'_>) {
        let (watched, mut farewell) = ((!self.group_data.is_idle()).then(|| self.state()), None);
        let was_in_emergency = self.is_regroup_in_emergency();
        let cause = cx.keeps_records().then(|| history::cause(&input));
        let asker = match &input {
            Input::Invite(_, Link { id, .. }) | Input::Step(id, Step::Change(_)) => Some(*id),
            _ => None,
        };
        match input {
            Input::Step(id, step) => farewell = self.step(id, step, cx),
            Input::Invite(invite, link) => self.invite(invite, &link, false, cx),
            Input::Request(request, responder) => self.request(*request, *responder, cx),
            Input::Answer(Cookie::Forward(id), answer) => match self.errand.take().map(|errand| *errand) {
                Some(Errand::Relaying(responder)) => cx.answer(responder, answer),
                _ => self.inquiry_answered(id, answer, cx),
            },
            Input::Floor(report) => self.call.iter_mut().for_each(|call| call.hear_floor(report.clone())),
            Input::Signal(id, signal) if self.errand.iter().any(|errand| errand.has(id)) => self.resolved(&signal, cx),
            Input::Watch(watch, link) => {
                self.watch(*watch, &link, cx).unwrap_or_else(|refusal| cx.signal(&link, Signal::Refused(refusal)))
            }
            Input::Signal(id, signal) => {
                self.members.signal(id, &signal, cx);
                self.group_data.signal(id, &signal, &self.members, self.state(), cx);
                if let Some(call) = &mut self.call {
                    call.conference.signal(id, &signal, &call.legs, cx);
                    call.feed(id, &signal, cx);
                }
            }
            Input::Regrouped(change) => self.regroup(change, cx),
            Input::Saved(id, is_stored) => self.saved(id, is_stored, cx),
            Input::Restore(stored) => self.restore(*stored, cx),
            Input::Operate(operation, operator) => self.operate(operation, operator, cx),
            Input::Lost(loss) => return self.lose(&loss, cx),
            Input::Rebuild => self.start_again(cx),
            Input::Alarm => self.expire(cx),
            _ => {}
        }
        self.review_call(farewell, cx);
        cause.into_iter().for_each(|cause| self.review_alerts(cause.as_deref(), cx));
        self.review_record(asker, cx);
        if was_in_emergency != self.is_regroup_in_emergency() {
            cx.post(ActorKey::Regroup(self.id.clone()), Input::Emergency(!was_in_emergency));
        }
        if watched.is_some_and(|before| before != self.state()) {
            self.group_data.note_change(cx);
        }
    }

    fn deadline(&self) -> Option<Time> {
        earliest([
            self.group_data.deadline(),
            self.urgency.expiry,
            self.saving.deadline(),
            self.errand.as_ref().and_then(|errand| errand.deadline()),
            self.call.as_ref().and_then(|call| call.deadline()),
        ])
    }

    fn is_idle(&self) -> bool {
        self.call.is_none()
            && self.members.is_idle()
            && self.group_data.is_idle()
            && !self.is_regroup
            && self.parent.as_ref().is_none_or(|parent| !parent.is_regroup)
            && self.inquiries.is_empty()
            && self.errand.is_none()
            && self.urgency.is_idle()
            && self.saving.is_idle()
    }

    fn is_urgent(&self) -> bool {
        self.urgency.priority() != Priority::Normal
    }

    fn abreast(&self) -> usize {
        self.call
            .as_ref()
            .and_then(|call| call.parent.as_ref())
            .or(self.parent.as_ref())
            .map_or(1, |it| it.constituents)
    }

    /// The media of a call is with this node.
    fn as_leaver(&self) -> Option<Leaver<'_>> {
        (self.call.is_none() && !self.saving.has_holds()).then_some(Leaver::Session(self))
    }

    fn census(&self) -> Census {
        Census::default()
            .with(Tallied::Affiliations, if self.is_regroup { 0 } else { self.members.len() })
            .with(Tallied::Calls, self.call.is_some().into())
            .with(Tallied::Participants, self.call.as_ref().map_or(0, |call| call.legs.participants()))
            .with(
                Tallied::Emergencies,
                (self.urgency.priority() == Priority::Emergency && self.urgency.expiry.is_some()).into(),
            )
            .with(Tallied::Alerts, self.urgency.alerts.len())
    }
}
