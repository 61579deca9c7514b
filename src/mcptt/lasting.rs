//! What every machine needs to keep its state in the store.
//!
//! A machine writes in one of two ways. A change that it is going to acknowledge it [`Context::save`]s, and the answer
//! waits for [`Input::Saved`](super::Input::Saved). All else, and all that a call changes, it writes behind.

use super::{Answer, Context, Effect, Service, System};
use crate::sip::Token;
use crate::store::Key;
use crate::store::record::{self, Record};

/// The store is tried again each second, but a disk is seldom mended so soon.
const RETRY_SECONDS: u32 = 10;

/// A record that was in the store at the start.
#[derive(Debug)]
pub struct Stored {
    pub key: Key,
    pub record: Record,
}

impl Context<'_> {
    /// The answer has the returned token. A write that is not stored in time still may be later, so a machine that
    /// then refuses the change must write what holds instead.
    pub fn save(&mut self, key: Key, value: Option<Vec<u8>>) -> Token {
        let id = self.token();
        self.effects.push(Effect::Write(key, value, Some(id)));
        id
    }

    pub fn write_behind(&mut self, key: Key, value: Option<Vec<u8>>) {
        self.effects.push(Effect::Write(key, value, None));
    }

    /// Deletes a record that the directory or the settings no longer have a place for.
    pub fn discard(&mut self, key: Key) {
        tracing::debug!(key = key.as_str(), "a stored record no longer applies");
        self.write_behind(key, None);
    }
}

impl Answer {
    pub fn unstored() -> Self {
        Self::congested("the change cannot be stored", RETRY_SECONDS)
    }

    /// For a request that was with a machine when it panicked.
    pub fn interrupted() -> Self {
        Self::congested("a fault of the server", 1)
    }
}

impl Service {
    pub fn name_system(&self, system: System) -> record::System {
        self.partner(system).map(|partner| partner.domain.as_str().into())
    }

    /// None for a system that is no longer a partner.
    pub fn find_system(&self, name: &record::System) -> Option<System> {
        let Some(domain) = name else { return Some(System::Home) };
        self.partners.iter().position(|partner| *partner.domain == **domain).map(System::Partner)
    }
}

impl From<Token> for u64 {
    fn from(token: Token) -> Self {
        token.bits() << 8 | Self::from(token.shard())
    }
}

impl From<u64> for Token {
    fn from(stored: u64) -> Self {
        Self::new(stored >> 8, stored as u8)
    }
}
