//! What becomes of an actor that panics: it is rebuilt from its lasting state, and all else of it is ended.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use foldhash::HashMap;

use super::Shard;
use crate::mcptt::call::media::MediaEvent;
use crate::mcptt::{self, ActorKey, Answer, Asker, Effect, Input, Machine};
use crate::time::Time;

/// An actor that panics this often in [`SPELL`], with no request to blame, has a fault in its lasting state. To rebuild
/// it from that would keep its shard busy for good.
const MAX_RELAPSES: u32 = 16;
const SPELL: Duration = Duration::from_secs(1);

/// The actors that have panicked in the present spell, and how often.
#[derive(Default)]
pub struct Relapses {
    counts: HashMap<ActorKey, u32>,
    end: Time,
}

impl Relapses {
    fn is_hopeless(&mut self, actor: &ActorKey, now: Time) -> bool {
        if self.end <= now {
            *self = Self { end: now + SPELL, ..Self::default() };
        }
        let count = self.counts.entry(actor.clone()).or_default();
        *count += 1;
        *count > MAX_RELAPSES
    }
}

impl Shard {
    /// Lets `machine` take `input`, and mends it if it panics.
    pub(super) fn handle(&mut self, key: &ActorKey, machine: &mut Box<dyn Machine>, input: Input) {
        let (asker, spare) = (input.asker(), input.spare());
        if self.attempt(machine, input) {
            return;
        }
        self.mend(key, machine, asker);
        // The fault may have gone with the calls.
        if spare.is_some_and(|input| !self.attempt(machine, input)) {
            self.mend(key, machine, None);
        }
    }

    fn mend(&mut self, key: &ActorKey, machine: &mut Box<dyn Machine>, asker: Option<Asker>) {
        self.meters.panics.increment(1);
        self.effects.retain(Effect::outlives_panic);
        let is_hopeless = asker.is_none() && self.relapses.is_hopeless(key, self.endpoint.now());
        self.act(|cx| asker.into_iter().for_each(|asker| asker.refuse(Answer::interrupted(), cx)));
        if !is_hopeless && self.attempt(machine, Input::Rebuild) {
            tracing::error!(actor = ?key, "an actor panicked, and is rebuilt from its lasting state");
        } else {
            tracing::error!(actor = ?key, "an actor panicked and cannot be rebuilt, so it starts again with no state");
            mcptt::machine(key, &self.service).into_iter().for_each(|new| *machine = new);
        }
        self.act(|cx| cx.media(MediaEvent::Lost));
    }

    fn attempt(&mut self, machine: &mut Box<dyn Machine>, input: Input) -> bool {
        self.act(|cx| catch_unwind(AssertUnwindSafe(|| machine.handle(input, cx)))).is_ok()
    }
}
