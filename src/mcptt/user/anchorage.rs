//! The participating function's part in the media of a call (6.3.2.1.1.1, 6.3.2.1.2.1, 6.3.2.2.1, 6.3.2.2.2.1).
//!
//! With a partner's focus it stands in the path. With our own it does not, and only finds ports for a device that may
//! be behind a NAT. It has no say over the ports of another node, and so stands in the path of such a device too.

use std::net::IpAddr;
use std::sync::Arc;

use smallvec::SmallVec;

use super::Device;
use crate::identity::Identity;
use crate::mcptt::call::media::{Connection, MediaEvent};
use crate::mcptt::call::ports::{Access, FarEnd, PortSet};
use crate::mcptt::call::{Content, Payload, Step, terms};
use crate::mcptt::{Context, System};
use crate::sip::sdp::Sdp;
use crate::sip::{Flow, Token};

struct Side {
    access: Access,
    /// Its last description, which may be an offer that is still open, and the last that was agreed.
    latest: Option<Sdp>,
    agreed: Option<Sdp>,
}

pub struct Anchorage {
    /// By the link of each device.
    clients: SmallVec<[(Token, Side); 1]>,
    /// If that is a partner's.
    focus: Option<Side>,
    /// The `mc_floor_ssrc` of ours.
    ssrc: u32,
}

impl Side {
    fn new(access: Access) -> Self {
        Self { access, latest: None, agreed: None }
    }
}

impl Device {
    /// The flow of a device that reaches us with no core or proxy between, and so perhaps through a bare NAT.
    pub fn direct_flow(&self) -> Option<Flow> {
        self.target.hop.flow.filter(|_| !self.is_behind_core && self.target.routes.is_empty())
    }
}

impl Anchorage {
    /// For a client's call to a partner's focus.
    pub fn calling(
        user: &Identity,
        system: System,
        client: Token,
        offer: &Sdp,
        source: Option<IpAddr>,
        cx: &mut Context<'_>,
    ) -> Box<Self> {
        let (ports, random) = (&cx.service.policy.media.ports, cx.token());
        let set = ports.any(user, random);
        let far_end = source.map(FarEnd::Host).or(terms::voice_address(offer).map(FarEnd::Client));
        let access = far_end.map_or(Access::shared(set), |far_end| ports.lease(ports.after(set, 1), far_end));
        let (clients, focus) =
            ([(client, Side::new(access))].into(), Some(Side::new(ports.lease(set, FarEnd::Focus(system)))));
        Box::new(Self { clients, focus, ssrc: random.bits() as u32 })
    }

    /// For an invitation by the focus of a partner, or by that of another node if a device `is_direct`.
    pub fn invited(
        user: &Identity,
        system: System,
        offer: Option<&Sdp>,
        is_direct: bool,
        cx: &mut Context<'_>,
    ) -> Option<Box<Self>> {
        let (media, is_ours) = (&cx.service.policy.media, system == System::Home);
        let may_be_far = !is_ours || is_direct && cx.service.policy.is_clustered;
        let far_end = offer.filter(|_| may_be_far && media.is_relayed).and_then(terms::voice_address);
        let far_end = far_end.filter(|&address| !is_ours || media.ports.inner_address(address).is_none())?;
        let random = cx.token();
        // With no ports to spare, the client and the focus reach each other without us.
        let access = Some(media.ports.lease(media.ports.any(user, random), FarEnd::Server(far_end)))
            .filter(|it| !it.is_short)?;
        let focus = Some(Side { latest: offer.cloned(), ..Side::new(access) });
        Some(Box::new(Self { clients: SmallVec::new(), focus, ssrc: random.bits() as u32 }))
    }

    /// The invitation for the device on `link`, if it is not that of the focus.
    pub fn ring(
        own: &mut Option<Box<Self>>,
        link: Token,
        device: &Device,
        system: System,
        payload: &Payload,
        cx: &Context<'_>,
    ) -> Option<Arc<Payload>> {
        let (media, offer) = (&cx.service.policy.media, payload.sdp.as_ref()?);
        let source = device.direct_flow().filter(|_| media.is_relayed).map(|flow| FarEnd::Host(flow.remote.ip()));
        let wanted = match own.as_ref().and_then(|own| own.focus.as_ref()) {
            Some(focus) => media.ports.after(focus.access.ports, link.bits() as usize),
            None => {
                let focus = source.filter(|_| system == System::Home).and_then(|_| terms::voice_address(offer));
                PortSet(focus.filter(|&focus| media.ports.inner_address(focus).is_some())?.port())
            }
        };
        let access = source.map_or(Access::shared(wanted), |source| media.ports.lease(wanted, source));
        let own = own.get_or_insert_with(|| Box::new(Self { clients: SmallVec::new(), focus: None, ssrc: 0 }));
        let (ports, ssrc) = (access.ports, own.focus.is_some().then_some(own.ssrc));
        own.clients.push((link, Side::new(access)));
        let sdp =
            (ssrc.is_some() || ports != wanted).then(|| terms::relocate(offer, media.ports.advertised, ports, ssrc))?;
        Some(Content { sdp: Some(sdp), ..Content::clone(payload) }.seal())
    }

    /// The device on `link` has the call. If the focus is ours, that takes over its ports, which are returned.
    pub fn select(own: &mut Option<Box<Self>>, link: Token) -> Option<Access> {
        own.as_mut()?.clients.retain(|(known, _)| *known == link);
        own.take_if(|own| own.focus.is_none())?.clients.pop().map(|(_, side)| side.access)
    }

    /// Notes a description of the client or the focus, and returns what the other is to get.
    pub fn pass(&mut self, description: &Sdp, is_clients: bool, cx: &Context<'_>) -> Sdp {
        let (Some((_, client)), Some(focus)) = (self.clients.first_mut(), &mut self.focus) else {
            return description.clone();
        };
        let (sender, receiver) = if is_clients { (client, focus) } else { (focus, client) };
        sender.latest = Some(description.clone());
        terms::relocate(description, cx.service.policy.media.ports.advertised, receiver.access.ports, Some(self.ssrc))
    }

    pub fn pass_step(&mut self, step: &mut Step, is_clients: bool, cx: &Context<'_>) {
        match step {
            Step::Answer(answer) | Step::Changed(answer) => {
                answer.details.sdp = answer.details.sdp.as_ref().map(|sdp| self.pass(sdp, is_clients, cx));
            }
            Step::Change(change) => {
                let sdp = change.payload.sdp.as_ref().map(|sdp| self.pass(sdp, is_clients, cx));
                change.payload = Content { sdp, ..Content::clone(&change.payload) }.seal();
            }
            Step::Info(_) | Step::End(_) => {}
        }
    }

    /// An offer has had its final response.
    pub fn conclude(&mut self, leg: Token, is_accepted: bool, cx: &mut Context<'_>) {
        let (Some((_, client)), Some(focus)) = (self.clients.first_mut(), &mut self.focus) else { return };
        let sides = [client, focus].map(|side| {
            if is_accepted {
                side.agreed.clone_from(&side.latest)
            } else {
                side.latest.clone_from(&side.agreed)
            }
            Connection { description: side.agreed.clone(), access: side.access.clone() }
        });
        is_accepted.then(|| cx.media(MediaEvent::Bridged { leg, sides: sides.into(), ssrc: self.ssrc }));
    }
}
