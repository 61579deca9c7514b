//! A received message: its bytes, and an index into them.

use std::ops::Range;
use std::sync::LazyLock;

use bytes::Bytes;
use bytestring::ByteString;
use memchr::memmem::Finder;
use smallvec::SmallVec;

use super::compose::known_method;
use super::header::{Name, NameAddr, Via};
use super::scan::Cursor;
use super::token::{Token, TransactionId};
use super::{Method, Status, Uri, syntax};

pub const MAX_DATAGRAM: usize = 65_535;
/// The start line and header fields together. Offsets into them fit 16 bits.
pub(super) const MAX_HEAD: usize = 65_535;
const MAX_FIELDS: usize = 250;
const ABSENT: u8 = u8::MAX;

/// Why bytes are not an acceptable message.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct ParseError {
    pub status: Status,
    pub cause: &'static str,
    /// What could be read, if it is enough to address an answer.
    pub request: Option<Box<Message>>,
}

type Defect = (Status, &'static str);

const fn bad(cause: &'static str) -> Defect {
    (Status::BAD_REQUEST, cause)
}

#[derive(Clone, Copy, Debug, Default)]
struct Span(u16, u16);

impl Span {
    fn range(self) -> Range<usize> {
        self.0.into()..self.1.into()
    }
}

/// The fields of a head that have a known name.
#[derive(Clone, Debug)]
struct Index {
    start_line: Span,
    fields: SmallVec<[(Name, Span); 24]>,
    /// Where in `fields` each name first stands.
    first: [u8; Name::COUNT],
    head_end: usize,
    body_start: usize,
    folded: bool,
    defect: Option<Defect>,
}

impl Index {
    fn scan(bytes: &[u8]) -> Box<Self> {
        let mut index = Box::new(Self {
            start_line: Span::default(),
            fields: SmallVec::new(),
            first: [ABSENT; Name::COUNT],
            head_end: 0,
            body_start: bytes.len(),
            folded: false,
            defect: None,
        });
        let window = &bytes[..bytes.len().min(MAX_HEAD)];
        let (mut breaks, mut start) = (Cursor::new(window, [b'\r', b'\n']), 0);
        for count in 0.. {
            let Some((end, next, has_bare_cr)) = breaks.find_from(start).and_then(|end| line_end(window, end)) else {
                break;
            };
            if end == start {
                index.body_start = next;
                return index;
            } else if count > MAX_FIELDS {
                return index.with_defect((Status::TOO_LARGE, "too many header fields"));
            } else if count == 0 {
                index.start_line = Span(0, end as u16);
            } else {
                index.add(window, start..end, has_bare_cr);
            }
            (start, index.head_end) = (next, next);
        }
        match window.len() {
            MAX_HEAD => index.with_defect((Status::TOO_LARGE, "the header fields are too long")),
            _ => index.with_defect(bad("no empty line ends the header fields")),
        }
    }

    fn with_defect(mut self: Box<Self>, defect: Defect) -> Box<Self> {
        self.defect = Some(defect);
        self
    }

    #[inline(always)]
    fn add(&mut self, bytes: &[u8], line: Range<usize>, has_bare_cr: bool) {
        let usual = bytes[line.start..].first_chunk().and_then(Name::usual);
        let Some((name, colon)) = usual.or_else(|| self.name_of(&bytes[line.clone()])) else { return };
        let padded = bytes[line.start + colon + 1..line.end].trim_ascii_start();
        let value = padded.trim_ascii_end();
        // Values are copied into messages that we send, where a stray CR could start a field of its own.
        if has_bare_cr && value.contains(&b'\r') {
            self.defect = Some(bad("a header field holds a bare CR"));
            return;
        }
        let start = line.end - padded.len();
        let first = &mut self.first[name as usize];
        if *first == ABSENT {
            *first = self.fields.len() as u8;
        } else if matches!(name, Name::From | Name::To | Name::CallId | Name::CSeq | Name::ContentLength) {
            self.defect = Some(bad("From, To, Call-ID, CSeq and Content-Length may each stand once"));
        }
        self.fields.push((name, Span(start as u16, (start + value.len()) as u16)));
    }

    /// The name of the field that `line` begins, if that is a known one, and the place of its colon.
    #[inline(never)]
    fn name_of(&mut self, line: &[u8]) -> Option<(Name, usize)> {
        if matches!(line[0], b' ' | b'\t') {
            self.folded = true;
            return None;
        }
        let Some(colon) = syntax::find(line, [b':']) else {
            self.defect = Some(bad("a header line has no colon"));
            return None;
        };
        Some((Name::parse(line[..colon].trim_ascii_end())?, colon))
    }
}

/// For a line whose first CR or LF is at `end`: where it ends, where the next begins, and whether that CR is a bare one.
#[inline(always)]
fn line_end(bytes: &[u8], end: usize) -> Option<(usize, usize, bool)> {
    match bytes[end..] {
        [b'\r', b'\n', ..] => Some((end, end + 2, false)),
        [b'\n', ..] => Some((end, end + 1, false)),
        _ => {
            let newline = end + memchr::memchr(b'\n', &bytes[end..])?;
            Some((newline - usize::from(bytes[newline - 1] == b'\r'), newline + 1, true))
        }
    }
}

/// A request or response whose start line, Via, From, To, Call-ID, CSeq and length have been checked.
#[derive(Clone, Debug)]
pub struct Message {
    head: ByteString,
    /// Boxed, since a message is handed from layer to layer.
    index: Box<Index>,
    body: Bytes,
    status: Option<Status>,
    method: Option<Method>,
    uri: Span,
    sequence: u32,
    branch: Span,
}

impl Message {
    /// Indexes `bytes` without copying them. Only a head with folded lines or broken UTF-8 is rewritten first.
    pub fn parse(mut bytes: Bytes) -> Result<Self, ParseError> {
        if matches!(bytes.first(), Some(b'\r' | b'\n')) {
            bytes = bytes.slice(bytes.len() - bytes.trim_ascii_start().len()..);
        }
        let mut index = Index::scan(&bytes);
        let body = if index.body_start < bytes.len() { bytes.slice(index.body_start..) } else { Bytes::new() };
        bytes.truncate(index.head_end);
        let head = if index.folded || !bytes.is_ascii() && str::from_utf8(&bytes).is_err() {
            let head = mend(&bytes);
            let defect = std::mem::replace(&mut index, Index::scan(head.as_bytes())).defect;
            index.defect = index.defect.or(defect);
            head.into()
        } else {
            ByteString::try_from(bytes).expect("it is UTF-8")
        };
        let (uri, branch) = Default::default();
        let mut message = Self { head, index, body, status: None, method: None, uri, sequence: 0, branch };
        let checked = message.check();
        match message.index.defect.map_or(checked, Err) {
            Ok(()) => Ok(message),
            Err((status, cause)) => {
                let answerable = message.via().is_some() && !message.head.starts_with("SIP/");
                Err(ParseError { status, cause, request: answerable.then(|| Box::new(message)) })
            }
        }
    }

    fn check(&mut self) -> Result<(), Defect> {
        let line = self.text(self.index.start_line);
        let (first, rest) = syntax::cut(line, b' ').ok_or(bad("malformed start line"))?;
        let cseq = self.header(Name::CSeq).unwrap_or_default();
        let (sequence, method) = syntax::find(cseq.as_bytes(), [b' ', b'\t']).map_or(("", ""), |at| cseq.split_at(at));
        let method = method.trim_ascii_start();
        let (status, uri) = if syntax::is_same(first, "SIP/2.0") {
            let code = syntax::number(syntax::cut(rest, b' ').map_or(rest, |(code, _)| code))
                .filter(|code| (100..700).contains(code));
            (Some(Status(code.ok_or(bad("malformed status code"))? as u16)), Span::default())
        } else {
            let (uri, version) = syntax::cut(rest, b' ').ok_or(bad("malformed request line"))?;
            if !syntax::is_same(version.trim_ascii_end(), "SIP/2.0") {
                let other_version = version.starts_with("SIP/");
                let unsupported = (Status::VERSION_NOT_SUPPORTED, "only SIP/2.0 is spoken");
                return Err(if other_version { unsupported } else { bad("malformed request line") });
            }
            Uri::parse(uri).ok_or(bad("malformed Request-URI"))?;
            if first != method || !syntax::is_token(first) {
                return Err(bad("CSeq is missing or names another method"));
            }
            for (name, cause) in [(Name::From, "missing or malformed From"), (Name::To, "missing or malformed To")] {
                self.address(name).ok_or(bad(cause))?;
            }
            (None, self.span(uri))
        };
        let sequence = syntax::number(sequence).ok_or(bad("malformed CSeq"))?;
        let method = known_method(method);
        let branch = self.via().ok_or(bad("missing or malformed Via"))?.branch().filter(|branch| !branch.is_empty());
        let branch = branch.map(|branch| self.span(branch)).unwrap_or_default();
        (self.status, self.uri, self.sequence, self.method, self.branch) = (status, uri, sequence, method, branch);
        if self.call_id().is_empty() {
            return Err(bad("missing Call-ID"));
        }
        if let Some(length) = self.header(Name::ContentLength) {
            let length = syntax::number(length).ok_or(bad("malformed Content-Length"))? as usize;
            if length > self.body.len() {
                return Err(bad("the body is shorter than Content-Length"));
            }
            // RFC 3261 18.3: what follows the body in a datagram is discarded.
            self.body.truncate(length);
        }
        Ok(())
    }

    fn text(&self, span: Span) -> &str {
        &self.head[span.range()]
    }

    fn span(&self, part: &str) -> Span {
        let start = part.as_ptr().addr() - self.head.as_ptr().addr();
        Span(start as u16, (start + part.len()) as u16)
    }

    /// The status of a response; a request has none.
    pub fn status(&self) -> Option<Status> {
        self.status
    }

    /// The method of the request, or of the request that is answered. An extension method has none.
    pub fn method(&self) -> Option<Method> {
        self.method
    }

    /// The start line and every field.
    pub fn head(&self) -> &str {
        &self.head
    }

    pub fn start_line(&self) -> &str {
        self.text(self.index.start_line)
    }

    pub fn request_uri(&self) -> &str {
        self.text(self.uri)
    }

    /// The CSeq number.
    pub fn sequence(&self) -> u32 {
        self.sequence
    }

    pub fn call_id(&self) -> &str {
        self.header(Name::CallId).unwrap_or("")
    }

    /// The branch of the top Via, which is empty from a client of RFC 2543.
    pub fn branch(&self) -> &str {
        self.text(self.branch)
    }

    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The value of the first field called `name`.
    pub fn header(&self, name: Name) -> Option<&str> {
        let (_, span) = self.index.fields.get(usize::from(self.index.first[name as usize]))?;
        Some(self.text(*span))
    }

    /// The value of each field called `name`.
    pub fn headers(&self, name: Name) -> impl Iterator<Item = &str> {
        let fields = self.index.fields.iter().skip(self.index.first[name as usize].into());
        fields.filter(move |field| field.0 == name).map(|field| self.text(field.1))
    }

    /// Each item of a list, whether it came in one field or in several.
    pub fn items(&self, name: Name) -> impl Iterator<Item = &str> {
        self.headers(name).flat_map(|value| syntax::split(value, b','))
    }

    pub fn has_item(&self, name: Name, wanted: &str) -> bool {
        self.items(name).any(|item| syntax::is_same(item, wanted))
    }

    /// The number that a field starts with, as in Expires and Retry-After.
    pub fn number(&self, name: Name) -> Option<u32> {
        syntax::number(self.header(name)?.split([';', ' ', '(']).next()?)
    }

    /// The first address of a field such as From or Contact.
    pub fn address(&self, name: Name) -> Option<NameAddr<'_>> {
        match name {
            Name::From | Name::To => NameAddr::parse(self.header(name)?),
            _ => NameAddr::parse(self.items(name).next()?),
        }
    }

    /// The tag of From or To.
    pub fn tag(&self, name: Name) -> Option<&str> {
        self.address(name)?.parameter("tag")
    }

    pub fn via(&self) -> Option<Via<'_>> {
        Via::parse(syntax::split(self.header(Name::Via)?, b',').next()?)
    }

    /// The shard that [`Self::owning_token`] is likely to give for a response, found at a fraction of the cost.
    pub fn guess_shard(bytes: &[u8]) -> Option<u8> {
        static BRANCH: LazyLock<Finder> = LazyLock::new(|| Finder::new("branch=z9hG4bK"));
        let rest = bytes.strip_prefix(b"SIP/2.0 ")?;
        let token = &rest[BRANCH.find(rest)? + BRANCH.needle().len()..];
        u8::from_str_radix(str::from_utf8(token.get(14..16)?).ok()?, 16).ok()
    }

    /// The branch of this response, or the To tag of this request, if it may be one of ours.
    pub fn owning_token(&self) -> Option<Token> {
        match self.status {
            Some(_) => TransactionId::from_branch(self.branch()).map(|id| id.token),
            None => self.tag(Name::To).and_then(Token::parse),
        }
    }
}

/// Joins folded lines (RFC 3261 7.3.1) and masks bytes that are not UTF-8, such as a Latin-1 display name.
fn mend(head: &[u8]) -> String {
    let masked = head.utf8_chunks().flat_map(|chunk| [chunk.valid(), &"?"[..chunk.invalid().len().min(1)]]);
    let mut text = String::with_capacity(head.len());
    for line in masked.collect::<String>().lines() {
        if !text.is_empty() && !line.starts_with([' ', '\t']) {
            text.push('\n');
        }
        text.push_str(line);
    }
    text + "\n\n"
}
