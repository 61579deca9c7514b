//! A user as the operator sees and steers it.

use super::{Bridge, Device, User};
use crate::body::presence::AffiliationStatus::Affiliated;
use crate::mcptt::operator::{DeviceState, Operation, Operator, Report, UserState, sorted};
use crate::mcptt::{Context, Note, System};
use crate::sip::{Flow, Transport};

impl User {
    pub(super) fn operate(&mut self, operation: Operation, operator: Operator, cx: &mut Context<'_>) {
        match operation {
            Operation::Summarise | Operation::Describe => cx.report(operator, Report::User(self.state())),
            Operation::EndCall => self.end_bridges(Bridge::is_abroad, cx),
            Operation::EndRoutineCall => self.end_bridges(|bridge| bridge.is_abroad() && !bridge.was_urgent, cx),
            Operation::Reconsider => self.reconsider(cx),
        }
    }

    /// The same holds as at a start: devices go whose public identity or core is no longer ours to trust.
    fn reconsider(&mut self, cx: &mut Context<'_>) {
        let (service, profile) = (cx.service, cx.service.directory.user(&self.profile.id));
        let is_same_user = profile.as_ref().is_some_and(|new| new.public_identity == self.profile.public_identity);
        if !is_same_user {
            self.refuse_changes(cx);
        }
        let is_believed = |flow: &Flow| flow.transport == Transport::Tls || service.is_trusted(flow.remote.ip());
        let is_stale = |device: &Device| device.is_behind_core && !device.target.hop.flow.iter().all(is_believed);
        self.remove_devices(|device| !is_same_user || is_stale(device), cx);
        let Some(profile) = profile else {
            self.memberships.leave(|_| true);
            (self.regroups, self.abandon) = (Vec::new(), None);
            return self.subscriptions.drain(..).for_each(|subscription| subscription.end(cx));
        };
        self.memberships.leave_groups(|group| {
            service.system_of(group) == System::Home
                && self.regroups.iter().all(|notice| notice.body.id != *group)
                && service.directory.group(group).is_none_or(|group| !group.members.contains(&profile.id))
        });
        let (former, limit) = (std::mem::replace(&mut self.profile, profile), self.max_affiliations(cx));
        for group in self.profile.implicit_affiliations.iter().filter(|it| !former.implicit_affiliations.contains(it)) {
            self.devices.iter().for_each(|device| _ = self.memberships.join(&device.client, group, limit));
        }
    }

    /// To be called when a bridge to a partner has come or gone.
    pub(super) fn note_abroad(&self, cx: &mut Context<'_>) {
        cx.note(Note::Abroad(self.bridges.iter().any(Bridge::is_abroad)));
    }

    pub(super) fn add_bridge(&mut self, bridge: Bridge, cx: &mut Context<'_>) {
        bridge.is_abroad().then(|| cx.note(Note::Abroad(true)));
        self.bridges.push(bridge);
    }

    fn state(&self) -> UserState {
        let device = |device: &Device| DeviceState {
            client: device.client.to_string(),
            contact: device.contact.clone(),
            behind_core: device.is_behind_core,
            expires: device.expiry,
        };
        let affiliations = self.memberships.clients().flat_map(|client| self.memberships.of(client));
        UserState {
            id: Some(self.profile.id.clone()),
            devices: self.devices.iter().map(device).collect(),
            affiliations: sorted(affiliations.filter(|(_, status)| *status == Affiliated).map(|(group, _)| group)),
            regroups: sorted(self.regroups.iter().map(|notice| &notice.body.id)),
            calls: sorted(self.bridges.iter().map(|bridge| &bridge.mapping.group)),
        }
    }
}
