//! A whole store as one file, which is a backup and the way from one kind of store to the other.
//!
//! It is text: a line with the format, a line for each record with its key, a tab and its value in base64, and a line
//! with the SHA-256 of all before it.

use std::io::{self, BufRead, Read, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use sha2::{Digest, Sha256};

use super::record::{Record, VERSION};
use super::{Batch, Key, Store, Table};

const HEADING: &str = "mcpttd store, format ";
const ENDING: &str = "sha256 ";
/// Well above the largest group that the API takes.
const MAX_LINE: u64 = 256 << 20;
const BATCH: usize = 10_000;

fn tables() -> impl Iterator<Item = Table> {
    [Table::Edits].into_iter().chain(Table::ALL)
}

fn ending(digest: Sha256) -> String {
    format!("{ENDING}{}", STANDARD.encode(digest.finalize()))
}

/// Returns the number of records.
pub fn export(store: &mut dyn Store, out: &mut dyn Write) -> io::Result<usize> {
    let (mut digest, mut count) = (Sha256::new(), 0);
    let mut put = |line: String| {
        digest.update(&line);
        out.write_all(line.as_bytes())
    };
    put(format!("{HEADING}{VERSION}\n"))?;
    for table in tables() {
        store.scan(table, &mut |key, value| {
            count += 1;
            put(format!("{}\t{}\n", key.as_str(), STANDARD.encode(value)))
        })?;
    }
    writeln!(out, "{}", ending(digest))?;
    Ok(count)
}

pub fn is_empty(store: &mut dyn Store) -> io::Result<bool> {
    let mut is_empty = true;
    let outcome = tables().try_for_each(|table| {
        store.scan(table, &mut |_, _| {
            is_empty = false;
            Err(io::ErrorKind::AlreadyExists.into())
        })
    });
    if is_empty { outcome.map(|()| true) } else { Ok(false) }
}

/// Commits as it reads, so a file that is in doubt must first be read into no store. Returns the number of records.
pub fn import(input: &mut dyn BufRead, store: &mut dyn Store) -> io::Result<usize> {
    let (mut digest, mut batch, mut number) = (Sha256::new(), Batch::new(), 0);
    loop {
        let mut line = Vec::new();
        input.take(MAX_LINE).read_until(b'\n', &mut line)?;
        number += 1;
        let fault = |cause: &str| io::Error::new(io::ErrorKind::InvalidData, format!("line {number}: {cause}"));
        let text = str::from_utf8(&line).map_err(|_| fault("it is not text"))?;
        // On its way to another machine, a text file may get a byte order mark, other line ends and empty last lines.
        let (has_end, text) =
            (text.ends_with('\n'), text.trim_start_matches('\u{feff}').trim_end_matches([' ', '\r', '\n']));
        if number == 1 {
            match text.strip_prefix(HEADING).and_then(|version| version.parse().ok()) {
                Some(VERSION) => {}
                Some(newer) if newer > VERSION => return Err(super::too_new(newer)),
                _ => return Err(fault("this is not what `mcpttd export` writes")),
            }
        } else if text.starts_with(ENDING) {
            let is_whole = text == ending(digest) && input.fill_buf()?.trim_ascii().is_empty();
            is_whole.then_some(()).ok_or_else(|| fault("the file has changed since it was written"))?;
            return store.commit(&batch).map(|()| number - 2);
        } else if !has_end {
            return Err(fault("the file is cut short"));
        } else {
            let (key, value) = record(text).ok_or_else(|| fault("the record cannot be read"))?;
            batch.insert(key, Some(value));
        }
        digest.update(text);
        digest.update("\n");
        if batch.len() >= BATCH {
            store.commit(&std::mem::take(&mut batch))?;
        }
    }
}

fn record(line: &str) -> Option<(Key, Vec<u8>)> {
    let (key, value) = line.split_once('\t')?;
    let (key, value) = (Key(key.into()), STANDARD.decode(value).ok()?);
    let table = key.owner().and(key.table())?;
    (table == Table::Edits || Record::decode(table, &value).is_some()).then_some((key, value))
}
