//! The file of records, one line of JSON each. A thread of its own writes it, so a slow disk holds up no call.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use metrics::{Counter, counter, describe_counter, with_local_recorder};

use super::Shared;
use crate::mcptt::history::Entry;

/// Records that may wait for the disk. More are dropped and counted.
const MAX_WAITING: usize = 16_384;
const BATCH: usize = 256;

#[derive(Clone)]
pub struct Records {
    /// None ends the thread.
    queue: SyncSender<Option<Box<Entry>>>,
    dropped: Counter,
}

/// Dropping it waits until all that was added before is written.
pub struct RecordWriter(Records, Option<JoinHandle<()>>);

impl Shared {
    pub fn keep_records(&self, path: &Path) -> io::Result<RecordWriter> {
        open(path)?;
        let dropped = with_local_recorder(&self.recorder, || {
            describe_counter!("mcptt_records_dropped_total", "Records that the disk did not take.");
            counter!("mcptt_records_dropped_total")
        });
        let (queue, waiting) = sync_channel(MAX_WAITING);
        let (records, path) =
            (self.records.get_or_init(|| Records { queue, dropped: dropped.clone() }), path.to_owned());
        let thread = std::thread::Builder::new().name("mcpttd-records".into());
        let thread = thread.spawn(move || write_all(&path, &waiting, &dropped))?;
        Ok(RecordWriter(records.clone(), Some(thread)))
    }
}

impl Records {
    pub fn add(&self, entry: Box<Entry>) {
        if self.queue.try_send(Some(entry)).is_err() {
            self.dropped.increment(1);
        }
    }
}

impl Drop for RecordWriter {
    fn drop(&mut self) {
        let _ = self.0.queue.send(None);
        let _ = self.1.take().map(JoinHandle::join);
    }
}

/// The records say who spoke to whom, so other users of the machine may not read them.
fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o640).open(path)
}

fn write_all(path: &Path, waiting: &Receiver<Option<Box<Entry>>>, dropped: &Counter) {
    let (mut is_failing, mut is_over) = (false, false);
    while !is_over && let Ok(Some(first)) = waiting.recv() {
        let more = waiting.try_iter().take(BATCH).inspect(|entry| is_over |= entry.is_none()).flatten();
        let batch: Vec<_> = [first].into_iter().chain(more).collect();
        let outcome = append(path, &batch);
        if let Err(error) = &outcome {
            dropped.increment(batch.len() as u64);
            (!is_failing).then(|| tracing::error!(%error, "records are lost: cannot write {}", path.display()));
        }
        is_failing = outcome.is_err();
    }
}

/// The file is opened for each batch, so that it can be rotated by renaming, with no signal.
fn append(path: &Path, batch: &[Box<Entry>]) -> io::Result<()> {
    let mut lines = Vec::new();
    for entry in batch {
        serde_json::to_writer(&mut lines, entry)?;
        lines.push(b'\n');
    }
    let mut file = open(path)?;
    let length = file.metadata()?.len();
    // Half a line from a full disk would spoil the next record too.
    file.write_all(&lines).inspect_err(|_| drop(file.set_len(length)))
}
