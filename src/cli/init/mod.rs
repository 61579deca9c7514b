//! `mcpttd init`: commented settings and a small directory to start from.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};

use crate::config::Domain;

const SETTINGS: &str = "mcpttd.toml";
/// No two look alike, and their number divides 256, so each is as likely as the next.
const ALPHABET: &[u8; 32] = b"abcdefghijkmnpqrstuvwxyz23456789";

#[derive(clap::Args)]
pub struct Init {
    /// Where to write mcpttd.toml, users.csv and groups.toml
    #[arg(default_value = ".")]
    folder: PathBuf,
    /// The host in the IDs of users, groups and services
    #[arg(long, default_value = "a.example", value_parser = |text: &str| Domain::try_from(text.to_owned()).map(|domain| domain.0))]
    domain: String,
    /// The folder for lasting state, from that of the settings
    #[arg(long, value_name = "FOLDER", default_value = "data")]
    data_dir: String,
}

impl Init {
    pub fn run(self) -> anyhow::Result<()> {
        let Self { folder, domain, data_dir } = self;
        let fill = |template: &str| template.replace("{domain}", &domain);
        let settings = fill(include_str!("mcpttd.toml"))
            .replace("\"{records}\"", &toml::Value::from(format!("{data_dir}/records.jsonl")).to_string())
            .replace("\"{data_dir}\"", &toml::Value::from(data_dir).to_string());
        let users = fill(include_str!("users.csv"));
        let users = users.split_inclusive('\n').map(|row| Ok(row.replace("{password}", &password()?)));
        let files = [
            (SETTINGS, settings, 0o644),
            ("users.csv", users.collect::<anyhow::Result<_>>()?, 0o600),
            ("groups.toml", fill(include_str!("groups.toml")), 0o644),
        ]
        .map(|(name, text, mode)| (folder.join(name), text, mode));
        for (path, ..) in &files {
            ensure!(path.symlink_metadata().is_err(), "{} exists; remove it or choose another folder", path.display());
        }
        fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
        for (path, text, mode) in &files {
            let file = OpenOptions::new().write(true).create_new(true).mode(*mode).open(path);
            file.and_then(|mut file| file.write_all(text.as_bytes()))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        let [settings, users, groups] = files.each_ref().map(|(path, ..)| path.display());
        Ok(writeln!(
            std::io::stdout(),
            "Wrote {settings}, {groups} and {users}, whose users have new passwords. Edit them, then run:\n\n  \
             mcpttd check --config {settings}\n  mcpttd serve --config {settings}"
        )?)
    }
}

/// 100 bits.
fn password() -> anyhow::Result<String> {
    let mut bytes = [0; 20];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("cannot get random numbers: {error}"))?;
    Ok(bytes.into_iter().map(|byte| char::from(ALPHABET[usize::from(byte) % ALPHABET.len()])).collect())
}
