//! The JSON API. `openapi.json` describes it, and a test holds the two together.

mod directory;
mod exchange;
mod live;
mod mask;
mod status;
mod steering;
mod trace;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use exchange::Refusal;
use tokio::sync::Semaphore;
pub use trace::{TraceLine, Traced};

use crate::engine::Health;

pub const DESCRIPTION: &str = include_str!("openapi.json");
/// Requests that are served at once. The next gets 503.
const MAX_REQUESTS: usize = 64;
/// Room for a group of a hundred thousand members.
const MAX_BODY: usize = 16 << 20;

pub struct Api {
    pub health: Health,
    places: Semaphore,
}

impl Api {
    pub fn new(health: Health) -> Arc<Self> {
        Arc::new(Self { health, places: Semaphore::new(MAX_REQUESTS) })
    }

    fn authorise(&self, request: &Request) -> Result<(), Refusal> {
        let off = || Refusal::new(StatusCode::FORBIDDEN, "the API is off; set `token` or `token_file` under [http]");
        let token = self.health.provisioning.terms().api_token.ok_or_else(off)?;
        let credentials = request.headers().get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        match credentials.and_then(|credentials| credentials.split_once(' ')) {
            Some((scheme, offered)) if scheme.eq_ignore_ascii_case("bearer") && token.is(offered.trim()) => Ok(()),
            _ => Err(Refusal::new(StatusCode::UNAUTHORIZED, "the bearer token is missing or wrong")),
        }
    }
}

/// What is served under /api/v1.
pub fn routes(api: Arc<Api>) -> Router {
    let description = async || ([(header::CONTENT_TYPE, "application/json")], DESCRIPTION);
    Router::new()
        .route("/openapi.json", get(description))
        .route("/status", get(status::status))
        .route("/trace", get(trace::trace))
        .route("/partners", get(status::partners))
        .route("/users", get(directory::users))
        .route("/users/{id}", get(directory::user).put(steering::put).patch(steering::patch).delete(steering::delete))
        .route("/groups", get(directory::groups))
        .route("/groups/{id}", get(directory::group).put(steering::put).patch(steering::patch).delete(steering::delete))
        .route("/calls", get(live::calls))
        .route("/calls/{id}", get(live::call).delete(live::end_call))
        .route("/regroups", get(live::regroups).post(live::create_regroup))
        .route("/regroups/{id}", get(live::regroup).delete(live::remove_regroup))
        .route("/emergencies", get(live::emergencies))
        .route("/reload", post(steering::reload))
        .route("/drain", get(steering::show_drain).put(steering::drain).delete(steering::undrain))
        .fallback(async || Refusal::new(StatusCode::NOT_FOUND, "there is no such route; see /api/v1/openapi.json"))
        .method_not_allowed_fallback(async || {
            Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "the route has no such method")
        })
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .layer(middleware::from_fn_with_state(api.clone(), guard))
        .with_state(api)
}

async fn guard(State(api): State<Arc<Api>>, request: Request, next: Next) -> Response {
    let busy = |_| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "too many requests are under way");
    let mut response = match api.authorise(&request).and_then(|()| api.places.try_acquire().map_err(busy)) {
        Ok(_place) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    if response.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    // Answers hold the text of users, which no browser may take for a page, and no cache may keep.
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
