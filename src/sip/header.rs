//! The header fields that the server reads, and the structured values of some.

use super::uri::{Uri, host_and_port};
use super::{scan, syntax};

const PLACES: usize = 256;

/// Tells the known names apart, in any case. `name` must not be empty.
const fn place(name: &[u8]) -> usize {
    let [first, middle, last] = [name[0] | 0x20, name[name.len() / 2] | 0x20, name[name.len() - 1] | 0x20];
    (name.len() + first as usize + 9 * middle as usize + 17 * last as usize) % PLACES
}

static TABLE: [Option<(Name, &str)>; PLACES] = Name::TABLE;

/// The first sixteen bytes of `text`, filled up with zeros.
const fn opening(text: &str) -> [u8; 16] {
    let (mut opening, mut at) = ([0; 16], 0);
    while at < text.len() && at < opening.len() {
        opening[at] = text.as_bytes()[at];
        at += 1;
    }
    opening
}

impl Name {
    /// The name that a line starts with and the place of its colon, if it is spelt as nearly all senders spell it.
    #[inline(always)]
    pub(super) fn usual(line: &[u8; 16]) -> Option<(Self, usize)> {
        let colon = syntax::find(line, [b':']).filter(|&colon| colon > 0)?;
        let (name, _) = TABLE[place(&line[..colon])]?;
        (scan::common_start(line, &Self::OPENINGS[name as usize]) > colon).then_some((name, colon))
    }

    /// Ignores case and knows the compact forms (RFC 3261 7.3.1, 7.3.3).
    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (name, spelling) = TABLE[place(Some(text).filter(|text| !text.is_empty())?)]?;
        (text == spelling.as_bytes() || text.eq_ignore_ascii_case(spelling.as_bytes())).then_some(name)
    }
}

macro_rules! names {
    ($($name:ident = $full:literal $(| $compact:literal)?,)*) => {
        /// A header field name. Fields with other names are checked for form, then passed over.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Name { $($name,)* }

        impl Name {
            pub(super) const COUNT: usize = [$($full),*].len();
            const OPENINGS: [[u8; 16]; Self::COUNT] = [$(opening(concat!($full, ":"))),*];

            /// Each spelling, in the place that [`place`] gives it.
            const TABLE: [Option<(Self, &str)>; PLACES] = {
                let mut table = [None; PLACES];
                $(
                    let spellings = [$full $(, $compact)?];
                    let mut index = 0;
                    while index < spellings.len() {
                        let place = place(spellings[index].as_bytes());
                        assert!(table[place].is_none(), "two names have one place, so `place` needs other factors");
                        table[place] = Some((Self::$name, spellings[index]));
                        index += 1;
                    }
                )*
                table
            };

            pub const fn as_str(self) -> &'static str {
                match self { $(Self::$name => $full,)* }
            }
        }
    };
}

names! {
    Via = "Via" | "v",
    From = "From" | "f",
    To = "To" | "t",
    CallId = "Call-ID" | "i",
    CSeq = "CSeq",
    ContentLength = "Content-Length" | "l",
    ContentType = "Content-Type" | "c",
    ContentEncoding = "Content-Encoding" | "e",
    Contact = "Contact" | "m",
    Allow = "Allow",
    SessionExpires = "Session-Expires" | "x",
    AcceptContact = "Accept-Contact" | "a",
    RejectContact = "Reject-Contact" | "j",
    Authorization = "Authorization",
    Event = "Event" | "o",
    Expires = "Expires",
    MinExpires = "Min-Expires",
    PAssertedIdentity = "P-Asserted-Identity",
    PPreferredIdentity = "P-Preferred-Identity",
    Path = "Path",
    RecordRoute = "Record-Route",
    Require = "Require",
    RetryAfter = "Retry-After",
    SipETag = "SIP-ETag",
    SipIfMatch = "SIP-If-Match",
    SubscriptionState = "Subscription-State",
    Supported = "Supported" | "k",
    Warning = "Warning",
    AnswerMode = "Answer-Mode",
    PrivAnswerMode = "Priv-Answer-Mode",
    PAnswerState = "P-Answer-State",
    ResourcePriority = "Resource-Priority",
    InfoPackage = "Info-Package",
    MinSe = "Min-SE",
    RAck = "RAck",
    RSeq = "RSeq",
    ReferredBy = "Referred-By" | "b",
    PRefusedUriList = "P-Refused-URI-List",
    Rights = "Mcpttd-Rights",
    Headcount = "Mcpttd-Headcount",
}

/// An address with its header parameters, as in From, To, Contact and Route (RFC 3261 20.10).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NameAddr<'a> {
    pub uri: &'a str,
    pub parameters: &'a str,
}

impl<'a> NameAddr<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (uri, parameters) = match syntax::find_unquoted(text, b'<') {
            Some(open) => syntax::cut(&text[open + 1..], b'>')?,
            // Without brackets, every parameter belongs to the header and not to the URI.
            None => syntax::before_parameters(text),
        };
        let uri = uri.trim_ascii();
        (uri.bytes().any(|byte| byte == b':') && syntax::is_uri_text(uri)).then_some(Self { uri, parameters })
    }

    pub fn parsed_uri(&self) -> Option<Uri<'a>> {
        Uri::parse(self.uri)
    }

    pub fn parameter(&self, name: &str) -> Option<&'a str> {
        syntax::parameter(self.parameters, name)
    }
}

/// One hop of a Via field (RFC 3261 20.42).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Via<'a> {
    /// Protocol and sent-by, as written.
    pub hop: &'a str,
    pub host: &'a str,
    pub port: Option<u16>,
    pub parameters: &'a str,
}

impl<'a> Via<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (hop, parameters) = syntax::before_parameters(text);
        let spelt_otherwise = || Some(syntax::cut(syntax::cut(hop, b'/')?.1, b'/')?.1);
        let transport_and_address = hop.strip_prefix("SIP/2.0/").or_else(spelt_otherwise)?.trim_ascii_start();
        let address = &transport_and_address[syntax::find(transport_and_address.as_bytes(), [b' ', b'\t'])?..];
        let (host, port) = host_and_port(address.trim_ascii_start())?;
        Some(Self { hop, host, port, parameters })
    }

    pub fn branch(&self) -> Option<&'a str> {
        // It nearly always stands first, and is then a token up to the next parameter.
        let first = self.parameters.strip_prefix(";branch=").map(|rest| {
            let end = syntax::find(rest.as_bytes(), [b';', b'"', b'<']).unwrap_or(rest.len());
            rest.split_at(end)
        });
        match first {
            Some((branch, rest)) if !rest.starts_with(['"', '<']) => Some(branch.trim_ascii()),
            _ => syntax::parameter(self.parameters, "branch"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_usual_spelling_is_read_as_any_other() {
        for (name, spelling) in TABLE.into_iter().flatten() {
            let is_usual = spelling == name.as_str() && spelling.len() < 16;
            let line = opening(&format!("{spelling}: x"));
            assert_eq!(Name::usual(&line), is_usual.then_some((name, spelling.len())));
            for (at, byte) in (0..16).flat_map(|at| (0..=u8::MAX).map(move |byte| (at, byte))) {
                let mut line = line;
                line[at] = byte;
                assert!(Name::usual(&line).is_none_or(|(name, colon)| line[..colon] == *name.as_str().as_bytes()));
            }
        }
    }
}
