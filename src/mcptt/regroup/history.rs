//! The records of a regroup, which the system that controls it writes.

use super::Regroup;
use crate::body::regroup::Action;
use crate::mcptt::Context;
use crate::mcptt::history::{Event, MAX_NAMED};

impl Regroup {
    /// The controlling function has just made or removed it.
    pub(super) fn record_change(&self, cx: &mut Context<'_>) {
        let event = match self.controlling.creation() {
            Some(body) => Event::Regroup {
                by: self.originating.sole_asker(Action::Create),
                preconfigured: body.preconfigured.clone(),
                groups: body.groups.to_vec(),
                user_count: body.users.len(),
                users: body.users.iter().take(MAX_NAMED).cloned().collect(),
            },
            None => Event::RegroupEnd { by: self.originating.sole_asker(Action::Remove) },
        };
        cx.record(&self.id, event);
    }
}
