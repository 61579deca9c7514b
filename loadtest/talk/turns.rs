//! The members of each call take the floor in turn. Each asks as soon as it hears that the floor is idle.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mcpttd::unstable::media::{Kind, Message as Floor};

use super::Talk;
use super::air::{Air, LINGER, Tally};
use super::frame::{Frame, INTERVAL};
use crate::radio::Radio;

/// T101 and C101 of a client (TS 24.380 11.1.1, 11.2.1), at the most that they may be.
const REPEAT: Duration = Duration::from_secs(1);
const TRIES: u32 = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// For its time, or for the floor to be idle.
    Waiting,
    Asking {
        tries: u32,
    },
    Talking,
    Done,
}

struct Turn {
    state: State,
    burst: u32,
    /// The packets that the call has had.
    index: u32,
    asked: Instant,
    /// That of its next step.
    due: Instant,
}

struct Turns<'a> {
    talk: &'a Talk,
    turns: Vec<Turn>,
    timers: BTreeSet<(Instant, u32)>,
    tally: Tally,
}

pub fn play(talk: &Talk, air: &mut Air) -> Result<Tally> {
    let (mut floor, mut tally) = (Vec::new(), Tally::new(talk.population));
    let settled = tally.start + LINGER;
    while Instant::now() < settled {
        air.listen(settled, &mut tally, &mut floor)?;
    }
    floor.clear();
    // Bursts begin at different times in different calls, as they would.
    let start = |call| settled + talk.phase(call) + INTERVAL * (call * talk.packets.min(50) / talk.population.groups);
    let turn = |call| Turn { state: State::Waiting, burst: 0, index: 0, asked: settled, due: start(call) };
    let (turns, timers) = (0..talk.population.groups).map(|call| (turn(call), (start(call), call))).unzip();
    let (mut turns, mut end) = (Turns { talk, turns, timers, tally }, settled);
    while let Some(deadline) =
        turns.timers.first().map(|(due, _)| *due).or(Some(end).filter(|&end| Instant::now() < end))
    {
        air.listen(deadline, &mut turns.tally, &mut floor)?;
        floor.drain(..).try_for_each(|(user, message)| turns.hear(user, &message, &air.radios))?;
        while let Some(&(_, call)) = turns.timers.first().filter(|(due, _)| *due <= Instant::now()) {
            turns.step(call, &air.radios)?;
            end = Instant::now() + LINGER;
        }
    }
    Ok(turns.tally)
}

impl Turns<'_> {
    fn talker(&self, call: u32) -> u32 {
        let size = self.talk.population.group_size;
        call * size + self.turns[call as usize].burst % size
    }

    fn enter(&mut self, call: u32, state: State, due: Instant) {
        let turn = &mut self.turns[call as usize];
        self.timers.remove(&(turn.due, call));
        (turn.state, turn.due) = (state, due);
        self.timers.extend((state != State::Done).then_some((due, call)));
    }

    fn step(&mut self, call: u32, radios: &[Radio]) -> Result<()> {
        let (talker, now) = (self.talker(call), Instant::now());
        let (turn, radio) = (&mut self.turns[call as usize], &radios[talker as usize]);
        let (state, due) = match turn.state {
            State::Waiting | State::Done => {
                turn.asked = now;
                radio.signal(Floor::new(Kind::Request))?;
                (State::Asking { tries: 1 }, now + REPEAT)
            }
            State::Asking { tries } => {
                ensure!(tries < TRIES, "u{talker} is not granted the floor; the server must have media.relay on");
                self.tally.floor_faults += 1;
                radio.signal(Floor::new(Kind::Request))?;
                (State::Asking { tries: tries + 1 }, now + REPEAT)
            }
            State::Talking if turn.index < (turn.burst + 1) * self.talk.packets => {
                radio.speak(&Frame { talker, index: turn.index, sent: now - self.tally.start }.write())?;
                turn.index += 1;
                self.tally.expected += u64::from(self.talk.population.group_size - 1);
                (State::Talking, turn.due + INTERVAL)
            }
            State::Talking => {
                radio.signal(Floor::new(Kind::Release))?;
                turn.burst += 1;
                (if turn.burst < self.talk.bursts { State::Waiting } else { State::Done }, now + REPEAT)
            }
        };
        self.enter(call, state, due);
        Ok(())
    }

    fn hear(&mut self, user: u32, message: &Floor, radios: &[Radio]) -> Result<()> {
        let (call, now) = (user / self.talk.population.group_size, Instant::now());
        let (turn, is_talker) = (&self.turns[call as usize], user == self.talker(call));
        let waited = (now - turn.asked).as_micros() as u64;
        match (message.kind, turn.state) {
            (Kind::Idle, State::Waiting) if is_talker && turn.burst > 0 => self.step(call, radios)?,
            (Kind::Granted, State::Asking { .. }) if is_talker => {
                self.tally.grant_time.saturating_record(waited);
                self.enter(call, State::Talking, now);
            }
            (Kind::Taken, State::Asking { .. } | State::Talking) => self.tally.taken_time.saturating_record(waited),
            (Kind::Deny | Kind::Revoke, _) => self.tally.floor_faults += 1,
            _ => {}
        }
        Ok(())
    }
}
