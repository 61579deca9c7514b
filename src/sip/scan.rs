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
    let Some(last) = bytes.last_chunk() else {
        return bytes.iter().position(|byte| wanted.iter().any(|each| each == byte));
    };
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
