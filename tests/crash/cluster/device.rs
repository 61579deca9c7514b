//! A handset with no core, that can be reached only on the TCP connection which it has opened.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use md5::{Digest, Md5};

use crate::node::{PATIENCE, uri};

pub struct Device(BufReader<TcpStream>);

impl Device {
    /// It is challenged by one node, and answers that at another, which is the one that it stays with.
    pub fn register(name: &str, challenger: SocketAddr, node: SocketAddr) -> Self {
        let request = |sequence: u32, credentials: &str| {
            format!(
                "REGISTER sip:a.example SIP/2.0\r\nVia: SIP/2.0/TCP {name}.invalid;branch=z9hG4bK{sequence}\r\n\
                 From: <{user}>;tag=1\r\nTo: <{user}>\r\nCall-ID: {name}\r\nCSeq: {sequence} REGISTER\r\n\
                 Contact: <sip:{name}.invalid;transport=tcp>\r\n{credentials}Content-Length: 0\r\n\r\n",
                user = uri(name)
            )
        };
        let challenge = Self::connect(challenger).ask(&request(1, ""));
        let nonce = challenge.split("nonce=\"").nth(1).unwrap().split('"').next().unwrap();
        let hash = |text: String| Md5::digest(text).iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        let [secret, target] = [format!("{name}:a.example:secret"), "REGISTER:sip:a.example".into()].map(hash);
        let credentials = format!(
            "Authorization: Digest username=\"{name}\", realm=\"a.example\", nonce=\"{nonce}\", uri=\"sip:a.example\", \
             response=\"{}\"\r\n",
            hash(format!("{secret}:{nonce}:{target}"))
        );
        let mut device = Self::connect(node);
        assert!(device.ask(&request(2, &credentials)).starts_with("SIP/2.0 200"));
        assert!(Self::connect(challenger).ask(&request(3, &credentials)).starts_with("SIP/2.0 401"), "it serves twice");
        device
    }

    /// It does not come from the address of the core.
    fn connect(node: SocketAddr) -> Self {
        let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 9], 0)).into()).unwrap();
        socket.connect(&node.into()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(socket.into()))
    }

    fn ask(&mut self, request: &str) -> String {
        self.0.get_mut().write_all(request.as_bytes()).unwrap();
        self.read()
    }

    fn read(&mut self) -> String {
        let mut text = String::new();
        while !text.ends_with("\r\n\r\n") {
            assert_ne!(self.0.read_line(&mut text).unwrap(), 0);
        }
        let length = text.split("Content-Length: ").nth(1).unwrap().lines().next().unwrap().parse().unwrap();
        self.0.by_ref().take(length).read_to_string(&mut text).unwrap();
        text
    }

    /// Returns the next request, which has had its 200.
    pub fn answer(&mut self) -> String {
        let request = self.read();
        let is_copied =
            |line: &&str| ["Via", "From", "To", "Call-ID", "CSeq"].iter().any(|name| line.starts_with(name));
        let fields: Vec<_> = request.lines().filter(is_copied).collect();
        write!(self.0.get_mut(), "SIP/2.0 200 OK\r\n{}\r\nContent-Length: 0\r\n\r\n", fields.join("\r\n")).unwrap();
        request
    }
}
