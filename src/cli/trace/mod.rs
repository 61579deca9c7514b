//! `mcpttd trace`: the SIP messages about one subject, as they pass.

mod ladder;
mod pcap;

use std::fs::OpenOptions;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::num::NonZeroU64;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ureq::http::Method;

use super::remote::{Remote, escaped};
use crate::admin::TraceLine;

/// Above the longest message with each of its bytes escaped.
const MAX_LINE: u64 = 1 << 20;

#[derive(clap::Args)]
#[group(skip)]
pub struct Trace {
    #[command(flatten)]
    subject: Subject,
    /// Write a capture file and no ladder; - is standard output
    #[arg(long, value_name = "FILE", conflicts_with_all = ["full", "json"])]
    pcap: Option<PathBuf>,
    /// Print the text of each message under its rung
    #[arg(long, conflicts_with = "json")]
    full: bool,
    /// Print the lines of the API, in JSON
    #[arg(long)]
    json: bool,
    /// Stop after this many messages [default: at Ctrl-C]
    #[arg(long)]
    count: Option<NonZeroU64>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Subject {
    /// Trace the signalling of a user, such as alice
    #[arg(long, value_name = "ID")]
    user: Option<String>,
    /// Trace all that is about a group or a regroup
    #[arg(long, value_name = "ID")]
    group: Option<String>,
    /// Trace the messages with this Call-ID
    #[arg(long, value_name = "ID")]
    call_id: Option<String>,
}

impl Trace {
    pub fn run(self) -> Result<()> {
        match self.follow() {
            // `head` or Wireshark has seen enough.
            Err(error) if error.downcast_ref().is_some_and(super::control::is_broken_pipe) => Ok(()),
            outcome => outcome,
        }
    }

    fn follow(self) -> Result<()> {
        let Self { subject: Subject { user, group, call_id }, pcap, full, json, count, remote } = self;
        let named = [("user", user), ("group", group), ("call_id", call_id)].into_iter();
        let query: String = named.filter_map(|(name, id)| Some(format!("{name}={}", escaped(&id?)))).collect();
        let response = remote.client()?.open(Method::GET, &format!("/trace?{query}"), None)?;
        let mut lines = BufReader::new(response.into_body().into_reader());
        let mut out = BufWriter::new(create(pcap.as_deref())?);
        eprintln!("The trace is on.");
        match pcap {
            Some(_) => pcap::write_header(&mut out)?,
            None if json => {}
            None => ladder::write_heading(&mut out)?,
        }
        let (mut left, mut line) = (count.map_or(u64::MAX, NonZeroU64::get), String::new());
        while left > 0 {
            // Ctrl-C ends the process as it stands, and must leave a whole file.
            out.flush()?;
            line.clear();
            let is_whole = lines.by_ref().take(MAX_LINE).read_line(&mut line).is_ok() && line.ends_with('\n');
            ensure!(is_whole, "the connection to the server has ended");
            if line.trim().is_empty() {
                continue;
            }
            let read = serde_json::from_str(&line).context("the server does not answer with a trace")?;
            left -= u64::from(matches!(read, TraceLine::Message(_)));
            match read {
                _ if json => out.write_all(line.as_bytes())?,
                TraceLine::Lost { lost } => eprintln!("warning: {lost} messages came too fast, and are lost"),
                TraceLine::Message(traced) if pcap.is_some() => pcap::write_packet(&mut out, &traced)?,
                TraceLine::Message(traced) => ladder::write_rung(&mut out, &traced, full)?,
            }
        }
        Ok(out.flush()?)
    }
}

/// A capture holds identities and locations, so only its owner may read it.
fn create(path: Option<&Path>) -> Result<Box<dyn Write>> {
    let Some(path) = path.filter(|path| *path != Path::new("-")) else { return Ok(Box::new(io::stdout().lock())) };
    let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path);
    Ok(Box::new(file.with_context(|| format!("cannot write {}", path.display()))?))
}
