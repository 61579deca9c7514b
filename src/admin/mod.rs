//! The HTTP listener: metrics, health, the API and the status page.

mod api;
mod page;

use std::sync::Arc;

use api::Api;
pub use api::{DESCRIPTION, TraceLine, Traced};
use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;

use crate::config::Config;
use crate::engine::{Health, Server, StartError};

impl Server {
    /// Starts a server on threads of its own, and returns once it serves SIP.
    pub fn start(config: Config) -> Result<Self, StartError> {
        Self::launch(config, |listener, health| serve(listener, Api::new(health)))
    }
}

async fn serve(listener: std::net::TcpListener, api: Arc<Api>) {
    let routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(healthz))
        .route("/readyz", get(readyz))
        .with_state(api.health.clone())
        .merge(page::routes())
        .nest("/api/v1", api::routes(api));
    if let Err(error) = async { axum::serve(tokio::net::TcpListener::from_std(listener)?, routes).await }.await {
        tracing::error!(%error, "HTTP is no longer served");
    }
}

async fn metrics(State(health): State<Health>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], health.metrics())
}

/// The listener is served only once the shards are, so only a drain or its cluster makes the server unready.
async fn readyz(State(health): State<Health>) -> impl IntoResponse {
    match health.drain().deadline() {
        None if health.is_adrift() => (StatusCode::SERVICE_UNAVAILABLE, "not in the cluster\n"),
        None => (StatusCode::OK, "ready\n"),
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
    }
}

async fn healthz(State(health): State<Health>) -> impl IntoResponse {
    match health.every_shard_answers().await {
        true => (StatusCode::OK, "healthy\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "a shard does not answer\n"),
    }
}
