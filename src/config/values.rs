//! The kinds of value in the settings. Each checks itself as it is read, so that an error has its line.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use crate::sip::{Hop, Host, Listener, MAX_SHARDS, Transport, Uri};

const MAX_LISTENERS: usize = 64;
const MAX_ADDRESSES: usize = 16;
const MAX_DOMAIN: usize = 200;

/// A host name in lower case, or an address as a URI has it.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Domain(pub String);

impl TryFrom<String> for Domain {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let is_host =
            text.len() <= MAX_DOMAIN && Uri::parse(&format!("sip:{text}")).is_some_and(|uri| uri.host == text);
        is_host
            .then(|| Self(text.to_ascii_lowercase()))
            .ok_or_else(|| format!("{text:?} is not a host, such as a.example or [::1]"))
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "i64")]
pub struct Shards(pub usize);

impl TryFrom<i64> for Shards {
    type Error = String;

    fn try_from(count: i64) -> Result<Self, String> {
        let count = usize::try_from(count).ok().filter(|count| (1..=MAX_SHARDS).contains(count));
        count.map(Self).ok_or_else(|| format!("there may be 1 to {MAX_SHARDS} shards"))
    }
}

/// With their offset in the file.
#[derive(Deserialize)]
#[serde(try_from = "Spanned<Vec<String>>")]
pub struct Listeners(pub Vec<Listener>, pub usize);

impl TryFrom<Spanned<Vec<String>>> for Listeners {
    type Error = String;

    fn try_from(texts: Spanned<Vec<String>>) -> Result<Self, String> {
        let (offset, texts) = (texts.span().start, texts.into_inner());
        if !(1..=MAX_LISTENERS).contains(&texts.len()) {
            return Err(format!("there may be 1 to {MAX_LISTENERS} listeners"));
        }
        let listener = |text: &String| {
            let (transport, address) = text.split_once(':').unwrap_or_default();
            match (Transport::parse(transport), address.parse()) {
                (Some(transport), Ok(address)) => Ok(Listener { transport, address }),
                _ => Err(format!("{text:?} is not a listener, such as udp:127.0.0.1:5060 or tcp:[::1]:5060")),
            }
        };
        Ok(Self(texts.iter().map(listener).collect::<Result<_, _>>()?, offset))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct HttpAddress(pub SocketAddr);

impl TryFrom<String> for HttpAddress {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse().map(Self).map_err(|_| format!("{text:?} is not an IP address and a port, such as 127.0.0.1:9090"))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Network(pub IpNet);

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| format!("{text:?} is not an address or a network, such as 192.0.2.0/24"))
    }
}

/// Where a partner's requests are sent.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct NextHop {
    pub hop: Hop,
    pub route: Box<str>,
}

impl TryFrom<String> for NextHop {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let uri = Uri::parse(&text).filter(|uri| Hop::to(uri).host != Host::Unreachable);
        let uri = uri.ok_or_else(|| {
            format!("{text:?} is not a sip: URI for UDP, TCP or TLS, such as sip:192.0.2.1:5060;transport=udp")
        })?;
        Ok(Self { hop: Hop::to(&uri), route: crate::sip::loose_route(&text, &uri) })
    }
}

/// One address, or a list.
#[derive(Default)]
pub struct NextHops(pub Vec<NextHop>);

impl<'de> Deserialize<'de> for NextHops {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let values = match toml::Value::deserialize(deserializer)? {
            toml::Value::Array(values) if values.len() <= MAX_ADDRESSES => values,
            value => vec![value],
        };
        let hop = |value: &toml::Value| match value.as_str() {
            Some(text) => NextHop::try_from(text.to_owned()),
            None => Err(format!("expected a sip: URI in quotes, or a list of up to {MAX_ADDRESSES}")),
        };
        values.iter().map(hop).collect::<Result<_, _>>().map(Self).map_err(D::Error::custom)
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct PortRange(pub RangeInclusive<u16>);

impl TryFrom<String> for PortRange {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let range =
            text.split_once('-').and_then(|(low, high)| Some(low.trim().parse().ok()?..=high.trim().parse().ok()?));
        let range = range.filter(|range| *range.start() > 0 && range.len() >= 4);
        range.map(Self).ok_or_else(|| format!("{text:?} is not a range of ports, at least four, such as 20000-29999"))
    }
}

/// A namespace and a priority (RFC 4412 3.1).
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct ResourcePriority(pub Box<str>);

impl TryFrom<String> for ResourcePriority {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let is_value = text.split('.').count() == 2 && text.split('.').all(crate::sip::syntax::is_token);
        is_value
            .then(|| Self(text.as_str().into()))
            .ok_or_else(|| format!("{text:?} is not a resource priority, such as mcpttp.15"))
    }
}

/// A time of `MIN` to `MAX` milliseconds.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Span<const MIN: u64, const MAX: u64>(pub Duration);

impl<const MIN: u64, const MAX: u64> TryFrom<String> for Span<MIN, MAX> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let [min, max] = [MIN, MAX].map(Duration::from_millis);
        let span = humantime::parse_duration(&text).ok().filter(|span| (min..=max).contains(span));
        let [min, max] = [min, max].map(humantime::format_duration);
        span.map(Self).ok_or_else(|| format!("{text:?} is not a time from {min} to {max}"))
    }
}

pub fn positive<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    let number = usize::try_from(i64::deserialize(deserializer)?).ok().filter(|&number| number > 0);
    number.ok_or_else(|| D::Error::custom("a limit must be at least 1"))
}
