//! `mcptt-load`: plays thousands of MCPTT clients against mcpttd, over real SIP on loopback.

mod agent;
mod built_in;
mod compare;
mod cpu;
mod demo;
mod findings;
mod html;
mod http;
mod interrupt;
mod ledger;
mod link;
mod mix;
mod plan;
mod population;
mod process;
mod radio;
mod report;
mod request;
mod run;
mod scenario;
mod server;
mod talk;
mod work;

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, bail, ensure};
use clap::{Parser, Subcommand};

use crate::findings::Files;
use crate::plan::Plan;
use crate::server::Addresses;

/// That of `mcpttd`, since this program is also the server under test.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Load generator for mcpttd. It sends to loopback only.
#[derive(Parser)]
#[command(name = "mcptt-load", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a server, play a regroup, a talk burst and an emergency against it, and draw the messages as a ladder
    Demo,
    /// Run a load scenario, and report latency, CPU and every missing or doubled request
    Run {
        #[arg(help = format!("A TOML file, or one of {}", built_in::names()))]
        scenario: PathBuf,
        #[command(flatten)]
        running: Running,
        #[command(flatten)]
        files: Files,
    },
    /// Find the highest rate that meets a latency goal, by scaling all the rates of a mix together
    Search {
        /// A TOML file with a `[mix]` table, or the name of a built-in one, such as capacity
        scenario: PathBuf,
        #[command(flatten)]
        search: mix::Search,
        #[command(flatten)]
        running: Running,
        #[command(flatten)]
        files: Files,
    },
    /// Write the settings and directory for a scenario, for a server that you start yourself
    Prepare {
        /// As for `run`
        scenario: PathBuf,
        /// Where to write mcpttd.toml, users.csv and groups.toml
        folder: PathBuf,
        #[arg(long, value_name = "ADDRESS", value_parser = loopback, default_value = "127.0.0.1:5060")]
        sip: SocketAddr,
        #[arg(long, value_name = "ADDRESS", value_parser = loopback, default_value = "127.0.0.1:9090")]
        http: SocketAddr,
    },
    /// Run every benchmark that has a target, beside Kamailio and a bare loop, and print the medians and ratios
    Compare(compare::Options),
    /// Be the server. This makes the one under test the same build as the generator.
    #[command(hide = true)]
    Serve { config: PathBuf },
}

#[derive(clap::Args)]
struct Running {
    /// The SIP address of a server that is already running, or of each node of a cluster; without it, one is started
    #[arg(long, value_name = "ADDRESS,…", value_parser = loopback, value_delimiter = ',', requires = "http")]
    sip: Vec<SocketAddr>,
    /// The HTTP address of each of those
    #[arg(long, value_name = "ADDRESS,…", value_parser = loopback, value_delimiter = ',', requires = "sip")]
    http: Vec<SocketAddr>,
}

impl Running {
    fn addresses(&self) -> Result<Vec<Addresses>> {
        ensure!(self.sip.len() == self.http.len(), "--sip and --http must name as many addresses");
        Ok(self.sip.iter().zip(&self.http).map(|(&sip, &http)| Addresses { sip, http }).collect())
    }
}

fn loopback(text: &str) -> Result<SocketAddr, String> {
    match text.parse::<SocketAddr>() {
        Ok(address) if !address.ip().is_loopback() => Err("mcptt-load sends to loopback addresses only".into()),
        Ok(address) if address.port() != 0 => Ok(address),
        _ => Err("expected an IP address and a port, such as 127.0.0.1:5060".into()),
    }
}

/// Writes to standard output. Unlike `println!`, it does not panic when the reader has gone.
fn print(text: impl std::fmt::Display) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

fn execute(command: Command) -> Result<ExitCode> {
    if !matches!(command, Command::Serve { .. }) {
        interrupt::watch();
    }
    match command {
        Command::Serve { config } => return Ok(mcpttd::unstable::cli::serve(&config)),
        Command::Demo => demo::play()?,
        Command::Run { scenario, running, files } => {
            let plan = Plan::read(&scenario)?;
            files.record(&scenario, |findings| plan.run(&running.addresses()?, &mut findings.steps))?;
        }
        Command::Search { scenario, search, running, files } => {
            let Plan::Mix(mix) = Plan::read(&scenario)? else { bail!("{} has no [mix] to search", scenario.display()) };
            files.record(&scenario, |findings| search.run(&mix, &running.addresses()?, findings))?;
        }
        Command::Prepare { scenario: path, folder, sip, http } => {
            let config = Plan::read(&path)?.setup().write(&folder, Addresses { sip, http })?;
            print(format_args!("Start the server:  mcpttd serve --config {}", config.display()))?;
            print(format_args!("Then load it:      mcptt-load run {} --sip {sip} --http {http}", path.display()))?;
        }
        Command::Compare(options) => compare::compare(options)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    execute(Arguments::parse().command).unwrap_or_else(|error| {
        eprintln!("mcptt-load: {error:#}");
        ExitCode::FAILURE
    })
}

#[cfg(test)]
mod tests {
    use super::loopback;

    #[test]
    fn only_loopback_addresses_are_taken() {
        assert!(loopback("127.0.0.2:5060").is_ok() && loopback("[::1]:5060").is_ok());
        for text in ["192.0.2.1:5060", "0.0.0.0:5060", "[::]:5060", "localhost:5060", "127.0.0.1", "127.0.0.1:0"] {
            assert!(loopback(text).is_err(), "{text}");
        }
    }
}
