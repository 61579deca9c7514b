//! Everybody registers at once; the server is killed and comes back from its store; everybody registers again.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::jobs::LIFETIME;
use crate::agent::Agent;
use crate::server::Server;
use crate::work::registration::register;
use crate::{http, print};

pub fn play(server: &mut Server, agent: &mut Agent, users: u32) -> Result<()> {
    print(format_args!("{:<36}{:>10}{:>14}{:>16}", "", "seconds", "memory, MiB", "bytes per user"))?;
    let row = |what: &str, began: Instant, server: &Server| {
        let (seconds, memory) = (began.elapsed().as_secs_f64(), server.memory().unwrap_or(0));
        print(format_args!("{what:<36}{seconds:>10.1}{:>14}{:>16}", memory >> 20, memory / u64::from(users)))
    };
    row("Ready with an empty store", server.started, server)?;
    let began = Instant::now();
    register(agent, users, LIFETIME)?;
    server.await_affiliations(users)?;
    row("All registered and affiliated", began, server)?;
    server.kill_and_restart()?;
    row("Ready again after SIGKILL", server.started, server)?;
    let devices = http::metric(server.addresses.http, "mcptt_devices")?.unwrap_or(0.0);
    ensure!(devices > users.into(), "only {devices} devices came back");
    server.await_affiliations(users)?;
    let began = Instant::now();
    register(agent, users, LIFETIME)?;
    row("All registered again", began, server)?;
    print("")
}
