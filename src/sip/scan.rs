//! Finding bytes, sixteen at a time. For text as short as a field or a line this is done before `memchr` or `str::find`
//! has been set up.

use wide::u8x16;

const WIDTH: usize = 16;

/// A bit for each byte of `block` that is one of `wanted`.
#[inline(always)]
fn marks<const N: usize>(block: &[u8; WIDTH], wanted: [u8; N]) -> u32 {
    let block = u8x16::from_array(*block);
    wanted.iter().fold(u8x16::splat(0), |found, &byte| found | block.simd_eq(u8x16::splat(byte))).to_bitmask()
}

/// The position of the first of the `wanted` bytes.
#[inline]
pub fn find<const N: usize>(bytes: &[u8], wanted: [u8; N]) -> Option<usize> {
    let Some(last) = bytes.last_chunk() else { return find_in_short(bytes, wanted) };
    for (index, block) in bytes.as_chunks().0.iter().enumerate() {
        if let marks @ 1.. = marks(block, wanted) {
            return Some(WIDTH * index + marks.trailing_zeros() as usize);
        }
    }
    // It overlaps what has been looked at, which has no mark.
    Some(marks(last, wanted))
        .filter(|&marks| marks != 0)
        .map(|marks| bytes.len() - WIDTH + marks.trailing_zeros() as usize)
}

#[inline(always)]
fn find_in_short<const N: usize>(bytes: &[u8], wanted: [u8; N]) -> Option<usize> {
    const HALF: usize = WIDTH / 2;
    let Some((&first, &last)) = bytes.first_chunk::<HALF>().zip(bytes.last_chunk::<HALF>()) else {
        return bytes.iter().position(|byte| wanted.iter().any(|each| each == byte));
    };
    let both = u128::from(u64::from_le_bytes(first)) | u128::from(u64::from_le_bytes(last)) << u64::BITS;
    let marks = marks(&both.to_le_bytes(), wanted);
    let marks = marks & 0xff | (marks >> HALF) << (bytes.len() - HALF);
    (marks != 0).then(|| marks.trailing_zeros() as usize)
}

/// How many bytes the two have in common at their start.
#[inline(always)]
pub fn common_start(one: &[u8; WIDTH], other: &[u8; WIDTH]) -> usize {
    u8x16::from_array(*one).simd_eq(u8x16::from_array(*other)).to_bitmask().trailing_ones() as usize
}

/// For one search after another in the same text, as for the ends of its lines. Each byte is looked at once.
pub struct Cursor<'a, const N: usize> {
    bytes: &'a [u8],
    wanted: [u8; N],
    /// A bit for each of the [`Self::REACH`] bytes before `end`.
    marks: u64,
    end: usize,
}

impl<'a, const N: usize> Cursor<'a, N> {
    const REACH: usize = u64::BITS as usize;

    #[inline(always)]
    pub fn new(bytes: &'a [u8], wanted: [u8; N]) -> Self {
        Self { bytes, wanted, marks: 0, end: 0 }
    }

    /// The position of the first wanted byte from `start` on. `start` must not be before the last one that was found.
    #[inline(always)]
    pub fn find_from(&mut self, mut start: usize) -> Option<usize> {
        loop {
            if start >= self.end {
                let rest = self.bytes.get(start..).filter(|rest| !rest.is_empty())?;
                let Some(reach) = rest.first_chunk().or(self.bytes.last_chunk::<{ 4 * WIDTH }>()) else {
                    return find(rest, self.wanted).map(|at| start + at);
                };
                let blocks = reach.as_chunks().0.iter().rev();
                self.marks = blocks.fold(0, |later, block| later << WIDTH | u64::from(marks(block, self.wanted)));
                self.end = self.bytes.len().min(start + Self::REACH);
            }
            match self.marks >> (start + Self::REACH - self.end) {
                0 => start = self.end,
                marks => return Some(start + marks.trailing_zeros() as usize),
            }
        }
    }
}

/// Whether `bytes` has only the characters of a URI: what is visible in ASCII, but for these.
#[inline]
pub fn is_uri(bytes: &[u8]) -> bool {
    const BARRED: [u8; 9] = *b"\"<>\\^`{|}";
    let Some(last) = bytes.last_chunk() else {
        return bytes.iter().all(|byte| byte.is_ascii_graphic() && !BARRED.contains(byte));
    };
    let is_sound = |block: &[u8; WIDTH]| {
        let all = u8x16::from_array(*block);
        let visible = all.max(u8x16::splat(b'!')).min(u8x16::splat(b'~')).simd_eq(all).to_bitmask();
        visible & !marks(block, BARRED) == 0xffff
    };
    bytes.as_chunks().0.iter().all(is_sound) && is_sound(last)
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn the_first_wanted_byte_is_found(
            before in 0..40_usize,
            bytes in proptest::collection::vec(proptest::sample::select(&[0, 1, b':', b';', b'<', 0x80, 0xbb, 0xff]), 0..20),
            wanted in proptest::sample::select(&[[b';', b';'], [b';', b'<'], [0, 0xff], [b'a', b'b']]),
        ) {
            let bytes = [vec![b'x'; before], bytes].concat();
            assert_eq!(find(&bytes, wanted), bytes.iter().position(|byte| wanted.contains(byte)));
        }

        #[test]
        fn a_cursor_finds_what_single_searches_find(
            runs in proptest::collection::vec(0..150_usize, 1..8),
            strides in proptest::collection::vec(0..80_usize, 0..20),
        ) {
            let bytes = runs.iter().map(|&run| vec![b'x'; run]).collect::<Vec<_>>().join(&b';');
            let (mut cursor, mut start) = (Cursor::new(&bytes, [b';']), 0);
            for stride in strides {
                let found = cursor.find_from(start);
                assert_eq!(found, (start..bytes.len()).find(|&at| bytes[at] == b';'));
                start = found.unwrap_or(bytes.len()) + stride;
            }
        }
    }

    #[test]
    fn a_uri_has_the_characters_of_rfc_3261_at_any_length() {
        for (byte, (length, at)) in
            (0..=255).flat_map(|byte: u8| [(3, 1), (16, 15), (37, 4), (37, 35)].map(|it| (byte, it)))
        {
            let mut text = vec![b'a'; length];
            text[at] = byte;
            assert_eq!(
                is_uri(&text),
                byte.is_ascii_alphanumeric() || b"-_.!~*'()%;/?:@&=+$,[]#".contains(&byte),
                "{byte}"
            );
        }
    }
}
