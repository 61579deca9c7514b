//! The non-controlling function (16.2.4).
//!
//! The session of each group is the only judge of whether that group is free, which settles races between regroups.

use crate::table::HashSet;

use super::{Lanes, Order};
use crate::body::regroup::{Action, MAX_GROUPS, RegroupBody};
use crate::identity::Identity;
use crate::mcptt::request::Regrouping;
use crate::mcptt::session::{Parent, Regrouped};
use crate::mcptt::warning::Warning;
use crate::mcptt::{ActorKey, Answer, Context, Function, Input, Loss, Service, System};
use crate::store::record;

/// Requests that may wait for the sessions: a creation and a removal for each group.
const MAX_WAITING: usize = 2 * MAX_GROUPS;

/// What the session of a constituent group reports.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub enum Constituent {
    /// The group is now regrouped. These users are affiliated to it.
    Claimed(Vec<Identity>),
    Refused(Warning),
    /// A client of this user has affiliated since, or has called the group as if it were not regrouped.
    Joined(Identity),
    /// The regroup has come back from its record, which may know nothing of its claim to this group.
    Doubt,
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Held {
    controller: System,
    creation: Regrouping,
    groups: Vec<Identity>,
    /// Every user who is or will be told, and so must hear of the removal.
    users: HashSet<Identity>,
    claim: Option<Claim>,
}

/// It lasts until every session has answered and, if none has refused, until the store has too.
#[derive(serde::Serialize, serde::Deserialize)]
struct Claim {
    unanswered: usize,
    refusal: Option<Answer>,
    waiting: Vec<Order>,
    has_asked_to_save: bool,
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct NonControlling(Option<Box<Held>>);

impl NonControlling {
    pub fn request(&mut self, order: Order, lanes: &mut Lanes, cx: &mut Context<'_>) {
        let (from, request) = (order.from, &order.regrouping);
        let answer = match (self.0.as_deref_mut(), request.body.action) {
            (Some(Held { claim: Some(claim), .. }), _) if claim.waiting.len() < MAX_WAITING => {
                return claim.waiting.push(order);
            }
            (Some(Held { claim: Some(_), .. }), _) => Answer::congested("too many requests about this regroup", 1),
            (None, Action::Create) => return self.claim(order, cx),
            // The controller writes once for each group, and names them all each time.
            (Some(held), Action::Create) if held.is_made_by(from, request) => Answer::ok(),
            (Some(held), Action::Create) if request.body.groups.iter().any(|group| held.groups.contains(group)) => {
                Warning::Regrouped.into()
            }
            (Some(_), Action::Create) => Warning::RegroupIdInUse.into(),
            (_, Action::Remove) => {
                if let Some(held) = self.0.take_if(|held| held.controller == from) {
                    held.dissolve(request, lanes, cx);
                }
                Answer::ok()
            }
        };
        cx.answer(order.responder, answer);
    }

    fn claim(&mut self, order: Order, cx: &mut Context<'_>) {
        let (controller, creation) = (order.from, order.regrouping.clone());
        let is_ours = |group: &&Identity| cx.service.system_of(group) == System::Home;
        // A partner's regroup may hold groups of third systems that we have never heard of.
        let is_meant = |group: &&Identity| {
            controller == System::Home || group.is_in(&cx.service.domain) || cx.service.directory.has_group(group)
        };
        let groups: Vec<_> = creation.body.groups.iter().filter(is_ours).filter(is_meant).cloned().collect();
        if groups.is_empty() {
            return cx.answer(order.responder, Warning::NoSuchGroup);
        }
        let claim = Claim { unanswered: groups.len(), refusal: None, waiting: vec![order], has_asked_to_save: false };
        self.0 = Some(Box::new(Held { controller, creation, groups, users: HashSet::default(), claim: Some(claim) }));
        self.ask(Regrouped::Claim, |_| true, cx);
    }

    /// After a start, the answers of the sessions also show who has affiliated and was never told.
    pub fn reclaim(&self, is_meant: impl Fn(&Identity) -> bool, cx: &mut Context<'_>) {
        self.ask(Regrouped::Reclaim, is_meant, cx);
    }

    /// A claim that a lost group may not have answered is given up, since that group may be another regroup's.
    pub fn lose(&mut self, loss: &Loss, lanes: &mut Lanes, cx: &mut Context<'_>) {
        let Some(held) = self.0.as_deref_mut().filter(|held| held.groups.iter().any(|it| loss.has(it))) else { return };
        match held.claim.take_if(|claim| claim.unanswered > 0) {
            Some(claim) => self.settle(Claim { refusal: Some(Answer::interrupted()), ..claim }, lanes, cx),
            None => self.reclaim(|group| loss.has(group), cx),
        }
    }

    pub fn has(&self, group: &Identity) -> bool {
        self.0.as_ref().is_some_and(|held| held.groups.contains(group))
    }

    fn ask(&self, question: fn(Box<Parent>) -> Regrouped, is_meant: impl Fn(&Identity) -> bool, cx: &mut Context<'_>) {
        let Some(Held { controller, creation, groups, .. }) = self.0.as_deref() else { return };
        let rules = creation.body.preconfigured.as_ref().and_then(|id| cx.service.directory.group(id));
        let (id, controller) = (creation.body.id.clone(), *controller);
        let parent = Parent { id, controller, rules, is_regroup: true, constituents: groups.len() };
        for group in groups.iter().filter(|group| is_meant(group)) {
            cx.post(ActorKey::Session(group.clone()), Input::Regrouped(question(parent.clone().into())));
        }
    }

    pub fn hear(&mut self, group: Identity, news: Constituent, lanes: &mut Lanes, cx: &mut Context<'_>) {
        let Some(held) = self.0.as_deref_mut().filter(|held| held.groups.contains(&group)) else { return };
        match (news, &mut held.claim) {
            (Constituent::Joined(user), claim) => {
                // 16.2.4.3. The others of its terminating function know already, so the list has the newcomer alone.
                if claim.is_none() {
                    lanes.tell_late(&held.creation, user.clone(), cx);
                }
                held.users.insert(user);
            }
            (Constituent::Claimed(users), Some(claim)) => {
                claim.unanswered = claim.unanswered.saturating_sub(1);
                held.users.extend(users);
            }
            (Constituent::Refused(warning), Some(claim)) => {
                claim.unanswered = claim.unanswered.saturating_sub(1);
                claim.refusal = Some(warning.into());
            }
            (Constituent::Claimed(mut users), None) => {
                users.retain(|user| held.users.insert(user.clone()));
                held.tell(users, lanes, cx);
            }
            (Constituent::Doubt, _) => {}
            (Constituent::Refused(_), None) => {
                tracing::warn!(regroup = %held.creation.body.id, %group, "a stored regroup has lost a group");
                held.groups.retain(|other| *other != group);
            }
        }
        if let Some(claim) =
            held.claim.take_if(|claim| claim.unanswered == 0 && claim.refusal.is_some() && !claim.has_asked_to_save)
        {
            self.settle(claim, lanes, cx);
        }
    }

    pub fn take_wish_to_save(&mut self) -> bool {
        let claim = self.0.as_mut().and_then(|held| held.claim.as_mut()).filter(|claim| claim.unanswered == 0);
        claim.is_some_and(|claim| !std::mem::replace(&mut claim.has_asked_to_save, true))
    }

    pub fn saved(&mut self, is_stored: bool, lanes: &mut Lanes, cx: &mut Context<'_>) {
        if let Some(claim) = self.0.as_mut().and_then(|held| held.claim.take()) {
            let refusal = if is_stored { claim.refusal } else { Some(Answer::unstored()) };
            self.settle(Claim { refusal, ..claim }, lanes, cx);
        }
    }

    /// 16.2.4.1 from step 2 on.
    fn settle(&mut self, claim: Claim, lanes: &mut Lanes, cx: &mut Context<'_>) {
        let Some(held) = self.0.take() else { return };
        if claim.refusal.is_some() {
            held.release(cx);
        }
        let mut waiting = claim.waiting.into_iter().peekable();
        while let Some(order) = waiting.next_if(|order| held.is_made_by(order.from, &order.regrouping)) {
            cx.answer(order.responder, claim.refusal.clone().unwrap_or_else(Answer::ok));
        }
        if claim.refusal.is_none() {
            held.tell(held.users.iter().cloned(), lanes, cx);
            self.0 = Some(held);
        }
        waiting.for_each(|order| self.request(order, lanes, cx));
    }

    /// They have been stored, and must stay so until they are carried out.
    pub fn waiting_removals(&self) -> impl Iterator<Item = &Order> {
        let waiting = self.0.iter().flat_map(|held| &held.claim).flat_map(|claim| &claim.waiting);
        waiting.filter(|order| order.regrouping.body.action == Action::Remove)
    }

    pub fn record(&self, service: &Service) -> Option<record::Held> {
        let held = self.0.as_deref().filter(|held| held.claim.as_ref().is_none_or(|claim| claim.unanswered == 0))?;
        Some(record::Held {
            controller: service.name_system(held.controller),
            creation: (&held.creation).into(),
            groups: held.groups.clone(),
            users: held.users.iter().cloned().collect(),
            is_told: held.claim.is_none(),
        })
    }

    /// [`Self::reclaim`] comes next.
    pub fn restore(&mut self, stored: record::Held, lanes: &mut Lanes, cx: &mut Context<'_>) {
        let controller = cx.service.find_system(&stored.controller);
        let held = Held {
            controller: controller.unwrap_or(System::Home),
            creation: stored.creation.into(),
            groups: stored.groups,
            users: stored.users.into_iter().collect(),
            claim: None,
        };
        if !stored.is_told {
            held.tell(held.users.iter().cloned(), lanes, cx);
        }
        if controller.is_some() {
            self.0 = Some(Box::new(held));
        } else {
            // A system that is no partner could never remove it.
            let cause = held.creation.clone();
            held.dissolve(&cause, lanes, cx);
        }
    }

    /// Refuses what waits, and frees the groups unless the claim to them is `stored`.
    pub fn interrupt(self, stored: Option<&record::Held>, cx: &mut Context<'_>) {
        let Some(held) = self.0 else { return };
        if stored.is_none_or(|stored| stored.groups != held.groups) {
            held.release(cx);
        }
        let waiting = held.claim.into_iter().flat_map(|claim| claim.waiting);
        waiting.for_each(|order| cx.answer(order.responder, Answer::interrupted()));
    }

    pub fn creation(&self) -> Option<&RegroupBody> {
        self.0.as_ref().filter(|held| held.claim.is_none()).map(|held| &held.creation.body)
    }

    pub fn controller(&self) -> Option<System> {
        self.0.as_ref().map(|held| held.controller)
    }

    pub fn is_idle(&self) -> bool {
        self.0.is_none()
    }
}

impl Held {
    fn is_made_by(&self, from: System, request: &Regrouping) -> bool {
        from == self.controller && request.body.action == Action::Create && request.body.is_like(&self.creation.body)
    }

    fn tell(&self, users: impl IntoIterator<Item = Identity>, lanes: &mut Lanes, cx: &mut Context<'_>) {
        for (system, users) in cx.service.by_system(users) {
            lanes.tell(Function::NonControlling, system, &self.creation, users, cx);
        }
    }

    fn release(&self, cx: &mut Context<'_>) {
        for group in &self.groups {
            cx.post(
                ActorKey::Session(group.clone()),
                Input::Regrouped(Regrouped::Release(self.creation.body.id.clone())),
            );
        }
    }

    /// 16.2.4.2.
    fn dissolve(self, removal: &Regrouping, lanes: &mut Lanes, cx: &mut Context<'_>) {
        self.release(cx);
        let body =
            RegroupBody { action: Action::Remove, extensions: removal.body.extensions.clone(), ..self.creation.body };
        let removal = Regrouping { body, ..removal.clone() };
        for (system, users) in cx.service.by_system(self.users) {
            lanes.tell(Function::NonControlling, system, &removal, users, cx);
        }
    }
}
