//! A view of a file whose writes stay in memory. redb repairs a file as it opens it, and this lets it do so on trial.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use redb::{BackendError, StorageBackend};

const BLOCK: usize = 4096;

#[derive(Debug)]
pub struct Overlay(Mutex<View>);

#[derive(Debug)]
struct View {
    file: File,
    length: u64,
    /// How much of the file shows through. Zeros follow it.
    visible: u64,
    /// By their offsets.
    written: BTreeMap<u64, [u8; BLOCK]>,
}

impl Overlay {
    pub fn new(file: File) -> io::Result<Self> {
        let length = file.metadata()?.len();
        Ok(Self(Mutex::new(View { file, length, visible: length, written: BTreeMap::new() })))
    }

    fn view(&self) -> MutexGuard<'_, View> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl View {
    fn block(&self, start: u64) -> io::Result<[u8; BLOCK]> {
        if let Some(block) = self.written.get(&start) {
            return Ok(*block);
        }
        let (mut block, shown) = ([0; BLOCK], self.visible.saturating_sub(start).min(BLOCK as u64));
        self.file.read_exact_at(&mut block[..shown as usize], start)?;
        Ok(block)
    }
}

/// Cuts `length` bytes at `offset` along the blocks: the start of each, and the piece's place in it and in the whole.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (from, position) = (done, offset + done as u64);
        let skipped = (position % BLOCK as u64) as usize;
        done = length.min(from + BLOCK - skipped);
        (from < length).then(|| (position - skipped as u64, skipped..skipped + done - from, from..done))
    })
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.view().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let view = self.view();
        if offset.saturating_add(out.len() as u64) > view.length {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        for (start, in_block, in_whole) in pieces(offset, out.len()) {
            out[in_whole].copy_from_slice(&view.block(start)?[in_block]);
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let view = &mut *self.view();
        (view.length, view.visible) = (length, view.visible.min(length));
        for (start, block) in &mut view.written {
            block[length.saturating_sub(*start).min(BLOCK as u64) as usize..].fill(0);
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut view = self.view();
        for (start, in_block, in_whole) in pieces(offset, data.len()) {
            let mut block = view.block(start)?;
            block[in_block].copy_from_slice(&data[in_whole]);
            view.written.insert(start, block);
        }
        Ok(())
    }
}
