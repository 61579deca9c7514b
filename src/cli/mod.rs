//! The `mcpttd` command.

mod archive;
mod control;
mod entries;
mod init;
mod remote;
mod signals;
mod systemd;
mod table;
mod trace;

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use crate::config::ApiToken;
use crate::{Config, Server};

/// An MCPTT (3GPP TS 24.379) server. With no command, it serves a sample directory on loopback.
#[derive(Parser)]
#[command(name = "mcpttd", version, after_help = "Set MCPTTD_LOG=debug to see why a request was refused or dropped.")]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Serve in the foreground. SIGHUP reloads, SIGTERM drains and stops, and SIGINT stops at once
    Serve {
        /// The settings file [default: the built-in sample]
        #[arg(short, long, value_name = "FILE")]
        config: Option<PathBuf>,
        /// The folder for lasting state [default: `data_dir` of the settings; the sample keeps none]
        #[arg(long, value_name = "FOLDER")]
        data_dir: Option<PathBuf>,
    },
    /// Write commented settings and a small directory to start from
    Init(init::Init),
    /// Read the settings and the directory, and say what is in them or what is wrong
    Check {
        /// The settings file [default: the built-in sample]
        #[arg(short, long, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    #[command(flatten)]
    Control(control::Control),
    /// Watch the SIP messages of one user, group or Call-ID, as a ladder or as a capture file
    #[command(after_help = "Credentials are masked. Example: mcpttd trace --user alice")]
    Trace(trace::Trace),
    /// Write all lasting state to a file, as a backup. An embedded store needs its server stopped
    Export(archive::Archive),
    /// Read such a file into an empty store of either kind, while no server runs on it
    Import(archive::Archive),
    /// Print the script that lets a shell complete these commands
    #[command(after_help = "Example: mcpttd completions bash > ~/.local/share/bash-completion/completions/mcpttd")]
    Completions { shell: clap_complete::Shell },
}

pub fn main() -> ExitCode {
    exit_code(match Arguments::parse().command.unwrap_or(Command::Serve { config: None, data_dir: None }) {
        Command::Serve { config, data_dir } => run(config.as_deref(), data_dir),
        Command::Init(init) => init.run(),
        Command::Check { config } => check(config.as_deref()),
        Command::Control(control) => control.run(),
        Command::Trace(trace) => trace.run(),
        Command::Export(archive) => archive.export(),
        Command::Import(archive) => archive.import(),
        Command::Completions { shell } => completions(shell),
    })
}

/// `mcpttd serve --config`, for a program that starts servers of its own.
pub fn serve(config: &Path) -> ExitCode {
    exit_code(run(Some(config), None))
}

/// How the user starts `mcptt-load`, which depends on whether Cargo started this program.
pub fn load_command() -> &'static str {
    if is_under_cargo() { "cargo run --release --bin mcptt-load --" } else { "mcptt-load" }
}

fn is_under_cargo() -> bool {
    std::env::var_os("CARGO").is_some()
}

fn exit_code(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    format!("{error:#}").lines().for_each(|line| eprintln!("error: {line}"));
    ExitCode::FAILURE
}

fn load(path: Option<&Path>) -> anyhow::Result<Config> {
    let config = path.map_or_else(|| Ok(Config::sample()), Config::load)?;
    config.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    Ok(config)
}

fn summary(config: &Config) -> String {
    let counted = |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let (directory, partners) = (&config.service.directory, config.service.partners.len());
    let counts = [
        counted(directory.user_count(), "user"),
        counted(directory.group_count(), "group"),
        counted(partners, "partner"),
    ];
    format!("{}: {}", config.service.domain, counts.join(", "))
}

fn check(path: Option<&Path>) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{}", summary(&load(path)?))?)
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    // The generator would panic over a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "mcpttd", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

fn run(path: Option<&Path>, data_dir: Option<PathBuf>) -> anyhow::Result<()> {
    let filter = EnvFilter::try_from_env("MCPTTD_LOG")
        .or_else(|_| EnvFilter::try_from_default_env())
        .unwrap_or_else(|_| "info".into());
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(std::io::stderr);
    // To complain of a log that cannot be written would panic, and a full disk may hold the log too.
    logs.log_internal_errors(false).with_ansi(std::io::stderr().is_terminal()).init();
    // The allocator lets the shards use the room that reading has left only once the thread that read has ended.
    let loaded = std::thread::scope(|scope| scope.spawn(|| load(path)).join());
    let mut config = loaded.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    config.data_dir = data_dir.or(config.data_dir);
    let sample_token = path.is_none().then(ApiToken::random).transpose()?;
    config.api_token = config.api_token.or(sample_token.clone());
    let data = config
        .data_dir
        .as_ref()
        .filter(|_| config.cluster.is_none())
        .map_or("none".into(), |folder| folder.display().to_string());
    let (summary, shards) = (summary(&config), config.shards);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let signals = signals::Signals::catch()?;
        // A store that outgrows `ulimit -f` is then a full disk like any other, and does not end the process.
        let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
        let server = match (Server::start(config), path) {
            (Err(error), None) if error.is_about_a_port() => Err(error)
                .context("for other ports, edit the settings that `init` writes and pass them to `serve --config`"),
            (started, _) => Ok(started?),
        }?;
        let listeners = server.listeners().iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
        tracing::info!(shards, data_dir = data, sip = listeners, http = %server.http_address(), "serving {summary}");
        if let Some(token) = sample_token {
            // Nobody may be reading, and the server must run all the same.
            let _ = write!(
                std::io::stdout(),
                include_str!("welcome.txt"),
                http = server.http_address(),
                load = load_command(),
                token = token.reveal(),
                mcpttd = if is_under_cargo() { "cargo run --release --" } else { "mcpttd" },
            );
        }
        tokio::select! {
            () = signals.obey(server.health()) => {}
            _ = systemd::report(&summary, server.health()) => {}
        }
        tracing::info!("stopping");
        Ok(())
    });
    // A reload that is still reading must not hold up the stop.
    runtime.shutdown_background();
    outcome
}
