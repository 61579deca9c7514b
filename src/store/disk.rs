//! The embedded store: one redb file in `data_dir`.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use redb::backends::FileBackend;
use redb::{Builder, Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};

use super::overlay::Overlay;
use super::record::VERSION;
use super::{Batch, Key, Store, Table, damaged};

const FILE: &str = "state.redb";
const ABOUT: TableDefinition<&str, u64> = TableDefinition::new("mcpttd");
const RECORDS: TableDefinition<&str, &[u8]> = TableDefinition::new("records");
/// Records are read once, at the start. The cache only spares a commit the upper levels of the tree.
const CACHE_BYTES: usize = 16 << 20;
/// The store says who is where, and in which group.
const PRIVATE_FILE: u32 = 0o600;
const PRIVATE_FOLDER: u32 = 0o700;

/// Nothing is written to a file that exists before the first commit, so a start that fails leaves it as it was.
pub struct DiskStore {
    path: PathBuf,
    /// None after an error, since redb then serves nothing until it is opened again.
    database: Option<Database>,
    /// The database is open on an [`Overlay`].
    is_on_trial: bool,
    /// It holds the lock, and so comes last.
    _folder: File,
}

impl DiskStore {
    pub fn path_in(folder: &Path) -> PathBuf {
        folder.join(FILE)
    }

    pub fn open(folder: &Path) -> io::Result<Self> {
        let path = Self::path_in(folder);
        // The join makes "" the present folder.
        let folder = Path::new(".").join(folder);
        DirBuilder::new().recursive(true).mode(PRIVATE_FOLDER).create(&folder)?;
        let handle = File::open(&folder)?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other("another server has it open. Give each its own `data_dir`"),
            TryLockError::Error(error) => error,
        })?;
        if fs::symlink_metadata(&path).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            create(&path)?;
            handle.sync_all()?;
            File::open(folder.join(".."))?.sync_all()?;
        }
        Ok(Self { database: Some(examine(&path)?), path, is_on_trial: true, _folder: handle })
    }

    fn with_database(&mut self, work: impl FnOnce(&Database) -> Result<(), redb::Error>) -> io::Result<()> {
        let (database, path) = (self.database.take(), &self.path);
        self.database = Some(guarded(|| {
            let database = database.map_or_else(|| builder().open(path), Ok)?;
            work(&database).map(|()| database)
        })?);
        Ok(())
    }
}

impl Store for DiskStore {
    fn scan(&mut self, table: Table, visit: &mut dyn FnMut(Key, &[u8]) -> io::Result<()>) -> io::Result<()> {
        let mut outcome = Ok(());
        self.with_database(|database| {
            let records = database.begin_read()?.open_table(RECORDS)?;
            for row in records.range(table.prefix()..)? {
                let (key, value) = row?;
                if outcome.is_err() || !key.value().starts_with(table.prefix()) {
                    break;
                }
                outcome = visit(Key(key.value().into()), value.value());
            }
            Ok(())
        })?;
        outcome
    }

    fn commit(&mut self, batch: &Batch) -> io::Result<()> {
        if std::mem::take(&mut self.is_on_trial) {
            self.database = None;
            // A copy from a backup has the mode that the copying gave it.
            if let Err(error) = fs::set_permissions(&self.path, Permissions::from_mode(PRIVATE_FILE)) {
                tracing::warn!(%error, "{} cannot be made private", self.path.display());
            }
        }
        self.with_database(|database| {
            let transaction = begin_write(database)?;
            let mut records = transaction.open_table(RECORDS)?;
            for (key, value) in batch {
                match value {
                    Some(value) => records.insert(key.as_str(), &value[..])?,
                    None => records.remove(key.as_str())?,
                };
            }
            drop(records);
            Ok(transaction.commit()?)
        })
    }
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

/// With one phase, redb could not tell damage to the last commit from a crash in it, and would drop it in silence.
fn begin_write(database: &Database) -> Result<WriteTransaction, redb::Error> {
    let mut transaction = database.begin_write()?;
    transaction.set_two_phase_commit(true);
    Ok(transaction)
}

/// The file gets its name only when it is whole, so a crash here leaves no damaged store.
fn create(path: &Path) -> io::Result<()> {
    let draft = path.with_extension("new");
    let file = File::options().read(true).write(true).create(true).truncate(true).mode(PRIVATE_FILE).open(&draft)?;
    guarded(|| {
        let database = builder().create_with_backend(FileBackend::new(file))?;
        let transaction = begin_write(&database)?;
        transaction.open_table(ABOUT)?.insert("version", VERSION)?;
        transaction.open_table(RECORDS)?;
        transaction.commit()?;
        Ok(database.close()?)
    })?;
    fs::rename(draft, path)
}

/// Checks every page and the version, and writes nothing.
fn examine(path: &Path) -> io::Result<Database> {
    // Opened for writing, so that a file which could never take a change stops the start.
    let file = File::options().read(true).write(true).open(path)?;
    if file.metadata()?.len() == 0 {
        return Err(damaged("the file is empty"));
    }
    let overlay = Overlay::new(file)?;
    let (database, version) = guarded(|| {
        let database = builder().set_check_integrity_on_open(true).create_with_backend(overlay)?;
        let version = database.begin_read()?.open_table(ABOUT)?.get("version")?.map(|version| version.value());
        Ok((database, version))
    })?;
    match version {
        Some(VERSION) => Ok(database),
        Some(newer) if newer > VERSION => Err(super::too_new(newer)),
        _ => Err(damaged("it has no version")),
    }
}

/// Tells the failures of the disk from those of the file. redb may panic on a page that makes no sense.
fn guarded<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> io::Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(redb::Error::Io(error))) if error.raw_os_error().is_some() => Err(error),
        Ok(Err(redb::Error::DatabaseAlreadyOpen)) => Err(io::Error::other("another program has it open")),
        Ok(Err(error)) => Err(damaged(error)),
        Err(_) => Err(damaged("redb cannot read it")),
    }
}
