//! The fixed set of partitions that the nodes of a cluster share out.

use crate::identity::Identity;

pub const PARTITIONS: usize = 256;

pub type Partition = u8;

/// What a node goes by from the time that it joins until it leaves. No node has 0.
pub type NodeId = u8;

impl Identity {
    /// Stored keys and the nodes of other releases rely on this, so it must never change. [`Self::hash_code`] may.
    pub fn partition(&self) -> Partition {
        let mix = |sum: u64, word: [u8; 8]| {
            let product = u128::from(sum ^ u64::from_le_bytes(word)) * 0x9e37_79b9_7f4a_7c15;
            product as u64 ^ (product >> 64) as u64
        };
        let ((words, rest), mut last) = (self.as_str().as_bytes().as_chunks(), [0; 8]);
        last[..rest.len()].copy_from_slice(rest);
        (mix(mix(words.iter().copied().fold(0, mix), last), [0; 8]) >> 56) as Partition
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Partitions([u64; PARTITIONS / 64]);

impl Partitions {
    pub fn such_that(test: impl Fn(Partition) -> bool) -> Self {
        (0..=Partition::MAX).filter(|&partition| test(partition)).collect()
    }

    pub fn has(self, partition: Partition) -> bool {
        self.0[usize::from(partition / 64)] & 1 << (partition % 64) != 0
    }

    pub fn add(&mut self, more: Self) {
        self.0.iter_mut().zip(more.0).for_each(|(word, more)| *word |= more);
    }

    pub fn iter(self) -> impl Iterator<Item = Partition> {
        (0..=Partition::MAX).filter(move |&partition| self.has(partition))
    }

    pub fn len(self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }
}

impl FromIterator<Partition> for Partitions {
    fn from_iter<T: IntoIterator<Item = Partition>>(partitions: T) -> Self {
        let mut set = Self::default();
        partitions.into_iter().for_each(|partition| set.0[usize::from(partition / 64)] |= 1 << (partition % 64));
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(text: &str) -> Partition {
        Identity::parse(text).unwrap().partition()
    }

    #[test]
    fn partitions_are_those_of_the_first_release() {
        assert_eq!(["sip:alice@a.example", "sip:fire@a.example", "tel:+15550100"].map(of), [187, 200, 32]);
    }

    #[test]
    fn numbered_users_spread_evenly() {
        let mut counts = [0; PARTITIONS];
        (0..256_000).for_each(|number| counts[usize::from(of(&format!("sip:u{number}@a.example")))] += 1);
        assert!(counts.iter().all(|count| (850..1150).contains(count)), "{counts:?}");
    }
}
