//! Edits of users and groups, reloads and drains.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::Deserialize;
use serde_json::{Value, json};

use super::exchange::{Body, Id, Json, Outcome, Refusal, ok, parameters};
use super::{Api, directory};
use crate::directory::{Keys, Objection, Subject, Wish};
use crate::engine::Setback;
use crate::identity::Identity;

/// The keys whose values are lists of IDs, which may be short.
const LISTS: [&str; 10] = [
    "affiliation_required",
    "conference_subscribers",
    "constituents",
    "groups",
    "implicit_affiliations",
    "initiators",
    "joiners",
    "members",
    "receive_only",
    "required",
];
const LONGEST_DRAIN: Duration = Duration::from_secs(24 * 3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewDrain {
    #[serde(default, with = "humantime_serde")]
    deadline: Option<Duration>,
}

pub async fn put(State(api): State<Arc<Api>>, Id(id): Id, parts: Parts, Body(keys): Body<Keys>) -> Outcome {
    let keys = api.in_full(keys)?;
    api.edit(&parts, id, if flag(&parts, "create")? { Wish::Create(keys) } else { Wish::Replace(keys) }).await
}

pub async fn patch(State(api): State<Arc<Api>>, Id(id): Id, parts: Parts, Body(keys): Body<Keys>) -> Outcome {
    let keys = api.in_full(keys)?;
    api.edit(&parts, id, Wish::Patch(keys)).await
}

pub async fn delete(State(api): State<Arc<Api>>, Id(id): Id, parts: Parts) -> Outcome {
    let (subject, is_reverted) = (subject(&parts), flag(&parts, "revert")?);
    match is_reverted {
        true => drop(api.health.reload_everywhere(Some(id.clone())).await.map_err(|it| refusal(it, "edit of", &id))?),
        false => drop(
            api.health.edit(subject, id.clone(), Wish::Delete).await.map_err(|it| refusal(it, subject.name(), &id))?,
        ),
    }
    tracing::info!(%id, "the operator has {} a {}", if is_reverted { "reverted" } else { "deleted" }, subject.name());
    ok(json!({ "id": id }))
}

pub async fn reload(State(api): State<Arc<Api>>) -> Outcome {
    ok(json!(api.health.reload_everywhere(None).await?))
}

pub async fn show_drain(State(api): State<Arc<Api>>) -> Outcome {
    ok(api.drain().await)
}

pub async fn drain(State(api): State<Arc<Api>>, Body(NewDrain { deadline }): Body<NewDrain>) -> Outcome {
    match deadline.unwrap_or(api.health.provisioning.terms().drain_time) {
        span if span > LONGEST_DRAIN => Err(Refusal::bad("`deadline` may be up to 24h")),
        span => api.set_drain(Some(span)).await,
    }
}

pub async fn undrain(State(api): State<Arc<Api>>) -> Outcome {
    api.set_drain(None).await
}

impl Api {
    pub(super) async fn drain(&self) -> Value {
        let (health, deadline) = (&self.health, self.health.drain().deadline());
        let calls = health.roster().count_in_calls();
        let mut drain = json!({ "draining": deadline.is_some(), "deadline": deadline, "calls": calls });
        if health.service().policy.is_clustered {
            (drain["legs"], drain["partitions"]) = (health.legs_left().await.into(), health.partitions_left().into());
        }
        drain
    }

    async fn set_drain(&self, span: Option<Duration>) -> Outcome {
        let deadline = span.map(|span| self.health.now() + span);
        match (self.health.drain().set(deadline), deadline) {
            (false, _) => return Err(Refusal::new(StatusCode::CONFLICT, "the server is stopping")),
            (true, Some(deadline)) => tracing::info!(until = deadline.to_rfc3339(), "draining"),
            (true, None) => tracing::info!("new calls are taken again"),
        }
        ok(self.drain().await)
    }

    async fn edit(self: Arc<Self>, parts: &Parts, id: Identity, wish: Wish) -> Outcome {
        let subject = subject(parts);
        let is_new =
            self.health.edit(subject, id.clone(), wish).await.map_err(|it| refusal(it, subject.name(), &id))?;
        tracing::info!(%id, "the operator has {} a {}", if is_new { "created" } else { "changed" }, subject.name());
        let Json(_, shown) = match subject {
            Subject::User => directory::user(State(self), Id(id)).await?,
            Subject::Group => directory::group(State(self), Id(id)).await?,
        };
        Ok(Json(if is_new { StatusCode::CREATED } else { StatusCode::OK }, shown))
    }

    /// Spells each listed ID as the directory does, so that `remove` finds it.
    fn in_full(&self, mut keys: Keys) -> Result<Keys, Refusal> {
        for (key, value) in keys.iter_mut().filter(|(key, _)| LISTS.contains(&key.as_str())) {
            let lists = if let Value::Object(verbs) = value { verbs.values_mut().collect() } else { vec![value] };
            for item in lists.into_iter().filter_map(Value::as_array_mut).flatten() {
                let id = item.as_str().map(|text| self.identity(text)).transpose();
                let id = id.map_err(|refusal| Refusal::bad(format_args!("`{key}`: {}", refusal.cause)))?;
                id.inspect(|id| *item = json!(id));
            }
        }
        Ok(keys)
    }
}

fn subject(parts: &Parts) -> Subject {
    if parts.uri.path().starts_with("/users/") { Subject::User } else { Subject::Group }
}

fn flag(parts: &Parts, name: &str) -> Result<bool, Refusal> {
    let [value] = parameters(parts, [name])?;
    value.map_or(Ok(false), |value| value.parse()).map_err(|_| Refusal::bad(format_args!("`{name}` is true or false")))
}

fn refusal(setback: Setback, kind: &str, id: &Identity) -> Refusal {
    if let Setback::Objection(Objection::Unknown) = setback { Refusal::unknown(kind, id) } else { setback.into() }
}

impl From<Setback> for Refusal {
    fn from(setback: Setback) -> Self {
        match setback {
            Setback::Objection(Objection::Unknown) => Self::new(StatusCode::NOT_FOUND, "there is no such entry"),
            Setback::Objection(Objection::Invalid(cause)) => Self::bad(cause),
            Setback::Objection(Objection::Conflict(cause)) => Self::new(StatusCode::CONFLICT, cause),
            Setback::Unstored => Self::new(StatusCode::SERVICE_UNAVAILABLE, "the change cannot be stored"),
            Setback::Interrupted => Self::interrupted(),
        }
    }
}
