//! Where messages come from and go to.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::sync::Arc;

use super::uri::ip_address;
use super::{Message, Site, Uri};

const DEFAULT_PORT: u16 = 5060;
const DEFAULT_TLS_PORT: u16 = 5061;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    pub fn parse(text: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp, Self::Tls].into_iter().find(|transport| transport.name().eq_ignore_ascii_case(text))
    }

    pub const fn name(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }

    pub fn is_reliable(self) -> bool {
        self != Self::Udp
    }

    /// RFC 3261 19.1.2.
    pub(super) fn default_port(self) -> u16 {
        if self == Self::Tls { DEFAULT_TLS_PORT } else { DEFAULT_PORT }
    }
}

/// An address on which the server takes SIP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Listener {
    pub transport: Transport,
    pub address: SocketAddr,
}

impl Listener {
    /// The position of the one that serves `transport` at `local`. A connection that we open may be from a UDP one.
    pub fn find(listeners: &[Self], transport: Transport, local: SocketAddr) -> Option<usize> {
        let serving = |wanted| {
            listeners.iter().position(|&Self { transport, address }| {
                let is_wildcard = address.ip().is_unspecified() && address.is_ipv4() == local.is_ipv4();
                (transport, address.port()) == (wanted, local.port()) && (address.ip() == local.ip() || is_wildcard)
            })
        };
        serving(transport).or_else(|| serving(Transport::Udp).filter(|_| transport == Transport::Tcp))
    }
}

impl std::fmt::Display for Listener {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.transport.name().to_ascii_lowercase(), self.address)
    }
}

/// An open connection, which only the shard that holds it can write to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId {
    pub shard: u8,
    pub serial: u32,
    /// Whom the certificate at its other end names, if the settings know that name.
    pub certified: Option<KnownName>,
}

impl ConnectionId {
    /// Stands for whichever connection is open from the far end of the flow.
    pub const BY_ADDRESS: Self = Self { shard: 0, serial: u32::MAX, certified: None };
}

/// A position among the certificate names that the settings give to cores and partners.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KnownName(pub u8);

/// The path of one message between us and a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub transport: Transport,
    /// The position of our listener in the settings.
    pub listener: u8,
    /// Our address on this path, which is a real one even if the listener is a wildcard.
    pub local: IpAddr,
    pub remote: SocketAddr,
    pub connection: Option<ConnectionId>,
    /// The port at `local`, if the listener is that of another node, which then sends for us.
    pub elsewhere: Option<NonZeroU16>,
}

impl Flow {
    pub fn new(transport: Transport, listener: u8, local: IpAddr, remote: SocketAddr) -> Self {
        Self { transport, listener, local, remote, connection: None, elsewhere: None }
    }

    /// The flow by the listener at `local`, which need not be one of `listeners`.
    pub fn at(listeners: &[Listener], transport: Transport, local: SocketAddr, remote: SocketAddr) -> Self {
        let position = Listener::find(listeners, transport, local);
        let elsewhere = NonZeroU16::new(local.port()).filter(|_| position.is_none());
        Self { elsewhere, ..Self::new(transport, position.unwrap_or(0) as u8, local.ip(), remote) }
    }

    pub fn local_port(&self, listeners: &[Listener]) -> u16 {
        self.elsewhere.map_or_else(|| listeners[usize::from(self.listener)].address.port(), NonZeroU16::get)
    }

    pub fn certified(&self) -> Option<KnownName> {
        self.connection?.certified
    }
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Host {
    Address(IpAddr),
    Name(Arc<str>),
    /// An `.invalid` name (RFC 7118 B.1), or a transport that we do not speak: only an open flow leads there.
    Unreachable,
}

/// The next hop of a request.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Hop {
    pub host: Host,
    pub port: u16,
    /// Without one, RFC 3261 18.1.1 decides for each request.
    pub transport: Option<Transport>,
    /// The flow on which the peer reached us. It gives our side of the path, and the connection to try first.
    pub flow: Option<Flow>,
    /// Whether only `flow` is known to reach the peer, whatever address it names later.
    pub pinned: bool,
    /// Set if the peer has other addresses to fall back on.
    #[serde(skip)]
    pub site: Option<Arc<Site>>,
}

impl Hop {
    pub fn to(uri: &Uri<'_>) -> Self {
        Self::after(None, uri)
    }

    /// The hop to `uri`, of a peer that has used `earlier` so far. One that used TLS keeps it unless `uri` says otherwise.
    pub(super) fn after(earlier: Option<Transport>, uri: &Uri<'_>) -> Self {
        let is_secure = uri.scheme.eq_ignore_ascii_case("sips");
        let transport = match uri.parameter("transport").map(Transport::parse) {
            // RFC 5630 3.1.3: in a SIPS URI, `transport=tcp` means TLS over TCP.
            None | Some(Some(Transport::Tcp | Transport::Tls)) if is_secure => Some(Some(Transport::Tls)),
            Some(_) if is_secure => Some(None),
            None if earlier == Some(Transport::Tls) => Some(earlier),
            named => named,
        };
        let host = if transport == Some(None) || !(is_secure || uri.scheme.eq_ignore_ascii_case("sip")) {
            Host::Unreachable
        } else if let Some(address) = uri.address() {
            Host::Address(address)
        } else {
            let name = uri.host.to_ascii_lowercase();
            if name.ends_with(".invalid") { Host::Unreachable } else { Host::Name(name.into()) }
        };
        Self {
            host,
            port: uri.port.unwrap_or(transport.flatten().map_or(DEFAULT_PORT, Transport::default_port)),
            transport: transport.flatten(),
            flow: None,
            pinned: false,
            site: None,
        }
    }

    /// Straight back along `flow`.
    pub fn along(flow: Flow) -> Self {
        let (host, port) = (Host::Address(flow.remote.ip()), flow.remote.port());
        Self { host, port, transport: Some(flow.transport), flow: Some(flow), pinned: true, site: None }
    }

    /// The hop to `uri`, which the sender of `request` gave as its own address.
    ///
    /// A sender that cannot be reached there is reached where its request came from: one behind a NAT, one with no
    /// real address, and one that holds a connection open.
    pub fn back_to(uri: &Uri<'_>, request: &Message, flow: Flow) -> Self {
        let hop = Self::after(Some(flow.transport), uri);
        let sent_by = request.via().map(|via| (ip_address(via.host), via.port.unwrap_or(DEFAULT_PORT)));
        let is_translated = match hop.host {
            Host::Address(address) => {
                sent_by == Some((Some(address), hop.port)) && flow.remote != SocketAddr::new(address, hop.port)
            }
            Host::Name(_) => false,
            Host::Unreachable => return Self::along(flow),
        };
        match (flow.transport, hop.transport) {
            (Transport::Udp, None | Some(Transport::Udp)) if is_translated => Self::along(flow),
            (Transport::Tcp, None | Some(Transport::Tcp)) | (Transport::Tls, Some(Transport::Tls)) => {
                Self { flow: Some(flow), pinned: true, ..hop }
            }
            _ => Self { flow: Some(Flow { connection: None, ..flow }), ..hop },
        }
    }

    /// The hop to `uri` itself, as for a core, which names the node that is to get our requests.
    pub fn named_by_peer(uri: &Uri<'_>, flow: Flow) -> Self {
        let hop = Self::after(Some(flow.transport), uri);
        let is_source = hop.host == Host::Address(flow.remote.ip()) && hop.port == flow.remote.port();
        let connection =
            flow.connection.filter(|_| is_source && hop.transport.is_none_or(|named| named == flow.transport));
        match hop.host {
            Host::Unreachable => Self::along(flow),
            _ => Self { flow: Some(Flow { connection, ..flow }), ..hop },
        }
    }
}
