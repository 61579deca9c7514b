//! The lexical rules that header fields share (RFC 3261 25.1).

use std::borrow::Cow;

pub use super::scan::find;

const fn class(punctuation: &[u8]) -> [bool; 256] {
    let mut table = [false; 256];
    let mut index = 0;
    while index < 256 {
        table[index] = (index as u8).is_ascii_alphanumeric();
        index += 1;
    }
    index = 0;
    while index < punctuation.len() {
        table[punctuation[index] as usize] = true;
        index += 1;
    }
    table
}

const TOKEN: [bool; 256] = class(b"-.!%*_+`'~");
const HOST: [bool; 256] = class(b"-._");

/// How many bytes at the start of `text` may be those of a host name or an IPv4 address.
pub fn host_length(text: &str) -> usize {
    text.bytes().position(|byte| !HOST[usize::from(byte)]).unwrap_or(text.len())
}

pub fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| TOKEN[usize::from(byte)])
}

/// Whether `text` has only the characters of a URI, which makes it safe inside a header field.
pub fn is_uri_text(text: &str) -> bool {
    !text.is_empty() && super::scan::is_uri(text.as_bytes())
}

/// `str::eq_ignore_ascii_case`, at a fraction of its cost where the case is the same too.
#[inline(always)]
pub fn is_same(text: &str, usual: &str) -> bool {
    text == usual || text.eq_ignore_ascii_case(usual)
}

/// `str::split_once` for an ASCII separator.
#[inline]
pub fn cut(text: &str, separator: u8) -> Option<(&str, &str)> {
    find(text.as_bytes(), [separator]).map(|at| (&text[..at], &text[at + 1..]))
}

/// The position of the first `wanted` that is neither in a quoted string nor in angle brackets.
pub fn find_unquoted(text: &str, wanted: u8) -> Option<usize> {
    let bytes = text.as_bytes();
    let mut at = 0;
    loop {
        at += find(bytes.get(at..)?, [wanted, b'"', b'<'])?;
        match bytes[at] {
            byte if byte == wanted => return Some(at),
            b'<' => at += find(&bytes[at..], [b'>'])?,
            _ => loop {
                at += 1 + find(bytes.get(at + 1..)?, [b'"', b'\\'])?;
                if bytes[at] == b'"' {
                    break;
                }
                at += 1;
            },
        }
        at += 1;
    }
}

/// The non-empty, trimmed items between unquoted separators.
pub fn split(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    // Parameters have a separator in front of the first.
    let mut rest = if text.as_bytes().first() == Some(&separator) { &text[1..] } else { text };
    std::iter::from_fn(move || {
        while !rest.is_empty() {
            let end = find_unquoted(rest, separator).unwrap_or(rest.len());
            let item = rest[..end].trim_ascii();
            rest = rest.get(end + 1..).unwrap_or("");
            if !item.is_empty() {
                return Some(item);
            }
        }
        None
    })
}

/// The `name=value` items of a list. A name alone has an empty value.
pub fn pairs(text: &str, separator: u8) -> impl Iterator<Item = (&str, &str)> {
    split(text, separator).map(|item| match cut(item, b'=') {
        Some((name, value)) => (name.trim_ascii_end(), value.trim_ascii_start()),
        None => (item, ""),
    })
}

/// The value of one parameter in a list such as `;lr;transport=tcp`.
pub fn parameter<'a>(parameters: &'a str, wanted: &str) -> Option<&'a str> {
    pairs(parameters, b';').find(|(name, _)| is_same(name, wanted)).map(|(_, value)| value)
}

/// Parts a value such as `presence;id=1` from its parameters.
pub fn before_parameters(text: &str) -> (&str, &str) {
    let at = find(text.as_bytes(), [b';']).unwrap_or(text.len());
    (text[..at].trim_ascii(), &text[at..])
}

/// The text of a value that may be a quoted string.
pub fn unquote(text: &str) -> Cow<'_, str> {
    let Some(inner) = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else { return text.into() };
    if !inner.contains('\\') {
        return inner.into();
    }
    let mut characters = inner.chars();
    std::iter::from_fn(|| characters.next().and_then(|c| if c == '\\' { characters.next() } else { Some(c) })).collect()
}

/// A decimal number. One above 2^32-1 counts as that, as RFC 3261 20.19 asks of lifetimes.
pub fn number(text: &str) -> Option<u32> {
    (!text.is_empty()).then_some(())?;
    text.bytes().try_fold(0u32, |sum, byte| {
        byte.is_ascii_digit().then(|| sum.saturating_mul(10).saturating_add(u32::from(byte - b'0')))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn separators_inside_quotes_and_brackets_are_text() {
        let items: Vec<_> = split(r#""a,\",b" <sip:x,y@h>;q=1 , ,<sip:z@h>"#, b',').collect();
        assert_eq!(items, [r#""a,\",b" <sip:x,y@h>;q=1"#, "<sip:z@h>"]);
        assert_eq!(split(r#"a,"open\"#, b',').collect::<Vec<_>>(), ["a", r#""open\"#]);
    }

    #[test]
    fn numbers_saturate() {
        assert_eq!(number("0068"), Some(68));
        assert_eq!(number("99999999999999999999"), Some(u32::MAX));
        assert_eq!((number(""), number("-1"), number("1 2")), (None, None, None));
    }
}
