//! Traced messages as a ladder. Peers come and go while it is drawn, so they share one lifeline, and each rung names
//! its own.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use crate::admin::Traced;
use crate::cli::table::harmless;
use crate::sip::{Message, Name, method_name};

const RUNG: usize = 36;

pub fn write_heading(out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "{:<11}mcpttd{:>RUNG$}", "UTC", "peer")
}

pub fn write_rung(out: &mut dyn Write, traced: &Traced, is_whole: bool) -> io::Result<()> {
    let time = SystemTime::UNIX_EPOCH + Duration::from_micros(traced.unix_micros);
    let time = humantime::format_rfc3339_millis(time).to_string();
    let (label, note) = match Message::parse(traced.message.clone().into()) {
        Ok(message) => (label(&message), note(&message)),
        Err(error) => ("?".into(), format!("malformed: {error}")),
    };
    let label: String = harmless(&label).chars().take(RUNG - 8).collect();
    let (left, right) = if traced.incoming { ('<', '-') } else { ('-', '>') };
    let (arrow, peer) =
        (format!("{left}-- {label} "), format!("{}:{}", traced.transport.to_lowercase(), traced.remote));
    let (clock, note) = (time.get(11..23).unwrap_or(""), harmless(&note));
    writeln!(out, "{clock} |{arrow:-<width$}{right}| {peer}  {note}", width = RUNG - 1)?;
    for line in traced.message.lines().chain([""]).filter(|_| is_whole) {
        writeln!(out, "{:13}| {}", "", harmless(line))?;
    }
    Ok(())
}

fn label(message: &Message) -> String {
    let (first, rest) = message.start_line().split_once(' ').unwrap_or_default();
    match (message.status(), message.method()) {
        (None, _) => first.into(),
        (Some(status), Some(method)) => format!("{} ({})", status.0, method_name(method)),
        (Some(_), None) => rest.into(),
    }
}

fn note(message: &Message) -> String {
    let target = message.address(Name::To).filter(|_| message.status().is_none()).map(|to| format!("to {}", to.uri));
    let parts = [Some(message.call_id()), target.as_deref(), message.header(Name::Warning)];
    parts.into_iter().flatten().collect::<Vec<_>>().join("  ")
}
