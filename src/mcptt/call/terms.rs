//! Offers and answers (6.3.2.1.1, 6.3.2.1.2, 6.3.3.1.1, 6.3.3.2.1, TS 24.380 clause 14).

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};

use super::media::ImplicitRequest;
use super::ports::{PortSet, Stream};
use crate::mcptt::Answer;
use crate::sip::sdp::{Media, Sdp};
use crate::sip::{Status, Token};

/// TS 26.179 makes this the speech codec of MCPTT.
pub const SPEECH_CODEC: &str = "AMR-WB";
/// Attributes about the offerer's own transport, which are wrong on any other hop.
const HOP_ATTRIBUTES: [&str; 3] = ["a=rtcp", "a=candidate", "a=ice-"];
/// Those about its own source, bearer and direction, which are wrong for any other participant.
const OWN_ATTRIBUTES: [&str; 7] = ["a=ssrc", "a=crypto", "a=curr", "a=des", "a=sendonly", "a=recvonly", "a=inactive"];
/// The parameters that answer an implicit request, and have no place in a later offer (TS 24.380 14.5).
const REQUEST_PARAMETERS: [&str; 3] = ["mc_implicit_request", "mc_granted", "mc_ssrc"];
const FLOOR_FORMAT: &str = "a=fmtp:MCPTT ";

/// An encoding name, and whether its frames are octet-aligned (RFC 4867).
#[derive(Clone, Debug)]
pub struct Codec {
    name: Box<str>,
    is_aligned: bool,
}

/// Our side of the media of one call.
pub struct Terms {
    address: IpAddr,
    /// What most of its legs share.
    pub home: PortSet,
    pub codec: Codec,
    /// The session's number in the origin line, and the SSRC of its floor control.
    pub number: u32,
    /// The offer that began the call, on which ours are based.
    model: Sdp,
}

/// What an answer says of the floor.
#[derive(Clone, Copy, Default)]
pub struct FloorTerms {
    /// The highest priority that is allowed.
    pub ceiling: Option<u8>,
    pub takes_request: bool,
    /// With a media plane, a request that is taken has these too.
    pub request: Option<ImplicitRequest>,
}

pub fn not_acceptable() -> Answer {
    Answer::because(Status::NOT_ACCEPTABLE_HERE, "the speech codec is not offered")
}

fn audio(sdp: &Sdp) -> impl Iterator<Item = Media<'_>> {
    sdp.media().filter(|media| media.kind == "audio" && media.port != 0)
}

pub fn is_floor(media: &Media<'_>) -> bool {
    media.kind == "application" && media.port != 0 && media.formats.trim_ascii().eq_ignore_ascii_case("MCPTT")
}

/// The value of a floor control parameter. Senders differ on the separator, and on whether the format is named.
pub fn floor_parameter<'a>(floor: &Media<'a>, name: &str) -> Option<&'a str> {
    let mut parameters =
        floor.lines().filter_map(|line| line.strip_prefix("a=fmtp:")).flat_map(|list| list.split([';', ':', ' ']));
    parameters
        .find_map(|parameter| parameter.strip_prefix(name).filter(|rest| rest.is_empty() || rest.starts_with('=')))
        .map(|rest| rest.trim_start_matches('='))
}

pub fn offers(sdp: &Sdp, codec: &str) -> bool {
    audio(sdp).any(|media| media.payload_type(codec).is_some())
}

pub fn has_floor_parameter(sdp: &Sdp, name: &str) -> bool {
    sdp.media().filter(is_floor).any(|floor| floor_parameter(&floor, name).is_some())
}

/// 6.4.
pub fn requests_floor(sdp: &Sdp) -> bool {
    has_floor_parameter(sdp, "mc_implicit_request")
}

pub fn voice_address(sdp: &Sdp) -> Option<SocketAddr> {
    audio(sdp).next()?.address()
}

/// The SSRC that an offerer means to send voice under (RFC 5576).
pub fn voice_ssrc(sdp: &Sdp) -> Option<u32> {
    let mut sources = audio(sdp).flat_map(|media| media.lines()).filter_map(|line| line.strip_prefix("a=ssrc:"));
    sources.next()?.split(' ').next()?.parse().ok()
}

fn connection(address: IpAddr) -> String {
    format!("IN IP{} {address}", if address.is_ipv4() { 4 } else { 6 })
}

/// `sdp` with our address and `ports` in place of its own, and with our `ssrc` for floor control if one is given.
/// Media other than speech and floor control are refused.
pub fn relocate(sdp: &Sdp, address: IpAddr, ports: PortSet, ssrc: Option<u32>) -> Sdp {
    let (mut text, mut streams) = (String::with_capacity(sdp.text().len() + 16), sdp.media());
    for line in sdp.text().lines().filter(|line| !HOP_ATTRIBUTES.iter().any(|start| line.starts_with(start))) {
        let _ = if line.starts_with("c=") {
            write!(text, "c={}\r\n", connection(address))
        } else if let Some(media) = line.starts_with("m=").then(|| streams.next()).flatten() {
            let stream =
                if is_floor(&media) { Some(Stream::Floor) } else { (media.kind == "audio").then_some(Stream::Voice) };
            let port = stream.filter(|_| media.port != 0).map_or(0, |stream| ports.port_of(stream));
            write!(text, "m={} {port} {} {}\r\n", media.kind, media.protocol, media.formats)
        } else if let Some(((before, after), ssrc)) = line.split_once("mc_floor_ssrc=").zip(ssrc) {
            write!(text, "{before}mc_floor_ssrc={ssrc}{}\r\n", after.trim_start_matches(|c: char| c.is_ascii_digit()))
        } else {
            write!(text, "{line}\r\n")
        };
    }
    Sdp::composed(text)
}

fn is_aligned(media: &Media<'_>, format: &str) -> bool {
    media.per_format("fmtp").any(|(described, parameters)| described == format && parameters.contains("octet-align=1"))
}

impl Codec {
    /// Nothing is repacked, so of several formats that of the call's own framing is best.
    fn format_in<'a>(&self, media: &Media<'a>) -> Option<&'a str> {
        let first = media.payload_type(&self.name)?;
        let is_alike = |format: &&str| is_aligned(media, format) == self.is_aligned;
        Some(Some(first).filter(is_alike).or_else(|| media.payload_types(&self.name).find(is_alike)).unwrap_or(first))
    }

    fn speech_in<'a>(&self, sdp: &'a Sdp) -> Option<(Media<'a>, &'a str)> {
        audio(sdp).find_map(|media| Some((media, self.format_in(&media)?)))
    }

    /// The speech of a participant's description, and the payload type that it takes.
    pub fn taken_in<'a>(&self, sdp: &'a Sdp) -> Option<(Media<'a>, u8)> {
        let (media, format) = self.speech_in(sdp).or_else(|| unmapped(sdp))?;
        Some((media, format.parse().ok().filter(|&number| number < 128)?))
    }
}

/// An answer may name its payload type without mapping it.
fn unmapped(answer: &Sdp) -> Option<(Media<'_>, &str)> {
    let media = audio(answer).find(|media| media.per_format("rtpmap").next().is_none())?;
    Some((media, media.formats.split_ascii_whitespace().next()?))
}

impl Terms {
    /// Nothing is transcoded, so the call has one codec: the group's own if that is offered.
    pub fn new(offer: &Sdp, preferred: Option<&str>, address: IpAddr, home: PortSet, random: Token) -> Option<Self> {
        let named = |name| audio(offer).find_map(|media| Some((name, is_aligned(&media, media.payload_type(name)?))));
        let (name, is_aligned) = preferred.into_iter().chain([SPEECH_CODEC]).find_map(named)?;
        let codec = Codec { name: name.into(), is_aligned };
        Some(Self { address, home, codec, number: random.bits() as u32, model: offer.clone() })
    }

    pub fn accepts(&self, offer: &Sdp) -> bool {
        offers(offer, &self.codec.name)
    }

    pub fn is_refused_by(&self, answer: &Sdp) -> bool {
        !self.accepts(answer) && unmapped(answer).is_none()
    }

    pub fn has_floor(&self) -> bool {
        self.model.media().any(|media| is_floor(&media))
    }

    pub fn payload_type(&self) -> u8 {
        self.codec.taken_in(&self.model).map_or(0, |(_, payload_type)| payload_type)
    }

    /// The offer to a member whose floor priority is `priority`.
    pub fn offer(&self, priority: Option<u8>, ports: PortSet) -> Sdp {
        let mut text = self.start(1);
        if let Some((media, format)) = self.codec.speech_in(&self.model) {
            media
                .session_lines()
                .filter(|line| line.starts_with("a=key-mgmt"))
                .for_each(|line| text.extend([line, "\r\n"]));
            put_speech(&mut text, &media, format, ports, |line| {
                line.starts_with("a=")
                    && !HOP_ATTRIBUTES.iter().chain(&OWN_ATTRIBUTES).any(|start| line.starts_with(start))
            });
        }
        if let Some(floor) = self.model.media().find(is_floor) {
            put_floor(
                &mut text,
                &floor,
                ports,
                [Some("mc_queueing".into()), floor_priority(priority), Some(self.floor_ssrc())],
            );
        }
        Sdp::composed(text)
    }

    /// RFC 3264 6: one line for each of the offer's. `previous` is our last description on the leg.
    pub fn answer(&self, offer: &Sdp, ports: PortSet, floor: FloorTerms, previous: Option<&Sdp>) -> Sdp {
        let (mut streams, mut has_speech, mut has_floor) = (String::new(), false, false);
        for media in offer.media() {
            let is_speech = media.kind == "audio" && media.port != 0 && !has_speech;
            if let Some(format) = self.codec.format_in(&media).filter(|_| is_speech) {
                put_speech(&mut streams, &media, format, ports, |line| {
                    line.starts_with("a=ptime") || line.starts_with("a=maxptime")
                });
                let reversed =
                    [("sendonly", "a=recvonly\r\n"), ("recvonly", "a=sendonly\r\n"), ("inactive", "a=inactive\r\n")];
                streams.extend(
                    reversed.into_iter().find(|(offered, _)| *offered == media.direction()).map(|(_, line)| line),
                );
                has_speech = true;
            } else if is_floor(&media) && !std::mem::replace(&mut has_floor, true) {
                let echo = |name: &str| floor_parameter(&media, name).map(|_| name.to_owned());
                let asked = floor_parameter(&media, "mc_priority").and_then(|asked| asked.parse::<u8>().ok());
                let parameters = [
                    echo("mc_queueing"),
                    floor_priority(asked.map(|asked| asked.min(floor.ceiling.unwrap_or(u8::MAX)))),
                    echo("mc_granted").filter(|_| floor.request.is_some_and(|request| request.is_granted)),
                    echo("mc_implicit_request").filter(|_| floor.takes_request),
                    floor.request.map(|request| format!("mc_ssrc={}", request.ssrc)),
                    echo("mc_floor_ssrc").map(|_| self.floor_ssrc()),
                ];
                put_floor(&mut streams, &media, ports, parameters);
            } else {
                let _ = write!(streams, "m={} 0 {} {}\r\n", media.kind, media.protocol, media.formats);
            }
        }
        self.revise(&streams, previous)
    }

    /// The leg's media as they are established, for a re-INVITE or an UPDATE.
    pub fn offer_again(&self, previous: &Sdp) -> Sdp {
        let mut streams = String::new();
        for line in previous.text().split_once("t=0 0\r\n").map_or("", |(_, streams)| streams).lines() {
            let is_kept = |parameter: &&str| !REQUEST_PARAMETERS.iter().any(|name| parameter.starts_with(name));
            match line.strip_prefix(FLOOR_FORMAT) {
                Some(list) => {
                    put_parameters(&mut streams, &list.split(';').filter(is_kept).collect::<Vec<_>>().join(";"))
                }
                None => streams.extend([line, "\r\n"]),
            }
        }
        self.revise(&streams, Some(previous))
    }

    /// RFC 3264 8: the version goes up by one if, and only if, anything has changed.
    fn revise(&self, streams: &str, previous: Option<&Sdp>) -> Sdp {
        let version = previous.and_then(|previous| previous.text().split(' ').nth(2)?.parse().ok()).unwrap_or(0);
        let unchanged = previous.filter(|previous| previous.text().strip_prefix(&self.start(version)) == Some(streams));
        unchanged.cloned().unwrap_or_else(|| Sdp::composed(self.start(version + 1) + streams))
    }

    fn start(&self, version: u64) -> String {
        let address = connection(self.address);
        format!("v=0\r\no=- {} {version} {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n", self.number)
    }

    fn floor_ssrc(&self) -> String {
        format!("mc_floor_ssrc={}", self.number)
    }
}

/// The default of 0 has no parameter (TS 24.380 12.1.2.2).
fn floor_priority(priority: Option<u8>) -> Option<String> {
    priority.filter(|&priority| priority > 0).map(|priority| format!("mc_priority={priority}"))
}

fn put_speech(text: &mut String, model: &Media<'_>, format: &str, ports: PortSet, is_kept: impl Fn(&str) -> bool) {
    let _ = write!(text, "m=audio {} {} {format}\r\ni=speech\r\n", ports.port_of(Stream::Voice), model.protocol);
    let described = |line: &str| {
        line.strip_prefix("a=rtpmap:")
            .or(line.strip_prefix("a=fmtp:"))
            .map(|rest| rest.split_ascii_whitespace().next() == Some(format))
    };
    let attributes = model.lines().filter(|line| described(line).unwrap_or_else(|| is_kept(line)));
    model.lines().filter(|line| line.starts_with("b=")).chain(attributes).for_each(|line| text.extend([line, "\r\n"]));
}

fn put_floor<const N: usize>(text: &mut String, model: &Media<'_>, ports: PortSet, parameters: [Option<String>; N]) {
    let _ = write!(text, "m=application {} {} MCPTT\r\n", ports.port_of(Stream::Floor), model.protocol);
    put_parameters(text, &parameters.into_iter().flatten().collect::<Vec<_>>().join(";"));
}

fn put_parameters(text: &mut String, list: &str) {
    if !list.is_empty() {
        text.extend([FLOOR_FORMAT, list, "\r\n"]);
    }
}
