//! The scenarios of `scenarios/`, which an installed program knows by name.

use std::path::Path;

use anyhow::{Context, Result};
use mcpttd::unstable::Source;

macro_rules! scenarios {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("scenarios/", $name, ".toml")))),*]
    };
}

const SCENARIOS: &[(&str, &str)] = scenarios![
    "busy-hour",
    "call-1000",
    "calls-100",
    "capacity",
    "cold-start",
    "emergency-1000",
    "group-100",
    "group-1000",
    "group-10000",
    "major-incident",
    "many-small-calls",
    "many-small",
    "overload",
    "talk-1000",
    "talk-100x20",
    "tcp-1000",
    "user-500",
];

pub fn names() -> String {
    SCENARIOS.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
}

/// A file comes before a built-in scenario of the same name.
pub fn read(path: &Path) -> Result<Source> {
    if path.exists() && !path.is_dir() || path.extension().is_some() {
        return Ok(Source::read(path)?);
    }
    let found = SCENARIOS.iter().find(|(name, _)| path == Path::new(name));
    let (_, text) = found.with_context(|| format!("{} is neither a file nor one of {}", path.display(), names()))?;
    Ok(Source { path: path.into(), text: (*text).into() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shipped_scenario_is_known_by_name() {
        for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/loadtest/scenarios")).unwrap() {
            let file = entry.unwrap().path();
            assert_eq!(read(file.file_stem().unwrap().as_ref()).unwrap().text, read(&file).unwrap().text);
        }
        assert!(read("group".as_ref()).err().unwrap().to_string().contains("group-1000, "));
    }
}
