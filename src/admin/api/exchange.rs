//! What every route reads and writes: IDs, pages, bodies and refusals.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Api;
use crate::engine::{Health, Roll};
use crate::identity::Identity;
use crate::source::{explain, nearest};

const USUAL_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;
/// A body that never ends must not keep its place among the requests.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

pub type Outcome = Result<Json, Refusal>;

pub struct Json(pub StatusCode, pub Value);

pub fn ok(value: Value) -> Outcome {
    Ok(Json(StatusCode::OK, value))
}

impl IntoResponse for Json {
    fn into_response(self) -> Response {
        (self.0, [(header::CONTENT_TYPE, "application/json")], format!("{}\n", self.1)).into_response()
    }
}

#[derive(Debug)]
pub struct Refusal {
    status: StatusCode,
    pub cause: String,
}

impl Refusal {
    pub fn new(status: StatusCode, cause: impl ToString) -> Self {
        Self { status, cause: cause.to_string() }
    }

    pub fn bad(cause: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    pub fn unknown(kind: &str, id: &Identity) -> Self {
        Self::new(StatusCode::NOT_FOUND, format_args!("there is no {kind} {id}"))
    }

    pub fn interrupted() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "the request was interrupted")
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        Json(self.status, json!({ "error": self.cause })).into_response()
    }
}

/// Runs what may take long off the thread that answers health checks.
pub async fn aside<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Refusal> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Refusal::interrupted())
}

impl Api {
    /// `alice` stands for `sip:alice@` and our domain, and `bob@b.example` for `sip:bob@b.example`.
    pub fn identity(&self, text: &str) -> Result<Identity, Refusal> {
        match (text.contains(':'), text.contains('@')) {
            (true, _) => Identity::parse(text),
            (false, true) => Identity::parse(&format!("sip:{text}")),
            (false, false) => Identity::parse(&format!("sip:{text}@{}", self.health.service().domain)),
        }
        .map_err(Refusal::bad)
    }
}

/// The last segment of the path.
pub struct Id(pub Identity);

impl FromRequestParts<Arc<Api>> for Id {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self, Refusal> {
        let path = Path::<String>::from_request_parts(parts, api).await;
        api.identity(&path.map_err(|rejection| Refusal::bad(rejection.body_text()))?).map(Self)
    }
}

/// The value of each of `names` in the query. A `+` stands for itself, since an ID has no space.
pub fn parameters<const N: usize>(parts: &Parts, names: [&str; N]) -> Result<[Option<String>; N], Refusal> {
    let mut values = [const { None }; N];
    for pair in parts.uri.query().unwrap_or("").split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let position = names.iter().position(|known| *known == name).ok_or_else(|| {
            let nearest = nearest(name, names).unwrap_or_default();
            Refusal::bad(format_args!("unknown parameter {name:?}; the nearest known one is {nearest:?}"))
        })?;
        values[position] = Some(percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned());
    }
    Ok(values)
}

pub struct Page {
    after: Option<Identity>,
    limit: usize,
}

impl FromRequestParts<Arc<Api>> for Page {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self, Refusal> {
        let [after, limit] = parameters(parts, ["after", "limit"])?;
        let limit = limit.map_or(Some(USUAL_PAGE), |text| text.parse().ok());
        let limit = (limit.filter(|limit| (1..=LARGEST_PAGE).contains(limit)))
            .ok_or_else(|| Refusal::bad(format_args!("`limit` is a number from 1 to {LARGEST_PAGE}")))?;
        Ok(Self { after: after.map(|text| api.identity(&text)).transpose()?, limit })
    }
}

impl Page {
    /// The IDs of this page, and the last of them if more follow.
    pub fn of(
        &self,
        list: impl FnOnce(Option<&Identity>, usize) -> Vec<Identity>,
    ) -> (Vec<Identity>, Option<Identity>) {
        let mut ids = list(self.after.as_ref(), self.limit + 1);
        let has_more = ids.len() > self.limit;
        ids.truncate(self.limit);
        let next = ids.last().filter(|_| has_more).cloned();
        (ids, next)
    }

    pub async fn of_roll(&self, health: &Health, roll: Roll) -> (Vec<Identity>, Option<Identity>) {
        let (_, ids) = health.roll(roll, self.after.as_ref(), self.limit + 1).await;
        self.of(|_, _| ids)
    }
}

pub fn listing(mut items: Vec<Value>, next: Option<Identity>) -> Outcome {
    items.sort_by(|a, b| a["id"].as_str().cmp(&b["id"].as_str()));
    ok(json!({ "items": items, "next": next }))
}

/// A body in JSON, whatever its Content-Type says. An empty one is an object with no keys.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Arc<Api>> for Body<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, Refusal> {
        let bytes = tokio::time::timeout(BODY_TIMEOUT, Bytes::from_request(request, api)).await;
        let bytes = bytes.map_err(|_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body does not end"))?;
        let bytes = bytes.map_err(|rejection| Refusal::new(rejection.status(), rejection.body_text()))?;
        let text = if bytes.trim_ascii().is_empty() { b"{}" } else { &bytes[..] };
        if !text.trim_ascii_start().starts_with(b"{") {
            return Err(Refusal::bad("the body must be a JSON object"));
        }
        serde_json::from_slice(text).map(Self).map_err(|error| Refusal::bad(explain(&error.to_string())))
    }
}
