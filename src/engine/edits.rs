//! Edits of the directory in a cluster. Each is written on condition that its node knows all before it, so they have
//! one order, and every node lays them over its own files.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::runtime::Handle;

use super::current::concerned;
use super::provisioning::aside;
use super::{Health, Setback};
use crate::directory::Edit;
use crate::identity::Identity;
use crate::mcptt::operator::Operation;
use crate::store::etcd::{EtcdStore, Guard, Outdated, Revision};
use crate::store::{Batch, Table};

/// By then every node has read an edit, so a user who acts on it finds that its groups know.
const SPREAD_TIME: Duration = Duration::from_secs(1);

impl Health {
    /// The keeper has seen the revision of the last edit.
    pub(super) fn follow_edits(&self, edition: Revision, runtime: &Handle) {
        if !self.has_read(edition) && self.provisioning.turn.try_lock().is_ok() {
            let health = self.clone();
            runtime.spawn(async move { health.read_edits().await });
        }
    }

    pub(super) fn has_read(&self, edition: Revision) -> bool {
        edition <= self.provisioning.edition.load(SeqCst)
    }

    pub(super) async fn read_edits(&self) -> Result<(), Setback> {
        self.read_edits_in_turn(&mut *self.provisioning.turn.lock().await).await
    }

    pub(super) async fn read_edits_in_turn(&self, sequence: &mut u64) -> Result<(), Setback> {
        let (provisioning, known) = (&self.provisioning, self.provisioning.edition.load(SeqCst));
        let Some(etcd) = provisioning.etcd.clone() else { return Ok(()) };
        let (stored, edition) = aside(move || etcd.read_edits(known)).await?.map_err(|_| Setback::Unstored)?;
        let (mut edits, mut is_any_reverted) = (Vec::new(), false);
        for (id, bytes) in stored.into_iter().filter_map(|(key, bytes)| Some((key.owner()?, bytes))) {
            match bytes.map(|bytes| (Edit::decode(&bytes), bytes)) {
                None => is_any_reverted |= provisioning.edits.remove(&id).is_some(),
                Some((None, _)) => tracing::error!(%id, "an edit cannot be read, and is passed over"),
                Some((Some(edit), bytes)) => {
                    *sequence = edit.sequence.max(*sequence);
                    let is_new = provisioning.edits.insert(id, bytes[..].into()).is_none_or(|old| *old != *bytes);
                    edits.extend(is_new.then_some(edit));
                }
            }
        }
        if !edits.is_empty() {
            let (service, health) = (self.service(), self.clone());
            let changes = aside(move || service.directory.apply(edits).changes).await?;
            tokio::spawn(async move {
                tokio::time::sleep(SPREAD_TIME).await;
                health.operate(health.own(concerned(changes).collect()), Operation::Reconsider).await
            });
        }
        // Only now may the keeper read the records of these users.
        provisioning.edition.store(edition, SeqCst);
        if is_any_reverted { self.note_reload(self.reload_in_turn(None).await).map(drop) } else { Ok(()) }
    }

    pub(super) async fn undo_revert(&self, etcd: &EtcdStore, id: &Identity, kept: Option<Vec<u8>>) {
        let (etcd, key, known) = (etcd.clone(), Table::Edits.key(id), self.provisioning.edition.load(SeqCst));
        let undo = move || {
            let (newer, edition) = etcd.read_edits(known)?;
            let batch = Batch::from_iter((newer.get(&key) == Some(&None)).then_some((key, kept)));
            etcd.write(&batch, |changes| {
                etcd.transact(&[Guard::ChangedAt(etcd.edition_key(), edition)], changes).map(drop)
            })
        };
        if !matches!(aside(undo).await, Ok(Ok(()))) {
            tracing::warn!(%id, "a revert stands, although this node could not reload");
        }
    }

    /// Returns whether it is stored, and false if another node has come between.
    pub(super) async fn store_shared(
        &self,
        etcd: &EtcdStore,
        id: &Identity,
        value: Option<&[u8]>,
    ) -> Result<bool, Setback> {
        let (etcd, batch) = (etcd.clone(), Batch::from([(Table::Edits.key(id), value.map(Vec::from))]));
        let guard = [Guard::ChangedAt(etcd.edition_key(), self.provisioning.edition.load(SeqCst))];
        match aside(move || etcd.write(&batch, |changes| etcd.transact(&guard, changes).map(drop))).await? {
            Ok(()) => Ok(true),
            Err(error) if Outdated::is(&error) => Ok(false),
            Err(_) => Err(Setback::Unstored),
        }
    }
}
