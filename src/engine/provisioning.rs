//! Changes to the directory and the settings of a running server: one at a time, and each whole or not at all.

use std::io;
use std::sync::atomic::AtomicI64;
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use dashmap::DashMap;
use serde::Serialize;
use tokio::sync::Mutex;

use super::cluster::Inquiry;
use super::current::concerned;
use super::roster::Roll;
use super::saves::PATIENCE;
use super::{Health, Shard};
use crate::config::{ApiToken, Config, Origin};
use crate::directory::{Applied, Draft, Edit, Objection, Subject, Wish};
use crate::identity::Identity;
use crate::mcptt::operator::{Operation, Report};
use crate::mcptt::{ActorKey, System};
use crate::source::Problem;
use crate::store::etcd::EtcdStore;
use crate::store::{Haste, Store, Table, damaged};

/// The IDs that may have an edit. A reload forgets the deletions that no longer hide anything.
const MAX_EDITS: usize = 1 << 21;
const STORE_POLL: Duration = Duration::from_millis(1);

pub struct Provisioning {
    /// As they are stored. A reload lays them over the files again.
    pub(super) edits: DashMap<Identity, Box<[u8]>, foldhash::fast::RandomState>,
    /// The sequence number of the last edit. Whoever holds it has the turn.
    pub(super) turn: Mutex<u64>,
    /// In a cluster, with the revision of the last edit that has been read from it.
    pub(super) etcd: Option<EtcdStore>,
    pub(super) edition: AtomicI64,
    /// None if the settings are in no file.
    origin: Option<Origin>,
    terms: RwLock<Terms>,
}

/// The settings that a reload changes, and that no procedure reads.
#[derive(Clone)]
pub struct Terms {
    pub api_token: Option<ApiToken>,
    pub drain_time: Duration,
}

#[derive(Serialize)]
pub struct Reloaded {
    users: usize,
    groups: usize,
    partners: usize,
    changed: usize,
    warnings: Vec<String>,
}

#[derive(Debug)]
pub enum Setback {
    Objection(Objection),
    Unstored,
    Interrupted,
}

impl Terms {
    fn of(config: &Config) -> Self {
        Self { api_token: config.api_token.clone(), drain_time: config.drain_time }
    }
}

impl Provisioning {
    /// Lays the stored edits over the directory of `config`.
    pub fn open(store: &mut dyn Store, etcd: Option<EtcdStore>, config: &Config) -> io::Result<Self> {
        let edition =
            etcd.as_ref().map(|etcd| etcd.read_edits(i64::MAX)).transpose()?.map_or(0, |(_, last)| last).into();
        let (edits, mut last) = (DashMap::default(), 0);
        store.scan(Table::Edits, &mut |key, bytes| {
            let unreadable = || damaged(format_args!("the record {:?} cannot be read", key.as_str()));
            let edit = Edit::decode(bytes).ok_or_else(unreadable)?;
            last = last.max(edit.sequence);
            edits.insert(edit.id, bytes.into());
            Ok(())
        })?;
        let origin = config.is_from_file.then(|| config.origin.clone());
        let provisioning =
            Self { edits, turn: Mutex::new(last), etcd, edition, origin, terms: Terms::of(config).into() };
        provisioning.lay_over(config, None).1.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(provisioning)
    }

    /// Returns the edits that are of no more use, and a warning of those that hide an entry of the files.
    fn lay_over(&self, config: &Config, except: Option<&Identity>) -> (Vec<Identity>, Option<Problem>) {
        let edits = self.edits.iter().filter(|edit| Some(edit.key()) != except).filter_map(|edit| Edit::decode(&edit));
        let Applied { hidden, spent, .. } = config.service.directory.apply(edits);
        let warning = hidden.iter().min().map(|first| {
            let more = if hidden.len() > 1 { format!(" and {} more", hidden.len() - 1) } else { String::new() };
            let cause = format_args!("what was set through the API hides what the files say of {first}{more}");
            Problem::in_file(&config.origin.path, cause)
        });
        (spent.into_iter().collect(), warning)
    }

    pub fn terms(&self) -> Terms {
        self.terms.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn is_edited(&self, id: &Identity) -> bool {
        self.edits.contains_key(id)
    }
}

impl Health {
    /// Returns whether the ID is new, once the edit is stored and every actor has taken it in.
    pub async fn edit(&self, subject: Subject, id: Identity, wish: Wish) -> Result<bool, Setback> {
        let health = self.clone();
        to_the_end(async move {
            let is_regroup = !health.operate([ActorKey::Regroup(id.clone())], Operation::Summarise).await.is_empty();
            let mut sequence = health.provisioning.turn.lock().await;
            let (bytes, is_new) = loop {
                health.read_edits_in_turn(&mut sequence).await?;
                *sequence += 1;
                let (own, own_id, wish, number) = (health.clone(), id.clone(), wish.clone(), *sequence);
                let draft = aside(move || own.draft(subject, &own_id, is_regroup, wish, number)).await?;
                let (bytes, is_new) = draft.map_err(Setback::Objection)?;
                if health.store(&id, Some(&bytes)).await? {
                    break (bytes, is_new);
                }
            };
            let edit = Edit::decode(&bytes).ok_or(Setback::Interrupted)?;
            health.provisioning.edits.insert(id, bytes.into());
            let service = health.service();
            let changes = aside(move || service.directory.apply([edit]).changes).await?;
            // Another node may be waiting for us in its own turn.
            let _turn = Some(sequence).filter(|_| health.provisioning.etcd.is_none());
            health.inquire(Inquiry::ReadEdits).await;
            // A request that a shard let in under the old entry must reach its actor before the news does.
            health.visit(|_| ()).await;
            health.operate(concerned(changes), Operation::Reconsider).await;
            Ok(is_new)
        })
        .await
    }

    fn draft(
        &self,
        subject: Subject,
        id: &Identity,
        is_regroup: bool,
        wish: Wish,
        sequence: u64,
    ) -> Result<(Vec<u8>, bool), Objection> {
        let (service, edits) = (self.service(), &self.provisioning.edits);
        let is_partners = &|id: &Identity| service.system_of(id) != System::Home;
        let earlier = edits.get(id).and_then(|bytes| Edit::decode(&bytes));
        let draft = Draft { directory: &service.directory, is_partners, subject, id, earlier };
        if !draft.exists()
            && (is_regroup || self.roster().has(Roll::Regroups, id))
            && !matches!(wish, Wish::Patch(_) | Wish::Delete)
        {
            return Err(Objection::Conflict(format!("{id} is a regroup")));
        } else if draft.earlier.is_none() && edits.len() >= MAX_EDITS {
            return Err(Objection::Conflict(format!("the API may change {MAX_EDITS} entries; put more into files")));
        }
        Ok((draft.write(wish, sequence)?, !draft.exists()))
    }

    /// A write that is given up may still be stored later, so what holds is written after it. Returns false if
    /// another node has come between.
    async fn store(&self, id: &Identity, value: Option<&[u8]>) -> Result<bool, Setback> {
        if let Some(etcd) = &self.provisioning.etcd {
            return self.store_shared(etcd, id, value).await;
        }
        let (journal, deadline) = (&self.shared.journal, self.now() + PATIENCE);
        let submit = |value| journal.submit(std::iter::once((Table::Edits.key(id), value)), Haste::Urgent, None);
        let ticket = (!journal.is_down()).then(|| submit(value.map(Vec::from))).ok_or(Setback::Unstored)?;
        while !journal.is_stored(ticket) {
            if journal.is_down() {
                submit(self.provisioning.edits.get(id).map(|bytes| bytes.to_vec()));
                return Err(Setback::Unstored);
            }
            (self.now() >= deadline).then(|| journal.give_up(ticket));
            tokio::time::sleep(STORE_POLL).await;
        }
        Ok(true)
    }

    /// Reads the settings and all their files again. With `reverted`, the edit of that ID is forgotten as well.
    pub async fn reload(&self, reverted: Option<Identity>) -> Result<Reloaded, Setback> {
        let health = self.clone();
        let reload = async move {
            let mut sequence = health.provisioning.turn.lock().await;
            while let Some(id) = reverted.as_ref().filter(|_| health.provisioning.origin.is_some()) {
                health.read_edits_in_turn(&mut sequence).await?;
                health.provisioning.is_edited(id).then_some(()).ok_or(Setback::Objection(Objection::Unknown))?;
                if health.store(id, None).await? {
                    break;
                }
            }
            health.reload_in_turn(reverted).await
        };
        self.note_reload(to_the_end(reload).await)
    }

    /// As [`Self::reload`], after which the other nodes of a cluster do the same. What they fail in is a warning.
    pub async fn reload_everywhere(&self, reverted: Option<Identity>) -> Result<Reloaded, Setback> {
        let inquiry = if reverted.is_some() { Inquiry::ReadEdits } else { Inquiry::Reload };
        let mut reloaded = self.reload(reverted).await?;
        let (reports, is_whole) = self.inquire(inquiry).await;
        let troubles =
            reports.into_iter().filter_map(|it| if let Report::Trouble(cause) = it { Some(cause) } else { None });
        reloaded.warnings.extend(troubles.chain((!is_whole).then(|| "not every node has answered".into())));
        Ok(reloaded)
    }

    pub(super) fn note_reload(&self, outcome: Result<Reloaded, Setback>) -> Result<Reloaded, Setback> {
        match &outcome {
            Ok(Reloaded { users, groups, partners, changed, warnings }) => {
                warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                tracing::info!(users, groups, partners, changed, "reloaded");
            }
            Err(Setback::Objection(Objection::Conflict(causes))) => {
                causes.lines().for_each(|cause| tracing::error!("not reloaded: {cause}"))
            }
            Err(_) => {}
        }
        let result = if outcome.is_ok() { "done" } else { "refused" };
        metrics::with_local_recorder(
            &self.shared.recorder,
            || metrics::counter!("mcptt_reloads_total", "result" => result),
        )
        .increment(1);
        outcome
    }

    /// The edit of `reverted` must have been deleted from the store.
    pub(super) async fn reload_in_turn(&self, reverted: Option<Identity>) -> Result<Reloaded, Setback> {
        let refusal = |cause: String| Setback::Objection(Objection::Conflict(cause));
        let provisioning = &self.provisioning;
        let no_file =
            || refusal("the server has no settings file to read again; start it with `serve --config`".into());
        let origin = provisioning.origin.clone().ok_or_else(no_file)?;
        let (health, old, except) = (self.clone(), self.service(), reverted.clone());
        let outcome = aside(move || health.succeed(&origin, except.as_ref())).await;
        let (reloaded, actors, mut spent) = match outcome.and_then(|outcome| outcome.map_err(refusal)) {
            Ok(done) => done,
            Err(setback) => {
                if let Some(id) = &reverted {
                    self.keep_edit(id).await;
                }
                return Err(setback);
            }
        };
        // The files of another node may still have what they hide.
        spent.retain(|_| provisioning.etcd.is_none());
        spent.iter().chain(&reverted).for_each(|id| drop(provisioning.edits.remove(id)));
        (!spent.is_empty()).then(|| {
            self.shared.journal.submit(spent.iter().map(|id| (Table::Edits.key(id), None)), Haste::Urgent, None)
        });
        super::server::follow_partners(&self.service());
        self.visit(Shard::catch_up).await;
        // To free a large directory takes long, so it must not fall to the shard that is the last to let go.
        aside(move || drop(old)).await?;
        self.operate(self.own(actors), Operation::Reconsider).await;
        Ok(reloaded)
    }

    /// Stores an edit again whose revert has failed, unless another node has written a newer one.
    async fn keep_edit(&self, id: &Identity) {
        let kept = self.provisioning.edits.get(id).map(|bytes| bytes.to_vec());
        match &self.provisioning.etcd {
            Some(etcd) => self.undo_revert(etcd, id, kept).await,
            None => _ = self.shared.journal.submit(std::iter::once((Table::Edits.key(id), kept)), Haste::Urgent, None),
        }
    }

    /// Also returns the actors that must reconsider, and the edits that are of no more use.
    fn succeed(&self, origin: &Origin, except: Option<&Identity>) -> Result<Succession, String> {
        let mut config = Config::load(&origin.path).map_err(|error| error.to_string())?;
        let (spent, warning) = self.provisioning.lay_over(&config, except);
        let tls = self.shared.streams.tls.as_deref();
        let changes = config.succeed(&self.service(), origin, tls).map_err(|error| error.to_string())?;
        let reloaded = Reloaded {
            users: config.service.directory.user_count(),
            groups: config.service.directory.group_count(),
            partners: config.service.partners.iter().filter(|partner| !partner.is_retired).count(),
            changed: changes.users.len() + changes.groups.len(),
            warnings: config.warnings.iter().chain(&warning).map(ToString::to_string).collect(),
        };
        *self.provisioning.terms.write().unwrap_or_else(PoisonError::into_inner) = Terms::of(&config);
        Ok((reloaded, self.shared.service.replace(config.service, changes), spent))
    }
}

type Succession = (Reloaded, Vec<ActorKey>, Vec<Identity>);

/// A change must not stop half way because whoever asked for it has hung up.
async fn to_the_end<T: Send + 'static>(
    work: impl Future<Output = Result<T, Setback>> + Send + 'static,
) -> Result<T, Setback> {
    tokio::spawn(work).await.map_err(|_| Setback::Interrupted)?
}

pub(super) async fn aside<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Setback> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Setback::Interrupted)
}
