//! What remains of a request other than INVITE for 32 s after its final response: the state Completed of RFC 3261 17.2.2.
//!
//! A million clients that register at once leave a million of these. So they lie end to end in large blocks, which share
//! one timer and are freed whole, and leave no holes among the users that were allocated at the same time.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::fast::RandomState;

use super::TRANSACTION_TIMEOUT;
use crate::sip::wire::{Timer, Wire};
use crate::sip::{Count, Direction, Flow, put};
use crate::time::Time;

const BLOCK: usize = 256 * 1024;

struct Entry {
    hash: u64,
    expiry: Time,
    flow: Flow,
    /// In its block: where its key starts, where its response starts, and where that ends.
    bounds: [u32; 3],
}

struct Block {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    expired: usize,
}

#[derive(Default)]
pub struct Completed {
    blocks: VecDeque<Block>,
    /// The number of the first block.
    first: u32,
    /// From the hash of a key to a block and an entry. Of two keys with one hash, the older is forgotten early.
    index: HashMap<u64, (u32, u32)>,
    hasher: RandomState,
}

impl Completed {
    pub fn note(&mut self, wire: &mut Wire, key: &[u8], flow: Flow, response_start: usize) {
        let (response, expiry) = (&wire.outbox.bytes[response_start..], wire.now + TRANSACTION_TIMEOUT);
        if self.blocks.is_empty() {
            wire.wheel.insert(expiry, Timer::Completed);
        }
        let size = key.len() + response.len();
        if self.blocks.back().is_none_or(|last| last.bytes.len() + size > BLOCK) {
            self.blocks.push_back(Block {
                bytes: Vec::with_capacity(BLOCK.max(size)),
                entries: Vec::new(),
                expired: 0,
            });
        }
        let (position, hash) = (self.blocks.len() - 1, self.hasher.hash_one(key));
        let Block { bytes, entries, .. } = &mut self.blocks[position];
        let bounds = [0, key.len(), size].map(|offset| (bytes.len() + offset) as u32);
        put!(bytes, key, response);
        self.index.insert(hash, (self.first.wrapping_add(position as u32), entries.len() as u32));
        entries.push(Entry { hash, expiry, flow, bounds });
    }

    /// Sends the response again, if `key` is that of one of these.
    pub fn repeat(&self, wire: &mut Wire, key: &[u8]) -> bool {
        let Some(&(block, entry)) = self.index.get(&self.hasher.hash_one(key)) else { return false };
        let Block { bytes, entries, .. } = &self.blocks[block.wrapping_sub(self.first) as usize];
        let (flow, [start, middle, end]) =
            (entries[entry as usize].flow, entries[entry as usize].bounds.map(|at| at as usize));
        let is_known = bytes[start..middle] == *key;
        if is_known {
            [Direction::In, Direction::Out].into_iter().for_each(|way| wire.tally.add(Count::Retransmission(way)));
            wire.outbox.push(flow, None, |out| put!(out, bytes[middle..end]));
        }
        is_known
    }

    pub fn expire(&mut self, wire: &mut Wire) {
        while let Some(block) = self.blocks.front_mut() {
            match block.entries.get(block.expired) {
                Some(entry) if entry.expiry > wire.now => {
                    wire.wheel.insert(entry.expiry, Timer::Completed);
                    break;
                }
                Some(entry) => {
                    if self.index.get(&entry.hash) == Some(&(self.first, block.expired as u32)) {
                        self.index.remove(&entry.hash);
                    }
                    block.expired += 1;
                }
                None => {
                    self.blocks.pop_front();
                    self.first = self.first.wrapping_add(1);
                }
            }
        }
        if self.index.capacity() > 8 * self.index.len() + 1024 {
            self.index.shrink_to(2 * self.index.len());
        }
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }
}
