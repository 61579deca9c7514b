//! A scripted handset, core or partner, with just enough of a transaction layer to live on a lossy link.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use mcpttd::unstable::Time;
use mcpttd::unstable::sip::{Message, Method, Name, Transport};

use super::network::Datagram;
use super::{Inspect, Net, Radio, SDP, Sip, address_of, description, register, short, uri};

const RETRANSMISSION: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(70);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer(usize);

/// A request of a peer's.
#[derive(Clone, Debug)]
pub struct Sent(Peer, String, pub Option<Message>);

pub struct Station {
    pub identity: String,
    pub address: SocketAddr,
    pub server: SocketAddr,
    pub has_tcp: bool,
    pub radio: Radio,
    /// What its answers add to `mc_queueing`.
    pub floor_parameters: &'static str,
    /// The status that it answers with at once. With none, the test answers or nobody does.
    pub answer: Option<u16>,
    /// It answers a new INVITE with 180 alone, and leaves the rest to the test.
    pub rings: bool,
    /// It sends ACK and PRACK by itself.
    pub acknowledges: bool,
    /// The Call-IDs of INVITEs that it has given no final response, and of sessions that have had no BYE.
    pub ringing: HashMap<String, Message>,
    pub sessions: HashSet<String>,
    ended: HashSet<String>,
    pub acks: Vec<Message>,
    inbox: Vec<Message>,
    /// The way back for each request received, and the last response to it.
    served: HashMap<String, (Datagram, bool)>,
    /// Each request that has no response yet, when it is repeated, and when it is given up.
    unanswered: Vec<(String, Datagram, Time, Time)>,
    responses: HashMap<String, Vec<Message>>,
}

impl Station {
    fn note_bye(&mut self, request: &Message) {
        if request.method() == Some(Method::Bye) {
            self.sessions.remove(request.call_id());
            self.ended.insert(request.call_id().into());
        }
    }

    fn note_session(&mut self, call: &str) {
        self.sessions.extend((!self.ended.contains(call)).then(|| call.to_owned()));
    }

    pub fn deadline(&self) -> Option<Time> {
        self.unanswered.iter().map(|(_, _, due, _)| *due).min()
    }
}

fn transaction(message: &Message) -> String {
    format!("{} {}", message.branch(), message.header(Name::CSeq).unwrap_or(""))
}

fn acknowledged(message: &Message) -> String {
    format!("ACK {} {}", message.call_id(), message.sequence())
}

impl Net {
    pub fn peer_at(&mut self, name: &str, address: &str) -> Peer {
        let place = name
            .split_once('@')
            .filter(|_| self.servers.len() > 1 && !name.contains(':'))
            .map_or("a", |(_, place)| place);
        let (ringing, sessions, ended, acks, inbox, served, unanswered, responses) = Default::default();
        let (address, server) = (address.parse().unwrap(), SocketAddr::new(address_of(place), 5060));
        self.stations.push(Station {
            identity: uri(name),
            address,
            server,
            has_tcp: false,
            radio: Radio::new(address, self.stations.len()),
            floor_parameters: "",
            answer: Some(200),
            rings: false,
            acknowledges: true,
            ringing,
            sessions,
            ended,
            acks,
            inbox,
            served,
            unanswered,
            responses,
        });
        Peer(self.stations.len() - 1)
    }

    /// A user behind a trusted core. Each has a port of the core to itself.
    pub fn peer(&mut self, name: &str) -> Peer {
        self.peer_at(name, &format!("127.0.1.1:{}", 6000 + self.stations.len()))
    }

    /// A user who has registered.
    pub fn client(&mut self, name: &str) -> Peer {
        let peer = self.peer(name);
        assert_eq!(self.ask(peer, register(3600)).verdict(), "200");
        peer
    }

    pub fn clients<const N: usize>(&mut self, names: [&str; N]) -> [Peer; N] {
        names.map(|name| self.client(name))
    }

    /// Plays a function of b.example.
    pub fn partner(&mut self, function: &str) -> Peer {
        self.peer_at(&format!("{function}@b"), "127.0.0.2:5060")
    }

    pub fn station(&mut self, peer: Peer) -> &mut Station {
        &mut self.stations[peer.0]
    }

    pub fn send(&mut self, peer: Peer, request: Sip) -> Sent {
        self.serial += 1;
        let text = request.render(&self.stations[peer.0], self.serial);
        self.send_raw(peer, text.into())
    }

    pub fn send_raw(&mut self, peer: Peer, bytes: Bytes) -> Sent {
        let station = &mut self.stations[peer.0];
        let datagram = Datagram { from: station.address, to: station.server, transport: Transport::Udp, bytes };
        let request =
            Message::parse(datagram.bytes.clone()).map_or_else(|error| error.request.map(|request| *request), Some);
        let request = request.filter(|request| request.status().is_none() && request.method() != Some(Method::Ack));
        request.iter().for_each(|request| station.note_bye(request));
        let key = request.as_ref().map(transaction);
        station
            .unanswered
            .extend(key.clone().map(|key| (key, datagram.clone(), self.now + RETRANSMISSION, self.now + PATIENCE)));
        self.transmit(datagram);
        Sent(peer, key.unwrap_or_default(), request)
    }

    /// The responses to a request so far, less repeats.
    pub fn responses(&self, Sent(peer, key, _): &Sent) -> &[Message] {
        self.stations[peer.0].responses.get(key).map_or(&[], Vec::as_slice)
    }

    /// Waits for the final response, and a moment more.
    pub fn outcome(&mut self, sent: &Sent) -> Message {
        let last = |net: &Self| net.responses(sent).iter().find(|response| response.code() >= 200).cloned();
        assert!(self.run_until(self.now + PATIENCE, |net| last(net).is_some()), "no final response to {sent:?}");
        self.settle();
        last(self).unwrap()
    }

    pub fn ask(&mut self, peer: Peer, request: Sip) -> Message {
        let sent = self.send(peer, request);
        self.outcome(&sent)
    }

    /// The requests that have come since the last call, less repeats.
    pub fn take(&mut self, peer: Peer) -> Vec<Message> {
        std::mem::take(&mut self.stations[peer.0].inbox)
    }

    pub fn forget_requests(&mut self) {
        self.stations.iter_mut().for_each(|station| station.inbox.clear());
    }

    #[track_caller]
    pub fn take_one(&mut self, peer: Peer) -> Message {
        let mut requests = self.take(peer);
        assert_eq!(requests.len(), 1, "{:#?}", requests.iter().map(Message::start_line).collect::<Vec<_>>());
        requests.remove(0)
    }

    /// The regroup notices that have come since the last call, as `Create storm`.
    pub fn notices(&mut self, peer: Peer) -> Vec<String> {
        let notices = self.take(peer).into_iter().filter(|request| request.method() == Some(Method::Message));
        notices.map(|notice| format!("{:?} {}", notice.regroup().action, short(notice.regroup().id.as_str()))).collect()
    }

    /// The method of each request since the last call, less ACKs.
    pub fn methods(&mut self, peer: Peer) -> Vec<String> {
        self.take(peer).iter().map(|request| request.start_line().split(' ').next().unwrap().into()).collect()
    }

    /// A 2xx to an offer gets a description, unless the test has given it a body.
    pub fn reply(&mut self, peer: Peer, request: &Message, mut response: Sip) {
        let (station, code) = (&mut self.stations[peer.0], response.code());
        let is_invite = request.method() == Some(Method::Invite);
        if code / 100 == 2 && request.part(SDP).is_some() {
            response = response.or_part(SDP, description(station.floor_parameters));
        }
        let bytes = response.render_response(station, request).into();
        let (way_back, is_answered) = station.served.get_mut(&transaction(request)).unwrap();
        (way_back.bytes, *is_answered) = (bytes, true);
        let datagram = way_back.clone();
        if is_invite && code >= 200 {
            station.ringing.remove(request.call_id());
            station.unanswered.push((
                acknowledged(request),
                datagram.clone(),
                self.now + RETRANSMISSION,
                self.now + PATIENCE / 3,
            ));
            (code < 300).then(|| station.note_session(request.call_id()));
        }
        self.transmit(datagram);
    }

    pub fn cancel(&mut self, Sent(peer, _, invite): &Sent) -> Sent {
        let invite = invite.as_ref().unwrap();
        self.send(*peer, Sip::beside(invite, "CANCEL").to(invite.request_uri()))
    }

    pub(super) fn deliver_to_peer(&mut self, datagram: Datagram) {
        let Some(position) = self.stations.iter().position(|station| station.address == datagram.to) else {
            self.stations.iter_mut().any(|station| station.radio.hear(&datagram, self.now));
            return;
        };
        let Ok(message) = Message::parse(datagram.bytes.clone()) else { return };
        let (peer, key) = (Peer(position), transaction(&message));
        let station = &mut self.stations[position];
        if message.status().is_some() {
            self.take_response(peer, key, message);
        } else if message.method() == Some(Method::Ack) {
            station.unanswered.retain(|(awaited, ..)| *awaited != acknowledged(&message));
            station.acks.push(message);
        } else if let Some((response, is_answered)) = station.served.get(&key).cloned() {
            is_answered.then(|| self.transmit(response));
        } else {
            station.served.insert(key, (Datagram { from: datagram.to, to: datagram.from, ..datagram }, false));
            self.take_request(peer, message);
        }
    }

    fn take_request(&mut self, peer: Peer, request: Message) {
        let station = &mut self.stations[peer.0];
        station.inbox.push(request.clone());
        station.radio.tune(&request);
        station.note_bye(&request);
        let is_new_call = request.method() == Some(Method::Invite) && request.tag(Name::To).is_none();
        station.ringing.extend(is_new_call.then(|| (request.call_id().to_owned(), request.clone())));
        let Some(status) = station.answer else { return };
        let cancelled =
            station.ringing.get(request.call_id()).filter(|_| request.method() == Some(Method::Cancel)).cloned();
        let status = if is_new_call && station.rings { 180 } else { status };
        self.reply(peer, &request, Sip::status(status));
        cancelled.iter().for_each(|invite| self.reply(peer, invite, Sip::status(487)));
    }

    fn take_response(&mut self, peer: Peer, key: String, response: Message) {
        let (station, code) = (&mut self.stations[peer.0], response.code());
        let is_to_invite = response.method() == Some(Method::Invite);
        if code >= 200 || is_to_invite {
            station.unanswered.retain(|(sent, ..)| *sent != key);
        }
        (is_to_invite && code / 100 == 2).then(|| station.note_session(response.call_id()));
        let known = station.responses.entry(key).or_default();
        let is_new = known.iter().all(|earlier| earlier.head() != response.head());
        known.extend(is_new.then(|| response.clone()));
        is_new.then(|| station.radio.tune(&response));
        let request = match (code, response.header(Name::RSeq)) {
            _ if !is_to_invite || !station.acknowledges => return,
            (300.., _) => Sip::beside(&response, "ACK"),
            (200.., _) => Sip::within(&response, "ACK", response.sequence()),
            (_, Some(rseq)) if is_new => Sip::within(&response, "PRACK", response.sequence() + 1)
                .with("RAck", format!("{rseq} {} INVITE", response.sequence())),
            _ => return,
        };
        self.send(peer, request);
    }

    pub(super) fn retransmit(&mut self) {
        let (now, mut due) = (self.now, Vec::new());
        for station in &mut self.stations {
            station.unanswered.retain(|(.., give_up)| *give_up > now);
            for (_, datagram, next, _) in station.unanswered.iter_mut().filter(|(_, _, next, _)| *next <= now) {
                *next = now + RETRANSMISSION;
                due.push(datagram.clone());
            }
        }
        due.into_iter().for_each(|datagram| self.transmit(datagram));
    }
}
