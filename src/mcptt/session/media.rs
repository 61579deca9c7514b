//! What a call settles with the media plane: the ports and the floor rights of each leg, and the plane's reports.

use std::net::IpAddr;

use super::Session;
use super::call::Call;
use super::legs::{Leg, Role, Standing};
use crate::directory::{Group, Right};
use crate::identity::Identity;
use crate::mcptt::Context;
use crate::mcptt::call::media::{Connection, FloorReport, ImplicitRequest, MediaEvent, Party, Rules};
use crate::mcptt::call::ports::{Access, FarEnd, PortSet};
use crate::mcptt::call::terms::{self, FloorTerms, Terms};
use crate::mcptt::call::{Kind, Priority};
use crate::sip::Token;
use crate::sip::sdp::Sdp;

/// The legs to other servers that are offered one set. Each needs a set of its own there, and they are sent to at once.
const LEGS_PER_SET: usize = 16;

/// T4 ends every call but a chat (6.3.8). One with no floor control has no T4.
pub fn rules(group: &Group, kind: Kind, terms: &Terms, is_broadcast: bool, cx: &Context<'_>) -> Box<Rules> {
    let (has_floor, is_temporary) = (terms.has_floor(), !group.constituents.is_empty());
    let hang_time = group.hang_time.unwrap_or(cx.service.policy.media.floor.hang_time);
    Box::new(Rules {
        ssrc: terms.number,
        codec: terms.codec.clone(),
        payload_type: terms.payload_type(),
        is_duplex: kind.is_private() && !has_floor,
        is_broadcast,
        is_temporary,
        invites: kind != Kind::Chat,
        cuts_in: group.audio_cut_in,
        hang_time: (has_floor && (kind != Kind::Chat || is_broadcast)).then_some(hang_time),
    })
}

impl Call {
    pub fn ports_to_offer(&mut self, is_server: bool, cx: &Context<'_>) -> PortSet {
        self.offers_to_servers += usize::from(is_server);
        let steps = if is_server { self.offers_to_servers / LEGS_PER_SET } else { return self.terms.home };
        cx.service.policy.media.ports.after(self.terms.home, steps)
    }

    /// `source` is that of a device which has reached us with no core or proxy between.
    pub fn access_to_answer(&self, offer: &Sdp, is_server: bool, source: Option<IpAddr>, cx: &Context<'_>) -> Access {
        let media = &cx.service.policy.media;
        let signalled = terms::voice_address(offer).map(if is_server { FarEnd::Server } else { FarEnd::Client });
        let far_end = source.map(FarEnd::Host).or(signalled).filter(|_| media.is_relayed);
        far_end.map_or(Access::shared(self.terms.home), |far_end| media.ports.lease(self.terms.home, far_end))
    }

    /// What to answer `user` on leg `id`. The floor is promised in the 200 only to a caller who `is_first` to ask.
    pub fn floor_terms(
        &self,
        id: Token,
        user: &Identity,
        offer: &Sdp,
        takes_request: bool,
        is_first: bool,
        cx: &Context<'_>,
    ) -> FloorTerms {
        let is_ours_to_give = is_first && self.kind != Kind::Chat && self.parent.is_none() && !self.is_temporary();
        let may_talk = !self.rules.receive_only.contains(user);
        let request = (takes_request && cx.service.policy.media.is_relayed).then(|| ImplicitRequest {
            ssrc: terms::voice_ssrc(offer).unwrap_or(id.bits() as u32),
            is_granted: is_ours_to_give && may_talk && terms::has_floor_parameter(offer, "mc_granted"),
        });
        FloorTerms { ceiling: if may_talk { self.rules.floor_ceiling(user) } else { Some(0) }, takes_request, request }
    }

    /// Tells the media plane of a leg that is about to join. Only the initiator of a broadcast may talk in it.
    pub fn connect(&self, leg: &Leg, description: Option<Sdp>, request: Option<ImplicitRequest>, cx: &mut Context<'_>) {
        let may_talk = !self.is_broadcast() || leg.link.id == self.initiator;
        let party = match leg.role {
            _ if !cx.service.policy.media.is_relayed => return,
            Role::Participant => Party::Client {
                may_talk: may_talk && !self.rules.receive_only.contains(&leg.user),
                ceiling: self.rules.floor_ceiling(&leg.user),
                participant_type: cx.service.directory.user(&leg.user).and_then(|user| user.participant_type.clone()),
            },
            Role::Constituent(system) => {
                let has_right = cx.service.partner(system).is_none_or(|it| it.rights.has(Right::EmergencyGroupCall));
                // Only a function of our own make reports a headcount.
                Party::Constituent { may_talk, vouches: has_right && leg.headcount.is_some() }
            }
            Role::Controller(_) => Party::Controller,
        };
        let (connection, is_invited) =
            (Connection { description, access: leg.access.clone() }, leg.standing == Standing::Invited);
        cx.media(MediaEvent::Joined {
            leg: leg.link.id,
            user: leg.user.clone(),
            party,
            connection,
            request,
            is_invited,
        });
    }

    /// The floor can be given once the caller is answered (TS 24.380 6.3.4.2.2).
    pub fn review_start(&mut self, cx: &mut Context<'_>) {
        if self.setup.is_none() && !std::mem::replace(&mut self.has_started, true) {
            let awaits_others = self.owes_tally || self.uplink().is_some_and(|leg| leg.standing != Standing::Joined);
            cx.media(MediaEvent::Started { awaits_others });
        }
    }

    pub fn hear_floor(&mut self, report: FloorReport) {
        match report {
            FloorReport::Talker { call, talker } if call == self.terms.number => {
                let is_new = talker.as_ref().is_some_and(|new| self.talker.iter().all(|old| old.user != new.user));
                self.history.iter_mut().for_each(|history| history.talk_bursts += u32::from(is_new));
                self.talker = talker;
            }
            // A merge or an emergency that the report has crossed gives the call a new lease of life.
            FloorReport::Inactive { call, priority } => {
                self.is_over |= (call, priority) == (self.terms.number, self.priority) && self.uplink().is_none();
            }
            FloorReport::Failed { call } => self.is_over |= call == self.terms.number,
            FloorReport::Talker { .. } => {}
        }
    }
}

impl Leg {
    pub fn reconnect(&self, description: Sdp, request: Option<ImplicitRequest>, cx: &mut Context<'_>) {
        let connection = Connection { description: Some(description), access: self.access.clone() };
        cx.media(MediaEvent::Changed { leg: self.link.id, connection, request });
    }
}

impl Session {
    /// The floor goes first to the users who are in an emergency or a peril.
    pub(super) fn note_danger(&self, user: &Identity, cx: &mut Context<'_>) {
        if self.call.is_some() && self.urgency.priority_of(user) != Priority::Normal {
            cx.media(MediaEvent::Endangered(user.clone()));
        }
    }

    /// 10.1.1.4.7 step 7a.
    pub(super) fn has_other_talker_in_emergency(&self, user: &Identity) -> bool {
        let talker = self.call.as_ref().and_then(|call| call.talker.as_ref());
        talker.is_some_and(|talker| talker.user != *user && talker.is_in_emergency())
    }
}
