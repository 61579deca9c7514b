//! The start of a server: each stored record goes to the actor that wrote it, before any socket is read.

use std::io;
use std::sync::mpsc;

use super::pump::{Inbox, Parcel};
use super::work::{Job, Mail, Place};
use crate::lanes::Lane;
use crate::mcptt::{ActorKey, Input, Stored};
use crate::store::record::Record;
use crate::store::{Key, Store, Table, damaged};
use crate::time::Time;

/// Records that are read while the shards take the ones before. That bounds what waits in their queues.
const BATCH: usize = 1024;

/// Calls `deliver` with each record of `table`, as an input for its owner.
pub fn read(
    store: &mut dyn Store,
    table: Table,
    mut deliver: impl FnMut(ActorKey, Input) -> io::Result<()>,
) -> io::Result<()> {
    store.scan(table, &mut |key, bytes| {
        let (owner, stored) = open(key, bytes)?;
        deliver(owner, Input::Restore(stored.into()))
    })
}

/// A record, and the actor that has written it.
pub fn open(key: Key, bytes: &[u8]) -> io::Result<(ActorKey, Stored)> {
    let Some((owner, record)) = key.owner().zip(key.table().and_then(|table| Record::decode(table, bytes))) else {
        return Err(damaged(format_args!("the record {:?} cannot be read", key.as_str())));
    };
    let actor = match record {
        Record::Alias(_) | Record::Member(_) | Record::Urgency(_) => ActorKey::Session,
        Record::User(_) => ActorKey::User,
        Record::Regroup(_) => ActorKey::Regroup,
    };
    Ok((actor(owner), Stored { key, record }))
}

/// Brings back all of `store` on running shards. Returns the number of records.
pub fn restore(store: &mut dyn Store, inboxes: &[Inbox], now: impl Fn() -> Time) -> io::Result<usize> {
    let mut feeder = Feeder { inboxes, batches: inboxes.iter().map(|_| Vec::new()).collect(), asked: None };
    let mut count = 0;
    for table in Table::ALL {
        read(store, table, |owner, input| {
            let batch = &mut feeder.batches[owner.id().shard(inboxes.len())];
            batch.push(Mail::Job(Job::One(owner, input), Place::new(Lane::Ongoing, now())));
            count += 1;
            if count % BATCH == 0 { feeder.flush().map(drop) } else { Ok(()) }
        })?;
        feeder.settle()?;
    }
    Ok(count)
}

struct Feeder<'a> {
    inboxes: &'a [Inbox],
    batches: Vec<Vec<Mail>>,
    /// Where each shard says how many inputs it has taken, once it has done the last batch.
    asked: Option<mpsc::Receiver<u64>>,
}

impl Feeder<'_> {
    /// Waits for the shards to run dry, then hands them what has been read. Returns the inputs that they had taken.
    fn flush(&mut self) -> io::Result<Option<u64>> {
        let gone = || io::Error::other("a shard has stopped");
        let sum = |asked: mpsc::Receiver<u64>| self.inboxes.iter().map(|_| asked.recv().map_err(|_| gone())).sum();
        let taken = self.asked.take().map(sum).transpose()?;
        let (answer, asked) = mpsc::channel();
        for (inbox, batch) in self.inboxes.iter().zip(&mut self.batches) {
            for parcel in [Parcel::Mail(std::mem::take(batch)), Parcel::Drain(answer.clone())] {
                inbox.parcels.send(parcel).map_err(|_| gone())?;
            }
        }
        self.asked = Some(asked);
        Ok(taken)
    }

    /// Waits until no shard has work or mail. Mail that was sent before one round of questions is opened before the
    /// next is answered, so two rounds with the same count show that none is under way.
    fn settle(&mut self) -> io::Result<()> {
        self.flush()?;
        let mut taken = self.flush()?;
        while std::mem::replace(&mut taken, self.flush()?) != taken {}
        Ok(())
    }
}
