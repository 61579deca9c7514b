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

fn hex<const DIGITS: usize>(value: u64) -> [u8; DIGITS] {
    let digit = |index: usize| b"0123456789abcdef"[(value >> (4 * (DIGITS - 1 - index))) as usize & 15];
    std::array::from_fn(digit)
}

fn from_hex<const DIGITS: usize>(text: &str) -> Option<u64> {
    static VALUES: [u8; 256] = {
        let (mut values, mut byte) = ([u8::MAX; 256], 0_u8);
        while byte < 128 {
            if let Some(value) = (byte as char).to_digit(16) {
                values[byte as usize] = value as u8;
            }
            byte += 1;
        }
        values
    };
    let values = <&[u8; DIGITS]>::try_from(text.as_bytes()).ok()?.map(|digit| VALUES[usize::from(digit)]);
    (values.iter().fold(0, |all, value| all | value) < 16)
        .then(|| values.iter().fold(0, |sum, &value| sum << 4 | u64::from(value)))
}
