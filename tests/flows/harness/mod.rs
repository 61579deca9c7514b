//! Servers and scripted peers on a simulated network.

mod calls;
mod capture;
mod layouts;
mod network;
mod peer;
mod radio;
mod requests;
mod restarts;

pub use calls::*;
pub use layouts::*;
pub use mcpttd::unstable::sip::{Message, Name};
pub use network::{Link, NODES, Net, Sending, address_of};
pub use peer::{Peer, Sent};
pub use radio::*;
pub use requests::*;

use mcpttd::unstable::body::info::Info;
use mcpttd::unstable::body::presence::{self, Presence};
use mcpttd::unstable::body::regroup::{self, RegroupBody};
use mcpttd::unstable::sip::multipart::Parts;

/// Both systems have this directory, each in its own domain.
pub const DIRECTORY: &str = r#"
[[user]]
id = "sip:dispatcher@HOME"
allow = ["regroup", "request-affiliated-groups", "request-to-affiliate-other-users", "recommend-to-affiliate-other-users"]
groups = ["sip:fire@HOME"]
[[user]]
id = "sip:alice@HOME"
password = "secret"
implicit_affiliations = ["sip:fire@HOME"]
[[user]]
id = "sip:bob@HOME"
implicit_affiliations = ["sip:fire@HOME", "sip:rescue@HOME"]
[[user]]
id = "sip:carol@HOME"
implicit_affiliations = ["sip:rescue@HOME"]
[[user]]
id = "sip:dave@HOME"
max_affiliations = 2
max_devices = 2
[[user]]
id = "sip:erin@HOME"
public_identity = "tel:+15550100"

[[group]]
id = "sip:fire@HOME"
members = ["sip:alice@HOME", "sip:bob@HOME", "sip:dave@HOME", "sip:erin@HOME", "sip:dave@AWAY", "sip:dispatcher@AWAY"]
[[group]]
id = "sip:rescue@HOME"
members = ["sip:bob@HOME", "sip:carol@HOME", "sip:dave@HOME"]
[[group]]
id = "sip:rail@HOME"
members = ["sip:dave@HOME"]
[[group]]
id = "sip:incident@HOME"
preconfigured_only = true
[[group]]
id = "sip:incident@AWAY"
preconfigured_only = true
"#;

/// `alice` is in a.example, and `alice@b` in b.example.
pub fn uri(name: &str) -> String {
    match name.split_once('@') {
        _ if name.contains(':') => name.into(),
        Some((user, place)) => format!("sip:{user}@{}.example", system(place)),
        None => format!("sip:{name}@a.example"),
    }
}

/// The reverse of [`uri`].
pub fn short(uri: &str) -> String {
    uri.trim_start_matches("sip:").trim_end_matches("@a.example").trim_end_matches(".example").into()
}

pub trait Inspect {
    fn code(&self) -> u16;
    /// The status, then each warning's text: `403 160 user not authorised…`.
    fn verdict(&self) -> String;
    fn field(&self, name: &str) -> Vec<String>;
    fn part(&self, media_type: &str) -> Option<String>;
    fn regroup(&self) -> RegroupBody;
    fn presence(&self) -> Presence;
    fn info(&self) -> Info;
    /// The indicators of mcptt-info and the Resource-Priority, as `emergency=true alert=false mcpttp.15`.
    fn urgency(&self) -> String;
    /// Each affiliation of a NOTIFY, as `group=status`, in order.
    fn affiliations(&self) -> Vec<String>;
}

impl Inspect for Message {
    fn code(&self) -> u16 {
        self.status().expect("a response").0
    }

    fn verdict(&self) -> String {
        let texts = self
            .headers(Name::Warning)
            .map(|warning| warning.splitn(3, ' ').nth(2).unwrap().trim_matches('"').to_owned());
        [self.code().to_string()].into_iter().chain(texts).collect::<Vec<_>>().join(" ")
    }

    fn field(&self, name: &str) -> Vec<String> {
        self.head().lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).map(str::to_owned).collect()
    }

    fn part(&self, media_type: &str) -> Option<String> {
        Parts::of(self).unwrap().find(media_type).map(|part| String::from_utf8(part.to_vec()).unwrap())
    }

    fn regroup(&self) -> RegroupBody {
        RegroupBody::parse(self.part(regroup::MEDIA_TYPE).expect("a regroup body").as_bytes()).unwrap()
    }

    fn presence(&self) -> Presence {
        Presence::parse(self.part(presence::MEDIA_TYPE).expect("a PIDF body").as_bytes()).unwrap()
    }

    fn info(&self) -> Info {
        self.part(INFO).map_or_else(Info::default, |document| Info::parse(document.as_bytes()).unwrap())
    }

    fn urgency(&self) -> String {
        let info = self.info();
        let flags = [
            ("emergency", info.emergency),
            ("adhoc-emergency", info.adhoc_emergency),
            ("alert", info.alert),
            ("peril", info.imminent_peril),
        ];
        let flags = flags.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", value?)));
        flags.chain(self.field("Resource-Priority")).collect::<Vec<_>>().join(" ")
    }

    fn affiliations(&self) -> Vec<String> {
        let all = self.presence().tuples.into_iter().flat_map(|tuple| tuple.affiliations);
        let mut all: Vec<_> =
            all.map(|each| format!("{}={:?}", short(each.group.unwrap().as_str()), each.status.unwrap())).collect();
        all.sort();
        all
    }
}

/// Those of a random test, unless `MCPTTD_SEEDS` names others.
pub fn seeds(usual: &str) -> std::ops::Range<u64> {
    let seeds = std::env::var("MCPTTD_SEEDS").unwrap_or(usual.into());
    let (first, end) = seeds.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}
