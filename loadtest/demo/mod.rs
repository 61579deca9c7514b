//! A regroup, a talk burst and an emergency as a story, played over real sockets and drawn as it happens.

mod client;
mod ladder;
mod talking;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mcpttd::unstable::body::regroup::{Action, RegroupBody};
use mcpttd::unstable::media::Kind;
use mcpttd::unstable::sip::{Message, Method, Transport};

use self::client::Client;
use self::ladder::{Ladder, info_in, regroup_in};
use crate::agent::Agent;
use crate::population::{DISPATCHER, PRECONFIGURED, identity};
use crate::radio::Radio;
use crate::server::{Server, Setup};
use crate::{link, print};

const NAMES: [&str; 4] = [DISPATCHER, "alice", "bob", "carol"];
const ALICE: usize = 1;
const BOB: usize = 2;
const CAROL: usize = 3;
const GROUPS: [&str; 2] = ["fire", "police"];
const REGROUP: &str = "flood";
const PATIENCE: Duration = Duration::from_secs(10);
/// How long to go on listening for a notice that should not come.
const QUIET: Duration = Duration::from_millis(100);

struct Story {
    server: Server,
    clients: Vec<Client>,
    ladder: Ladder,
}

pub fn play() -> Result<()> {
    let mut story = Story::begin()?;
    print(format_args!(
        "mcpttd is serving on {}. A river has flooded, and the fire and police crews\n\
         must talk as one group. Each arrow is a message that has just been sent or received.",
        story.server.addresses.sip
    ))?;
    story.scene("1. Everyone signs in. The server challenges each client to prove its password.", |story| {
        story.clients.iter_mut().try_for_each(Client::register)
    })?;
    story.scene("2. Alice and Bob affiliate: each says which group's traffic they want.", |story| {
        story.clients[ALICE].affiliate("fire")?;
        story.clients[BOB].affiliate("police")?;
        story.server.await_affiliations(2)
    })?;
    story.scene(
        "3. The dispatcher regroups both groups. One request, and all who are affiliated are told.",
        |story| {
            story.clients[0].regroup(&regroup(Action::Create))?;
            story.expect_notice(Action::Create, &[ALICE, BOB])
        },
    )?;
    story.scene("4. Carol comes on duty late. She affiliates, and is told of the regroup at once.", |story| {
        story.clients[CAROL].affiliate("fire")?;
        story.expect_notice(Action::Create, &[CAROL])
    })?;
    story.scene("5. The water falls. The dispatcher removes the regroup, and all three are told.", |story| {
        story.clients[0].regroup(&regroup(Action::Remove))?;
        story.expect_notice(Action::Remove, &[ALICE, BOB, CAROL])
    })?;
    story.scene("6. Alice calls her crew. Carol presses her button and talks, and Alice hears her.", |story| {
        story.clients[ALICE].call("fire", None)?;
        story.expect_invitation(None, &[CAROL])?;
        story.await_floor(CAROL, Kind::Idle)?;
        story.signal(CAROL, Kind::Request)?;
        story.await_floor(CAROL, Kind::Granted)?;
        story.await_floor(ALICE, Kind::Taken)?;
        story.speak(CAROL, ALICE)
    })?;
    story.scene("7. Alice is trapped. She declares an emergency, which takes the floor from Carol.", |story| {
        story.clients[ALICE].call("fire", Some(true))?;
        story.expect_invitation(Some(true), &[CAROL])?;
        story.signal(ALICE, Kind::Request)?;
        story.await_floor(CAROL, Kind::Revoke)?;
        story.await_floor(ALICE, Kind::QueuePosition)?;
        story.signal(CAROL, Kind::Release)?;
        story.await_floor(ALICE, Kind::Granted)?;
        story.await_floor(CAROL, Kind::Taken)?;
        story.speak(ALICE, CAROL)?;
        story.signal(ALICE, Kind::Release)?;
        [ALICE, CAROL].into_iter().try_for_each(|client| story.await_floor(client, Kind::Idle))
    })?;
    story.scene("8. Alice is safe. She cancels the emergency, then hangs up, which ends the call.", |story| {
        story.clients[ALICE].call("fire", Some(false))?;
        story.expect_invitation(Some(false), &[CAROL])?;
        story.clients[ALICE].hang_up()?;
        story.expect(&[Method::Bye], &[CAROL], |_| true)
    })?;
    print("\nEveryone was told exactly once. For the same with 1,000 users:\n")?;
    let program = mcpttd::unstable::cli::load_command();
    print(format_args!("  {program} run group-1000"))?;
    print(format_args!("  {program} run emergency-1000"))
}

fn regroup(action: Action) -> RegroupBody {
    let groups = if action == Action::Create { GROUPS.map(identity).into() } else { Arc::default() };
    let (id, preconfigured) = (identity(REGROUP), Some(identity(PRECONFIGURED)));
    RegroupBody { action, id, preconfigured, groups, users: Arc::default(), extensions: Arc::default() }
}

impl Story {
    fn begin() -> Result<Self> {
        let passwords = NAMES.map(|_| format!("{:016x}", fastrand::u64(..)));
        let [fire, police] = GROUPS.map(|name| identity(name).as_str().to_owned());
        let roles =
            [("regroup", ""), ("emergency-group-call cancel-group-emergency", &fire), ("", &police), ("", &fire)];
        let mut users_csv = String::from("id,password,allow,groups\n");
        for ((name, password), (allow, group)) in NAMES.iter().zip(&passwords).zip(roles) {
            users_csv += &format!("{},{password},{allow},{group}\n", identity(name).as_str());
        }
        let setup = Setup { shards: None, trusts_us: false, users_csv, groups: GROUPS.map(identity).into(), media: "" };
        let (server, ladder) = (Server::start(&setup, None)?, Ladder::default());
        let sip = server.addresses.sip;
        let clients = NAMES.into_iter().zip(passwords).enumerate().map(|(number, (name, password))| {
            let agent = Agent::new(ladder.tap(number, link::open(Transport::Udp, sip)?), sip);
            Client::new(name, password, agent, Radio::open(sip.ip(), number as u32)?)
        });
        Ok(Self { clients: clients.collect::<Result<_>>()?, server, ladder })
    }

    /// A scene that goes wrong is drawn too, since its ladder shows how.
    fn scene(&mut self, caption: &str, action: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let result = action(self);
        print(format_args!("\n{caption}\n\n{}", self.ladder.draw(NAMES)))?;
        self.server.explain(result).context("the story went wrong")
    }

    fn expect_notice(&mut self, action: Action, told: &[usize]) -> Result<()> {
        let is_right = |notice: RegroupBody| notice.action == action && notice.id == identity(REGROUP);
        self.expect(&[Method::Message], told, |request| regroup_in(request).is_some_and(is_right))
    }

    fn expect_invitation(&mut self, emergency: Option<bool>, told: &[usize]) -> Result<()> {
        let is_right = |request: &Message| info_in(request).is_some_and(|info| info.emergency == emergency);
        self.expect(&[Method::Invite, Method::Ack], told, is_right)
    }

    /// Checks that each of `told` gets these requests, of which the first `is_right`, and that nobody gets any other.
    fn expect(&mut self, methods: &[Method], told: &[usize], is_right: impl Fn(&Message) -> bool) -> Result<()> {
        let mut end = Instant::now() + PATIENCE;
        while Instant::now() < end {
            self.clients.iter_mut().try_for_each(|client| client.listen(Instant::now() + Duration::from_millis(1)))?;
            if told.iter().all(|&client| self.clients[client].requests().len() >= methods.len()) {
                end = end.min(Instant::now() + QUIET);
            }
        }
        for (number, client) in self.clients.iter_mut().enumerate() {
            let (requests, due) =
                (std::mem::take(client.requests()), if told.contains(&number) { methods } else { &[] });
            let mut got: Vec<_> = requests.iter().filter_map(Message::method).collect();
            // A 200 that was sent twice gets two ACKs.
            got.dedup_by(|a, b| (*a, *b) == (Method::Ack, Method::Ack));
            ensure!(got == due, "{} got {got:?} instead of {due:?}", client.name);
            ensure!(requests.first().is_none_or(&is_right), "{} got a wrong request", client.name);
        }
        Ok(())
    }
}
