//! A user as the operator sees and steers it.

use super::{Device, User};
use crate::body::presence::AffiliationStatus::Affiliated;
use crate::mcptt::Context;
use crate::mcptt::operator::{DeviceState, Operation, Operator, Report, UserState, sorted};

impl User {
    pub(super) fn operate(&mut self, operation: Operation, operator: Operator, cx: &mut Context<'_>) {
        match operation {
            Operation::Summarise | Operation::Describe => cx.report(operator, Report::User(self.state())),
            Operation::EndCall => {}
        }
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
