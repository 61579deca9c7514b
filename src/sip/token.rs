//! The random names that the server puts in tags and branches.

use smallvec::SmallVec;

use super::compose::Piece;
use crate::partition::NodeId;

/// A token keeps its shard in one byte.
pub const MAX_SHARDS: usize = 256;
/// RFC 3261 8.1.1.7.
const MAGIC_COOKIE: &str = "z9hG4bK";

/// 56 random bits and the shard that made them, so that whichever shard receives a message can find its owner.
/// In a cluster, the highest eight name the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Token(u64);

impl Token {
    pub fn new(random: u64, shard: u8) -> Self {
        Self(random << 8 | u64::from(shard))
    }

    pub fn parse(text: &str) -> Option<Self> {
        from_hex::<16>(text).map(Self)
    }

    /// A name that starts with `prefix`.
    pub fn after(self, prefix: &str) -> std::sync::Arc<str> {
        let mut name = SmallVec::<[u8; 64]>::from_slice(prefix.as_bytes());
        name.extend_from_slice(&hex::<16>(self.0));
        str::from_utf8(&name).expect("it is text and digits").into()
    }

    /// Whether `text` is this token, exactly as we write it.
    pub fn is_written(self, text: &str) -> bool {
        text.as_bytes() == hex::<16>(self.0)
    }

    pub fn bits(self) -> u64 {
        self.0 >> 8
    }

    pub fn shard(self) -> u8 {
        self.0 as u8
    }

    pub fn node(self) -> NodeId {
        (self.0 >> 56) as NodeId
    }

    pub(super) fn of_node(self, node: NodeId) -> Self {
        Self(self.0 << 8 >> 8 | u64::from(node) << 56)
    }
}

impl Piece for Token {
    fn put(&self, out: &mut Vec<u8>) {
        hex::<16>(self.0).put(out);
    }
}

impl std::fmt::Display for Token {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// Names a transaction: `slot` finds it with no hashing, and `token` proves that it is still the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct TransactionId {
    pub(super) token: Token,
    pub(super) slot: u32,
}

impl TransactionId {
    pub fn from_branch(branch: &str) -> Option<Self> {
        let (token, slot) = branch.strip_prefix(MAGIC_COOKIE)?.split_at_checked(16)?;
        Some(Self { token: Token::parse(token)?, slot: from_hex::<6>(slot)? as u32 })
    }

    pub fn shard(self) -> u8 {
        self.token.shard()
    }

    pub fn node(self) -> NodeId {
        self.token.node()
    }
}

/// Writes the branch parameter's value.
impl Piece for TransactionId {
    fn put(&self, out: &mut Vec<u8>) {
        MAGIC_COOKIE.put(out);
        self.token.put(out);
        hex::<6>(self.slot.into()).put(out);
    }
}

/// One in each byte. Digits are worked out eight at a time, since each message of a fan-out has a hundred of them.
const ONES: u64 = u64::MAX / 0xff;

#[inline]
fn hex<const DIGITS: usize>(value: u64) -> [u8; DIGITS] {
    let eight = |half: u64| {
        let quarters = (half | half << 16) & 0x0000_ffff_0000_ffff;
        let octets = (quarters | quarters << 8) & 0x00ff_00ff_00ff_00ff;
        let digits = (octets | octets << 4) & (0x0f * ONES);
        let letters = (digits + 6 * ONES) >> 4 & ONES;
        u128::from(digits + u64::from(b'0') * ONES + letters * u64::from(b'a' - b'9' - 1))
    };
    let all = (eight(value >> 32) << 64 | eight(value & 0xffff_ffff)).to_be_bytes();
    *all.last_chunk().expect("a number has sixteen digits at most")
}

/// Any bytes give some value, and only digits are what that value is written as.
#[inline]
fn from_hex<const DIGITS: usize>(text: &str) -> Option<u64> {
    let (text, mut all) = (<&[u8; DIGITS]>::try_from(text.as_bytes()).ok()?, [0; 16]);
    *all.last_chunk_mut()? = *text;
    let eight = |bytes: u64| {
        let digits = ((bytes & (0x0f * ONES)) + 9 * (bytes >> 6 & ONES)) & (0x0f * ONES);
        let octets = (digits | digits >> 4) & 0x00ff_00ff_00ff_00ff;
        let quarters = (octets | octets >> 8) & 0x0000_ffff_0000_ffff;
        (quarters | quarters >> 16) & 0xffff_ffff
    };
    let all = u128::from_be_bytes(all);
    let value = eight((all >> 64) as u64) << 32 | eight(all as u64);
    let written = hex::<DIGITS>(value);
    (written == *text || written.eq_ignore_ascii_case(text)).then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_branch_is_read_as_it_was_written(token: u64, slot in 0..1_u32 << 24) {
            let (id, mut branch) = (TransactionId { token: Token(token), slot }, Vec::new());
            id.put(&mut branch);
            assert_eq!(branch, format!("{MAGIC_COOKIE}{token:016x}{slot:06x}").as_bytes());
            assert_eq!(TransactionId::from_branch(str::from_utf8(&branch).unwrap()), Some(id));
        }
    }

    #[test]
    fn a_token_has_digits_of_either_case_and_nothing_else() {
        for (at, character) in (0..16).flat_map(|at| ('\0'..='\x7f').map(move |character| (at, character))) {
            let text = format!("{}{character}{}", "0".repeat(15 - at), "0".repeat(at));
            assert_eq!(Token::parse(&text), character.to_digit(16).map(|digit| Token(u64::from(digit) << (4 * at))));
        }
        assert_eq!(Token::parse("00000000000000\u{e9}"), None);
    }
}
