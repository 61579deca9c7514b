//! A user's devices: the bindings of 7.3.2, and what begins and ends with each.

use std::sync::Arc;

use super::User;
use super::notices::Owed;
use super::settings::Published;
use super::watchers::Subject;
use crate::body::info::Info;
use crate::identity::{ClientId, PROVISIONAL_CLIENT};
use crate::mcptt::request::Binding;
use crate::mcptt::{Answer, Context};
use crate::sip::{Flow, Host, Target, Token};
use crate::time::{Time, earliest};

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Device {
    pub client: ClientId,
    /// Whether the client has told its ID. Until it does, it goes by one of ours.
    pub is_named: bool,
    pub is_behind_core: bool,
    /// Empty for a device that only a PUBLISH has authorised.
    pub contact: Box<str>,
    pub handset: Option<Box<str>>,
    pub target: Target,
    /// Orders the requests to `target`. Devices behind one core share both, and the core forks to them.
    pub sequence: Token,
    pub id: Token,
    pub boot: Option<u64>,
    pub expiry: Time,
    /// Of the last REGISTER.
    pub order: (u64, u32),
    pub settings: Option<Box<Published>>,
    pub owed: Option<Box<Owed>>,
}

impl Device {
    pub fn deadline(&self) -> Option<Time> {
        let settings = self.settings.as_ref().map(|published| published.expiry);
        earliest([Some(self.expiry), settings, self.owed.as_ref().and_then(|owed| owed.retry)])
    }

    fn is_on(&self, flow: &Flow) -> bool {
        let hop = &self.target.hop;
        hop.flow.is_some_and(|known| known.remote == flow.remote)
            || (&hop.host, hop.port) == (&Host::Address(flow.remote.ip()), flow.remote.port())
    }
}

impl User {
    /// Adds a device that has passed service authorisation. [`Self::welcome`] comes next.
    pub(super) fn add_device(&mut self, binding: Binding, is_behind_core: bool, cx: &mut Context<'_>) -> usize {
        let sequence = self.sequence_for(&binding.target, cx);
        self.devices.reserve_exact(1);
        self.devices.push(Device {
            is_named: binding.client.is_some(),
            client: binding.client.unwrap_or_else(|| cx.token().after(PROVISIONAL_CLIENT)),
            is_behind_core,
            contact: binding.contact,
            handset: binding.handset,
            target: binding.target,
            sequence,
            id: cx.token(),
            boot: binding.boot,
            expiry: cx.now.plus_seconds(binding.seconds),
            order: (0, 0),
            settings: None,
            owed: None,
        });
        (self.is_leaving, self.abandon) = (false, None);
        self.devices.len() - 1
    }

    /// Nearly every device is addressed by its user's own public identity, of which one copy will do.
    pub(super) fn share_identity(&mut self) {
        let own = self.profile.public_identity.text();
        self.devices
            .iter_mut()
            .filter(|device| device.target.to == *own)
            .for_each(|device| device.target.to = own.clone());
    }

    pub(super) fn welcome(&mut self, position: usize, cx: &mut Context<'_>) {
        self.tell_newcomer(position, cx);
        self.affiliate_implicitly(position, cx);
    }

    pub(super) fn sequence_for(&self, target: &Target, cx: &mut Context<'_>) -> Token {
        let is_shared = |device: &&Device| {
            (&device.target.request_uri, &device.target.routes) == (&target.request_uri, &target.routes)
        };
        let sibling =
            self.devices.iter().filter(is_shared).find(|device| device.is_behind_core || device.target == *target);
        sibling.map_or_else(|| cx.token(), |device| device.sequence)
    }

    /// Log-off (7.3.5): the settings and affiliations of a device go with its binding.
    pub(super) fn remove_devices(&mut self, is_gone: impl Fn(&Device) -> bool, cx: &mut Context<'_>) {
        let mut gone: Vec<_> = self.devices.extract_if(.., |device| is_gone(device)).collect();
        if gone.is_empty() {
            return;
        }
        let is_last = self.devices.is_empty();
        self.memberships.leave(|client| is_last || gone.iter().any(|device| device.client == *client));
        self.is_leaving = is_last;
        let is_shared = |device: &&Device| self.devices.iter().any(|sibling| sibling.sequence == device.sequence);
        let closed: Vec<_> = gone.iter().filter(|device| !is_shared(device)).map(|device| device.sequence).collect();
        self.end_calls(|sequence| is_last || closed.contains(&sequence), cx);
        for device in &mut gone {
            if let Some(sibling) = self.devices.iter_mut().find(|sibling| sibling.sequence == device.sequence) {
                sibling.owed = sibling.owed.take().or(device.owed.take());
            }
        }
        if gone.iter().any(|device| device.settings.is_some()) {
            self.notify(Subject::Settings, None, cx);
        }
    }

    pub(super) fn expire_devices(&mut self, cx: &mut Context<'_>) {
        let now = cx.now;
        self.remove_devices(|device| device.expiry <= now, cx);
        if self.abandon.take_if(|due| *due <= now).is_some() {
            self.memberships.leave(|_| true);
            self.is_leaving = true;
        }
        let lapsed =
            self.devices.iter_mut().filter_map(|device| device.settings.take_if(|published| published.expiry <= now));
        if lapsed.count() > 0 {
            self.notify(Subject::Settings, None, cx);
        }
    }

    /// The device that sent a request. One that registered with no client ID takes the ID that it now gives.
    pub(super) fn identify(&mut self, client: Option<&ClientId>, flow: &Flow) -> Option<usize> {
        if let Some(position) = self.devices.iter().position(|device| Some(&device.client) == client) {
            return Some(position);
        }
        let candidates = self.devices.iter().enumerate().filter(|(_, device)| client.is_none() || !device.is_named);
        let (position, _) = candidates.min_by_key(|(_, device)| !device.is_on(flow))?;
        client.into_iter().for_each(|client| self.name_device(position, client));
        Some(position)
    }

    pub(super) fn name_device(&mut self, position: usize, client: &ClientId) {
        let device = &mut self.devices[position];
        device.is_named = true;
        if device.client != *client {
            self.memberships.rename(&std::mem::replace(&mut device.client, Arc::clone(client)), client);
        }
    }

    /// One device for each way to the user.
    pub(super) fn distinct_devices(&self) -> impl Iterator<Item = &Device> {
        let is_first = |&(position, device): &(usize, &Device)| {
            self.devices[..position].iter().all(|earlier| earlier.sequence != device.sequence)
        };
        self.devices.iter().enumerate().filter(is_first).map(|(_, device)| device)
    }

    /// 7.3.2 step 6 and 7.3.3 step 9.
    pub(super) fn note_other_devices(&self, mut answer: Answer) -> Answer {
        if self.devices.len() > 1 {
            answer.details.info = Some(Info { multiple_devices: Some(true), ..Info::default() }.into());
        }
        answer
    }
}
