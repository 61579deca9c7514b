//! The commands that write a whole store to a file, and read one into an empty store.

use std::fs::File;
use std::io::{BufReader, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Args;

use crate::Config;
use crate::store::etcd::EtcdStore;
use crate::store::{DiskStore, NoStore, Store, archive};

#[derive(Args)]
pub struct Archive {
    /// The settings, whose `[cluster]` or else whose `data_dir` is the store
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// The folder of the embedded store, in place of the store of the settings
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<PathBuf>,
    /// The file with the state
    file: PathBuf,
}

enum Place {
    Etcd(EtcdStore),
    Folder(PathBuf),
}

impl Archive {
    pub fn export(self) -> anyhow::Result<()> {
        let mut store: Box<dyn Store> = match self.place()? {
            Place::Etcd(etcd) => Box::new(etcd.frozen().context("cannot use etcd")?),
            Place::Folder(folder) => {
                ensure!(DiskStore::path_in(&folder).exists(), "{} has no store", folder.display());
                Box::new(open(&folder)?)
            }
        };
        // An earlier backup of that name stays until the new one is whole. Only its owner may read it.
        let write = |store: &mut dyn Store| {
            let mut draft =
                tempfile::NamedTempFile::new_in(Path::new(".").join(self.file.parent().unwrap_or(Path::new(""))))?;
            let mut out = BufWriter::new(draft.as_file_mut());
            let count = archive::export(store, &mut out)?;
            out.into_inner().map_err(std::io::IntoInnerError::into_error)?.sync_all()?;
            draft.persist(&self.file).map(|_| count).map_err(std::io::Error::from)
        };
        let count = write(&mut *store).with_context(|| format!("cannot export to {}", self.file.display()))?;
        Ok(writeln!(std::io::stdout(), "Exported {count} records.")?)
    }

    pub fn import(self) -> anyhow::Result<()> {
        let unreadable = || format!("cannot import {}", self.file.display());
        let mut input = BufReader::new(File::open(&self.file).with_context(unreadable)?);
        archive::import(&mut input, &mut NoStore).with_context(unreadable)?;
        let mut store: Box<dyn Store> = match self.place()? {
            Place::Etcd(etcd) => {
                ensure!(
                    !etcd.has_nodes().context("cannot use etcd")?,
                    "a node of the cluster is running; stop them all first"
                );
                Box::new(etcd)
            }
            Place::Folder(folder) => Box::new(open(&folder)?),
        };
        ensure!(
            archive::is_empty(&mut *store)?,
            "the store has records already, and an import goes only into an empty one"
        );
        input.rewind()?;
        let count = archive::import(&mut input, &mut *store)
            .context("the import is not whole; empty the store and try again")?;
        Ok(writeln!(std::io::stdout(), "Imported {count} records.")?)
    }

    fn place(&self) -> anyhow::Result<Place> {
        let Config { cluster, data_dir, service, .. } = Config::load(&self.config)?;
        Ok(match cluster.filter(|_| self.data_dir.is_none()) {
            Some(cluster) => Place::Etcd(EtcdStore::open(cluster.etcd, &service.domain).context("cannot use etcd")?),
            None => Place::Folder(self.data_dir.clone().or(data_dir).unwrap_or_default()),
        })
    }
}

fn open(folder: &Path) -> anyhow::Result<DiskStore> {
    DiskStore::open(folder).with_context(|| format!("cannot use the store {}", DiskStore::path_in(folder).display()))
}
