//! A live trace, as a stream of JSON lines that ends when its reader goes.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};

use super::Api;
use super::exchange::{Refusal, aside, parameters};
use super::mask::mask;
use crate::engine::tap::{Capture, MAX_TRACES, Subject, Trace};
use crate::mcptt::System;
use crate::sip::{Direction, Listener};

/// An empty line goes out this often, so that a reader who has vanished does not keep its place for good.
const HEARTBEAT: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum TraceLine {
    Message(Traced),
    Lost { lost: u64 },
}

#[derive(Serialize, Deserialize)]
pub struct Traced {
    pub unix_micros: u64,
    pub incoming: bool,
    pub transport: String,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub message: String,
}

pub async fn trace(State(api): State<Arc<Api>>, request: Parts) -> Result<impl IntoResponse, Refusal> {
    let busy = || Refusal::new(StatusCode::SERVICE_UNAVAILABLE, format_args!("{MAX_TRACES} traces are on already"));
    let trace = api.health.trace(api.subject(&request)?).ok_or_else(busy)?;
    let lines = futures_util::stream::unfold((api, trace), |(api, trace)| async move {
        let lines = next_lines(&api, &trace).await?;
        Some((Ok::<_, Infallible>(lines), (api, trace)))
    });
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)))
}

impl Api {
    /// A group need not exist, since a regroup is best traced from before its creation.
    fn subject(&self, request: &Parts) -> Result<Subject, Refusal> {
        match parameters(request, ["user", "group", "call_id"])? {
            [Some(user), None, None] => {
                let (id, service) = (self.identity(&user)?, self.health.service());
                match service.directory.user(&id).or_else(|| service.directory.user_by_public_identity(&id)) {
                    Some(user) => Ok(Subject::Party(vec![user.id.clone(), user.public_identity.clone()])),
                    // Between systems, only bodies name users.
                    None if service.system_of(&id) != System::Home => Ok(Subject::Topic(id)),
                    None => Err(Refusal::unknown("user", &id)),
                }
            }
            [None, Some(group), None] => self.identity(&group).map(Subject::Topic),
            [None, None, Some(call_id)] if !call_id.is_empty() => Ok(Subject::CallId(call_id)),
            _ => Err(Refusal::bad("a trace needs one of `user`, `group` and `call_id`")),
        }
    }
}

async fn next_lines(api: &Api, trace: &Trace) -> Option<String> {
    let _ = tokio::time::timeout(HEARTBEAT, trace.arrival()).await;
    let ((captures, lost), listeners) = (trace.take(), api.health.listeners().to_vec());
    let render = move || {
        let lines = captures.into_iter().map(|capture| line(capture, &listeners));
        let lines = lines.chain((lost > 0).then_some(TraceLine::Lost { lost }));
        lines.filter_map(|line| serde_json::to_string(&line).ok()).collect::<Vec<_>>().join("\n") + "\n"
    };
    aside(render).await.ok()
}

fn line(Capture { time, direction, flow, bytes }: Capture, listeners: &[Listener]) -> TraceLine {
    let port = flow.local_port(listeners);
    TraceLine::Message(Traced {
        unix_micros: time.as_micros(),
        incoming: direction == Direction::In,
        transport: flow.transport.name().into(),
        local: (flow.local, port).into(),
        remote: flow.remote,
        message: mask(bytes),
    })
}
