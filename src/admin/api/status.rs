//! The server as a whole, and its partners.

use std::sync::Arc;

use axum::extract::State;
use serde_json::{Value, json};

use super::Api;
use super::exchange::{Outcome, ok};
use crate::engine::Roll;
use crate::mcptt::Partner;

pub async fn status(State(api): State<Arc<Api>>) -> Outcome {
    let (health, shards) = (&api.health, api.health.loads().await);
    let count = async |roll| health.roll(roll, None, 0).await.0;
    let (calls, regroups, emergencies) =
        tokio::join!(count(Roll::Calls), count(Roll::Regroups), count(Roll::Emergencies));
    let (service, drain) = (health.service(), api.drain().await);
    ok(json!({
        "domain": service.domain,
        "version": env!("CARGO_PKG_VERSION"),
        "time": health.now(),
        "uptime_seconds": health.uptime().as_secs_f64(),
        "store_down": health.is_store_down(),
        "drain": drain,
        "users": service.directory.user_count(),
        "groups": service.directory.group_count(),
        "calls": calls,
        "regroups": regroups,
        "emergencies": emergencies,
        "shards": shards,
        "cluster": health.cluster_state(),
    }))
}

pub async fn partners(State(api): State<Arc<Api>>) -> Outcome {
    let service = api.health.service();
    let partners: Vec<_> = service.partners.iter().filter(|partner| !partner.is_retired).map(partner).collect();
    ok(json!({ "items": partners, "next": null }))
}

fn partner(partner: &Partner) -> Value {
    let addresses = partner.sites.all().map(|site| {
        let probed = if site.is_down() { "down" } else { "up" };
        json!({ "address": site.address(), "state": partner.probe_interval.map_or("unprobed", |_| probed) })
    });
    json!({ "domain": partner.domain, "addresses": addresses.collect::<Vec<_>>() })
}
