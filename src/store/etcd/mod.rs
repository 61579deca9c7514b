//! The store of a cluster: the keys of one system in etcd. docs/cluster.md lists them.

mod client;
mod fence;

use std::io;
use std::time::Duration;

pub use client::{Access, Change, Client, Entry, Guard, Lease, Range, Revision};
pub use fence::{Fence, FencedStore};

use super::record::VERSION;
use super::{Batch, Key, Store, Table, damaged};
use crate::partition::Partition;

/// The defaults of etcd's `--max-txn-ops`, and two thirds of its `--max-request-bytes`.
const MAX_CHANGES: usize = 128;
const MAX_BYTES: usize = 1 << 20;
/// A larger value is stored in pieces of this size, which count only once a head names them.
const PIECE: usize = 256 << 10;
const PAGE: usize = 4096;
const WRITE_PATIENCE: Duration = Duration::from_secs(5);
const READ_PATIENCE: Duration = Duration::from_secs(20);

/// The first byte of a value says what follows: the record, or the name of its pieces.
const WHOLE: u8 = 0;
const IN_PIECES: u8 = 1;

/// None for an edit that is reverted, and an error for a record that is damaged.
type Value = io::Result<Option<Vec<u8>>>;

#[derive(Clone)]
pub struct EtcdStore {
    pub client: Client,
    root: String,
    /// If not 0, every read sees this revision.
    at: Revision,
}

/// What a transaction has come to whose guards did not hold.
#[derive(Debug, thiserror::Error)]
#[error("another node has come between")]
pub struct Outdated;

impl EtcdStore {
    pub fn open(access: Access, domain: &str) -> io::Result<Self> {
        let store = Self { client: Client::new(access, WRITE_PATIENCE), root: format!("/mcpttd/{domain}/"), at: 0 };
        let key = store.path("version");
        let first = [Change::Put(key.clone(), VERSION.to_string().into())];
        store.client.transact(&[Guard::ChangedAt(key.clone(), 0)], &first)?;
        let stored = store.client.read(&Range::under(&key))?.entries.pop().unwrap_or_default().value;
        match String::from_utf8_lossy(&stored).parse() {
            Ok(VERSION) => Ok(store),
            Ok(newer) if newer > VERSION => Err(super::too_new(newer)),
            _ => Err(damaged("it has no version")),
        }
    }

    /// The same as it is now, whatever is written while it is read.
    pub fn frozen(self) -> io::Result<Self> {
        Ok(Self { at: self.client.read(&Range::under(&self.path("version")))?.revision, ..self })
    }

    pub fn path(&self, name: &str) -> String {
        format!("{}{name}", self.root)
    }

    /// It is written with each edit, so that one key shows whether there is news.
    pub fn edition_key(&self) -> String {
        self.path("cluster/edition")
    }

    fn folder(&self, partition: Option<Partition>) -> String {
        partition.map_or_else(|| self.path("edits/"), |partition| self.path(&format!("state/{partition:02x}/")))
    }

    /// All records of the actors of a partition. One that lacks a piece is empty, so that it holds up no other.
    pub fn read_partition(&self, partition: Partition) -> io::Result<Vec<(Key, Vec<u8>)>> {
        let mut records = Vec::new();
        self.read(Range::under(&self.folder(Some(partition))), &mut |key, value| {
            records.extend(value.unwrap_or(Some(Vec::new())).map(|value| (key, value)));
            Ok(())
        })?;
        Ok(records)
    }

    /// The edits that are newer than `known`, with none for one that is reverted, and the revision of the newest.
    pub fn read_edits(&self, known: Revision) -> io::Result<(Batch, Revision)> {
        let edition = self.client.read(&Range::under(&self.edition_key()))?;
        let (mut edits, newest) = (Batch::new(), edition.entries.first().map_or(0, |entry| entry.mod_revision));
        if newest > known {
            let range = Range { at: edition.revision, changed_after: known, ..Range::under(&self.folder(None)) };
            self.read(range, &mut |key, value| value.map(|value| _ = edits.insert(key, value)))?;
        }
        Ok((edits, newest))
    }

    fn read(&self, range: Range, visit: &mut dyn FnMut(Key, Value) -> io::Result<()>) -> io::Result<()> {
        let client = self.client.with_patience(READ_PATIENCE);
        let name_start = range.keys.0.rfind('/').map_or(0, |at| at + 1);
        let mut range = Range { limit: PAGE, at: range.at.max(self.at), ..range };
        loop {
            let page = client.read(&range)?;
            range.at = if range.at == 0 { page.revision } else { range.at };
            for Entry { key: path, mut value, .. } in page.entries {
                let key = Key(path[name_start..].into());
                let value = match value.first() {
                    None => Ok(None),
                    Some(&WHOLE) => Ok(Some(value.split_off(1))),
                    Some(_) => self.read_pieces(&client, &key, &String::from_utf8_lossy(&value[1..]), range.at)?,
                };
                visit(key, value)?;
                range.keys.0 = path + "\0";
            }
            if !page.has_more {
                return Ok(());
            }
        }
    }

    fn pieces_of(&self, key: &Key) -> String {
        self.path(&format!("pieces/{}\t", key.as_str()))
    }

    fn read_pieces(&self, client: &Client, key: &Key, name: &str, at: Revision) -> io::Result<Value> {
        let pieces = client.read(&Range { at, ..Range::under(&format!("{}{name}/", self.pieces_of(key))) })?.entries;
        let value: Vec<_> = pieces.into_iter().flat_map(|piece| piece.value).collect();
        let is_whole = name.split_once('-').is_some_and(|(_, length)| length.parse() == Ok(value.len()));
        Ok(is_whole.then_some(Some(value)).ok_or_else(|| damaged(format_args!("{:?} lacks a piece", key.as_str()))))
    }

    /// Stores `batch` in as few transactions as etcd takes, one after the other. Each record changes in one move.
    pub fn write(&self, batch: &Batch, mut transact: impl FnMut(&[Change]) -> io::Result<()>) -> io::Result<()> {
        let (mut changes, mut size, mut has_edit) = (Vec::new(), 0, false);
        let mut flush = |changes: &mut Vec<Change>, has_edit: bool| {
            changes.extend(has_edit.then(|| Change::Put(self.edition_key(), Vec::new())));
            if changes.is_empty() { Ok(()) } else { transact(&std::mem::take(changes)) }
        };
        for (key, value) in batch {
            let (pieces, head) = self.changes_for(key, value.as_deref());
            pieces.into_iter().try_for_each(|piece| flush(&mut vec![piece], false))?;
            let own_size: usize = head.iter().map(Change::size).sum();
            if changes.len() + head.len() >= MAX_CHANGES || size + own_size > MAX_BYTES {
                flush(&mut changes, std::mem::take(&mut has_edit))?;
                size = 0;
            }
            changes.extend(head);
            (size, has_edit) = (size + own_size, has_edit || key.table() == Some(Table::Edits));
        }
        flush(&mut changes, has_edit)
    }

    /// The pieces of a value, and what must then change at once.
    fn changes_for(&self, key: &Key, value: Option<&[u8]>) -> (Vec<Change>, Vec<Change>) {
        let (table, folder) = (key.table(), self.pieces_of(key));
        let partition = (table != Some(Table::Edits)).then(|| key.owner().map_or(0, |owner| owner.partition()));
        let (path, (first, end)) = (self.folder(partition) + key.as_str(), Range::under(&folder).keys);
        if let Some(value) = value.filter(|value| value.len() > PIECE) {
            let name = format!("{:016x}-{}", fastrand::u64(..), value.len());
            let (own, own_end) = Range::under(&format!("{folder}{name}/")).keys;
            let piece = |(number, piece): (usize, &[u8])| Change::Put(format!("{own}{number:06}"), piece.into());
            let pieces = value.chunks(PIECE).enumerate().map(piece).collect();
            let head = Change::Put(path, [&[IN_PIECES], name.as_bytes()].concat());
            return (pieces, vec![head, Change::DeleteRange((first, own)), Change::DeleteRange((own_end, end))]);
        }
        let head = match value {
            Some(value) => Change::Put(path, [&[WHOLE], value].concat()),
            // The other nodes look for edits that have changed, and would not see one that has gone.
            None if partition.is_none() => Change::Put(path, Vec::new()),
            None => Change::Delete(path),
        };
        // Users and members are nearly all writes, and hardly ever large. Any pieces of theirs go when they do.
        let may_have_pieces = value.is_none() || !matches!(table, Some(Table::Users | Table::Members));
        (Vec::new(), [head].into_iter().chain(may_have_pieces.then_some(Change::DeleteRange((first, end)))).collect())
    }

    /// Makes `changes` unless a guard fails, which is an error of the kind [`Outdated`].
    pub fn transact(&self, guards: &[Guard], changes: &[Change]) -> io::Result<Revision> {
        self.client.transact(guards, changes)?.ok_or_else(|| io::Error::other(Outdated))
    }

    /// Whether any node holds a lease.
    pub fn has_nodes(&self) -> io::Result<bool> {
        Ok(!self.client.read(&Range { limit: 1, ..Range::under(&self.path("cluster/alive/")) })?.entries.is_empty())
    }
}

impl Outdated {
    pub fn is(error: &io::Error) -> bool {
        error.get_ref().is_some_and(|inner| inner.is::<Self>())
    }
}

/// For an export or an import. A node writes through a [`FencedStore`].
impl Store for EtcdStore {
    fn scan(&mut self, table: Table, visit: &mut dyn FnMut(Key, &[u8]) -> io::Result<()>) -> io::Result<()> {
        let partitions: Vec<_> =
            if table == Table::Edits { vec![None] } else { (0..=Partition::MAX).map(Some).collect() };
        partitions.into_iter().try_for_each(|partition| {
            let range = Range::under(&(self.folder(partition) + table.prefix()));
            self.read(range, &mut |key, value| value?.map_or(Ok(()), |value| visit(key, &value)))
        })
    }

    fn commit(&mut self, batch: &Batch) -> io::Result<()> {
        self.write(batch, |changes| self.transact(&[], changes).map(drop))
    }
}
