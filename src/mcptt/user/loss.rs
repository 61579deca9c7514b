//! A user when another node of the cluster has gone.

use super::User;
use super::watchers::Subscription;
use crate::identity::Identity;
use crate::mcptt::call::Step;
use crate::mcptt::{Context, Loss, Signal};

impl User {
    pub(super) fn lose(&mut self, loss: &Loss, cx: &mut Context<'_>) {
        while let Some(position) = self.bridges.iter().position(|bridge| loss.cuts(&bridge.focus)) {
            self.bridges[position].end(None, Some(self.bridges[position].focus.id), cx);
            self.drop_bridge(position, cx);
        }
        let clients = self.bridges.iter().flat_map(|bridge| &bridge.clients).filter(|(link, _)| loss.cuts(link));
        for id in clients.map(|(link, _)| link.id).collect::<Vec<_>>() {
            self.step(id, Step::End(None), cx);
        }
        let is_cut = |subscription: &mut Subscription| match subscription {
            Subscription::Served { link, .. } => loss.cuts(link),
            Subscription::Relayed { client, notifier } => loss.cuts(client) || loss.cuts(notifier),
        };
        self.subscriptions.extract_if(.., is_cut).for_each(|subscription| subscription.end(cx));
        self.refuse_forwards(loss, cx);
        for id in self.memberships.lose(loss, cx.service) {
            self.memberships.signal(id, &Signal::End, cx);
        }
        self.lose_aliases(loss, cx.service);
    }

    /// The owner of a group or an alias lists this user, and one of the two has come back from its record.
    pub(super) fn confirm(&mut self, subject: &Identity, cx: &Context<'_>) {
        match cx.service.directory.alias(subject) {
            Some(_) => self.confirm_alias(subject),
            None => self.memberships.confirm(subject),
        }
    }
}
