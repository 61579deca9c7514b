//! Session descriptions (RFC 8866), read in place.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use bytestring::ByteString;

use super::syntax::cut;

pub const MEDIA_TYPE: &str = "application/sdp";
/// Room for a MIKEY message in an attribute. Each leg of a call keeps its description.
const MAX_SIZE: usize = 16 * 1024;
/// To find a codec takes the product of these two.
const MAX_LINES: usize = 256;
const MAX_FORMATS: usize = 64;

/// A description that has a version line, and media lines of the right form. Nothing else is demanded of it.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Sdp(ByteString);

/// One media description.
#[derive(Clone, Copy, Debug)]
pub struct Media<'a> {
    pub kind: &'a str,
    pub port: u16,
    pub protocol: &'a str,
    pub formats: &'a str,
    /// What follows the media line.
    body: &'a str,
    /// What stands before the first media line.
    session: &'a str,
}

impl Sdp {
    pub fn parse(bytes: &Bytes) -> Result<Self, &'static str> {
        if bytes.len() > MAX_SIZE || memchr::memchr_iter(b'\n', bytes).count() > MAX_LINES {
            return Err("a session description may have 256 lines, in 16 KiB");
        }
        // A copy, so that a long call does not hold on to the block that its INVITE was received in.
        let bytes = bytes.trim_ascii_start();
        let text = str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes).into_owned(), str::to_owned);
        let sdp = Self(text.into());
        if !sdp.0.starts_with("v=0") || has_control(bytes) {
            return Err("malformed session description");
        }
        let is_short = |media: Media<'_>| media.formats.split_ascii_whitespace().count() <= MAX_FORMATS;
        let is_whole = sdp.sections().all(|media| media.is_some_and(is_short));
        if is_whole { Ok(sdp) } else { Err("malformed media line in the session description") }
    }

    /// `text` is of our own making.
    pub fn composed(text: String) -> Self {
        Self(text.into())
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    pub fn bytes(&self) -> Bytes {
        self.0.as_bytes().clone()
    }

    pub fn media(&self) -> impl Iterator<Item = Media<'_>> {
        self.sections().flatten()
    }

    fn sections(&self) -> impl Iterator<Item = Option<Media<'_>>> {
        let mut starts =
            memchr::memchr_iter(b'\n', self.0.as_bytes()).filter(|&at| self.0[at..].starts_with("\nm=")).peekable();
        let session = &self.0[..starts.peek().copied().unwrap_or(0)];
        std::iter::from_fn(move || {
            let section = &self.0[starts.next()? + 3..starts.peek().copied().unwrap_or(self.0.len())];
            let (line, body) = cut(section, b'\n').unwrap_or((section, ""));
            Some(Media::parse(line, body, session))
        })
    }
}

impl<'a> Media<'a> {
    fn parse(line: &'a str, body: &'a str, session: &'a str) -> Option<Self> {
        let (kind, rest) = cut(line.trim_ascii(), b' ')?;
        let (ports, rest) = cut(rest, b' ')?;
        let (protocol, formats) = cut(rest, b' ')?;
        let port = cut(ports, b'/').map_or(ports, |(first, _)| first).parse().ok()?;
        Some(Self { kind, port, protocol, formats, body, session })
    }

    pub fn lines(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        lines(self.body)
    }

    pub fn session_lines(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        lines(self.session)
    }

    /// The format and the rest of each attribute such as `rtpmap` and `fmtp`.
    pub fn per_format(&self, name: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        self.lines().filter_map(move |line| {
            cut(line.strip_prefix("a=")?.strip_prefix(name)?.strip_prefix(':')?.trim_ascii_start(), b' ')
        })
    }

    /// The first payload type of an encoding.
    pub fn payload_type(&self, encoding: &str) -> Option<&'a str> {
        self.payload_types(encoding).next()
    }

    pub fn payload_types(&self, encoding: &str) -> impl Iterator<Item = &'a str> {
        let is_it = move |format: &&str| {
            let mut encodings = self.per_format("rtpmap").filter(|(mapped, _)| mapped == format);
            encodings.any(|(_, mapping)| {
                cut(mapping, b'/').map_or(mapping, |(name, _)| name).trim_ascii_start().eq_ignore_ascii_case(encoding)
            })
        };
        self.formats.split_ascii_whitespace().filter(is_it)
    }

    pub fn direction(&self) -> &'a str {
        let is_direction = |name: &&str| matches!(*name, "sendrecv" | "sendonly" | "recvonly" | "inactive");
        self.lines()
            .chain(self.session_lines())
            .filter_map(|line| line.strip_prefix("a="))
            .find(is_direction)
            .unwrap_or("sendrecv")
    }

    /// Where the peer takes this stream, if it gave an IP address.
    pub fn address(&self) -> Option<SocketAddr> {
        let connection = self.lines().chain(self.session_lines()).find_map(|line| line.strip_prefix("c="))?;
        Some(SocketAddr::new(connection.rsplit(' ').next()?.parse::<IpAddr>().ok()?, self.port))
    }
}

/// Whether there is a control character other than a tab or a line end. It has no branch, so that it is vectorised.
fn has_control(bytes: &[u8]) -> bool {
    let is_control =
        |byte: u8, next: u8| (byte < b' ') & (byte != b'\t') & (byte != b'\n') & ((byte != b'\r') | (next != b'\n'));
    let pairs = bytes.iter().zip(bytes.get(1..).unwrap_or_default());
    pairs.fold(bytes.last().is_some_and(|&last| is_control(last, 0)), |found, (&byte, &next)| {
        found | is_control(byte, next)
    })
}

fn lines(mut rest: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let line;
        (line, rest) = cut(rest, b'\n').or((!rest.is_empty()).then_some((rest, "")))?;
        Some(line.trim_ascii_end())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_carriage_return_may_only_end_a_line() {
        let is_taken = |end: &str| Sdp::parse(&format!("v=0\r\ns=a{end}").into()).is_ok();
        assert!(["", "\n", "\r\n", "\tb\r\n"].into_iter().all(is_taken));
        assert!(!["\r", "\rb\r\n", "\r\r\n", "\0", "\x1b\r\n"].into_iter().any(is_taken));
    }
}
