//! The few calls of etcd's v3 API that we make, through its JSON gateway. Its gRPC client would need `protoc` to build.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};
use ureq::tls::TlsConfig;

/// A page of records that are each just too small to be stored in pieces.
const MAX_RESPONSE: u64 = 2 << 30;
/// gRPC's UNAUTHENTICATED, which a token gets that has expired.
const UNAUTHENTICATED: u32 = 16;

/// etcd counts all changes.
pub type Revision = i64;
pub type Lease = i64;

/// Its `Debug` shows the endpoints alone.
#[derive(Clone)]
pub struct Access {
    pub endpoints: Vec<String>,
    pub tls: TlsConfig,
    /// A user and a password.
    pub credentials: Option<(String, String)>,
}

impl std::fmt::Debug for Access {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.endpoints.fmt(f)
    }
}

/// Each call blocks for as long as its patience. Clones share their connections.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Connections>,
    patience: Duration,
}

struct Connections {
    access: Access,
    agent: ureq::Agent,
    /// Counts the times that an endpoint has failed, and so says which is next.
    failures: AtomicUsize,
    token: Mutex<Option<String>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Entry {
    #[serde(deserialize_with = "text")]
    pub key: String,
    #[serde(deserialize_with = "bytes")]
    pub value: Vec<u8>,
    #[serde(deserialize_with = "number")]
    pub mod_revision: Revision,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Header {
    #[serde(deserialize_with = "number")]
    revision: Revision,
}

/// The fields of all responses that we read. The gateway leaves out what is zero or empty.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Response {
    header: Header,
    kvs: Vec<Entry>,
    more: bool,
    succeeded: bool,
    #[serde(rename = "ID", deserialize_with = "number")]
    lease: Lease,
    #[serde(rename = "TTL", deserialize_with = "number")]
    seconds: i64,
    token: String,
    result: Option<Box<Self>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Refusal {
    code: u32,
    message: String,
}

pub struct Page {
    pub entries: Vec<Entry>,
    pub has_more: bool,
    pub revision: Revision,
}

/// Some keys, from the first up to but not including the second. Each zero below means no restriction.
#[derive(Clone, Default)]
pub struct Range {
    pub keys: (String, String),
    pub limit: usize,
    pub at: Revision,
    pub changed_after: Revision,
    pub keys_only: bool,
}

impl Range {
    /// `prefix` must end with an ASCII character.
    pub fn under(prefix: &str) -> Self {
        let (stem, last) = prefix.split_at(prefix.len() - 1);
        Self { keys: (prefix.into(), format!("{stem}{}", char::from(last.as_bytes()[0] + 1))), ..Self::default() }
    }
}

/// A condition of a transaction.
#[derive(Clone)]
pub enum Guard {
    /// 0 for a key that is not there.
    ChangedAt(String, Revision),
    Leased(String, Lease),
}

#[derive(Clone)]
pub enum Change {
    Put(String, Vec<u8>),
    PutLeased(String, Lease),
    Delete(String),
    DeleteRange((String, String)),
}

impl Guard {
    fn to_json(&self) -> Value {
        match self {
            Self::ChangedAt(key, at) => json!({ "key": encode(key), "target": "MOD", "mod_revision": at }),
            Self::Leased(key, lease) => json!({ "key": encode(key), "target": "LEASE", "lease": lease.to_string() }),
        }
    }
}

impl Change {
    /// What it takes of a request.
    pub fn size(&self) -> usize {
        match self {
            Self::Put(key, value) => key.len() + value.len(),
            Self::PutLeased(key, _) | Self::Delete(key) => key.len(),
            Self::DeleteRange((from, to)) => from.len() + to.len(),
        }
    }

    fn to_json(&self) -> Value {
        match self {
            Self::Put(key, value) => json!({ "request_put": { "key": encode(key), "value": encode(value) } }),
            Self::PutLeased(key, lease) => json!({ "request_put": { "key": encode(key), "lease": lease.to_string() } }),
            Self::Delete(key) => json!({ "request_delete_range": { "key": encode(key) } }),
            Self::DeleteRange((from, to)) => {
                json!({ "request_delete_range": { "key": encode(from), "range_end": encode(to) } })
            }
        }
    }
}

impl Client {
    /// It goes where the settings say and nowhere else: by no proxy of the environment, and after no redirection.
    pub fn new(access: Access, patience: Duration) -> Self {
        let agent = ureq::Agent::config_builder().tls_config(access.tls.clone()).proxy(None).max_redirects(0);
        let agent = agent.http_status_as_error(false).max_idle_connections_per_host(10).build().new_agent();
        let shared = Connections { access, agent, failures: AtomicUsize::new(0), token: Mutex::default() };
        Self { shared: shared.into(), patience }
    }

    pub fn with_patience(&self, patience: Duration) -> Self {
        Self { shared: self.shared.clone(), patience }
    }

    pub fn read(&self, Range { keys: (from, to), limit, at, changed_after, keys_only }: &Range) -> io::Result<Page> {
        let first_change = if *changed_after > 0 { changed_after + 1 } else { 0 };
        let request = json!({
            "key": encode(from), "range_end": encode(to), "limit": limit, "revision": at,
            "min_mod_revision": first_change, "keys_only": keys_only,
        });
        let Response { header, kvs, more, .. } = self.call("kv/range", &request)?;
        Ok(Page { entries: kvs, has_more: more, revision: header.revision })
    }

    /// Makes all of `changes` if all of `guards` hold, and then returns their revision. After an error they may have
    /// been made, or may yet be.
    pub fn transact(&self, guards: &[Guard], changes: &[Change]) -> io::Result<Option<Revision>> {
        let guards: Vec<_> = guards.iter().map(Guard::to_json).collect();
        let changes: Vec<_> = changes.iter().map(Change::to_json).collect();
        let response = self.call("kv/txn", &json!({ "compare": guards, "success": changes }))?;
        Ok(response.succeeded.then_some(response.header.revision))
    }

    pub fn grant(&self, span: Duration) -> io::Result<Lease> {
        Ok(self.call("lease/grant", &json!({ "TTL": span.as_secs() }))?.lease)
    }

    /// Returns whether the lease is still there.
    pub fn renew(&self, lease: Lease) -> io::Result<bool> {
        let renewed = self.call("lease/keepalive", &json!({ "ID": lease.to_string() }))?.result;
        Ok(renewed.ok_or_else(|| io::Error::other("etcd has not renewed the lease"))?.seconds > 0)
    }

    pub fn revoke(&self, lease: Lease) -> io::Result<()> {
        self.call("kv/lease/revoke", &json!({ "ID": lease.to_string() })).map(drop)
    }

    pub fn compact(&self, revision: Revision) -> io::Result<()> {
        self.call("kv/compaction", &json!({ "revision": revision })).map(drop)
    }

    fn call(&self, method: &str, request: &Value) -> io::Result<Response> {
        let (Connections { access, token, .. }, request) = (&*self.shared, request.to_string());
        let known = token.lock().unwrap_or_else(PoisonError::into_inner).clone();
        if known.is_some() || access.credentials.is_none() {
            match self.post(method, known.as_deref(), &request)? {
                Err(refusal) if known.is_some() && refusal.is_about_the_token() => {}
                outcome => return Ok(outcome?),
            }
        }
        let (name, password) = access.credentials.clone().unwrap_or_default();
        let login = json!({ "name": name, "password": password }).to_string();
        let new = self.post::<Response>("auth/authenticate", None, &login)??.token;
        *token.lock().unwrap_or_else(PoisonError::into_inner) = Some(new.clone());
        Ok(self.post(method, Some(&new), &request)??)
    }

    /// Only a request that cannot have arrived goes on to the next endpoint. After any failure, the next call does.
    fn post<T: DeserializeOwned>(
        &self,
        method: &str,
        token: Option<&str>,
        body: &str,
    ) -> io::Result<Result<T, Refusal>> {
        let Connections { access: Access { endpoints, .. }, agent, failures, .. } = &*self.shared;
        let mut tries = 0;
        loop {
            let turn = failures.load(Relaxed);
            let endpoint = &endpoints[turn % endpoints.len()];
            let request = agent.post(format!("{endpoint}/v3/{method}"));
            let request = token.into_iter().fold(request, |request, token| request.header("Authorization", token));
            let sent = request.config().timeout_global(Some(self.patience)).build().send(body);
            let read = sent.and_then(|mut response| {
                Ok((response.status(), response.body_mut().with_config().limit(MAX_RESPONSE).read_to_vec()?))
            });
            if !read.as_ref().is_ok_and(|(status, _)| !status.is_server_error()) {
                _ = failures.compare_exchange(turn, turn + 1, Relaxed, Relaxed);
            }
            tries += 1;
            return match read {
                Ok((status, body)) if status.is_success() => Ok(Ok(serde_json::from_slice(&body)?)),
                Ok((status, body)) => Ok(Err(serde_json::from_slice(&body)
                    .unwrap_or_else(|_| Refusal { code: 0, message: format!("{endpoint} answers {status}") }))),
                Err(ureq::Error::Io(error))
                    if error.kind() == io::ErrorKind::ConnectionRefused && tries < endpoints.len() =>
                {
                    continue;
                }
                Err(error) => Err(io::Error::other(format!("{endpoint}: {error}"))),
            };
        }
    }
}

impl Refusal {
    /// A token is also refused once any user or role has changed.
    fn is_about_the_token(&self) -> bool {
        self.code == UNAUTHENTICATED || self.message.contains("revision of auth store is old")
    }
}

impl From<Refusal> for io::Error {
    fn from(refusal: Refusal) -> Self {
        Self::other(refusal.message)
    }
}

fn encode(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

fn bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    STANDARD.decode(String::deserialize(deserializer)?).map_err(D::Error::custom)
}

fn text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(String::from_utf8(bytes(deserializer)?).unwrap_or_else(|other| String::from_utf8_lossy(other.as_bytes()).into()))
}

/// JSON has no 64-bit numbers, so the gateway quotes them.
fn number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<i64, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
}
