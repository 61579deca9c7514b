//! The kinds of scenario file, which are told apart by their tables.

use std::path::Path;

use anyhow::Result;

use crate::findings::Step;
use crate::mix::{self, Mix};
use crate::scenario::Scenario;
use crate::server::{Addresses, Setup};
use crate::talk::{self, Talk};
use crate::{built_in, run};

pub enum Plan {
    Signalling(Scenario),
    Talk(Talk),
    Mix(Mix),
}

impl Plan {
    pub fn read(path: &Path) -> Result<Self> {
        let source = built_in::read(path)?;
        let tables: toml::Table = source.toml()?;
        Ok(match () {
            () if tables.contains_key("talk") => Self::Talk(Talk::parse(&source)?),
            () if tables.contains_key("mix") => Self::Mix(Mix::parse(&source)?),
            () => Self::Signalling(Scenario::parse(&source)?),
        })
    }

    pub fn setup(&self) -> Setup {
        match self {
            Self::Signalling(scenario) => run::setup(scenario),
            Self::Talk(talk) => talk.setup(),
            Self::Mix(mix) => mix.setup(),
        }
    }

    pub fn run(&self, running: &[Addresses], steps: &mut Vec<Step>) -> Result<()> {
        match self {
            Self::Signalling(scenario) => run::run(scenario, running, steps),
            Self::Talk(scenario) => talk::run(scenario, running, steps),
            Self::Mix(scenario) => mix::run(scenario, running, steps),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_shipped_scenarios_are_valid() {
        for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/loadtest/scenarios")).unwrap() {
            super::Plan::read(&entry.unwrap().path()).unwrap();
        }
    }
}
