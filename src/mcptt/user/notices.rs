//! The last hop of a regroup (16.2.2.4, 16.2.2.5, 16.3.2.4): each device is told, and told once.

use std::sync::Arc;

use super::watchers::Subject;
use super::{Device, User};
use crate::identity::Identity;
use crate::mcptt::{Answer, Context, Cookie, Effect, Function, Notice, System};
use crate::sip::{Method, Outgoing, Quoted, Token, put};
use crate::store::record;
use crate::time::Time;

/// Notices kept for a device that cannot be reached. Beyond that the oldest is dropped.
const MAX_OWED: usize = 256;
/// Tries on a timer. After them a device is tried again when it registers.
const MAX_RETRIES: u8 = 3;
const RETRY_SECONDS: u32 = 30;

/// Regroups that one user can be in. Beyond that it is taken out of the oldest.
const MAX_REGROUPS: usize = 256;

/// Whom one copy of a notice was for.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct Addressee {
    device: Token,
    sequence: Token,
    /// The core was asked to pass over the user's other handsets (RFC 3841), which know already.
    is_singled_out: bool,
    /// The copy is owed until it is answered, so a success too must come back.
    pub is_owed: bool,
}

#[derive(Clone, serde::Serialize, serde::Deserialize)]
struct Missed {
    #[serde(with = "crate::sharing")]
    notice: Arc<Notice>,
    is_singled_out: bool,
    is_under_way: bool,
}

/// What a device has missed. It is stored with the user, unlike the copies of a fan-out, which are with their regroup.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct Owed {
    notices: Vec<Missed>,
    /// Creations that were owed before a start, until their regroups are back.
    awaited: Vec<(Identity, bool)>,
    retries: u8,
    pub retry: Option<Time>,
}

impl Owed {
    pub fn retry_at_once(&mut self, now: Time) {
        (self.retries, self.retry) = (0, Some(now));
    }

    fn add(&mut self, notice: Arc<Notice>, is_singled_out: bool) {
        if self.notices.len() >= MAX_OWED {
            self.notices.remove(0);
        }
        self.notices.push(Missed { notice, is_singled_out, is_under_way: false });
    }

    pub fn record(&self) -> Vec<record::Missed> {
        let missed = self.notices.iter().map(|Missed { notice, is_singled_out, .. }| record::Missed {
            regroup: notice.body.id.clone(),
            removal: (!notice.is_creation()).then(|| notice.record()),
            is_singled_out: *is_singled_out,
        });
        let awaited = (self.awaited.iter().cloned()).map(|(regroup, is_singled_out)| record::Missed {
            regroup,
            removal: None,
            is_singled_out,
        });
        missed.chain(awaited).take(MAX_OWED).collect()
    }

    pub fn restore(stored: Vec<record::Missed>, now: Time) -> Option<Box<Self>> {
        let mut owed = (!stored.is_empty()).then(|| Box::new(Self { retry: Some(now), ..Self::default() }))?;
        for record::Missed { regroup, removal, is_singled_out } in stored {
            match removal {
                Some(removal) => owed.add(Notice::new(removal.into(), System::Home).into(), is_singled_out),
                None => owed.awaited.push((regroup, is_singled_out)),
            }
        }
        Some(owed)
    }
}

impl User {
    pub(super) fn notice(&mut self, notice: Arc<Notice>, cx: &mut Context<'_>) {
        let id = &notice.body.id;
        match (self.regroups.iter().position(|known| known.body.id == *id), notice.is_creation()) {
            (Some(position), true) if self.regroups[position].body.is_like(&notice.body) => return,
            (Some(position), true) => self.regroups[position] = notice.clone(),
            (Some(position), false) => self.last_regroup = Some(self.regroups.remove(position).body.id.clone()),
            (None, true) => {
                self.regroups.drain(..self.regroups.len().saturating_sub(MAX_REGROUPS - 1));
                self.regroups.push(notice.clone());
            }
            (None, false) if notice.is_recalled => {}
            (None, false) => return,
        }
        if notice.is_recalled && notice.is_creation() {
            self.recall_owed(&notice, cx);
            return self.retry_notices(cx);
        }
        let mut was_behind = false;
        for owed in self.devices.iter_mut().filter_map(|device| device.owed.as_mut()) {
            was_behind |= owed.notices.extract_if(.., |missed| missed.notice.body.id == *id).count() > 0;
            was_behind |= owed.awaited.extract_if(.., |(regroup, _)| regroup == id).count() > 0;
            owed.retries = 0;
        }
        if was_behind {
            self.write_behind(cx);
        }
        self.distinct_devices().for_each(|device| send(device, &notice, None, cx));
        self.notify(Subject::Affiliations, None, cx);
    }

    pub(super) fn recall_owed(&mut self, creation: &Arc<Notice>, cx: &Context<'_>) {
        for owed in self.devices.iter_mut().filter_map(|device| device.owed.as_mut()) {
            if let Some(position) = owed.awaited.iter().position(|(regroup, _)| *regroup == creation.body.id) {
                let (_, is_singled_out) = owed.awaited.swap_remove(position);
                owed.add(creation.clone(), is_singled_out);
                owed.retry_at_once(cx.now);
            }
        }
    }

    pub(super) fn tell_newcomer(&mut self, position: usize, cx: &Context<'_>) {
        let sequence = self.devices[position].sequence;
        let has_siblings = self.devices.iter().filter(|other| other.sequence == sequence).count() > 1;
        for notice in &self.regroups {
            let owed = self.devices[position].owed.get_or_insert_default();
            owed.add(notice.clone(), has_siblings);
            owed.retry_at_once(cx.now);
        }
    }

    /// A client has called a group that is regrouped, so it cannot know of that (10.1.1.4.2 step 5 b).
    pub(super) fn remind(&self, group: &Identity, sequence: Token, cx: &mut Context<'_>) {
        let device = self.devices.iter().find(|device| device.sequence == sequence);
        let notice = self.regroups.iter().find(|notice| notice.body.groups.contains(group));
        device.zip(notice).into_iter().for_each(|(device, notice)| send(device, notice, None, cx));
    }

    pub(super) fn regroup(&self, id: &Identity) -> Option<&Notice> {
        self.regroups.iter().find(|notice| notice.body.id == *id).map(|notice| &**notice)
    }

    /// The groups that a regroup or a temporary group is made of, as far as we know.
    pub(super) fn constituents_of(&self, id: &Identity, cx: &Context<'_>) -> Vec<Identity> {
        let defined = || cx.service.directory.group(id).map(|group| group.constituents.clone());
        self.regroup(id).map(|notice| notice.body.groups.to_vec()).or_else(defined).unwrap_or_default()
    }

    pub(super) fn notice_answered(&mut self, notice: Arc<Notice>, to: Addressee, answer: &Answer, cx: &Context<'_>) {
        let is_meant = |device: &&mut Device| to.is_owed && (device.id == to.device || device.sequence == to.sequence);
        for owed in self.devices.iter_mut().filter(is_meant).filter_map(|device| device.owed.as_mut()) {
            owed.notices.retain(|missed| !(missed.is_under_way && missed.notice.tail == notice.tail));
        }
        if !answer.is_success() {
            self.notice_failed(notice, to, answer, cx);
        }
        for device in &mut self.devices {
            device.owed.take_if(|owed| owed.notices.is_empty() && owed.awaited.is_empty());
        }
    }

    fn notice_failed(&mut self, notice: Arc<Notice>, to: Addressee, answer: &Answer, cx: &Context<'_>) {
        tracing::debug!(user = %self.profile.id, regroup = %notice.body.id, status = answer.status.0, "a notice failed");
        let current = self.regroups.iter().find(|known| known.body.id == notice.body.id);
        let still_holds = if notice.is_creation() {
            current.is_some_and(|known| known.tail == notice.tail)
        } else {
            current.is_none()
        };
        if !answer.is_transient() || !still_holds {
            return;
        }
        let is_meant =
            |device: &&mut Device| device.id == to.device || !to.is_singled_out && device.sequence == to.sequence;
        let Some(device) = self.devices.iter_mut().find(is_meant) else { return };
        let owed = device.owed.get_or_insert_default();
        if device.sequence != to.sequence {
            owed.retry_at_once(cx.now);
        }
        owed.add(notice, to.is_singled_out);
        if owed.retry.is_none() && owed.retries < MAX_RETRIES {
            owed.retries += 1;
            owed.retry = Some(
                cx.now.plus_seconds(answer.details.retry_after.unwrap_or(RETRY_SECONDS).clamp(1, 10 * RETRY_SECONDS)),
            );
        }
    }

    pub(super) fn retry_notices(&mut self, cx: &mut Context<'_>) {
        for device in &mut self.devices {
            let Some(mut owed) = device.owed.take_if(|owed| owed.retry.is_some_and(|due| due <= cx.now)) else {
                continue;
            };
            for missed in owed.notices.iter_mut().filter(|missed| !missed.is_under_way) {
                missed.is_under_way = true;
                send(device, &missed.notice, Some(missed), cx);
            }
            owed.retry = None;
            device.owed = Some(owed);
        }
    }
}

fn send(device: &Device, notice: &Arc<Notice>, owed: Option<&Missed>, cx: &mut Context<'_>) {
    let is_singled_out = owed.is_some_and(|missed| missed.is_singled_out);
    let from = cx.service.identities.of(Function::Participating).as_str();
    let mut request = Outgoing::new(Method::Message, &device.target, from, cx.token(), notice.tail.clone());
    if let Some(instance) = device.handset.as_deref().filter(|handset| is_singled_out && handset.starts_with('<')) {
        put!(request.fields(), "Accept-Contact: *;+sip.instance=", Quoted(instance), ";require;explicit\r\n");
    }
    let to = Addressee { device: device.id, sequence: device.sequence, is_singled_out, is_owed: owed.is_some() };
    cx.effects.push(Effect::Send(request, device.sequence, Cookie::Notice(notice.clone(), to)));
}
