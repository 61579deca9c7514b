//! Floor control messages: RTCP APP packets named MCPT (8.1, 8.2).

const VERSION: u8 = 0x80;
const APP: u8 = 204;
const NAME: &[u8; 4] = b"MCPT";
const HEADER: usize = 12;
const WANTS_ACK: u8 = 0x10;
/// From this ID on, a field has two bytes of length.
const LONG_FIELD: u8 = 192;
/// A track has one reference for each non-controlling function on its way. With these it fits its field.
pub const MAX_REFERENCES: usize = 16;
const MAX_PARTICIPANT_TYPE: usize = 128;

/// Table 8.2.2.1-1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Request = 0,
    Granted = 1,
    Taken = 2,
    Deny = 3,
    Release = 4,
    Idle = 5,
    Revoke = 6,
    QueuePositionRequest = 8,
    QueuePosition = 9,
    Ack = 10,
    FlowControl = 11,
    QueuedRequests = 14,
}

/// Table 8.2.3.1-2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Priority = 0,
    Duration = 1,
    Cause = 2,
    QueueInfo = 3,
    GrantedParty = 4,
    MayRequest = 5,
    User = 6,
    Sequence = 8,
    Source = 10,
    Track = 11,
    MessageType = 12,
    Indicator = 13,
    AudioSsrc = 14,
    Location = 19,
    Locations = 20,
    Purpose = 21,
    QueuedUsers = 22,
    Outcome = 23,
    MediaFlow = 24,
}

/// The bits of the Floor Indicator (8.2.3.15).
pub struct Indicator;

impl Indicator {
    pub const NORMAL: u16 = 0x8000;
    pub const BROADCAST: u16 = 0x4000;
    pub const EMERGENCY: u16 = 0x1000;
    pub const IMMINENT_PERIL: u16 = 0x0800;
    pub const QUEUEING: u16 = 0x0400;
    pub const TEMPORARY: u16 = 0x0100;
}

/// 8.2.6.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    Taken = 1,
    InternalError = 2,
    OnlyParticipant = 3,
    ReceiveOnly = 5,
    NoResources = 6,
    QueueFull = 7,
}

/// 8.2.10.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Revocation {
    TooLong = 2,
    NoPermission = 3,
    Preempted = 4,
}

/// Who acknowledges (8.2.3.12).
#[derive(Clone, Copy, Debug)]
pub enum Source {
    Controlling = 2,
    NonControlling = 3,
}

/// The way that a message has come through non-controlling functions (8.2.3.13).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Track {
    pub may_queue: bool,
    pub participant_type: String,
    pub references: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("it is no floor control message")]
    Foreign,
    #[error("its subtype is unknown")]
    UnknownSubtype,
}

/// Fields stay in their wire form, so that those which we do not know are passed on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    pub wants_ack: bool,
    pub ssrc: u32,
    pub(in crate::media) fields: Vec<u8>,
}

/// The RTCP packets of a datagram. What is left when none fits is the last.
pub fn packets(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let packet;
        (packet, rest) = rest.split_at(stated_length(rest).map_or(rest.len(), |length| length.min(rest.len())));
        (!packet.is_empty()).then_some(packet)
    })
}

fn stated_length(packet: &[u8]) -> Option<usize> {
    Some(4 + 4 * usize::from(u16::from_be_bytes(*packet.get(2..)?.first_chunk()?)))
}

/// The SSRC in the header of what has the form of a floor control message.
pub fn header_ssrc(packet: &[u8]) -> Option<u32> {
    let is_whole = stated_length(packet).is_some_and(|length| (HEADER..=packet.len()).contains(&length));
    let is_floor = is_whole && packet[0] & 0xc0 == VERSION && packet[1] == APP && packet[8..HEADER] == *NAME;
    packet.get(4..)?.first_chunk().filter(|_| is_floor).map(|ssrc| u32::from_be_bytes(*ssrc))
}

pub fn set_header_ssrc(packet: &mut [u8], ssrc: u32) {
    packet[4..8].copy_from_slice(&ssrc.to_be_bytes());
}

/// The ID, the value and the whole of each field, up to the first that is cut short (8.1.4).
fn fields(mut rest: &[u8]) -> impl Iterator<Item = (u8, &[u8], &[u8])> {
    std::iter::from_fn(move || {
        let &[id, first, second] = rest.first_chunk()?;
        let (start, length) =
            if id < LONG_FIELD { (2, usize::from(first)) } else { (3, u16::from_be_bytes([first, second]).into()) };
        let whole;
        (whole, rest) = rest.split_at_checked((start + length).next_multiple_of(4))?;
        Some((id, &whole[start..start + length], whole))
    })
}

impl Message {
    pub fn new(kind: Kind) -> Self {
        Self { kind, wants_ack: false, ssrc: 0, fields: Vec::new() }
    }

    /// Reads the first message of `packet`.
    pub fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        use Kind::*;
        let (ssrc, length) = header_ssrc(packet).zip(stated_length(packet)).ok_or(Malformed::Foreign)?;
        let (subtype, wants_ack) = (packet[0] & 0x0f, packet[0] & WANTS_ACK != 0);
        let acknowledged = [Granted, Taken, Deny, Release, Idle, QueuePosition, FlowControl, QueuedRequests];
        let plain = [Request, Revoke, QueuePositionRequest, Ack].into_iter().filter(|_| !wants_ack);
        let kind = acknowledged.into_iter().chain(plain).find(|&kind| kind as u8 == subtype);
        let body = &packet[HEADER..length];
        let sound: usize = fields(body).map(|(.., whole)| whole.len()).sum();
        Ok(Self { kind: kind.ok_or(Malformed::UnknownSubtype)?, wants_ack, ssrc, fields: body[..sound].to_vec() })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend([VERSION | self.kind as u8 | if self.wants_ack { WANTS_ACK } else { 0 }, APP]);
        out.extend((((HEADER + self.fields.len()) / 4 - 1) as u16).to_be_bytes());
        out.extend(self.ssrc.to_be_bytes());
        out.extend(NAME);
        out.extend(&self.fields);
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.write(&mut bytes);
        bytes
    }

    pub fn get(&self, field: Field) -> Option<&[u8]> {
        fields(&self.fields).find(|(id, ..)| *id == field as u8).map(|(_, value, _)| value)
    }

    /// The first two bytes of a field. A priority, a position or a message type is the first of them.
    pub fn pair(&self, field: Field) -> Option<[u8; 2]> {
        self.get(field)?.first_chunk().copied()
    }

    pub fn number(&self, field: Field) -> Option<u16> {
        self.pair(field).map(u16::from_be_bytes)
    }

    pub fn text(&self, field: Field) -> Option<&str> {
        Some(str::from_utf8(self.get(field)?).ok()?.trim_end_matches('\0'))
    }

    pub fn audio_ssrc(&self) -> Option<u32> {
        self.get(Field::AudioSsrc)?.first_chunk().copied().map(u32::from_be_bytes)
    }

    pub fn track(&self) -> Option<Track> {
        let (&[may_queue, length], rest) = self.get(Field::Track)?.split_first_chunk()?;
        let (name, references) = rest.split_at_checked(usize::from(length).next_multiple_of(4))?;
        let references: Vec<_> = references.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect();
        let participant_type = or_unknown(&String::from_utf8_lossy(&name[..length.into()])).into();
        let track = Track { may_queue: may_queue == 1, participant_type, references };
        (1..=MAX_REFERENCES).contains(&track.references.len()).then_some(track)
    }

    /// 8.2.3.24.
    pub fn queued_users(&self) -> Option<Vec<&[u8]>> {
        let (&count, mut rest) = self.get(Field::QueuedUsers)?.split_first()?;
        let users = std::iter::from_fn(|| {
            let (&length, text) = rest.split_first()?;
            let user;
            (user, rest) = text.split_at_checked(length.into())?;
            Some(user)
        });
        Some(users.take(count.into()).collect())
    }

    pub fn without(mut self, field: Field) -> Self {
        if self.get(field).is_some() {
            let others = fields(&self.fields).filter(|(id, ..)| *id != field as u8);
            self.fields = others.flat_map(|(.., whole)| whole).copied().collect();
        }
        self
    }

    /// Sets a field. A value that is too long for one is left out.
    pub fn with(self, field: Field, value: &[u8]) -> Self {
        let mut message = self.without(field);
        if let Ok(length) = u8::try_from(value.len()) {
            message.fields.extend([field as u8, length].iter().chain(value));
            message.fields.resize(message.fields.len().next_multiple_of(4), 0);
        }
        message
    }

    pub fn with_number(self, field: Field, number: u16) -> Self {
        self.with(field, &number.to_be_bytes())
    }

    pub fn with_audio_ssrc(self, ssrc: u32) -> Self {
        self.with(Field::AudioSsrc, &(u64::from(ssrc) << 16).to_be_bytes()[2..])
    }

    /// Sets the track, or takes it away if it leads nowhere.
    pub fn along(self, track: Option<&Track>) -> Self {
        let Some(track) = track.filter(|track| !track.references.is_empty()) else { return self.without(Field::Track) };
        let name = &track.participant_type[..track.participant_type.floor_char_boundary(MAX_PARTICIPANT_TYPE)];
        let name = or_unknown(name);
        let mut value = [&[track.may_queue.into(), name.len() as u8], name.as_bytes()].concat();
        value.resize(2 + name.len().next_multiple_of(4), 0);
        value.extend(track.references.iter().take(MAX_REFERENCES).flat_map(|reference| reference.to_be_bytes()));
        self.with(Field::Track, &value)
    }

    pub fn deny(cause: Denial) -> Self {
        Self::new(Kind::Deny).with_number(Field::Cause, cause as u16)
    }

    pub fn revoke(cause: Revocation) -> Self {
        Self::new(Kind::Revoke).with_number(Field::Cause, cause as u16)
    }

    /// The acknowledgement of this message, if it asks for one.
    pub fn ack(&self, source: Source) -> Option<Self> {
        let ack = || Self::new(Kind::Ack).with_number(Field::Source, source as u16);
        self.wants_ack.then(|| ack().with(Field::MessageType, &[self.kind as u8, 0]).along(self.track().as_ref()))
    }
}

/// A participant type may not be empty (8.2.3.13). The word is that of 6.5.4.2.
pub fn or_unknown(participant_type: &str) -> &str {
    if participant_type.is_empty() { "unknown" } else { participant_type }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_has_the_bytes_of_clause_8() {
        let track = Track { may_queue: true, participant_type: "chief".into(), references: vec![7] };
        let message = Message { ssrc: 0x0102_0304, wants_ack: true, ..Message::new(Kind::Granted) };
        let bytes = message.with_number(Field::Duration, 30).with_audio_ssrc(9).along(Some(&track)).to_bytes();
        let header = b"\x91\xcc\x00\x09\x01\x02\x03\x04MCPT";
        let fields = b"\x01\x02\x00\x1e\x0e\x06\0\0\0\x09\0\0\x0b\x0e\x01\x05chief\0\0\0\0\0\0\x07";
        assert_eq!(bytes, [&header[..], fields].concat());
        let read = Message::parse(&bytes).unwrap();
        assert_eq!((read.number(Field::Duration), read.audio_ssrc(), read.track()), (Some(30), Some(9), Some(track)));
    }

    #[test]
    fn a_track_with_no_participant_type_says_unknown() {
        let message = Message::new(Kind::Request).along(Some(&Track { references: vec![7], ..Track::default() }));
        assert_eq!(message.get(Field::Track), Some(&b"\0\x07unknown\0\0\0\0\x07"[..]));
    }

    #[test]
    fn unknown_fields_are_kept_and_one_that_is_cut_short_is_ignored() {
        let bytes = b"\x80\xcc\x00\x06\0\0\0\0MCPT\xc8\x00\x02ab\0\0\0\x00\x02\x05\x00\x06\x09ab";
        let message = Message::parse(bytes).unwrap();
        assert_eq!((message.pair(Field::Priority), message.get(Field::User)), (Some([5, 0]), None));
        assert_eq!(message.to_bytes()[HEADER..], bytes[HEADER..bytes.len() - 4]);
    }

    #[test]
    fn whatever_is_read_is_written_to_the_same_effect() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut read = 0;
        for _ in 0..20_000 {
            let mut bytes = Message::new(Kind::Request).to_bytes();
            bytes.extend((0..4 * random.usize(..12)).map(|_| random.u8(..25)));
            (bytes[0], bytes[3]) = (VERSION | random.u8(..32), random.u8(..16));
            let Ok(message) = Message::parse(&bytes) else { continue };
            assert_eq!(Message::parse(&message.to_bytes()).as_ref(), Ok(&message));
            assert!(message.queued_users().is_none_or(|users| users.len() < bytes.len()));
            assert_eq!(message.clone().along(message.track().as_ref()).track(), message.track());
            read += 1;
        }
        assert!(read > 1000);
    }
}
