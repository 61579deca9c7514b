//! The registrar (RFC 3261 10.3), and service authorisation by REGISTER (7.3.2).

use std::collections::BTreeSet;

use super::{Device, User};
use crate::identity::Identity;
use crate::mcptt::request::{Binding, ClientRequest, Registration};
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Input, Note, Request, Responder};
use crate::sip::Status;

impl User {
    pub(super) fn register(&mut self, registration: Registration, cx: &mut Context<'_>) -> Answer {
        if let Err(refusal) = self.check_registration(&registration, cx) {
            return refusal;
        }
        let granted = registration.granted();
        let Registration { public_identity, is_third_party, authorises, bindings, removes_all, order, path } =
            registration;
        self.remove_devices(|device| removes_all && *device.target.to == *public_identity.as_str(), cx);
        let (removals, renewals) = bindings.into_iter().partition::<Vec<_>, _>(|binding| binding.seconds == 0);
        let (mut newcomers, mut unauthorised, mut renewed) = (Vec::new(), Vec::new(), Vec::new());
        for binding in renewals {
            let mut positions = self.bound_by(&binding, is_third_party);
            for &position in &positions {
                let has_restarted = self.devices[position].boot.zip(binding.boot).is_some_and(|(old, new)| old != new);
                self.renew(position, &binding, is_third_party, cx);
                if has_restarted {
                    self.devices[position].owed = None;
                    newcomers.push(self.devices[position].client.clone());
                }
            }
            if positions.is_empty() && !authorises {
                unauthorised.push(binding);
            } else if positions.is_empty() {
                positions.push(self.add_device(binding, is_third_party, cx));
                newcomers.push(self.devices[positions[0]].client.clone());
            }
            renewed.extend(positions.iter().map(|&position| self.devices[position].id));
            positions.into_iter().for_each(|position| self.devices[position].order = order);
        }
        for binding in removals {
            let gone: Vec<_> =
                self.bound_by(&binding, is_third_party).into_iter().map(|at| self.devices[at].client.clone()).collect();
            // A handset that has moved may end its old Contact beside its new one, under the same instance.
            self.remove_devices(|device| gone.contains(&device.client) && !renewed.contains(&device.id), cx);
        }
        let listed = self.list_bindings(&public_identity, is_third_party, cx);
        let listed = unauthorised.iter().fold(listed, |answer, binding| binding.list_in(answer));
        let mut answer = path.iter().fold(listed, |answer, hop| answer.header("Path", &**hop));
        answer.details.expires = granted;
        for position in 0..self.devices.len() {
            if newcomers.contains(&self.devices[position].client) {
                self.welcome(position, cx);
            }
        }
        self.note_other_devices(answer)
    }

    /// Either every Contact of a request takes effect or none does.
    fn check_registration(&self, registration: &Registration, cx: &Context<'_>) -> Result<(), Answer> {
        let (call, sequence) = registration.order;
        let (mut added, mut renewed, mut removed) = (0, BTreeSet::<usize>::new(), BTreeSet::<usize>::new());
        for (index, binding) in registration.bindings.iter().enumerate() {
            let positions = self.bound_by(binding, registration.is_third_party);
            if positions
                .iter()
                .map(|&position| self.devices[position].order)
                .any(|last| last.0 == call && last.1 > sequence)
            {
                return Err(Answer::because(Status::SERVER_ERROR, "a later REGISTER has been taken"));
            }
            if binding.seconds == 0 {
                removed.extend(positions);
                continue;
            }
            let is_same = |other: &Binding| {
                other.seconds > 0
                    && other.handset == binding.handset
                    && (binding.handset.is_some() || other.contact == binding.contact)
            };
            // A device with no Contact or no instance fits many, but only the first of them gets it.
            let is_new = positions.iter().all(|position| renewed.contains(position))
                && !registration.bindings[..index].iter().any(is_same);
            added += usize::from(registration.authorises && is_new);
            renewed.extend(positions);
        }
        if self.devices.len() + added - removed.difference(&renewed).count() > self.max_devices(cx) {
            Err(Warning::TooManyAuthorisations.into())
        } else {
            Ok(())
        }
    }

    /// The devices that a Contact is about. A core that does not say which it means, means all that it serves.
    pub(super) fn bound_by(&self, binding: &Binding, is_third_party: bool) -> Vec<usize> {
        let all = |test: &dyn Fn(&Device) -> bool| {
            (0..self.devices.len()).filter(|&at| test(&self.devices[at])).collect::<Vec<_>>()
        };
        let is_at_contact = |device: &Device| {
            device.is_behind_core == is_third_party
                && device.target.to == binding.target.to
                && (device.contact == binding.contact || device.contact.is_empty())
        };
        if binding.client.is_none() && binding.handset.is_none() {
            return all(&is_at_contact);
        }
        let may_be_client = |device: &Device| !device.is_named || binding.client.is_none();
        let tests: [&dyn Fn(&Device) -> bool; 3] = [
            &|device| Some(&device.client) == binding.client.as_ref(),
            &|device| device.handset.is_some() && device.handset == binding.handset,
            &|device| device.handset.is_none() && may_be_client(device) && is_at_contact(device),
        ];
        tests.into_iter().find_map(|test| all(test).first().copied()).into_iter().collect()
    }

    pub(super) fn renew(&mut self, position: usize, binding: &Binding, is_behind_core: bool, cx: &mut Context<'_>) {
        binding.client.iter().for_each(|client| self.name_device(position, client));
        let Device { contact, target, .. } = &self.devices[position];
        let has_moved = *contact != binding.contact || target.to != binding.target.to;
        let sequence = if has_moved { self.sequence_for(&binding.target, cx) } else { self.devices[position].sequence };
        let device = &mut self.devices[position];
        device.boot = binding.boot.or(device.boot);
        device.handset = binding.handset.clone().or(device.handset.take());
        (device.contact, device.target, device.sequence) = (binding.contact.clone(), binding.target.clone(), sequence);
        (device.is_behind_core, device.expiry) = (is_behind_core, cx.now.plus_seconds(binding.seconds));
        device.owed.iter_mut().for_each(|owed| owed.retry_at_once(cx.now));
    }

    /// In token mode the way in knows a user by the public identities of its devices. One that it takes over from
    /// another user, on a shared handset, ends that user's binding (TS 33.180 5.1.3.2.1).
    ///
    /// `held` is the answer to the log-in. It waits for that log-off, since a start that finds both bindings in the
    /// store cannot tell which is the later.
    pub(super) fn report_bindings(&self, mut held: Option<(Responder, Answer)>, cx: &mut Context<'_>) {
        if let Some(tokens) = &cx.service.access.tokens {
            let identities = self.devices.iter().map(|device| &*device.target.to);
            let change = tokens.bindings.report(&self.profile.id, identities);
            change.is_some().then(|| cx.note(Note::Bound));
            for (identity, loser) in change.into_iter().flatten() {
                let removal = Request::Client(loser, ClientRequest::Register(Registration::removal(identity)));
                let responder = held.take().map_or(Responder::Nobody, |held| Responder::Then(Box::new(held)));
                cx.post(removal.actor(), Input::Request(Box::new(removal), Box::new(responder)));
            }
        }
        if let Some((responder, answer)) = held {
            cx.answer(responder, answer);
        }
    }

    fn list_bindings(&self, identity: &Identity, is_third_party: bool, cx: &Context<'_>) -> Answer {
        let listed = self
            .distinct_devices()
            .filter(|device| *device.target.to == *identity.as_str())
            .filter(|device| device.is_behind_core == is_third_party && !device.contact.is_empty());
        listed.fold(Answer::ok(), |answer, device| {
            answer.header("Contact", &*format!("<{}>;expires={}", device.contact, cx.now.seconds_until(device.expiry)))
        })
    }
}
