//! The client of the API: where the server is, and how a request gets there.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::Agent;
use ureq::http::{Method, Request, Response};

use crate::config::{ApiToken, Http};

const SAMPLE_URL: &str = "http://127.0.0.1:9090";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A reload of millions of users takes minutes.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
#[command(next_help_heading = "Reaching the server")]
pub struct Remote {
    /// Take the address and the token from the server's settings file
    #[arg(short, long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The HTTP listener [default: from --config, or $MCPTTD_URL, or http://127.0.0.1:9090]
    #[arg(long, global = true)]
    url: Option<String>,
    /// A file that holds the token [default: from --config, or $MCPTTD_TOKEN]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

pub struct Client {
    agent: Agent,
    url: String,
    token: ApiToken,
}

impl Remote {
    pub fn client(self) -> anyhow::Result<Client> {
        let (address, token) = self.config.as_deref().map(Http::read).transpose()?.unzip();
        let variable = |name| std::env::var(name).ok().filter(|value: &String| !value.is_empty());
        let url = self.url.or(address.map(url_of)).or(variable("MCPTTD_URL")).unwrap_or(SAMPLE_URL.into());
        let url = if url.contains("://") { url } else { format!("http://{url}") };
        ensure!(url.starts_with("http://"), "{url} is not an http: URL, such as {SAMPLE_URL}");
        let token = match (self.token_file, token.flatten(), variable("MCPTTD_TOKEN")) {
            (Some(file), ..) => ApiToken::read(&file)?,
            (None, Some(token), _) => token,
            (None, None, Some(text)) => ApiToken::parse(&text).map_err(|cause| anyhow!("MCPTTD_TOKEN: {cause}"))?,
            (None, None, None) => bail!(
                "there is no token: set MCPTTD_TOKEN, or pass --token-file, or --config with settings that have one \
                 under [http]"
            ),
        };
        // The token goes to this address alone: through no proxy of the environment, and after no redirection.
        let agent = Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        let agent = agent.timeout_connect(Some(CONNECT_TIMEOUT)).timeout_recv_response(Some(ANSWER_TIMEOUT));
        Ok(Client { agent: agent.build().new_agent(), url: url.trim_end_matches('/').into(), token })
    }
}

/// A listener on every address is reached on loopback.
fn url_of(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { IpAddr::V4(Ipv4Addr::LOCALHOST) } else { Ipv6Addr::LOCALHOST.into() });
    }
    format!("http://{address}")
}

/// `text` as one segment of a path, or one value of a query.
pub fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

impl Client {
    pub fn get(&self, path: &str) -> anyhow::Result<Value> {
        self.ask(Method::GET, path, None)
    }

    pub fn ask(&self, method: Method, path: &str, body: Option<Value>) -> anyhow::Result<Value> {
        let answer = self.open(method, path, body)?.into_body().into_reader();
        serde_json::from_reader(std::io::BufReader::new(answer))
            .with_context(|| format!("{} does not answer in JSON", self.url))
    }

    /// A success whose body is yet to be read. `path` is what follows /api/v1.
    pub fn open(&self, method: Method, path: &str, body: Option<Value>) -> anyhow::Result<Response<ureq::Body>> {
        let request = Request::builder().method(method).uri(format!("{}/api/v1{path}", self.url));
        let request = request.header("Authorization", format!("Bearer {}", self.token.reveal()));
        let sent = match body {
            Some(body) => (request.header("Content-Type", "application/json").body(body.to_string()))
                .map(|request| self.agent.run(request)),
            None => request.body(()).map(|request| self.agent.run(request)),
        };
        let sent = sent.with_context(|| format!("{} is not a URL", self.url))?;
        let mut response = sent.with_context(|| format!("cannot reach the server at {}", self.url))?;
        if response.status().is_success() {
            return Ok(response);
        }
        let refusal: Option<Value> =
            response.body_mut().read_to_vec().ok().and_then(|it| serde_json::from_slice(&it).ok());
        match refusal.as_ref().and_then(|refusal| refusal["error"].as_str()) {
            Some(cause) => bail!("{}", cause.lines().map(super::table::harmless).collect::<Vec<_>>().join("\n")),
            None => bail!("{} answers {}", self.url, response.status()),
        }
    }
}
