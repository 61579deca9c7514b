//! Records what passes over the clients' sockets, and draws it.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use mcpttd::unstable::Identity;
use mcpttd::unstable::body::info::{self, Info};
use mcpttd::unstable::body::presence::{self, Presence};
use mcpttd::unstable::body::regroup::{self, Action, RegroupBody};
use mcpttd::unstable::sip::multipart::Parts;
use mcpttd::unstable::sip::{Message, Method, Name, Status, Transport, method_name};

use crate::link::Link;
use crate::work::refusal;

/// The columns of the lifelines. The first client stands to the left of the server, and the rest to its right.
const SERVER: usize = 21;
const CLIENTS: [usize; 4] = [5, 37, 45, 53];
const WIDTH: usize = 57;

struct Rung {
    client: usize,
    is_to_server: bool,
    label: String,
    note: String,
}

#[derive(Clone, Default)]
pub struct Ladder(Rc<RefCell<Vec<Rung>>>);

impl Ladder {
    /// Makes all that passes over `link` appear at the lifeline of `client`.
    pub fn tap(&self, client: usize, link: Box<dyn Link>) -> Box<dyn Link> {
        Box::new(Tap { link, client, ladder: self.clone() })
    }

    pub fn add(&self, client: usize, is_to_server: bool, label: String, note: String) {
        self.0.borrow_mut().push(Rung { client, is_to_server, label, note });
    }

    /// Draws the messages since the last call, under the names of the parties.
    pub fn draw(&self, names: [&str; CLIENTS.len()]) -> String {
        let mut heading = vec![b' '; WIDTH];
        for (column, name) in CLIENTS.into_iter().zip(names).chain([(SERVER, "mcpttd")]) {
            write_at(&mut heading, column - name.len() / 2, name);
        }
        let lines = [text(&heading, "")].into_iter().chain(self.0.take().into_iter().map(|rung| rung.draw()));
        lines.collect::<Vec<_>>().join("\n")
    }
}

impl Rung {
    fn draw(self) -> String {
        let Self { label, note, .. } = &self;
        let mut line = vec![b' '; WIDTH];
        CLIENTS.into_iter().chain([SERVER]).for_each(|column| line[column] = b'|');
        let client = CLIENTS[self.client];
        let (left, right) = (client.min(SERVER), client.max(SERVER));
        line[left + 1..right].fill(b'-');
        match self.is_to_server == (client < SERVER) {
            true => line[right - 1] = b'>',
            false => line[left + 1] = b'<',
        }
        write_at(&mut line, if client < SERVER { left } else { SERVER } + 3, &format!(" {label} "));
        text(&line, note)
    }
}

fn write_at(line: &mut [u8], column: usize, text: &str) {
    line[column..].iter_mut().zip(text.bytes()).for_each(|(place, byte)| *place = byte);
}

fn text(line: &[u8], note: &str) -> String {
    format!("{}{note}", String::from_utf8_lossy(line)).trim_end().into()
}

fn label(message: &Message) -> String {
    match message.status() {
        Some(Status::OK) => "200 OK".into(),
        Some(status) => status.0.to_string(),
        None => message.method().map_or("?", method_name).into(),
    }
}

/// What a message means, read from the message itself.
fn note(message: &Message) -> Option<String> {
    match (message.status(), message.method()?) {
        (Some(Status::UNAUTHORIZED), _) => Some("digest challenge".into()),
        (Some(status), _) => refusal(message).filter(|_| status.is_final()),
        (None, Method::Register) => message.header(Name::Authorization).map(|_| "with proof of the password".into()),
        (None, Method::Publish) => {
            let presence = Presence::parse(Parts::of(message).ok()?.find(presence::MEDIA_TYPE)?).ok()?;
            let affiliations = presence.tuples.iter().flat_map(|tuple| &tuple.affiliations);
            Some(format!("affiliate to {}", names(affiliations.filter_map(|each| each.group.as_ref()))))
        }
        (None, Method::Invite) => {
            let info = info_in(message)?;
            let group = names(info.calling_group.as_ref().or(info.request_uri.as_ref()));
            let caller = info.calling_user.map(|caller| format!(" from {}", names([&caller]))).unwrap_or_default();
            Some(match info.emergency {
                None => format!("call on {group}{caller}"),
                Some(true) => format!("emergency on {group}{caller}"),
                Some(false) => "the emergency is over".into(),
            })
        }
        (None, _) => regroup_in(message).map(|regroup| match regroup.action {
            Action::Create => format!("create {} = {}", names([&regroup.id]), names(regroup.groups.iter())),
            Action::Remove => format!("remove {}", names([&regroup.id])),
        }),
    }
}

fn names<'a>(identities: impl IntoIterator<Item = &'a Identity>) -> String {
    identities.into_iter().map(|identity| identity.uri().user).collect::<Vec<_>>().join(" + ")
}

pub fn info_in(message: &Message) -> Option<Info> {
    Info::parse(Parts::of(message).ok()?.find(info::MEDIA_TYPE)?).ok()
}

pub fn regroup_in(message: &Message) -> Option<RegroupBody> {
    RegroupBody::parse(Parts::of(message).ok()?.find(regroup::MEDIA_TYPE)?).ok()
}

struct Tap {
    link: Box<dyn Link>,
    client: usize,
    ladder: Ladder,
}

impl Tap {
    fn record(&self, is_to_server: bool, message: Bytes) {
        let (label, note) = match Message::parse(message) {
            Ok(message) => (label(&message), note(&message).unwrap_or_default()),
            Err(error) => ("?".into(), format!("malformed: {error}")),
        };
        self.ladder.add(self.client, is_to_server, label, note);
    }
}

impl Link for Tap {
    fn transport(&self) -> Transport {
        self.link.transport()
    }

    fn local(&self) -> SocketAddr {
        self.link.local()
    }

    fn queue(&mut self, peer: SocketAddr, message: &[u8]) {
        self.record(true, Bytes::copy_from_slice(message));
        self.link.queue(peer, message);
    }

    fn flush(&mut self) -> io::Result<()> {
        self.link.flush()
    }

    fn receive(&mut self, inbox: &mut Vec<(SocketAddr, Bytes)>) -> io::Result<()> {
        let known = inbox.len();
        self.link.receive(inbox)?;
        inbox[known..].iter().for_each(|(_, message)| self.record(false, message.clone()));
        Ok(())
    }

    fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        self.link.wait(timeout)
    }
}
