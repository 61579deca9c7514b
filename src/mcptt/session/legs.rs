//! The legs of a call, by link and by user.

use std::sync::Arc;

use crate::table::HashMap;
use smallvec::SmallVec;

use crate::identity::{ClientId, Identity};
use crate::mcptt::call::media::ImplicitRequest;
use crate::mcptt::call::ports::Access;
use crate::mcptt::call::{Headcount, Payload, Step};
use crate::mcptt::{Answer, Context, Function, Link, System};
use crate::sip::Token;
use crate::sip::sdp::Sdp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Our INVITE has no final response.
    Invited,
    /// Its own INVITE has none.
    Waiting,
    Joined,
}

/// Who is at the far end of a leg. For a function of a temporary group, the leg's user is that function's group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Participant,
    Constituent(System),
    Controller(System),
}

/// A 200 that is ready to go.
pub struct Acceptance {
    pub answer: Answer,
    /// The participant's own offer.
    pub offer: Sdp,
    pub request: Option<ImplicitRequest>,
    /// The INFO that follows warning 149 (6.3.3.1.18).
    pub info: Option<Arc<Payload>>,
}

pub struct Leg {
    pub user: Identity,
    pub role: Role,
    /// The function that we are to it.
    pub by: Function,
    pub client: Option<ClientId>,
    pub link: Link,
    pub standing: Standing,
    /// The last description that we sent.
    pub description: Sdp,
    pub access: Access,
    /// How many changes of the call's priority it has been told of.
    pub epoch: u32,
    /// Our re-INVITEs and UPDATEs that have no final response.
    pub changes: u32,
    /// What a constituent last reported, or what we last reported to a controlling function that has asked.
    pub headcount: Option<Headcount>,
    /// Held back until the UPDATE of 6.3.3.1.8 is answered.
    pub held: Option<Box<Acceptance>>,
}

impl Leg {
    pub fn new(
        user: Identity,
        role: Role,
        link: Link,
        standing: Standing,
        (description, access): (Sdp, Access),
        epoch: u32,
    ) -> Self {
        Self {
            user,
            role,
            by: Function::Controlling,
            client: None,
            link,
            standing,
            description,
            access,
            epoch,
            changes: 0,
            headcount: None,
            held: None,
        }
    }

    pub fn send(&self, step: Step, cx: &mut Context<'_>) {
        cx.step(&self.link, self.by, step);
    }

    /// Gives an answer our session identity. To a controlling function we are no focus (6.3.4.2.2).
    pub fn labelled(&self, mut answer: Answer, session: &Arc<str>) -> Answer {
        let details = &mut *answer.details;
        *(if let Role::Controller(_) = self.role { &mut details.contact } else { &mut details.focus }) =
            Some(session.clone());
        answer
    }

    /// Answers the INVITE or re-INVITE that the participant has open.
    pub fn answer(&self, answer: Answer, cx: &mut Context<'_>) {
        self.send(if self.standing == Standing::Joined { Step::Changed(answer) } else { Step::Answer(answer) }, cx);
    }
}

#[derive(Default)]
pub struct Legs {
    by_link: HashMap<Token, Leg>,
    by_user: HashMap<Identity, SmallVec<[Token; 2]>>,
    /// The legs to other functions of a temporary group.
    foci: Vec<Token>,
    /// By [`Standing`].
    counts: [usize; 3],
}

impl Legs {
    pub fn reserve(&mut self, more: usize) {
        self.by_link.reserve(more);
        self.by_user.reserve(more);
    }

    pub fn insert(&mut self, leg: Leg) {
        self.counts[leg.standing as usize] += 1;
        self.by_user.entry(leg.user.clone()).or_default().push(leg.link.id);
        self.foci.extend((leg.role != Role::Participant).then_some(leg.link.id));
        self.by_link.insert(leg.link.id, leg);
    }

    pub fn remove(&mut self, id: Token) -> Option<Leg> {
        let leg = self.by_link.remove(&id)?;
        self.counts[leg.standing as usize] -= 1;
        self.foci.retain(|focus| *focus != id);
        let links = self.by_user.get_mut(&leg.user)?;
        links.retain(|link| *link != id);
        if links.is_empty() {
            self.by_user.remove(&leg.user);
        }
        Some(leg)
    }

    pub fn join(&mut self, id: Token) -> Option<&mut Leg> {
        let leg = self.by_link.get_mut(&id)?;
        self.counts[std::mem::replace(&mut leg.standing, Standing::Joined) as usize] -= 1;
        self.counts[Standing::Joined as usize] += 1;
        Some(leg)
    }

    pub fn get(&mut self, id: Token) -> Option<&mut Leg> {
        self.by_link.get_mut(&id)
    }

    pub fn find(&self, id: Token) -> Option<&Leg> {
        self.by_link.get(&id)
    }

    pub fn of(&self, user: &Identity) -> impl Iterator<Item = &Leg> + use<'_> {
        self.by_user.get(user).into_iter().flatten().filter_map(|id| self.by_link.get(id))
    }

    pub fn foci(&self) -> impl Iterator<Item = &Leg> {
        self.foci.iter().filter_map(|id| self.by_link.get(id))
    }

    /// The users who have joined.
    pub fn participants(&self) -> usize {
        self.count(Standing::Joined) - self.foci().filter(|leg| leg.standing == Standing::Joined).count()
    }

    /// The legs that count towards the limit on participants.
    pub fn seats(&self) -> usize {
        self.len() - self.foci.len()
    }

    pub fn has(&self, user: &Identity) -> bool {
        self.by_user.contains_key(user)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Leg> {
        self.by_link.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Leg> {
        self.by_link.values_mut()
    }

    pub fn count(&self, standing: Standing) -> usize {
        self.counts[standing as usize]
    }

    pub fn len(&self) -> usize {
        self.by_link.len()
    }
}
