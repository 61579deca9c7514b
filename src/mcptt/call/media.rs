//! Offers and answers (6.3.3.1.1, 6.3.3.2.1, TS 24.380 clause 14), and what procedures tell the media plane.

use std::fmt::Write;
use std::net::IpAddr;

use super::{Kind, Priority};
use crate::body::floor::Talker;
use crate::identity::Identity;
use crate::mcptt::Answer;
use crate::sip::sdp::{Media, Sdp};
use crate::sip::{Status, Token};

/// TS 26.179 makes this the speech codec of MCPTT.
pub const SPEECH_CODEC: &str = "AMR-WB";
/// Attributes about the offerer's own transport or source, which are wrong on any other leg.
const HOP_ATTRIBUTES: [&str; 7] = ["a=rtcp", "a=candidate", "a=ice-", "a=ssrc", "a=crypto", "a=curr", "a=des"];

/// Raised wherever a clause says to interact with the media plane. A leg is known by the ID of its link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MediaEvent {
    Opened {
        kind: Kind,
        is_broadcast: bool,
    },
    /// `description` is the participant's, if it gave one.
    Joined {
        leg: Token,
        user: Identity,
        description: Option<Sdp>,
        requests_floor: bool,
    },
    Changed {
        leg: Token,
        description: Sdp,
        requests_floor: bool,
    },
    Prioritised(Priority),
    /// From now on, and until this leg has left, the floor is that of the controlling function at its far end.
    Merged {
        leg: Token,
    },
    /// A constituent that has been merged has a talker.
    FloorRequested {
        leg: Token,
        talker: Talker,
    },
    /// Every constituent has answered, and named its talkers.
    AllAnswered,
    Left {
        leg: Token,
    },
    Closed,
    /// A participating function has joined its client's leg to that of the focus, or changed it.
    Bridged {
        leg: Token,
    },
    Unbridged {
        leg: Token,
    },
}

/// Where this server takes media. Speech has the first port, its RTCP the second, and floor control the third.
#[derive(Clone, Copy, Debug)]
pub struct Anchor {
    pub address: IpAddr,
    pub port: u16,
}

pub type MediaPolicy = Anchor;

/// Our side of the media of one call.
pub struct Terms {
    anchor: Anchor,
    codec: Box<str>,
    /// The session's number in the origin line, and the SSRC of its floor control.
    number: u32,
    /// The offer that began the call, on which ours are based.
    model: Sdp,
}

pub fn not_acceptable() -> Answer {
    Answer::because(Status::NOT_ACCEPTABLE_HERE, "the speech codec is not offered")
}

fn speech<'a>(sdp: &'a Sdp, codec: &str) -> Option<(Media<'a>, &'a str)> {
    sdp.media()
        .filter(|media| media.kind == "audio" && media.port != 0)
        .find_map(|media| Some((media, media.payload_type(codec)?)))
}

fn is_floor(media: &Media<'_>) -> bool {
    media.kind == "application" && media.port != 0 && media.formats.trim_ascii().eq_ignore_ascii_case("MCPTT")
}

/// The value of a floor control parameter. Senders differ on the separator, and on whether the format is named.
fn floor_parameter<'a>(floor: &Media<'a>, name: &str) -> Option<&'a str> {
    let mut parameters =
        floor.lines().filter_map(|line| line.strip_prefix("a=fmtp:")).flat_map(|list| list.split([';', ':', ' ']));
    parameters
        .find_map(|parameter| parameter.strip_prefix(name).filter(|rest| rest.is_empty() || rest.starts_with('=')))
        .map(|rest| rest.trim_start_matches('='))
}

pub fn offers(sdp: &Sdp, codec: &str) -> bool {
    speech(sdp, codec).is_some()
}

/// 6.4.
pub fn requests_floor(sdp: &Sdp) -> bool {
    sdp.media().filter(is_floor).any(|floor| floor_parameter(&floor, "mc_implicit_request").is_some())
}

impl Terms {
    /// Nothing is transcoded, so the call has one codec: the group's own if that is offered.
    pub fn new(offer: &Sdp, preferred: Option<&str>, anchor: Anchor, random: Token) -> Option<Self> {
        let codec = preferred.into_iter().chain([SPEECH_CODEC]).find(|codec| offers(offer, codec))?;
        Some(Self { anchor, codec: codec.into(), number: random.bits() as u32, model: offer.clone() })
    }

    pub fn accepts(&self, offer: &Sdp) -> bool {
        offers(offer, &self.codec)
    }

    /// An answer may name its payload type without mapping it.
    pub fn is_refused_by(&self, answer: &Sdp) -> bool {
        let is_unmapped =
            |media: Media<'_>| media.kind == "audio" && media.port != 0 && media.per_format("rtpmap").next().is_none();
        !self.accepts(answer) && !answer.media().any(is_unmapped)
    }

    /// The offer to a member whose floor priority is `priority`.
    pub fn offer(&self, priority: Option<u8>) -> Sdp {
        let mut text = self.start(1);
        if let Some((media, format)) = speech(&self.model, &self.codec) {
            media
                .session_lines()
                .filter(|line| line.starts_with("a=key-mgmt"))
                .for_each(|line| text.extend([line, "\r\n"]));
            self.put_speech(&mut text, &media, format, |line| {
                line.starts_with("a=") && !HOP_ATTRIBUTES.iter().any(|start| line.starts_with(start))
            });
        }
        if let Some(floor) = self.model.media().find(is_floor) {
            let priority = priority.map(|priority| format!("mc_priority={priority}"));
            self.put_floor(&mut text, &floor, [Some("mc_queueing".into()), priority, Some(self.floor_ssrc())]);
        }
        Sdp::composed(text)
    }

    /// RFC 3264 6: one line for each of the offer's. `previous` is our last description on the leg.
    pub fn answer(&self, offer: &Sdp, priority: Option<u8>, takes_floor_request: bool, previous: Option<&Sdp>) -> Sdp {
        let (mut streams, mut has_speech, mut has_floor) = (String::new(), false, false);
        for media in offer.media() {
            let format =
                media.payload_type(&self.codec).filter(|_| media.kind == "audio" && media.port != 0 && !has_speech);
            if let Some(format) = format {
                self.put_speech(&mut streams, &media, format, |line| {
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
                let priority = asked.map(|asked| format!("mc_priority={}", asked.min(priority.unwrap_or(u8::MAX))));
                let request = echo("mc_implicit_request").filter(|_| takes_floor_request);
                self.put_floor(
                    &mut streams,
                    &media,
                    [echo("mc_queueing"), priority, request, echo("mc_floor_ssrc").map(|_| self.floor_ssrc())],
                );
            } else {
                let _ = write!(streams, "m={} 0 {} {}\r\n", media.kind, media.protocol, media.formats);
            }
        }
        self.revise(&streams, previous)
    }

    /// The leg's media as they are established, for a re-INVITE or an UPDATE.
    pub fn offer_again(&self, previous: &Sdp) -> Sdp {
        let streams = previous.text().split_once("t=0 0\r\n").map_or("", |(_, streams)| streams);
        let without_request = streams.replace(";mc_implicit_request", "").replace("mc_implicit_request;", "");
        self.revise(&without_request.replace("a=fmtp:MCPTT mc_implicit_request\r\n", ""), Some(previous))
    }

    /// RFC 3264 8: the version goes up by one if, and only if, anything has changed.
    fn revise(&self, streams: &str, previous: Option<&Sdp>) -> Sdp {
        let version = previous.and_then(|previous| previous.text().split(' ').nth(2)?.parse().ok()).unwrap_or(0);
        let unchanged = previous.filter(|previous| previous.text().strip_prefix(&self.start(version)) == Some(streams));
        unchanged.cloned().unwrap_or_else(|| Sdp::composed(self.start(version + 1) + streams))
    }

    fn start(&self, version: u64) -> String {
        let address = format!("IN IP{} {}", if self.anchor.address.is_ipv4() { 4 } else { 6 }, self.anchor.address);
        format!("v=0\r\no=- {} {version} {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n", self.number)
    }

    fn put_speech(&self, text: &mut String, model: &Media<'_>, format: &str, is_kept: impl Fn(&str) -> bool) {
        let _ = write!(text, "m=audio {} {} {format}\r\ni=speech\r\n", self.anchor.port, model.protocol);
        let described = |line: &str| {
            line.strip_prefix("a=rtpmap:")
                .or(line.strip_prefix("a=fmtp:"))
                .map(|rest| rest.split_ascii_whitespace().next() == Some(format))
        };
        let attributes = model.lines().filter(|line| described(line).unwrap_or_else(|| is_kept(line)));
        model
            .lines()
            .filter(|line| line.starts_with("b="))
            .chain(attributes)
            .for_each(|line| text.extend([line, "\r\n"]));
    }

    fn put_floor<const N: usize>(&self, text: &mut String, model: &Media<'_>, parameters: [Option<String>; N]) {
        let _ = write!(text, "m=application {} {} MCPTT\r\n", self.anchor.port + 2, model.protocol);
        let parameters: Vec<_> = parameters.into_iter().flatten().collect();
        if !parameters.is_empty() {
            text.extend(["a=fmtp:MCPTT ", &parameters.join(";"), "\r\n"]);
        }
    }

    fn floor_ssrc(&self) -> String {
        format!("mc_floor_ssrc={}", self.number)
    }
}
