//! The commands that look at and steer a running server, through its API.

use std::io::{BufWriter, StdoutLock, Write};
use std::num::NonZeroUsize;
use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::{Value, json};
use ureq::http::Method;

use super::entries::Entries;
use super::remote::{Client, Remote, escaped};
use super::table::{self, Columns, Table};

const PAGE: usize = 1000;
const POLL: Duration = Duration::from_millis(200);
const IDS: &str = "An ID may be short: alice stands for sip:alice@ and the server's domain.";

const USERS: Columns = &[
    ("ID", "/id"),
    ("PUBLIC IDENTITY", "/profile/public_identity"),
    ("ORGANISATION", "/profile/organisation"),
    ("SOURCE", "/source"),
    ("DEVICES", "#/devices"),
    ("AFFILIATIONS", "#/affiliations"),
    ("CALLS", "#/calls"),
];
const GROUPS: Columns = &[
    ("ID", "/id"),
    ("KIND", "/kind"),
    ("SOURCE", "/source"),
    ("MEMBERS", "/member_count"),
    ("AFFILIATED", "/affiliated_count"),
    ("CALL", "/has_call"),
    ("PRIORITY", "/priority"),
    ("PART OF", "/part_of"),
];
const CALLS: Columns = &[
    ("ID", "/id"),
    ("KIND", "/kind"),
    ("PRIORITY", "/priority"),
    ("BEGAN", "/began"),
    ("PARTICIPANTS", "/participant_count"),
    ("CALLER", "/caller"),
    ("TALKER", "/talker"),
];
const REGROUPS: Columns =
    &[("ID", "/id"), ("KIND", "/kind"), ("CONTROLLER", "/controller"), ("USERS", "/user_count"), ("GROUPS", "/groups")];
const EMERGENCIES: Columns =
    &[("GROUP", "/id"), ("PRIORITY", "/priority"), ("BY", "/by"), ("CALL", "/has_call"), ("ALERTS", "/alerts")];
const PARTNERS: Columns = &[("DOMAIN", "/domain"), ("ADDRESSES", "/addresses")];
const NODES: Columns = &[
    ("NODE", "/name"),
    ("VERSION", "/version"),
    ("PARTITIONS", "/partitions"),
    ("LEAVING", "/leaving"),
    ("DRAINING", "/draining"),
    ("LINK", "/address"),
    ("SIP", "/sip"),
];
const SHARDS: Columns = &[
    ("SHARD", "/shard"),
    ("ACTORS", "/actors"),
    ("DIALOGS", "/dialogs"),
    ("TRANSACTIONS", "/transactions"),
    ("BACKLOG", "/backlog"),
    ("DELAY S", "/queue_delay_seconds"),
    ("INPUTS", "/inputs"),
    ("CPU S", "/cpu_seconds"),
];

#[derive(Subcommand)]
pub enum Control {
    /// Show what a running server holds, and the load of each shard
    Status(Common),
    /// List, show, create, change and delete users
    #[command(after_help = IDS)]
    Users(Family<Entries>),
    /// List, show, create, change and delete groups
    #[command(after_help = IDS)]
    Groups(Family<Entries>),
    /// List, show and end calls
    #[command(after_help = IDS)]
    Calls(Family<Calls>),
    /// List, show, create and remove regroups
    #[command(after_help = IDS)]
    Regroups(Family<Regroups>),
    /// List the groups that are in an emergency or have an alert
    Emergencies(Common),
    /// List the partners, and whether their addresses answer
    Partners(Common),
    /// List the nodes of the cluster, and their partitions
    Nodes(Common),
    /// Have the server read its settings, directory, certificates and keys again, all or nothing
    Reload(Common),
    /// Go unready, refuse new calls but for emergencies, and end the other calls at a deadline
    Drain {
        /// How long calls may go on, such as 5m [default: `drain_time` of the settings]
        #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
        deadline: Option<Duration>,
        /// Return only when no call is left, and in a cluster no partition
        #[arg(long)]
        wait: bool,
        /// Take new calls again
        #[arg(long, conflicts_with_all = ["deadline", "wait"])]
        undo: bool,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(Args)]
pub struct Common {
    /// Print the answer of the API, in JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Args)]
pub struct Family<Action: Subcommand> {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    common: Common,
}

#[derive(Args, Default)]
pub struct Range {
    /// Begin after this ID
    #[arg(long, value_name = "ID")]
    after: Option<String>,
    /// Stop after this many [default: all]
    #[arg(long, value_name = "COUNT")]
    limit: Option<NonZeroUsize>,
}

#[derive(Subcommand)]
pub enum Look {
    /// List them in the order of their IDs (the default)
    List(Range),
    /// Show all about one
    Show { id: String },
}

#[derive(Subcommand)]
pub enum Calls {
    #[command(flatten)]
    Look(Look),
    /// End a call for all who are in it. An emergency of its group goes on
    End {
        /// That of the group, or what `calls list` shows for an ad hoc or private call
        id: String,
    },
}

#[derive(Subcommand)]
pub enum Regroups {
    #[command(flatten)]
    Look(Look),
    /// Join groups, or users, into one, and tell their devices
    #[command(after_help = "Example: mcpttd regroups create storm --groups fire,rescue")]
    Create {
        /// A new ID, in full or short
        id: String,
        /// The groups of a group regroup
        #[arg(long, value_name = "ID,…", value_delimiter = ',', required_unless_present = "users")]
        groups: Vec<String>,
        /// The users of a user regroup
        #[arg(long, value_name = "ID,…", value_delimiter = ',', conflicts_with = "groups")]
        users: Vec<String>,
        /// The group whose configuration it takes [default: the first that is `preconfigured_only`]
        #[arg(long, value_name = "ID")]
        preconfigured: Option<String>,
    },
    /// Remove a regroup, which splits its call
    Remove { id: String },
}

impl Control {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Status(common) => common.open(Terminal::status),
            Self::Emergencies(common) => common.open(|it| it.list("emergencies", Range::default())),
            Self::Partners(common) => common.open(|it| it.list("partners", Range::default())),
            Self::Nodes(common) => common.open(Terminal::nodes),
            Self::Reload(common) => common.open(Terminal::reload),
            Self::Drain { undo: true, common, .. } => {
                common.open(|it| it.tell(&it.client.ask(Method::DELETE, "/drain", None)?, "New calls are taken"))
            }
            Self::Drain { deadline, wait, common, .. } => common.open(|it| it.drain(deadline, wait)),
            Self::Users(Family { action, common }) => common.open(|it| it.entries("users", "Profile", action)),
            Self::Groups(Family { action, common }) => common.open(|it| it.entries("groups", "Document", action)),
            Self::Calls(Family { action, common }) => common.open(|it| match action {
                None => it.look("calls", None),
                Some(Calls::Look(look)) => it.look("calls", Some(look)),
                Some(Calls::End { id }) => it.change(Method::DELETE, &path("calls", &id), None, "Ended the call on"),
            }),
            Self::Regroups(Family { action, common }) => common.open(|it| match action {
                None => it.look("regroups", None),
                Some(Regroups::Look(look)) => it.look("regroups", Some(look)),
                Some(Regroups::Create { id, groups, users, preconfigured }) => {
                    let body = json!({ "id": id, "groups": groups, "users": users, "preconfigured": preconfigured });
                    it.change(Method::POST, "/regroups", Some(body), "Created")
                }
                Some(Regroups::Remove { id }) => it.change(Method::DELETE, &path("regroups", &id), None, "Removed"),
            }),
        }
    }
}

fn columns(collection: &str) -> Columns {
    match collection {
        "users" => USERS,
        "groups" => GROUPS,
        "calls" => CALLS,
        "regroups" => REGROUPS,
        "emergencies" => EMERGENCIES,
        _ => PARTNERS,
    }
}

pub fn path(collection: &str, id: &str) -> String {
    format!("/{collection}/{}", escaped(id))
}

impl Common {
    fn open(self, work: impl FnOnce(&mut Terminal) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let (client, out) = (self.remote.client()?, BufWriter::new(std::io::stdout().lock()));
        let mut terminal = Terminal { client, is_json: self.json, out };
        match work(&mut terminal).and_then(|()| Ok(terminal.out.flush()?)) {
            // `head` has seen enough.
            Err(error) if error.downcast_ref().is_some_and(is_broken_pipe) => Ok(()),
            outcome => outcome,
        }
    }
}

pub fn is_broken_pipe(error: &std::io::Error) -> bool {
    error.kind() == std::io::ErrorKind::BrokenPipe
}

pub struct Terminal {
    pub client: Client,
    is_json: bool,
    out: BufWriter<StdoutLock<'static>>,
}

impl Terminal {
    fn status(&mut self) -> anyhow::Result<()> {
        let mut status = self.client.get("/status")?;
        if self.is_json {
            return self.show(&status);
        }
        let (shards, nodes) = (status["shards"].take(), status.pointer_mut("/cluster/nodes").map(Value::take));
        self.show(&status)?;
        for (columns, rows) in nodes.map(|nodes| (NODES, nodes)).into_iter().chain([(SHARDS, shards)]) {
            writeln!(self.out)?;
            self.tabulate(columns, &rows)?;
        }
        Ok(())
    }

    fn nodes(&mut self) -> anyhow::Result<()> {
        let cluster = self.client.get("/status")?["cluster"].take();
        anyhow::ensure!(!cluster.is_null(), "the server is in no cluster; its settings have no [cluster]");
        if self.is_json { self.show(&cluster) } else { self.tabulate(NODES, &cluster["nodes"]) }
    }

    fn tabulate(&mut self, columns: Columns, rows: &Value) -> anyhow::Result<()> {
        Ok(Table::new(columns).write(rows.as_array().map_or(&[], Vec::as_slice), &mut self.out)?)
    }

    fn reload(&mut self) -> anyhow::Result<()> {
        let done = self.client.ask(Method::POST, "/reload", Some(json!({})))?;
        let warnings = done["warnings"].as_array().into_iter().flatten().filter_map(Value::as_str);
        warnings.filter(|_| !self.is_json).for_each(|warning| eprintln!("warning: {}", table::harmless(warning)));
        let counts = ["users", "groups", "partners", "changed"].map(|name| format!("{name}: {}", done[name]));
        self.tell(&done, &format!("Reloaded; {}", counts.join(", ")))
    }

    fn drain(&mut self, deadline: Option<Duration>, waits: bool) -> anyhow::Result<()> {
        let deadline = deadline.map(|span| humantime::format_duration(span).to_string());
        let mut drain = self.client.ask(Method::PUT, "/drain", Some(json!({ "deadline": deadline })))?;
        while waits && ["calls", "legs", "partitions"].iter().any(|left| drain[left].as_u64() > Some(0)) {
            std::thread::sleep(POLL);
            drain = self.client.get("/drain")?;
            anyhow::ensure!(drain["draining"] == true, "the drain has been undone");
        }
        let deadline = drain["deadline"].as_str().unwrap_or_default();
        self.tell(&drain, &format!("Draining, with a deadline of {deadline}; calls left: {}", drain["calls"]))
    }

    fn entries(&mut self, collection: &str, schema: &str, action: Option<Entries>) -> anyhow::Result<()> {
        action.unwrap_or(Entries::Look(Look::List(Range::default()))).run(self, collection, schema)
    }

    pub fn look(&mut self, collection: &str, look: Option<Look>) -> anyhow::Result<()> {
        match look.unwrap_or(Look::List(Range::default())) {
            Look::List(range) => self.list(collection, range),
            Look::Show { id } => self.show(&self.client.get(&path(collection, &id))?),
        }
    }

    /// The pages are written as they come. In JSON they are joined into one.
    fn list(&mut self, collection: &str, Range { mut after, limit }: Range) -> anyhow::Result<()> {
        let (mut table, mut count, limit) =
            (Table::new(columns(collection)), 0, limit.map_or(usize::MAX, NonZeroUsize::get));
        loop {
            let start = after.map_or(String::new(), |id| format!("&after={}", escaped(&id)));
            let page = self.client.get(&format!("/{collection}?limit={}{start}", PAGE.min(limit - count)))?;
            let items = page["items"].as_array().map_or(&[][..], Vec::as_slice);
            let items = &items[..items.len().min(limit - count)];
            if self.is_json {
                for (position, item) in (count..).zip(items) {
                    write!(self.out, "{}\n{item}", if position == 0 { "{\"items\":[" } else { "," })?;
                }
            } else {
                table.write(items, &mut self.out)?;
            }
            (count, after) = (count + items.len(), page["next"].as_str().map(Into::into));
            if after.is_none() || count == limit {
                let opening = if count == 0 { "{\"items\":[" } else { "\n" };
                self.is_json.then(|| writeln!(self.out, "{opening}],\"next\":{}}}", page["next"])).transpose()?;
                return Ok(());
            }
        }
    }

    fn show(&mut self, item: &Value) -> anyhow::Result<()> {
        Ok(if self.is_json { writeln!(self.out, "{item:#}") } else { table::write_fields(item, &mut self.out) }?)
    }

    /// `deed` stands before the ID in what a person is told.
    pub fn change(&mut self, method: Method, path: &str, body: Option<Value>, deed: &str) -> anyhow::Result<()> {
        let answer = self.client.ask(method, path, body)?;
        self.tell(&answer, &format!("{deed} {}", answer["id"].as_str().unwrap_or_default()))
    }

    fn tell(&mut self, answer: &Value, sentence: &str) -> anyhow::Result<()> {
        if self.is_json { self.show(answer) } else { Ok(writeln!(self.out, "{}.", table::harmless(sentence))?) }
    }
}
