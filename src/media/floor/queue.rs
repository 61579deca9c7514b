//! The active floor request queue, and what its users are told of it (6.3.4.4.13, 6.3.5.4.4, 6.3.5.4.7).

use super::Claim;
use super::message::{Field, Kind, Message, Track};
use crate::mcptt::call::Priority;
use crate::media::audience::{Audience, Seat};
use crate::media::output::Output;

/// 8.2.3.5.
pub const NOT_QUEUED: u8 = 254;

/// The purposes of 8.2.3.23.
pub enum Cancellation {
    Request = 0,
    Result = 1,
    Notification = 2,
}

/// 8.2.3.25.
enum Outcome {
    Removed = 0,
    NotAuthorised = 1,
    AlreadyEmpty = 2,
    NoneQueued = 3,
    SomeNotQueued = 5,
}

struct Entry {
    claim: Claim,
    /// The position that it was last told, once it has asked. It is then told of each change.
    known: Option<usize>,
}

/// The highest rank first, and equals in the order in which they came.
#[derive(Default)]
pub struct Queue(Vec<Entry>);

impl Queue {
    /// A repeat keeps its place. Returns the claim that there is no room for.
    pub fn insert(&mut self, mut claim: Claim, room: usize) -> Option<Claim> {
        if let Some(position) = self.0.iter().position(|entry| claim.repeats(&entry.claim)) {
            let earlier = &self.0[position].claim;
            (claim.asked, claim.is_talking) = (earlier.asked, claim.is_talking || earlier.is_talking);
            if earlier.rank() == claim.rank() {
                self.0[position].claim = claim;
                return None;
            }
            self.0.remove(position);
        }
        let position = self.0.partition_point(|entry| entry.claim.rank() >= claim.rank());
        self.0.insert(position, Entry { claim, known: None });
        (self.0.len() > room).then(|| self.0.pop()).flatten().map(|entry| entry.claim)
    }

    pub fn pop(&mut self) -> Option<Claim> {
        (!self.0.is_empty()).then(|| self.0.remove(0).claim)
    }

    pub fn remove(&mut self, is_gone: impl Fn(&Claim) -> bool) -> Vec<Claim> {
        self.0.extract_if(.., |entry| is_gone(&entry.claim)).map(|entry| entry.claim).collect()
    }

    pub fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.0.iter().map(|entry| &entry.claim)
    }

    pub fn lower_to(&mut self, urgency: Priority) {
        self.0.iter_mut().for_each(|entry| entry.claim.urgency = entry.claim.urgency.min(urgency));
        self.0.sort_by_key(|entry| std::cmp::Reverse(entry.claim.rank()));
    }

    /// Says where a user stands. One who `has_asked` hears of later changes too.
    pub fn tell(&mut self, seat: Seat, track: Option<&Track>, has_asked: bool, audience: &Audience, out: &mut Output) {
        let found = self.0.iter_mut().enumerate().find(|(_, entry)| entry.claim.is_of(seat, track));
        let info = found.map_or([NOT_QUEUED, 0], |(position, entry)| {
            entry.known = (has_asked || entry.known.is_some()).then_some(position);
            [position as u8 + 1, entry.claim.priority]
        });
        audience.send(seat, Message::new(Kind::QueuePosition).with(Field::QueueInfo, &info).along(track), out);
    }

    pub fn tell_changes(&mut self, audience: &Audience, out: &mut Output) {
        let has_moved = |(position, entry): &(usize, &Entry)| entry.known.is_some_and(|known| known != *position);
        let moved = self.0.iter().enumerate().filter(has_moved);
        for (seat, track) in moved.map(|(_, Entry { claim, .. })| (claim.seat, claim.track.clone())).collect::<Vec<_>>()
        {
            self.tell(seat, track.as_ref(), true, audience, out);
        }
    }

    /// A request to take some users, or all, out of the queue.
    pub fn cancel(
        &mut self,
        seat: Seat,
        request: &Message,
        is_authorised: bool,
        audience: &Audience,
        out: &mut Output,
    ) {
        let about =
            |purpose: Cancellation| Message::new(Kind::QueuedRequests).with_number(Field::Purpose, purpose as u16);
        let named = request.queued_users();
        let is_named =
            |claim: &Claim| named.as_ref().is_none_or(|users| users.contains(&claim.user.as_str().as_bytes()));
        let outcome = if !is_authorised {
            Outcome::NotAuthorised
        } else if self.0.is_empty() {
            Outcome::AlreadyEmpty
        } else {
            let removed = self.remove(is_named);
            for claim in &removed {
                audience.send(claim.seat, about(Cancellation::Notification).along(claim.track.as_ref()), out);
            }
            match removed.len() {
                0 => Outcome::NoneQueued,
                count if named.is_some_and(|users| count < users.len()) => Outcome::SomeNotQueued,
                _ => Outcome::Removed,
            }
        };
        let result = about(Cancellation::Result).with_number(Field::Outcome, outcome as u16);
        audience.send(seat, result.along(request.track().as_ref()), out);
    }
}
