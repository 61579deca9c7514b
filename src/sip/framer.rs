//! Cuts a byte stream into messages (RFC 3261 7.5, 18.3) and keep-alives (RFC 5626 3.5.1).

use bytes::{Buf, Bytes, BytesMut};

use super::header::Name;
use super::message::MAX_HEAD;
use super::scan::Cursor;
use super::syntax;

#[derive(Debug, PartialEq, Eq)]
pub enum Frame {
    Message(Bytes),
    /// The head of a message that is over the size limit. Its body is skipped, so the stream stays usable.
    TooLarge(Bytes),
    /// A double CRLF, to be answered by a single one.
    Ping,
    /// A head with no end or no readable length. Nothing after it can be framed, so the connection must close.
    Broken(Bytes),
}

enum State {
    /// Between messages, having seen this many line ends.
    Idle {
        line_ends: u8,
    },
    /// In a head, whose lines up to `scanned` have been read.
    Head {
        scanned: usize,
        body_length: Option<usize>,
    },
    Body {
        total: usize,
    },
    Skipping {
        left: usize,
    },
    Broken,
}

pub struct Framer {
    buffer: BytesMut,
    state: State,
    max_message: usize,
}

impl Framer {
    pub fn new(max_message: usize) -> Self {
        Self { buffer: BytesMut::new(), state: State::Idle { line_ends: 0 }, max_message }
    }

    /// Where received bytes go.
    pub fn buffer(&mut self) -> &mut BytesMut {
        &mut self.buffer
    }

    /// Whether a message has begun and not ended.
    pub fn is_mid_message(&self) -> bool {
        !matches!(self.state, State::Idle { .. })
    }

    pub fn next_frame(&mut self) -> Option<Frame> {
        const IDLE: State = State::Idle { line_ends: 0 };
        loop {
            match &mut self.state {
                State::Idle { line_ends } => match *self.buffer.first()? {
                    byte @ (b'\r' | b'\n') => {
                        self.buffer.advance(1);
                        *line_ends += u8::from(byte == b'\n');
                        if *line_ends == 2 {
                            return self.finish(IDLE, 0, |_| Frame::Ping);
                        }
                    }
                    _ => self.state = State::Head { scanned: 0, body_length: Some(0) },
                },
                State::Head { scanned, body_length } => {
                    let window = &self.buffer[..self.buffer.len().min(MAX_HEAD)];
                    let mut newlines = Cursor::new(window, [b'\n']);
                    loop {
                        let Some(newline) = newlines.find_from(*scanned) else {
                            (window.len() == MAX_HEAD).then_some(())?;
                            return self.finish(State::Broken, MAX_HEAD, Frame::Broken);
                        };
                        match &window[std::mem::replace(scanned, newline + 1)..newline] {
                            b"" | b"\r" => break,
                            line => *body_length = content_length(line).unwrap_or(*body_length),
                        }
                    }
                    let head = *scanned;
                    match *body_length {
                        None => return self.finish(State::Broken, head, Frame::Broken),
                        Some(left) if left > self.max_message.saturating_sub(head) => {
                            return self.finish(State::Skipping { left }, head, Frame::TooLarge);
                        }
                        Some(body) => self.state = State::Body { total: head + body },
                    }
                }
                &mut State::Body { total } => {
                    (self.buffer.len() >= total).then_some(())?;
                    return self.finish(IDLE, total, Frame::Message);
                }
                State::Skipping { left } => {
                    let skipped = self.buffer.len().min(*left);
                    self.buffer.advance(skipped);
                    *left -= skipped;
                    (*left == 0).then_some(())?;
                    self.state = IDLE;
                }
                State::Broken => {
                    self.buffer.clear();
                    return None;
                }
            }
        }
    }

    fn finish(&mut self, next: State, length: usize, frame: fn(Bytes) -> Frame) -> Option<Frame> {
        self.state = next;
        Some(frame(self.buffer.split_to(length).freeze()))
    }
}

/// For a Content-Length line, the length, if that can be read.
#[inline(always)]
fn content_length(line: &[u8]) -> Option<Option<usize>> {
    if !matches!(line, [b'C' | b'c', b'O' | b'o', ..] | [b'L' | b'l', ..]) {
        return None;
    }
    let colon = syntax::find(line, [b':'])?;
    (Name::parse(line[..colon].trim_ascii_end())? == Name::ContentLength).then(|| {
        let value = str::from_utf8(line[colon + 1..].trim_ascii()).ok()?;
        syntax::number(value).map(|length| length as usize)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frames(stream: &[u8], piece: usize) -> Vec<Frame> {
        let mut framer = Framer::new(100);
        let mut frames = Vec::new();
        for chunk in stream.chunks(piece) {
            framer.buffer().extend_from_slice(chunk);
            frames.extend(std::iter::from_fn(|| framer.next_frame()));
        }
        frames
    }

    #[test]
    fn frames_do_not_depend_on_where_the_stream_is_cut() {
        let (first, large) = ("A a\r\nl:  5\r\n\r\n\u{e9}\r\n.", "B b\r\nCONTENT-LENGTH: 200\r\n\r\n");
        let stream = format!("\r\n\r\n{first}\r\n{large}{}C c\r\n\r\n\r\n\r\n", "x".repeat(200));
        for piece in 1..=stream.len() {
            let expected = [
                Frame::Ping,
                Frame::Message(first.into()),
                Frame::TooLarge(large.into()),
                Frame::Message("C c\r\n\r\n".into()),
                Frame::Ping,
            ];
            assert_eq!(frames(stream.as_bytes(), piece), expected);
        }
    }

    #[test]
    fn a_stream_that_cannot_be_framed_is_broken_for_good() {
        assert_eq!(frames(b"A a\r\nl: -1\r\n\r\nB b\r\n\r\n", 4), [Frame::Broken("A a\r\nl: -1\r\n\r\n".into())]);
        assert!(matches!(frames(&vec![b'x'; 3 * MAX_HEAD], 4096)[..], [Frame::Broken(_)]));
    }
}
