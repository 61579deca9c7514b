//! The bytes of a record: its fields in order, with no names. A number is LEB128, a text or a list has its length in
//! front, and an optional field has a byte that says whether it is there.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;

use crate::identity::Identity;
use crate::time::Time;

pub trait Field: Sized {
    fn put(&self, out: &mut Vec<u8>);

    /// Takes one from the front of `input`, unless something else is there.
    fn take(input: &mut &[u8]) -> Option<Self>;

    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(256);
        self.put(&mut out);
        out
    }

    fn decode(mut input: &[u8]) -> Option<Self> {
        Self::take(&mut input).filter(|_| input.is_empty())
    }
}

/// Defines structs that are written as their fields.
macro_rules! records {
    ($($(#[$doc:meta])* struct $name:ident { $($(#[$note:meta])* $field:ident: $kind:ty,)* })*) => {$(
        $(#[$doc])*
        #[derive(Debug)]
        pub struct $name { $($(#[$note])* pub $field: $kind,)* }

        impl Field for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: Field::take(input)?,)* })
            }
        }
    )*};
}
pub(super) use records;

/// For types that are written as a number or as a text.
macro_rules! fields {
    ($($kind:ty: |$own:ident, $out:ident| $put:expr, |$input:ident| $take:expr;)*) => {$(
        impl Field for $kind {
            fn put(&self, $out: &mut Vec<u8>) {
                let $own = self;
                $put
            }

            fn take($input: &mut &[u8]) -> Option<Self> {
                $take
            }
        }
    )*};
}

fields! {
    u64: |number, out| put_number(*number, out), |input| take_number(input);
    u32: |number, out| put_number((*number).into(), out), |input| take_number(input)?.try_into().ok();
    u16: |number, out| put_number((*number).into(), out), |input| take_number(input)?.try_into().ok();
    bool: |flag, out| out.push((*flag).into()), |input| take_number(input).filter(|bit| *bit <= 1).map(|bit| bit == 1);
    Time: |time, out| put_number(time.as_micros(), out), |input| take_number(input).map(Time::from_micros);
    Bytes: |bytes, out| put_bytes(bytes, out), |input| take_bytes(input).map(Bytes::copy_from_slice);
    Box<str>: |text, out| put_bytes(text.as_bytes(), out), |input| take_text(input).map(Into::into);
    Arc<str>: |text, out| put_bytes(text.as_bytes(), out), |input| take_text(input).map(Into::into);
    Identity: |id, out| id.text().put(out), |input| Identity::parse(take_text(input)?).ok();
    IpAddr: |address, out| put_bytes(address.to_string().as_bytes(), out), |input| take_text(input)?.parse().ok();
    SocketAddr: |address, out| put_bytes(address.to_string().as_bytes(), out), |input| take_text(input)?.parse().ok();
}

impl<T: Field> Field for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        if bool::take(input)? { T::take(input).map(Some) } else { Some(None) }
    }
}

impl<T: Field> Field for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        put_number(self.len() as u64, out);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        // Many of these lists are kept as they are, so none has room to spare. Each item takes a byte or more.
        let count = usize::try_from(take_number(input)?).ok().filter(|count| *count <= input.len())?;
        let mut items = Self::with_capacity(count);
        for _ in 0..count {
            items.push(T::take(input)?);
        }
        Some(items)
    }
}

fn put_number(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_number(input: &mut &[u8]) -> Option<u64> {
    let digits = input.split_off(..=input.iter().position(|byte| *byte < 0x80)?)?;
    digits.iter().try_rfold(0u64, |number, digit| Some(number.checked_mul(0x80)? | u64::from(digit & 0x7f)))
}

fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    put_number(bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}

fn take_bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(take_number(input)?).ok()?;
    input.split_off(..length)
}

fn take_text<'a>(input: &mut &'a [u8]) -> Option<&'a str> {
    str::from_utf8(take_bytes(input)?).ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::store::{Table, record::Record};

    proptest! {
        #[test]
        fn a_value_comes_back_whole_or_not_at_all(numbers: Vec<Option<u64>>) {
            let bytes = numbers.encode();
            prop_assert_eq!(Field::decode(&bytes), Some(numbers));
            prop_assert_eq!(Vec::<Option<u64>>::decode(&bytes[..bytes.len() - 1]), None);
            prop_assert_eq!(Vec::<Option<u64>>::decode(&[&bytes[..], &[0]].concat()), None);
        }

        #[test]
        fn noise_is_no_record(noise in prop::collection::vec(0x80u8.., 0..64), tail: Vec<u8>) {
            let bytes = [&noise[..], &[0x7f; 2], &tail[..tail.len().min(64)]].concat();
            prop_assert!(Table::ALL.into_iter().all(|table| Record::decode(table, &bytes).is_none()));
        }
    }
}
