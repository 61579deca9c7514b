//! Calls, emergencies and regroups.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use foldhash::HashSet;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Api;
use super::exchange::{Body, Id, Json, Outcome, Page, Refusal, listing, ok};
use crate::body::regroup::{Action, MAX_GROUPS, RegroupBody};
use crate::engine::Roll;
use crate::identity::Identity;
use crate::mcptt::operator::{Operation, Report, SessionState};
use crate::mcptt::{ActorKey, Function, Request, System};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewRegroup {
    id: String,
    preconfigured: Option<String>,
    #[serde(default)]
    groups: Vec<String>,
    #[serde(default)]
    users: Vec<String>,
}

pub async fn calls(State(api): State<Arc<Api>>, page: Page) -> Outcome {
    let (ids, next) = page.of_roll(&api.health, Roll::Calls).await;
    let sessions = api.sessions(ids, Operation::Summarise).await;
    listing(sessions.into_iter().filter_map(|session| Some(json!(session.call?))).collect(), next)
}

pub async fn call(State(api): State<Arc<Api>>, Id(id): Id) -> Outcome {
    ok(api.call(&id, Operation::Describe).await?)
}

pub async fn end_call(State(api): State<Arc<Api>>, Id(id): Id) -> Outcome {
    let call = api.call(&id, Operation::EndCall).await?;
    tracing::info!(call = %id, "the operator has ended a call");
    ok(call)
}

pub async fn emergencies(State(api): State<Arc<Api>>, page: Page) -> Outcome {
    let (ids, next) = page.of_roll(&api.health, Roll::Emergencies).await;
    let view = |session: SessionState| {
        let mut view = json!(session.urgency);
        (view["id"], view["has_call"]) = (json!(session.id), json!(session.call.is_some()));
        view
    };
    listing(api.sessions(ids, Operation::Summarise).await.into_iter().map(view).collect(), next)
}

pub async fn regroups(State(api): State<Arc<Api>>, page: Page) -> Outcome {
    let (ids, next) = page.of_roll(&api.health, Roll::Regroups).await;
    listing(api.regroups(ids, Operation::Summarise).await, next)
}

pub async fn regroup(State(api): State<Arc<Api>>, Id(id): Id) -> Outcome {
    ok(api.regroup(&id).await?)
}

pub async fn create_regroup(State(api): State<Arc<Api>>, Body(new): Body<NewRegroup>) -> Outcome {
    let body = api.creation(new)?;
    let id = body.id.clone();
    api.ask(body).await?;
    tracing::info!(regroup = %id, "the operator has created a regroup");
    Ok(Json(StatusCode::CREATED, json!({ "id": id })))
}

pub async fn remove_regroup(State(api): State<Arc<Api>>, Id(id): Id) -> Outcome {
    // A partner's regroup that has nothing of ours in it is not shown here, and may still be ours to remove.
    let shown = api.regroup(&id).await;
    if shown.is_err()
        && !api.health.roster().has(Roll::Regroups, &id)
        && api.health.service().system_of(&id) == System::Home
    {
        return Err(Refusal::unknown("regroup", &id));
    }
    let preconfigured = shown.ok().and_then(|regroup| Identity::parse(regroup["preconfigured"].as_str()?).ok());
    let (groups, users, extensions) = Default::default();
    api.ask(RegroupBody { action: Action::Remove, id: id.clone(), preconfigured, groups, users, extensions }).await?;
    tracing::info!(regroup = %id, "the operator has removed a regroup");
    ok(json!({ "id": id }))
}

impl Api {
    pub(super) async fn sessions(&self, ids: Vec<Identity>, operation: Operation) -> Vec<SessionState> {
        let reports = self.health.operate(ids.into_iter().map(ActorKey::Session), operation).await;
        reports
            .into_iter()
            .filter_map(|report| if let Report::Session(it) = report { Some(it) } else { None })
            .collect()
    }

    async fn call(&self, id: &Identity, operation: Operation) -> Result<Value, Refusal> {
        let call = self.sessions(vec![id.clone()], operation).await.pop().and_then(|session| session.call);
        Ok(json!(call.ok_or_else(|| Refusal::unknown("call on", id))?))
    }

    async fn regroups(&self, ids: Vec<Identity>, operation: Operation) -> Vec<Value> {
        let reports = self.health.operate(ids.into_iter().map(ActorKey::Regroup), operation).await;
        let view = |report| if let Report::Regroup(regroup) = report { Some(json!(regroup)) } else { None };
        reports.into_iter().filter_map(view).collect()
    }

    async fn regroup(&self, id: &Identity) -> Result<Value, Refusal> {
        self.regroups(vec![id.clone()], Operation::Describe).await.pop().ok_or_else(|| Refusal::unknown("regroup", id))
    }

    fn creation(&self, NewRegroup { id, preconfigured, groups, users }: NewRegroup) -> Result<RegroupBody, Refusal> {
        let service = self.health.service();
        if groups.is_empty() == users.is_empty() {
            return Err(Refusal::bad("a regroup has either `groups` or `users`"));
        } else if groups.len() > MAX_GROUPS {
            return Err(Refusal::bad(format_args!("a regroup may have {MAX_GROUPS} groups")));
        }
        // The procedure passes over a user whom it does not know, but here that is a slip of the keyboard.
        let list = |kind: &str, names: &[String], is_known: &dyn Fn(&Identity) -> bool| {
            let (mut ids, mut seen) = (Vec::new(), HashSet::default());
            for name in names {
                let id = self.identity(name)?;
                if service.system_of(&id) == System::Home && !is_known(&id) {
                    return Err(Refusal::bad(Refusal::unknown(kind, &id).cause));
                }
                ids.extend(seen.insert(id.clone()).then_some(id));
            }
            Ok(ids)
        };
        let is_group = |id: &Identity| service.directory.has_group(id);
        let preconfigured = list("group", preconfigured.as_slice(), &is_group)?.pop();
        let preconfigured = preconfigured.or_else(|| service.directory.first_preconfigured_group(&service.domain));
        let missing = "no group here is `preconfigured_only`, so `preconfigured` must name one";
        Ok(RegroupBody {
            action: Action::Create,
            id: self.identity(&id)?,
            preconfigured: Some(preconfigured.ok_or_else(|| Refusal::bad(missing))?),
            groups: list("group", &groups, &is_group)?.into(),
            users: list("user", &users, &|id| service.directory.has_user(id))?.into(),
            extensions: Arc::default(),
        })
    }

    async fn ask(&self, body: RegroupBody) -> Result<(), Refusal> {
        let request = Request::regroup_by_operator(body, self.health.service().identities.of(Function::Participating));
        let answer = self.health.request(request).await.ok_or_else(Refusal::interrupted)?;
        let status = match answer.status.0 {
            200..300 => return Ok(()),
            500.. => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::CONFLICT,
        };
        Err(Refusal::new(status, answer))
    }
}
