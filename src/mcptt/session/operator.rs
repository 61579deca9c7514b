//! A session as the operator sees and steers it.

use super::Session;
use super::call::Call;
use super::legs::{Role, Standing};
use crate::mcptt::Context;
use crate::mcptt::call::Priority;
use crate::mcptt::operator::{CallState, Operation, Operator, Report, SessionState};

impl Session {
    pub(super) fn operate(&mut self, operation: Operation, operator: Operator, cx: &mut Context<'_>) {
        match operation {
            Operation::Summarise | Operation::Describe | Operation::EndCall => {}
            Operation::EndRoutineCall => {
                return self.call.iter_mut().for_each(|call| call.is_over |= call.priority == Priority::Normal);
            }
            Operation::Reconsider => return self.reconsider(&operator, cx),
        }
        let state = SessionState {
            id: self.id.clone(),
            affiliated_count: self.members.len(),
            affiliated: operation.list(self.members.users()),
            parent: self.parent.as_ref().map(|parent| parent.id.clone()),
            urgency: self.urgency.state(),
            call: self.call.as_ref().map(|call| self.call_state(call, operation)),
        };
        cx.report(operator, Report::Session(state));
        self.call.iter_mut().for_each(|call| call.is_over |= operation == Operation::EndCall);
    }

    fn call_state(&self, call: &Call, operation: Operation) -> CallState {
        let joined = call.legs.iter().filter(|leg| (leg.role, leg.standing) == (Role::Participant, Standing::Joined));
        CallState {
            id: self.id.clone(),
            kind: call.kind,
            priority: call.priority,
            caller: call.invitation.info.calling_user.clone(),
            began: call.began,
            talker: call.talker.as_ref().map(|talker| talker.user.clone()),
            part_of: call.parent.as_ref().map(|parent| parent.id.clone()),
            participant_count: call.legs.participants(),
            invited_count: call.legs.count(Standing::Invited),
            participants: operation.list(joined.map(|leg| &leg.user)),
        }
    }
}
