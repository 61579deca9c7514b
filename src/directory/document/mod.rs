//! The XML documents of a group or configuration management server (TS 24.481, TS 24.484).
//!
//! Real ones bend their schemas, so elements are found by local name, in any case and order, within `<anyExt>` or not.

mod group;
mod profile;
mod reader;
mod ruleset;
mod service;

pub(super) use profile::Profile;
use reader::Reader;
pub use service::{ServiceConfiguration, Setting};

use super::builder::Entries;
use crate::body::Element;
use crate::source::{Source, lookalike};

/// Room for a group of a million members.
const MAX_ELEMENTS: usize = 5_000_000;

pub(super) fn read(source: &Source, entries: &mut Entries<'_>) {
    let (root, namespace) = match Element::parse_text(&source.text, MAX_ELEMENTS) {
        Ok(parsed) => parsed,
        Err((offset, error)) => {
            let hint = lookalike(source.line_at(offset)).map(|hint| format!("; the line has {hint}"));
            return entries.report.error(|| source.problem_at(offset, error.0 + &hint.unwrap_or_default()));
        }
    };
    let mut reader = Reader::new(source, entries);
    // The service configurations of MCVideo and MCData have the same root as ours.
    let is_another_service = ["mcvideo", "mcdata"].iter().any(|name| namespace.to_ascii_lowercase().contains(name));
    match root.name.to_ascii_lowercase().as_str() {
        _ if is_another_service => reader.warn(&root, "the document is not one of MCPTT, and is passed over"),
        "group" => group::read_all(&mut reader, &root),
        "list-service" => group::read(&mut reader, &root),
        "mcptt-user-profile" => profile::read(&mut reader, &root),
        "service-configuration-info" => service::read(&mut reader, &root),
        _ => reader.warn(
            &root,
            format_args!(
                "<{}> is none of <group>, <mcptt-user-profile> and <service-configuration-info>, and is passed over",
                root.name
            ),
        ),
    }
    reader.warn_of_misspellings();
}
