//! Lasting state: what is written, the queue that commits it in groups, and the stores that take it.

pub mod archive;
mod codec;
mod disk;
pub mod etcd;
mod journal;
mod key;
mod overlay;
pub mod record;

use std::collections::BTreeMap;
use std::io;

pub use disk::DiskStore;
pub use journal::{Haste, Journal, Ticket, Writer};
pub use key::{Key, Table};

/// The new value of each key. A key with none is deleted.
pub type Batch = BTreeMap<Key, Option<Vec<u8>>>;

/// Keys and values that outlive the process. It knows nothing of what they mean, and is never called on a shard.
pub trait Store: Send {
    /// Calls `visit` with each key and value of `table`, until it fails.
    fn scan(&mut self, table: Table, visit: &mut dyn FnMut(Key, &[u8]) -> io::Result<()>) -> io::Result<()>;

    /// Returns once all of `batch` would outlive a crash. After a crash or an error, each record is old or new as
    /// a whole. The embedded store then has all of the batch or none.
    fn commit(&mut self, batch: &Batch) -> io::Result<()>;
}

/// For a server that has no `data_dir`. It keeps nothing.
pub struct NoStore;

impl Store for NoStore {
    fn scan(&mut self, _: Table, _: &mut dyn FnMut(Key, &[u8]) -> io::Result<()>) -> io::Result<()> {
        Ok(())
    }

    fn commit(&mut self, _: &Batch) -> io::Result<()> {
        Ok(())
    }
}

/// The error for a store that does not hold what was written to it.
pub fn damaged(detail: impl std::fmt::Display) -> io::Error {
    let advice = "It is left as it is. Restore a backup, or move it away to start with no state";
    io::Error::new(io::ErrorKind::InvalidData, format!("it is damaged ({detail}). {advice}"))
}

fn too_new(version: u64) -> io::Error {
    let (ours, advice) = (record::VERSION, "It is left as it is");
    io::Error::other(format!(
        "a newer mcpttd wrote it, in format {version}, and this one reads format {ours}. {advice}"
    ))
}
