//! The commands that create, change and delete a user or a group.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use clap::{Args, Subcommand};
use serde_json::{Map, Value, json};
use ureq::http::Method;

use super::control::{Look, Terminal, path};
use crate::admin::DESCRIPTION;
use crate::source::{Source, nearest};

const EXAMPLES: &str = "The keys are those of a directory file. Examples:
  mcpttd users create erin password=horse-battery groups=fire allow=emergency-group-call
  mcpttd groups set fire members+=erin members-=dave max_duration=2h
  mcpttd groups set fire 'priorities={\"sip:erin@a.example\":200}' hang_time=";

#[derive(Subcommand)]
pub enum Entries {
    #[command(flatten)]
    Look(Look),
    /// Add one, which the server then keeps in its store
    #[command(after_help = EXAMPLES)]
    Create(Entry),
    /// Change some keys of one. What the files say of it is hidden from then on
    #[command(after_help = EXAMPLES)]
    Set(Entry),
    /// Delete one, even if the files have it
    Delete { id: String },
    /// Forget what `create`, `set` and `delete` have done to one, and reload, so that the files decide again
    Revert { id: String },
}

#[derive(Args)]
pub struct Entry {
    /// In full, or short: erin stands for sip:erin@ and the server's domain
    id: String,
    /// KEY=VALUE, with commas between the items of a list. KEY= gives the default, and `set` also takes KEY+= and KEY-=
    #[arg(value_name = "KEY=VALUE")]
    assignments: Vec<String>,
    /// Take keys from a JSON object in this file, or with - from standard input. It keeps a password out of `ps`
    #[arg(long)]
    file: Option<PathBuf>,
}

impl Entries {
    /// `schema` is the name that the description of the API has for an entry of `collection`.
    pub fn run(self, terminal: &mut Terminal, collection: &str, schema: &str) -> anyhow::Result<()> {
        let at = |id: &str, query: &str| path(collection, id) + query;
        match self {
            Self::Look(look) => terminal.look(collection, Some(look)),
            Self::Create(entry) => {
                let mut keys = entry.keys(schema)?;
                keys.retain(|_, value| !value.is_null());
                terminal.change(Method::PUT, &at(&entry.id, "?create=true"), Some(keys.into()), "Created")
            }
            Self::Set(entry) => match entry.keys(schema)? {
                keys if keys.is_empty() => bail!("say what to change, as KEY=VALUE"),
                keys => terminal.change(Method::PATCH, &at(&entry.id, ""), Some(keys.into()), "Changed"),
            },
            Self::Delete { id } => terminal.change(Method::DELETE, &at(&id, ""), None, "Deleted"),
            Self::Revert { id } => terminal.change(Method::DELETE, &at(&id, "?revert=true"), None, "Reverted"),
        }
    }
}

impl Entry {
    fn keys(&self, schema: &str) -> anyhow::Result<Map<String, Value>> {
        let text = match &self.file {
            None => "{}".into(),
            Some(file) if file.as_os_str() == "-" => std::io::read_to_string(std::io::stdin())?,
            Some(file) => Source::read(file)?.text,
        };
        let mut keys: Map<_, _> = serde_json::from_str(&text).context("--file must hold a JSON object")?;
        let description: Value = serde_json::from_str(DESCRIPTION)?;
        let known = description["components"]["schemas"][schema]["properties"].as_object().context("no description")?;
        for assignment in &self.assignments {
            let (key, text) = assignment.split_once('=').context("each change is written KEY=VALUE")?;
            let verb = [('+', "add"), ('-', "remove")].into_iter().find(|(sign, _)| key.ends_with(*sign));
            let key = key.trim_end_matches(['+', '-']);
            let property = known.get(key).ok_or_else(|| {
                let nearest = nearest(key, known.keys().map(String::as_str)).unwrap_or_default();
                anyhow!("unknown key `{key}`; the nearest known key is `{nearest}`")
            })?;
            let value = typed(text, property).with_context(|| format!("`{key}`"))?;
            match (verb, keys.entry(key).or_insert(json!({}))) {
                (None, slot) => *slot = value,
                (Some((_, verb)), Value::Object(verbs)) if value.is_array() && !verbs.contains_key(verb) => {
                    verbs.insert(verb.into(), value);
                }
                (Some(_), _) => bail!("`{key}`: += and -= take the items of a list, once each and not beside ="),
            }
        }
        Ok(keys)
    }
}

/// The description says what `text` is, so that a password of digits stays a text.
fn typed(text: &str, property: &Value) -> anyhow::Result<Value> {
    let kind = property["type"].as_str().or(property["type"][0].as_str());
    Ok(match kind {
        _ if text.is_empty() => Value::Null,
        Some("string") => text.into(),
        Some("array") => text.split([',', ' ']).filter(|item| !item.is_empty()).collect(),
        Some("boolean") => text.parse::<bool>()?.into(),
        Some("integer") => text.parse::<u64>().context("expected a whole number")?.into(),
        _ => serde_json::from_str(text).context("expected a JSON object")?,
    })
}
