//! The store of a [`Simulation`](super::Simulation), and the faults that a test can give it and its actors.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use crate::mcptt::{Census, Context, Input, Machine};
use crate::store::{Batch, Key, Store, Table};
use crate::time::Time;

#[derive(Clone, Default)]
pub struct SimulatedStore {
    pub records: BTreeMap<Key, Vec<u8>>,
    /// From the first write of a commit to its end.
    pub delay: Duration,
    /// Every commit fails.
    pub is_full: bool,
}

impl Store for SimulatedStore {
    fn scan(&mut self, table: Table, visit: &mut dyn FnMut(Key, &[u8]) -> io::Result<()>) -> io::Result<()> {
        let mut rows = self.records.iter().filter(|(key, _)| key.as_str().starts_with(table.prefix()));
        rows.try_for_each(|(key, value)| visit(key.clone(), value))
    }

    fn commit(&mut self, batch: &Batch) -> io::Result<()> {
        if self.is_full {
            return Err(io::ErrorKind::StorageFull.into());
        }
        for (key, value) in batch {
            match value {
                Some(value) => self.records.insert(key.clone(), value.clone()),
                None => self.records.remove(key),
            };
        }
        Ok(())
    }
}

/// When an actor panics over its next input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Before,
    After,
}

pub struct Faulty(pub Box<dyn Machine>, pub Option<Fault>);

impl Machine for Faulty {
    fn handle(&mut self, input: Input, cx: &mut Context<'_>) {
        let fault = self.1.take();
        if fault != Some(Fault::Before) {
            self.0.handle(input, cx);
        }
        if fault.is_some() {
            // Unlike `panic!`, this prints nothing.
            std::panic::resume_unwind(Box::new(fault));
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.0.deadline()
    }

    fn is_idle(&self) -> bool {
        self.0.is_idle()
    }

    fn census(&self) -> Census {
        self.0.census()
    }
}
