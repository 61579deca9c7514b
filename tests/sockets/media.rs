//! Floor control and voice over real sockets, between two processes.

use std::net::{SocketAddr, TcpListener, UdpSocket};

use mcpttd::unstable::media::{Field, Kind, Message as Floor};

use crate::harness::*;

const FIRE: &str = "sip:fire@a.example";
const CREW: [&str; 4] = ["alice@a.example", "bob@a.example", "carol@b.example", "dave@b.example"];
const PACKETS: u16 = 100;

struct Handset {
    sip: Client,
    voice: UdpSocket,
    floor: UdpSocket,
}

impl Handset {
    /// `host` is what its descriptions name. Any other than its own makes it a handset behind a NAT.
    fn new(server: SocketAddr, name: &str, host: &str) -> Self {
        let [voice, floor] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let [voice_port, floor_port] = [&voice, &floor].map(|socket| {
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            socket.local_addr().unwrap().port()
        });
        let mut sip = Client::new(Tcp, server, name).registered();
        let ports = format!("audio {voice_port} ");
        let description = DESCRIPTION.replace("audio 4000 ", &ports).replace("n 4002 ", &format!("n {floor_port} "));
        sip.description = description.replace("127.0.0.1", host);
        Self { sip, voice, floor }
    }

    /// The sockets then take nothing that comes from elsewhere than the server has said.
    fn tune(&self, message: &Message) {
        let text = str::from_utf8(message.body()).unwrap();
        let word = |start| text.lines().find_map(|line| line.strip_prefix(start)?.split(' ').next()).unwrap();
        for (socket, line) in [(&self.voice, "m=audio "), (&self.floor, "m=application ")] {
            socket.connect(format!("{}:{}", word("c=IN IP4 "), word(line))).unwrap();
        }
    }

    /// Asks until it is told of `kind`, since our 200 may not have reached the focus yet.
    fn ask_for(&self, request: Kind, kind: Kind) -> Floor {
        self.floor.set_nonblocking(true).unwrap();
        eventually("a floor message", || {
            let mut buffer = [0; 1500];
            let mut arrived =
                std::iter::from_fn(|| self.floor.recv(&mut buffer).ok().map(|size| buffer[..size].to_vec()));
            let found = arrived.find_map(|packet| Floor::parse(&packet).ok().filter(|message| message.kind == kind));
            found.is_none().then(|| self.floor.send(&Floor::new(request).to_bytes()).unwrap());
            found
        })
    }

    fn hear(&self) -> Vec<u8> {
        let mut buffer = [0; 1500];
        let size = self.voice.recv(&mut buffer).expect("voice");
        buffer[..size].to_vec()
    }
}

fn voice(talker: usize, sequence: u16) -> Vec<u8> {
    let payload = vec![sequence as u8; 20 + usize::from(sequence % 7)];
    [&[0x80, 97][..], &sequence.to_be_bytes(), &[0; 7], &[talker as u8], &payload].concat()
}

/// Each with its SIP and HTTP addresses.
fn systems() -> [(Process, SocketAddr, SocketAddr); 2] {
    eventually("two processes to serve", || {
        let addresses = ["127.0.0.2:0", "127.0.0.3:0"].map(|any| TcpListener::bind(any).unwrap().local_addr().unwrap());
        let start = |own: usize| {
            let [domain, other] = [own, 1 - own].map(|system| ["a.example", "b.example"][system]);
            let mut directory = String::new();
            for user in CREW.iter().filter(|user| user.ends_with(domain)) {
                directory += &format!(
                    "[[user]]\nid = 'sip:{user}'\npassword = '{PASSWORD}'\nimplicit_affiliations = ['{FIRE}']\n"
                );
            }
            if own == 0 {
                directory +=
                    &format!("[[group]]\nid = '{FIRE}'\nmembers = {:?}", CREW.map(|user| format!("sip:{user}")));
            }
            let more = format!(
                "media.port_sets = 8\nmedia.floor.end_of_media = '6s'\nmedia.floor.hang_time = '1h'\n\
                 [[partner]]\ndomain = '{other}'\naddress = 'sip:{};transport=tcp'",
                addresses[1 - own]
            );
            let mut process =
                Process::spawn(&settings(domain, &[&format!("tcp:{}", addresses[own])], &more), &directory);
            let http = process.address_after("http=");
            assert!(http.is_some() || process.log().contains("in use"), "{}", process.log());
            Some((process, addresses[own], http?))
        };
        Some([start(0)?, start(1)?])
    })
}

#[test]
fn voice_crosses_two_servers_intact_and_in_order_and_reaches_nobody_else() {
    let systems = systems();
    let hosts = ["127.0.0.1", "127.0.0.1", "127.0.0.1", "127.0.0.9"];
    let mut crew: Vec<_> = (0..4).map(|at| Handset::new(systems[at / 2].1, CREW[at], hosts[at])).collect();
    let count = |system: usize, name, label| metric_at(systems[system].2, name, &[label]).unwrap();
    eventually("four affiliations", || (count(0, "mcptt_affiliations", "") == 4.0).then_some(()));

    let mut invite = call(FIRE);
    invite.body = invite.body.replace(DESCRIPTION, &crew[0].sip.description);
    assert!(crew[0].sip.send_proven(&invite).is_none());
    let mut dialogs: Vec<_> = crew[1..].iter_mut().map(|handset| handset.sip.expect("INVITE")).collect();
    dialogs.insert(0, crew[0].sip.response());
    for (handset, dialog) in crew.iter().zip(&dialogs) {
        handset.tune(dialog);
        handset.ask_for(Kind::QueuePositionRequest, Kind::QueuePosition);
        handset.voice.send(&[]).unwrap();
        // The server reads the voice of a set before its floor control, so this answer shows that it has found us.
        handset.ask_for(Kind::Release, Kind::Idle);
    }
    assert_eq!(crew[1].sip.code_of(&Dialog::of(&dialogs[1]).request("BYE")), 200);
    eventually("bob to have left", || (count(0, "mcptt_call_participants", "") == 3.0).then_some(()));

    for (talker, listeners) in [(0, [2, 3]), (3, [0, 2]), (2, [0, 3])] {
        crew[talker].ask_for(Kind::Request, Kind::Granted);
        let taken = || crew[listeners[0]].ask_for(Kind::Release, Kind::Taken);
        eventually("the talker to be named", || {
            taken().text(Field::GrantedParty)?.ends_with(CREW[talker]).then_some(())
        });
        for batch in (0..PACKETS).collect::<Vec<_>>().chunks(20) {
            // Neither one who has left nor one without the floor is heard.
            [1, listeners[0]].into_iter().for_each(|other| drop(crew[other].voice.send(&voice(other, 999))));
            batch.iter().for_each(|&sequence| drop(crew[talker].voice.send(&voice(talker, sequence))));
            for (listener, &sequence) in listeners.iter().flat_map(|&at| batch.iter().map(move |it| (at, it))) {
                assert_eq!(crew[listener].hear(), voice(talker, sequence));
            }
        }
        crew[talker].floor.send(&Floor::new(Kind::Release).to_bytes()).unwrap();
    }
    let relayed = || count(0, "mcptt_media_packets_relayed_total", "voice");
    eventually("each copy to be counted", || (relayed() == f64::from(3 * 2 * PACKETS)).then_some(()));
    for handset in &crew {
        handset.voice.set_nonblocking(true).unwrap();
        assert!(handset.voice.recv(&mut [0; 1500]).is_err());
    }
}
