//! One MCPTT client that talks to the server directly, and proves itself by digest.

use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail};
use mcpttd::unstable::Identity;
use mcpttd::unstable::body::info::Info;
use mcpttd::unstable::body::regroup::RegroupBody;
use mcpttd::unstable::sip::{Message, Method, Reply, Status, TRANSACTION_TIMEOUT, method_name};
use rsip::headers::auth::{Algorithm, AuthQop};
use rsip::prelude::{HeadersExt, ToTypedHeader};
use rsip::services::DigestGenerator;
use rsip::typed::WwwAuthenticate;

use crate::agent::Agent;
use crate::population::{DOMAIN, identity};
use crate::radio::Radio;
use crate::request::{Request, acceptance, client_id};
use crate::work::{Listener, Received, failure};

#[derive(Default)]
struct Inbox {
    contact: String,
    description: String,
    outcome: Option<Option<Received>>,
    branches: Vec<String>,
    /// Each request that was not a retransmission.
    requests: Vec<Message>,
}

impl Listener for Inbox {
    fn on_request(&mut self, Received { message: request, .. }: &Received, _: Instant) -> Reply {
        if !self.branches.iter().any(|branch| branch == request.branch()) {
            self.branches.push(request.branch().into());
            self.requests.push(request.clone());
        }
        if request.method() == Some(Method::Invite) {
            acceptance(&self.contact, self.description.clone())
        } else {
            Reply::new(Status::OK)
        }
    }

    fn on_outcome(&mut self, _: u32, response: Option<Received>, _: Instant) {
        self.outcome = Some(response);
    }
}

pub struct Client {
    pub name: &'static str,
    pub user: Identity,
    pub radio: Radio,
    password: String,
    agent: Agent,
    inbox: Inbox,
    /// The last challenge, and how often it has been answered. It serves later requests too (RFC 3261 22.2).
    challenge: Option<(WwwAuthenticate, u8)>,
    /// The 200 to our last INVITE.
    call: Option<Message>,
}

impl Client {
    pub fn new(name: &'static str, password: String, agent: Agent, radio: Radio) -> Result<Self> {
        let inbox = Inbox { contact: agent.contact(name), description: radio.description()?, ..Inbox::default() };
        Ok(Self { name, user: identity(name), radio, password, agent, inbox, challenge: None, call: None })
    }

    /// TS 24.379 7.2.1.
    pub fn register(&mut self) -> Result<()> {
        self.transact(Request {
            uri: format!("sip:{DOMAIN}"),
            to: self.user.clone(),
            headers: format!("Contact: <{}>;+g.3gpp.mcptt\r\nExpires: 600\r\n", self.agent.contact(self.name)),
            body: Info { client: Some(client_id(&self.user)), ..Info::default() }.to_body(),
            ..Request::new(Method::Register, &self.user)
        })
    }

    pub fn affiliate(&mut self, group: &str) -> Result<()> {
        self.transact(Request::affiliation(&self.user, &[identity(group)]))
    }

    pub fn regroup(&mut self, regroup: &RegroupBody) -> Result<()> {
        self.transact(Request::regroup(&self.user, regroup))
    }

    /// Calls a group, or inside that call raises or cancels an emergency (TS 24.379 10.1.1.2.1.1 and .3).
    pub fn call(&mut self, group: &str, emergency: Option<bool>) -> Result<()> {
        let invite = self.in_call(Method::Invite).unwrap_or_else(|_| Request::new(Method::Invite, &self.user));
        self.transact(invite.calling(
            &identity(group),
            emergency,
            &self.inbox.contact,
            self.inbox.description.clone(),
        ))?;
        self.call.iter().try_for_each(|answer| self.radio.tune(answer))
    }

    pub fn hang_up(&mut self) -> Result<()> {
        self.transact(self.in_call(Method::Bye)?)
    }

    fn in_call(&self, method: Method) -> Result<Request> {
        let request = self.call.as_ref().and_then(|call| Request::within(call, method, call.sequence() + 1));
        request.with_context(|| format!("{} is in no call", self.name))
    }

    /// Answers what has arrived, or arrives by `deadline`.
    pub fn listen(&mut self, deadline: Instant) -> Result<()> {
        self.agent.turn(&mut self.inbox, deadline)?;
        let mut invites = self.inbox.requests.iter().filter(|request| request.method() == Some(Method::Invite));
        invites.try_for_each(|invite| self.radio.tune(invite))
    }

    pub fn requests(&mut self) -> &mut Vec<Message> {
        &mut self.inbox.requests
    }

    fn transact(&mut self, mut request: Request) -> Result<()> {
        let mut response = self.exchange(request.clone())?;
        if let Some(refusal) =
            response.as_ref().filter(|response| response.message.status() == Some(Status::UNAUTHORIZED))
        {
            self.challenge = Some((challenge_in(refusal)?, 0));
            request.sequence += 1;
            response = self.exchange(request.clone())?;
        }
        if let Some(cause) = failure(response.as_ref()) {
            bail!("{}'s {} got {cause}", self.name, method_name(request.method));
        } else if request.method == Method::Invite {
            self.call = response.map(|response| response.message);
        }
        Ok(())
    }

    fn exchange(&mut self, mut request: Request) -> Result<Option<Received>> {
        let credentials = self.credentials(&request)?;
        request.headers += &credentials;
        self.agent.send(&request, 0, Instant::now());
        loop {
            self.listen(Instant::now() + TRANSACTION_TIMEOUT)?;
            if let Some(outcome) = self.inbox.outcome.take() {
                return Ok(outcome);
            }
        }
    }

    /// rsip computes the digest, so the server is checked against code that is not its own.
    fn credentials(&mut self, request: &Request) -> Result<String> {
        let Some((WwwAuthenticate { realm, nonce, .. }, count)) = &mut self.challenge else { return Ok(String::new()) };
        *count += 1;
        let (username, cnonce) = (self.name, format!("{:08x}", fastrand::u32(..)));
        let uri = rsip::Uri::try_from(request.uri.as_str()).map_err(|error| anyhow!("{error}"))?;
        let qop = AuthQop::Auth { cnonce: cnonce.clone(), nc: *count };
        let (password, method, algorithm) = (&self.password, &request.method, Algorithm::Md5);
        let generator =
            DigestGenerator { username, password, nonce, uri: &uri, realm, method, qop: Some(&qop), algorithm };
        let response = generator.compute();
        Ok(format!(
            "Authorization: Digest username=\"{username}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{uri}\", \
             response=\"{response}\", algorithm=MD5, qop=auth, nc={count:08}, cnonce=\"{cnonce}\"\r\n"
        ))
    }
}

fn challenge_in(response: &Received) -> Result<WwwAuthenticate> {
    let unreadable = |error| anyhow!("rsip cannot read the 401: {error}");
    let response = rsip::Response::try_from(&response.bytes[..]).map_err(unreadable)?;
    response.www_authenticate_header().context("a 401 has no WWW-Authenticate")?.typed().map_err(unreadable)
}
