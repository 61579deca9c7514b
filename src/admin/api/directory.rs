//! Users and groups: what the directory says of each, and what its actor does.

use std::sync::Arc;

use axum::extract::State;
use foldhash::HashMap;
use serde_json::{Value, json};

use super::Api;
use super::exchange::{Id, Outcome, Page, Refusal, aside, listing, ok};
use crate::identity::Identity;
use crate::mcptt::ActorKey;
use crate::mcptt::operator::{Operation, Report, UserState};

pub async fn users(State(api): State<Arc<Api>>, page: Page) -> Outcome {
    let health = api.health.clone();
    let (ids, next) = aside(move || page.of(|after, limit| health.service().directory.user_page(after, limit))).await?;
    listing(api.users(ids).await, next)
}

pub async fn user(State(api): State<Arc<Api>>, Id(id): Id) -> Outcome {
    let mut user = api.users(vec![id.clone()]).await.pop().ok_or_else(|| Refusal::unknown("user", &id))?;
    user["profile"]["groups"] = json!(aside(move || api.health.service().directory.groups_of(&id)).await?);
    ok(user)
}

pub async fn groups(State(api): State<Arc<Api>>, page: Page) -> Outcome {
    let health = api.health.clone();
    let (ids, next) =
        aside(move || page.of(|after, limit| health.service().directory.group_page(after, limit))).await?;
    listing(api.groups(ids, Operation::Summarise).await, next)
}

pub async fn group(State(api): State<Arc<Api>>, Id(id): Id) -> Outcome {
    ok(api.groups(vec![id.clone()], Operation::Describe).await.pop().ok_or_else(|| Refusal::unknown("group", &id))?)
}

impl Api {
    fn source(&self, id: &Identity) -> &'static str {
        if self.health.provisioning.is_edited(id) { "api" } else { "files" }
    }

    async fn users(&self, ids: Vec<Identity>) -> Vec<Value> {
        let reports = self.health.operate(ids.clone().into_iter().map(ActorKey::User), Operation::Describe).await;
        let state = |report| if let Report::User(state) = report { Some((state.id.clone()?, state)) } else { None };
        let (mut states, service): (HashMap<_, _>, _) =
            (reports.into_iter().filter_map(state).collect(), self.health.service());
        let view = |id: &Identity| {
            let profile = service.directory.user(id)?;
            let UserState { devices, affiliations, regroups, calls, .. } = states.remove(id).unwrap_or_default();
            Some(json!({
                "id": id,
                "source": self.source(id),
                "has_password": profile.secret.is_some(),
                "profile": profile.to_json(),
                "devices": devices,
                "affiliations": affiliations,
                "regroups": regroups,
                "calls": calls,
            }))
        };
        ids.iter().filter_map(view).collect()
    }

    async fn groups(&self, ids: Vec<Identity>, operation: Operation) -> Vec<Value> {
        let (sessions, service) = (self.sessions(ids, operation).await, self.health.service());
        let views = sessions.into_iter().filter_map(|session| {
            let group = service.directory.group(&session.id)?;
            let mut view = json!({
                "id": group.id,
                "source": self.source(&group.id),
                "kind": group.kind,
                "member_count": group.members.len(),
                "affiliated_count": session.affiliated_count,
                "part_of": session.parent,
                "priority": session.urgency.priority,
                "has_call": session.call.is_some(),
            });
            if let Some(affiliated) = session.affiliated {
                (view["affiliated"], view["document"]) = (json!(affiliated), group.to_json());
            }
            Some(view)
        });
        views.collect()
    }
}
