//! The XML bodies of TS 24.379.
//!
//! Each is read widely (any prefix or none, any order, padded text, unknown elements) and written in one narrow form
//! that its schema accepts.

pub mod alias;
pub mod conference;
pub mod filter;
pub mod floor;
pub mod info;
pub mod list;
pub mod presence;
pub mod regroup;
pub mod settings;
mod xml;

pub use xml::{BodyError, passed_on};
pub(crate) use xml::{Element, declared_encoding};

/// Annex F.4.
pub const AFFILIATION_COMMAND: &str = "application/vnd.3gpp.mcptt-affiliation-command+xml";
/// Annex F.3.
pub const LOCATION: &str = "application/vnd.3gpp.mcptt-location-info+xml";
pub const LOCATION_ROOT: (&str, &str) = ("location-info", "urn:3gpp:ns:mcpttLocationInfo:1.0");
