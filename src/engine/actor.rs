//! The actix actor of a user, group session or regroup: a mailbox in front of a machine.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::{Poll, Waker};

use actix::{Actor as _, ActorContext, Addr};

use super::Shard;
use super::work::Delivery;
use crate::mcptt::Machine;

/// The actors of a shard that keep their tasks while they have nothing to do. A task and its mailbox take more memory
/// than a user's state, so each further actor is started for its inputs, and then lays its machine aside.
const MAX_RESIDENT: usize = 32_768;

#[derive(Default)]
enum Presence {
    #[default]
    Absent,
    /// With the number of inputs in its mailbox.
    Running(Addr<Actor>, u32),
    Parked(Box<dyn Machine>),
}

/// A shard, as the actors of its arbiter share it.
pub struct Stage {
    pub shard: RefCell<Shard>,
    actors: RefCell<Vec<Presence>>,
    running: Cell<usize>,
    /// Inputs that are in a mailbox.
    undone: Cell<usize>,
    dispatcher: Cell<Option<Waker>>,
}

struct Actor {
    /// Until it stops.
    machine: Option<Box<dyn Machine>>,
    stage: Rc<Stage>,
}

impl actix::Actor for Actor {
    type Context = actix::Context<Self>;
}

impl actix::Message for Delivery {
    type Result = ();
}

impl actix::Handler<Delivery> for Actor {
    type Result = ();

    fn handle(&mut self, delivery: Delivery, context: &mut Self::Context) {
        let (stage, slot) = (&self.stage, delivery.slot as usize);
        let lives_on = self.machine.as_mut().is_some_and(|machine| stage.shard.borrow_mut().run(machine, delivery));
        let presence = &mut stage.actors.borrow_mut()[slot];
        if let Presence::Running(_, unread) = presence {
            *unread -= 1;
            if !lives_on || *unread == 0 && stage.running.get() > MAX_RESIDENT {
                *presence = self.machine.take().filter(|_| lives_on).map_or(Presence::Absent, Presence::Parked);
                stage.running.set(stage.running.get() - 1);
                context.stop();
            }
        }
        stage.undone.set(stage.undone.get() - 1);
        if stage.undone.get() == 0 {
            stage.dispatcher.take().into_iter().for_each(Waker::wake);
        }
    }
}

impl Stage {
    pub fn new(shard: Shard) -> Rc<Self> {
        Rc::new(Self {
            shard: RefCell::new(shard),
            actors: RefCell::default(),
            running: Cell::new(0),
            undone: Cell::new(0),
            dispatcher: Cell::new(None),
        })
    }

    /// Lets actors take up to `budget` inputs, and those that they cause. actix bounds no mailbox, so this is the bound.
    pub async fn dispatch(self: &Rc<Self>, mut budget: usize) {
        while self.fill_mailboxes(budget) > 0 {
            budget -= self.undone.get();
            std::future::poll_fn(|cx| {
                if self.undone.get() == 0 {
                    return Poll::Ready(());
                }
                self.dispatcher.set(Some(cx.waker().clone()));
                Poll::Pending
            })
            .await;
        }
    }

    fn start(self: &Rc<Self>, machine: Option<Box<dyn Machine>>) -> Addr<Actor> {
        self.running.set(self.running.get() + 1);
        Actor { machine, stage: self.clone() }.start()
    }

    fn fill_mailboxes(self: &Rc<Self>, budget: usize) -> usize {
        let (mut shard, mut actors) = (self.shard.borrow_mut(), self.actors.borrow_mut());
        for (delivery, machine) in std::iter::from_fn(|| shard.next_delivery()).take(budget) {
            let slot = delivery.slot as usize;
            if actors.len() <= slot {
                actors.resize_with(slot + 1, Presence::default);
            }
            let (address, unread) = match std::mem::take(&mut actors[slot]) {
                Presence::Running(address, unread) => (address, unread),
                Presence::Parked(machine) => (self.start(Some(machine)), 0),
                Presence::Absent => (self.start(machine), 0),
            };
            address.do_send(delivery);
            actors[slot] = Presence::Running(address, unread + 1);
            self.undone.set(self.undone.get() + 1);
        }
        self.undone.get()
    }
}
