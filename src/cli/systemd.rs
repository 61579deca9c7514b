//! What a service manager is told, by the protocol of sd_notify(3). With none, nothing is sent.

use sd_notify::NotifyState;

use crate::engine::Health;

/// Says that the server is ready, and then that it is alive for as long as every shard answers. It never returns.
pub async fn report(summary: &str, health: &Health) {
    tell(&[NotifyState::Ready, NotifyState::Status(&format!("Serving {summary}"))]);
    let Some(deadline) = sd_notify::watchdog_enabled() else { return std::future::pending().await };
    loop {
        // More often than the usual half, so that one slow answer under load does not end the process.
        tokio::time::sleep(deadline / 6).await;
        match health.every_shard_answers().await {
            true => tell(&[NotifyState::Watchdog]),
            false => tracing::warn!("a shard does not answer, so the watchdog is not fed"),
        }
    }
}

pub fn stopping() {
    tell(&[NotifyState::Stopping, NotifyState::Status("Stopping")]);
}

fn tell(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!(%error, "the service manager at NOTIFY_SOCKET cannot be told of our state");
    }
}
