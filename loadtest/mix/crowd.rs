//! A population in groups of several sizes, and which of them are free for the next piece of work.

use std::collections::VecDeque;
use std::ops::Range;

use crate::population::Population;

/// What a group is kept for. An emergency outlasts its call, and would make every later call on its group one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Purpose {
    #[default]
    Ordinary,
    Emergency,
    Incident,
}

pub struct Crowd {
    /// The first user of each group, and then the number of users.
    starts: Vec<u32>,
    /// By [`Purpose`]. A group that is given back rests for as long as the others allow.
    free: [VecDeque<u32>; 3],
    purposes: Vec<Purpose>,
}

impl Crowd {
    pub fn new(parts: &[(Purpose, Population)]) -> Self {
        let groups = parts.iter().flat_map(|(purpose, part)| (0..part.groups).map(|_| (*purpose, part.group_size)));
        let (mut starts, mut purposes, mut free) = (vec![0], Vec::new(), <[VecDeque<u32>; 3]>::default());
        for (number, (purpose, size)) in (0..).zip(groups) {
            starts.push(starts[number as usize] + size);
            purposes.push(purpose);
            free[purpose as usize].push_back(number);
        }
        fastrand::Rng::with_seed(1).shuffle(free[0].make_contiguous());
        Self { starts, free, purposes }
    }

    pub fn users(&self) -> u32 {
        self.starts[self.purposes.len()]
    }

    pub fn groups(&self) -> u32 {
        self.purposes.len() as u32
    }

    pub fn members(&self, group: u32) -> Range<u32> {
        self.starts[group as usize]..self.starts[group as usize + 1]
    }

    pub fn group_of(&self, user: u32) -> Option<u32> {
        (user < self.users()).then(|| self.starts.partition_point(|&start| start <= user) as u32 - 1)
    }

    /// `count` free groups, or with no count all of them.
    pub fn take(&mut self, purpose: Purpose, count: Option<usize>) -> Option<Vec<u32>> {
        let free = &mut self.free[purpose as usize];
        let count = count.unwrap_or(free.len());
        (1..=free.len()).contains(&count).then(|| free.drain(..count).collect())
    }

    pub fn give_back(&mut self, groups: &[u32]) {
        groups.iter().for_each(|&group| self.free[self.purposes[group as usize] as usize].push_back(group));
    }
}
