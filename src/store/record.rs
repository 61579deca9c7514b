//! Version 1 of the stored format.
//!
//! These types say what is on the disks of every server that has ever run. To change one, raise [`VERSION`], keep the
//! old type to read by, and add a sample under tests/stores/.
//!
//! Nothing here depends on the settings or on the number of shards: times are absolute, a partner goes by its domain,
//! and a listener by its address. What one actor can learn from another at a start is not written twice. So a group
//! holds none of this system's users, and neither a group nor a user holds its regroups.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;

use super::Table;
pub use super::codec::Field;
use super::codec::records;
use crate::identity::Identity;
use crate::time::Time;

pub const VERSION: u64 = 1;

/// The domain of a partner, or none for this system.
pub type System = Option<Box<str>>;

#[derive(Debug)]
pub enum Record {
    /// In the order of their activations.
    Alias(Vec<Holder>),
    Member(Member),
    User(User),
    Regroup(Box<Regroup>),
    Urgency(Urgency),
}

impl Record {
    pub fn decode(table: Table, bytes: &[u8]) -> Option<Self> {
        match table {
            Table::Aliases => Field::decode(bytes).map(Self::Alias),
            Table::Members => Field::decode(bytes).map(Self::Member),
            Table::Users => Field::decode(bytes).map(Self::User),
            Table::Regroups => Field::decode(bytes).map(Box::new).map(Self::Regroup),
            Table::Urgencies => Field::decode(bytes).map(Self::Urgency),
            // The directory reads its own.
            Table::Edits => None,
        }
    }
}

records! {
    struct Holder {
        user: Identity,
        expiry: Time,
    }

    /// A partner's user who is affiliated to a group of ours.
    struct Member {
        user: Identity,
        clients: Vec<Arc<str>>,
        entity_tag: u64,
        expiry: Time,
    }

    struct Urgency {
        emergency: Option<Emergency>,
        alerts: Vec<Identity>,
    }

    struct Emergency {
        by: Option<Identity>,
        callers: Vec<Identity>,
        expiry: Time,
    }

    struct User {
        /// The one that the devices were registered under.
        public_identity: Identity,
        devices: Vec<Device>,
        affiliations: Vec<Affiliation>,
        publications: Vec<Publication>,
        aliases: Vec<Alias>,
        alias_tag: Option<u64>,
        /// When the affiliations of a user with no device are given up.
        abandon: Option<Time>,
    }

    struct Device {
        id: u64,
        client: Arc<str>,
        is_named: bool,
        is_behind_core: bool,
        contact: Box<str>,
        handset: Option<Box<str>>,
        target: Target,
        /// Devices that are reached as one have the same.
        sequence: u64,
        boot: Option<u64>,
        expiry: Time,
        /// Of the last REGISTER.
        call: u64,
        cseq: u32,
        settings: Option<Settings>,
        owed: Vec<Missed>,
    }

    struct Target {
        request_uri: Box<str>,
        to: Box<str>,
        routes: Box<str>,
        /// An address or a name. With none, only the flow led there.
        host: Option<Box<str>>,
        port: u16,
        transport: Option<Box<str>>,
        flow: Option<Flow>,
        is_pinned: bool,
    }

    struct Flow {
        transport: Box<str>,
        local: IpAddr,
        local_port: u16,
        remote: SocketAddr,
    }

    struct Settings {
        is_manual: Option<bool>,
        profile_index: Option<u32>,
        multiplex: Option<bool>,
        entity_tag: u64,
        expiry: Time,
    }

    /// A notice that a device has yet to answer.
    struct Missed {
        regroup: Identity,
        /// That of a creation is with its regroup.
        removal: Option<Regrouping>,
        is_singled_out: bool,
    }

    /// With no clients, a partner's group that has yet to hear that the user has left.
    struct Affiliation {
        group: Identity,
        clients: Vec<Arc<str>>,
    }

    struct Publication {
        client: Arc<str>,
        entity_tag: u64,
    }

    /// One that is neither wanted nor held is being given up.
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Alias {
        id: Identity,
        is_wanted: bool,
        is_held: bool,
        takes_over: bool,
    }

    /// All four roles of one regroup.
    struct Regroup {
        chosen: Option<Choice>,
        controlled: Option<Controlled>,
        held: Option<Held>,
        audiences: Vec<Audience>,
        /// Fan-outs of removals that are not over.
        removals: Vec<Round>,
        /// Requests to other functions that have had no answer.
        letters: Vec<Letter>,
        /// Requests that are taken, and not yet carried out.
        orders: Vec<Letter>,
    }

    /// The partner that took a creation of our originating function.
    struct Choice {
        controller: System,
        expiry: Time,
    }

    struct Controlled {
        creation: Regrouping,
        creator: System,
        reached: Vec<System>,
        /// If not, answers were still awaited.
        is_made: bool,
    }

    /// The constituents that are groups of ours.
    struct Held {
        controller: System,
        creation: Regrouping,
        groups: Vec<Identity>,
        users: Vec<Identity>,
        /// Whether the terminating functions have been written to.
        is_told: bool,
    }

    /// The users that one system has had us tell.
    struct Audience {
        source: System,
        notice: Regrouping,
        told: Vec<Identity>,
        untold: Vec<Identity>,
    }

    struct Round {
        notice: Regrouping,
        users: Vec<Identity>,
    }

    struct Letter {
        /// The system at the other end.
        system: System,
        function: Box<str>,
        regrouping: Regrouping,
        copies: u32,
    }

    struct Regrouping {
        is_removal: bool,
        id: Identity,
        preconfigured: Option<Identity>,
        groups: Vec<Identity>,
        users: Vec<Identity>,
        /// An mcptt-regroup document that holds the elements which we only pass on.
        extensions: Option<Bytes>,
        /// Accept-Contact and Reject-Contact lines.
        preferences: Bytes,
        info: Option<Part>,
        asserted: Identity,
    }

    struct Part {
        media_type: Box<str>,
        content: Bytes,
    }
}
