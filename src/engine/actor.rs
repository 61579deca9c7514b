//! The actix actor of a user, group session or regroup: a mailbox in front of a machine.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::{Poll, Waker};

use actix::{Actor as _, Addr};

use super::Shard;
use super::work::Delivery;
use crate::mcptt::Machine;

/// The actors of a shard that keep their tasks while they have nothing to do. A task and its mailbox take more memory
/// than a user's state, so each further actor has them only while it has inputs.
const MAX_RESIDENT: usize = 32_768;

/// One actor's place on the stage.
#[derive(Default)]
struct Seat {
    machine: Option<Box<dyn Machine>>,
    /// The only one, so that actix stops the task when it is dropped.
    address: Option<Addr<Actor>>,
    /// The inputs in its mailbox.
    unread: u32,
}

/// A shard, as the actors of its arbiter share it.
pub struct Stage {
    pub shard: RefCell<Shard>,
    seats: RefCell<Vec<Seat>>,
    running: Cell<usize>,
    /// Inputs that are in a mailbox.
    undone: Cell<usize>,
    dispatcher: Cell<Option<Waker>>,
}

struct Actor(Rc<Stage>);

impl actix::Actor for Actor {
    type Context = actix::Context<Self>;
}

impl actix::Message for Delivery {
    type Result = ();
}

impl actix::Handler<Delivery> for Actor {
    type Result = ();

    fn handle(&mut self, delivery: Delivery, _: &mut Self::Context) {
        let Self(stage) = self;
        let seat = &mut stage.seats.borrow_mut()[delivery.slot as usize];
        seat.unread -= 1;
        stage.run(&mut stage.shard.borrow_mut(), seat, delivery);
        stage.undone.update(|undone| undone - 1);
        if stage.undone.get() == 0 {
            stage.dispatcher.take().into_iter().for_each(Waker::wake);
        }
    }
}

impl Stage {
    pub fn new(shard: Shard) -> Rc<Self> {
        let (seats, running, undone, dispatcher) = Default::default();
        Rc::new(Self { shard: RefCell::new(shard), seats, running, undone, dispatcher })
    }

    /// Lets actors take up to `budget` inputs, and those that they cause. actix bounds no mailbox, so this is the bound.
    pub async fn dispatch(self: &Rc<Self>, mut budget: usize) {
        loop {
            budget -= self.hand_out(budget);
            if self.undone.get() == 0 {
                return;
            }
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

    /// Returns how many inputs there were.
    fn hand_out(self: &Rc<Self>, budget: usize) -> usize {
        let (shard, seats) = (&mut *self.shard.borrow_mut(), &mut *self.seats.borrow_mut());
        for count in 0..budget {
            let Some((delivery, new)) = shard.next_delivery() else { return count };
            let slot = delivery.slot as usize;
            if seats.len() <= slot {
                seats.resize_with(slot + 1, Seat::default);
            }
            let seat = &mut seats[slot];
            seat.machine = new.or(seat.machine.take());
            // A fan-out meets each actor cold, when its task and mailbox cost more to fetch than its state does. With
            // nothing in the mailbox to overtake, the copy is taken on the spot.
            if delivery.lane.is_fan_out() && seat.unread == 0 {
                self.run(shard, seat, delivery);
            } else {
                seat.address.get_or_insert_with(|| self.start()).do_send(delivery);
                seat.unread += 1;
                self.undone.update(|undone| undone + 1);
            }
        }
        budget
    }

    fn start(self: &Rc<Self>) -> Addr<Actor> {
        self.running.update(|running| running + 1);
        Actor(self.clone()).start()
    }

    fn run(&self, shard: &mut Shard, seat: &mut Seat, delivery: Delivery) {
        seat.machine.take_if(|machine| !shard.run(machine, delivery));
        let may_stay = seat.machine.is_some() && self.running.get() <= MAX_RESIDENT;
        if seat.address.take_if(|_| seat.unread == 0 && !may_stay).is_some() {
            self.running.update(|running| running - 1);
        }
    }
}
