//! What signals do to a running server.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::systemd;
use crate::engine::Health;

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        let (terminate, interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        Ok(Self { terminate, interrupt, hang_up: signal(SignalKind::hangup())? })
    }

    /// SIGHUP reloads. Returns at SIGINT, or after the drain that SIGTERM begins and a second one cuts short.
    pub async fn obey(self, health: &Health) {
        let Self { mut terminate, mut interrupt, mut hang_up } = self;
        let reload = async {
            while hang_up.recv().await.is_some() {
                // It logs how it has fared.
                let _ = health.reload(None).await;
            }
        };
        let stop = async {
            terminate.recv().await;
            systemd::stopping();
            tokio::select! {
                _ = terminate.recv() => {}
                () = health.wind_down() => {}
            }
        };
        tokio::select! {
            _ = interrupt.recv() => systemd::stopping(),
            () = stop => {}
            () = reload => {}
        }
    }
}
