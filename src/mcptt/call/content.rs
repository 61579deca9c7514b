//! The bodies and fields that a request of a call carries from one function to the next.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use memchr::memmem;

use super::{Headcount, Kind};
use crate::body::floor::Talker;
use crate::body::info::Info;
use crate::body::list::ResourceList;
use crate::body::settings::AnswerMode;
use crate::directory::Rights;
use crate::identity::Identity;
use crate::mcptt::warning::Warning;
use crate::sip::sdp::{self, Sdp};
use crate::sip::{Body, multipart, put};

const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
/// RFC 3841, as 6.3.3.1.2 and 6.3.3.1.11 use it.
const REQUIRE_MCPTT: &str = "Accept-Contact: *;+g.3gpp.mcptt;require;explicit\r\n\
    Accept-Contact: *;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";require;explicit\r\n";
/// Stands in for the addressee while a body is written.
const PLACEHOLDER: &str = "urn:addressee";

/// Answer-Mode, or Priv-Answer-Mode (RFC 5373).
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Commencement {
    pub mode: AnswerMode,
    pub is_privileged: bool,
}

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Content {
    pub info: Info,
    pub sdp: Option<Sdp>,
    pub location: Option<Body>,
    pub list: Option<ResourceList>,
    /// Resource-Priority.
    pub priority: Option<Box<str>>,
    /// Whole Accept-Contact and Reject-Contact lines.
    pub preferences: Bytes,
    pub commencement: Option<Commencement>,
    /// What the sender's own participating function says that it may do.
    pub rights: Option<Rights>,
    /// Whether the sender takes reliable provisional responses.
    pub supports_reliable: bool,
    /// The public identity of the caller, in a call on a temporary group.
    pub referred_by: Option<Identity>,
    /// The request has warning 148.
    pub is_regrouped: bool,
    pub talkers: Vec<Talker>,
    pub headcount: Option<Headcount>,
}

impl Content {
    /// Whom a private call, or the MESSAGE that forwards one, is for.
    pub fn called(&self, kind: Kind) -> Result<&[Identity], Warning> {
        let users = self.list.as_ref().map_or(&[][..], |list| &list.users);
        if users.len() == 1 || users.len() > 1 && kind == Kind::FirstToAnswer {
            Ok(users)
        } else {
            Err(Warning::NoCalledParty)
        }
    }

    /// For a request that only an MCPTT client or function may take.
    pub fn for_mcptt(self) -> Self {
        Self { preferences: Bytes::from_static(REQUIRE_MCPTT.as_bytes()), ..self }
    }

    pub fn asks_for_mcptt_tag(&self) -> bool {
        self.accepted()
            .any(|line| line.split([';', ',', '=']).any(|tag| tag.trim().eq_ignore_ascii_case("+g.3gpp.mcptt")))
    }

    /// Clients write the ICSI plain or escaped, alone or in a list, and not always after a semicolon.
    pub fn asks_for_icsi(&self) -> bool {
        let values = self
            .accepted()
            .flat_map(|line| line.split("+g.3gpp.icsi-ref").skip(1))
            .filter_map(|rest| rest.split('"').nth(1));
        values
            .flat_map(|list| list.split(','))
            .any(|icsi| percent_encoding::percent_decode_str(icsi.trim()).eq(ICSI.bytes()))
    }

    fn accepted(&self) -> impl Iterator<Item = &str> {
        str::from_utf8(&self.preferences).unwrap_or("").lines().filter_map(|line| line.strip_prefix("Accept-Contact:"))
    }

    pub fn seal(self) -> Arc<Payload> {
        Arc::new(Payload { content: self, plain: OnceLock::new(), addressed: OnceLock::new() })
    }
}

/// A [`Content`] that no longer changes, so that a fan-out writes its bodies once.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct Payload {
    content: Content,
    #[serde(skip)]
    plain: OnceLock<Body>,
    /// The body, and where in it the placeholder stands.
    #[serde(skip)]
    addressed: OnceLock<(Body, usize)>,
}

impl Deref for Payload {
    type Target = Content;

    fn deref(&self) -> &Content {
        &self.content
    }
}

impl Payload {
    /// Ends a request that has `headers`. An `addressee` becomes its `<mcptt-request-uri>`.
    pub fn after(&self, mut headers: Vec<u8>, addressee: Option<&Identity>) -> Bytes {
        put!(&mut headers, self.preferences);
        if let Some(priority) = &self.priority {
            put!(&mut headers, "Resource-Priority: ", priority, "\r\n");
        }
        if let Some(caller) = &self.referred_by {
            put!(&mut headers, "Referred-By: <", caller.as_str(), ">\r\n");
        }
        self.headcount.iter().for_each(|count| count.put(&mut headers));
        let Some(addressee) = addressee else {
            return self
                .plain
                .get_or_init(|| self.join((self.info != Info::default()).then(|| self.info.to_body())))
                .after(headers);
        };
        let (body, at) = self.addressed.get_or_init(|| self.address());
        let (before, after) = (&body.content[..*at], &body.content[at + PLACEHOLDER.len()..]);
        let name = quick_xml::escape::partial_escape(addressee.as_str());
        headers.reserve(body.content.len() + name.len() + 96);
        put!(
            &mut headers,
            "Content-Type: ",
            body.content_type,
            "\r\nContent-Length: ",
            before.len() + name.len() + after.len()
        );
        put!(&mut headers, "\r\n\r\n", before, name, after);
        headers.into()
    }

    fn address(&self) -> (Body, usize) {
        let info = Info { request_uri: Identity::parse(PLACEHOLDER).ok(), ..self.info.clone() }.to_body();
        // Text is escaped, so only the element itself can have this form. The parts that follow have no XML declaration in them.
        let within = memmem::find(&info.content, format!("<mcpttURI>{PLACEHOLDER}<").as_bytes())
            .map(|at| at + "<mcpttURI>".len());
        let body = self.join(Some(info.clone()));
        let at = memmem::rfind(&body.content, &info.content).zip(within).map(|(part, within)| part + within);
        (body, at.expect("the placeholder has just been written"))
    }

    fn join(&self, info: Option<Body>) -> Body {
        let description = self.sdp.as_ref().map(|sdp| Body::new(sdp::MEDIA_TYPE, sdp.bytes()));
        let parts = [description, info, self.location.clone(), self.list.as_ref().map(ResourceList::to_body)];
        multipart::join(
            &parts.into_iter().flatten().chain(self.talkers.iter().map(Talker::to_body)).collect::<Vec<_>>(),
        )
    }
}
