//! The parts of a request's body, with the refusals for those that are missing or cannot be read.

use bytes::Bytes;

use crate::body::info::{self, Info};
use crate::mcptt::Answer;
use crate::mcptt::warning::Warning;
use crate::sip::multipart::Parts;
use crate::sip::{Message, Name, Status};

pub struct Bodies<'a>(Parts<'a>);

impl<'a> Bodies<'a> {
    pub fn of(message: &'a Message) -> Result<Self, Answer> {
        if message.items(Name::ContentEncoding).any(|coding| !coding.eq_ignore_ascii_case("identity")) {
            let refusal = Answer::because(Status::UNSUPPORTED_MEDIA_TYPE, "an encoded body is not accepted");
            return Err(refusal.header("Accept-Encoding", "identity"));
        }
        Parts::of(message).map(Self).map_err(Answer::bad)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn all(&self, media_type: &str) -> impl Iterator<Item = &Bytes> {
        self.0.all(media_type)
    }

    pub fn find(&self, media_type: &str) -> Option<&Bytes> {
        self.0.find(media_type)
    }

    /// A body of some other type gives 415, and none at all 400.
    pub fn required(&self, media_type: &str) -> Result<&Bytes, Answer> {
        self.find(media_type).ok_or_else(|| {
            let cause = format!("a body of type {media_type} is missing");
            if self.0.iter().all(|(found, _)| found.eq_ignore_ascii_case(info::MEDIA_TYPE)) {
                return Answer::bad(cause);
            }
            let accepted = format!("multipart/mixed, {}, {media_type}", info::MEDIA_TYPE);
            Answer::because(Status::UNSUPPORTED_MEDIA_TYPE, cause).header("Accept", &*accepted)
        })
    }

    pub fn info(&self) -> Result<Option<Info>, Answer> {
        Ok(self.find(info::MEDIA_TYPE).map(|document| Info::parse(document)).transpose()?)
    }

    pub fn access_token(&self) -> Result<Option<String>, Answer> {
        let has_token = self.readable_info()?.is_some_and(|info| info.has_access_token);
        Ok(self
            .find(info::MEDIA_TYPE)
            .filter(|_| has_token)
            .map(|document| info::access_token(document))
            .transpose()?
            .flatten())
    }

    /// The server holds no keys (6.6.2), so it cannot act on an encrypted value.
    pub fn readable_info(&self) -> Result<Option<Info>, Answer> {
        match self.info()? {
            Some(info) if info.has_encrypted_value => Err(Warning::CannotDecrypt.into()),
            info => Ok(info),
        }
    }
}
