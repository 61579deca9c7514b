//! A final response, in the form in which functions hand it to each other.

use std::borrow::Cow;
use std::sync::Arc;

use super::call::ports::Access;
use super::call::{AnswerState, Headcount};
use super::warning::Warning;
use crate::body::BodyError;
use crate::body::info::Info;
use crate::body::list::ResourceList;
use crate::identity::Identity;
use crate::sip::sdp::Sdp;
use crate::sip::{Name, Outcome, Piece, Reply, Status, put, syntax};

/// The warnings of one response that are passed on.
const MAX_REMARKS: usize = 8;

/// The text of a Warning field, and the host that gave it if that is not us.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
struct Remark {
    host: Option<Box<str>>,
    text: Cow<'static, str>,
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Answer {
    pub status: Status,
    pub details: Box<Details>,
}

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct Details {
    remarks: Vec<Remark>,
    pub expires: Option<u32>,
    pub entity_tag: Option<Box<str>>,
    pub retry_after: Option<u32>,
    /// Whole lines that no procedure reads.
    headers: Vec<u8>,
    pub info: Option<Arc<Info>>,
    pub sdp: Option<Sdp>,
    /// The ports that our participating function has offered a device in place of those of our focus.
    pub access: Option<Access>,
    /// The session identity in Contact: of a focus, or of a function that is none.
    pub focus: Option<Arc<str>>,
    pub contact: Option<Arc<str>>,
    pub answer_state: Option<AnswerState>,
    pub headcount: Option<Headcount>,
    /// P-Asserted-Identity, where a procedure reads it.
    pub asserted: Option<Identity>,
    /// The members of a group that refuses to invite them itself (RFC 5318).
    pub refused: Option<ResourceList>,
}

impl Answer {
    pub fn new(status: Status) -> Self {
        Self { status, details: Box::default() }
    }

    pub fn ok() -> Self {
        Self::new(Status::OK)
    }

    pub fn because(status: Status, cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(status).remark(cause)
    }

    pub fn bad(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::because(Status::BAD_REQUEST, cause)
    }

    pub fn forbidden(cause: &'static str) -> Self {
        Self::because(Status::FORBIDDEN, cause)
    }

    /// For a call. To a MESSAGE, the same warning comes in a 403.
    pub fn no_such_regroup() -> Self {
        Self::because(Status::NOT_FOUND, Warning::NoSuchGroup.text())
    }

    pub fn redirect(status: Status, contact: &Identity, info: Info) -> Self {
        let mut answer = Self::new(status).header("Contact", &*format!("<{contact}>"));
        answer.details.info = Some(info.into());
        answer
    }

    /// A refusal from the far end of a call. Some statuses speak of that leg alone, and would mislead the caller.
    pub fn for_caller(self) -> Self {
        let is_about_the_leg = matches!(self.status.0, 300..=399 | 401 | 407 | 408 | 420..=423 | 481 | 482 | 487);
        Self { status: if is_about_the_leg { Status::TEMPORARILY_UNAVAILABLE } else { self.status }, ..self }
    }

    /// The first step of nearly every procedure: a lack of resources gives 500, and a time to try again.
    pub fn congested(cause: &'static str, seconds: u32) -> Self {
        let mut answer = Self::because(Status::SERVER_ERROR, cause);
        answer.details.retry_after = Some(seconds);
        answer
    }

    /// Takes a publication (RFC 3903 6).
    pub fn published(expires: u32, entity_tag: impl ToString) -> Self {
        let mut answer = Self::ok();
        (answer.details.expires, answer.details.entity_tag) = (Some(expires), Some(entity_tag.to_string().into()));
        answer
    }

    pub fn remark(mut self, text: impl Into<Cow<'static, str>>) -> Self {
        self.details.remarks.push(Remark { host: None, text: text.into() });
        self
    }

    pub fn header(mut self, name: &str, value: &(impl Piece + ?Sized)) -> Self {
        put!(&mut self.details.headers, name, ": ", value, "\r\n");
        self
    }

    /// Adds the warnings of a response that led to this one.
    pub fn warned_as(mut self, other: &Self) -> Self {
        self.add_warnings(other);
        self
    }

    pub fn add_warnings(&mut self, other: &Self) {
        for remark in &other.details.remarks {
            if self.details.remarks.len() < MAX_REMARKS && !self.details.remarks.contains(remark) {
                self.details.remarks.push(remark.clone());
            }
        }
    }

    pub fn describing(mut self, sdp: Sdp) -> Self {
        self.details.sdp = Some(sdp);
        self
    }

    pub fn is_success(&self) -> bool {
        self.status.is_success()
    }

    /// Whether the same request may fare better later.
    pub fn is_transient(&self) -> bool {
        matches!(self.status.0, 408 | 480 | 500 | 503 | 504)
    }

    /// The numbers of the MCPTT warnings. Partners word the texts as they like.
    pub fn warning_codes(&self) -> impl Iterator<Item = u16> {
        let numbers = self.details.remarks.iter().filter_map(|remark| remark.text.split(' ').next()?.parse().ok());
        numbers.filter(|code| (100..=350).contains(code))
    }

    pub fn has(&self, warning: Warning) -> bool {
        self.warning_codes().any(|code| code == warning as u16)
    }

    pub fn from_outcome(outcome: &Outcome) -> Self {
        let response = match outcome {
            Ok(response) => response,
            Err(failure) => return Self::new(failure.status()),
        };
        let remarks = response.items(Name::Warning).take(MAX_REMARKS).filter_map(|value| {
            let (host, text) = value.strip_prefix("399 ")?.trim_ascii_start().split_once(' ')?;
            let text = syntax::unquote(text.trim_ascii()).into_owned().into();
            Some(Remark { host: syntax::is_uri_text(host).then(|| host.into()), text })
        });
        let details = Details {
            remarks: remarks.collect(),
            expires: response.number(Name::Expires),
            entity_tag: response.header(Name::SipETag).map(Into::into),
            retry_after: response.number(Name::RetryAfter),
            ..Details::default()
        };
        let answer = Self { status: response.status().unwrap_or(Status::SERVER_ERROR), details: Box::new(details) };
        response.number(Name::MinExpires).iter().fold(answer, |answer, seconds| answer.header("Min-Expires", seconds))
    }

    pub fn into_reply(self, domain: &str) -> Reply {
        let Details {
            remarks,
            expires,
            entity_tag,
            retry_after,
            headers,
            info,
            answer_state,
            asserted,
            refused,
            headcount,
            ..
        } = *self.details;
        // RFC 3261 16.7: a 503 that is passed on would tell the sender that we are the one that is down.
        let status = if self.status == Status::SERVICE_UNAVAILABLE { Status::SERVER_ERROR } else { self.status };
        let body = refused.map(|list| list.to_body()).or(info.map(|info| info.to_body())).unwrap_or_default();
        let mut reply = Reply { status, headers, body };
        reply = asserted.iter().fold(reply, |reply, id| reply.header("P-Asserted-Identity", &*format!("<{id}>")));
        headcount.iter().for_each(|count| count.put(&mut reply.headers));
        if let Some(state) = answer_state {
            reply = reply
                .header("P-Answer-State", if state == AnswerState::Unconfirmed { "Unconfirmed" } else { "Confirmed" });
        }
        for (name, seconds) in [("Expires", expires), ("Retry-After", retry_after)] {
            reply = seconds.iter().fold(reply, |reply, seconds| reply.header(name, seconds));
        }
        reply = entity_tag.iter().fold(reply, |reply, tag| reply.header("SIP-ETag", &**tag));
        remarks
            .iter()
            .fold(reply, |reply, remark| reply.warning(remark.host.as_deref().unwrap_or(domain), &remark.text))
    }
}

/// The status and the warnings, for an operator to read.
impl std::fmt::Display for Answer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "SIP {}", self.status.0)?;
        self.details.remarks.iter().try_for_each(|remark| write!(f, "; {}", remark.text))
    }
}

impl From<BodyError> for Answer {
    fn from(error: BodyError) -> Self {
        Self::bad(error.0)
    }
}

impl From<Reply> for Answer {
    fn from(Reply { status, headers, .. }: Reply) -> Self {
        Self { status, details: Box::new(Details { headers, ..Details::default() }) }
    }
}
