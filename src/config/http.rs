//! The settings of the HTTP listener, and the token that opens its API.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use subtle::ConstantTimeEq;
use toml::Spanned;

use super::file::table;
use super::values::HttpAddress;
use crate::source::{Problem, Source};

/// Nothing slows down wrong tries, so the token itself must be too long to guess.
const MIN_LENGTH: usize = 16;

table!(Http {
    listen: HttpAddress = HttpAddress(([127, 0, 0, 1], 9090).into()),
    token: Option<ApiToken> = None,
    token_file: Option<Spanned<PathBuf>> = None,
});

/// Neither its `Debug` nor an error quotes it.
#[derive(Clone, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct ApiToken(String);

impl ApiToken {
    pub fn random() -> std::io::Result<Self> {
        let mut bytes = [0; 16];
        getrandom::fill(&mut bytes).map_err(|error| std::io::Error::other(error.to_string()))?;
        Ok(Self(format!("{:032x}", u128::from_le_bytes(bytes))))
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        match text.len() >= MIN_LENGTH && text.bytes().all(|byte| byte.is_ascii_graphic()) {
            true => Ok(Self(text.into())),
            false => Err(format!(
                "a token has {MIN_LENGTH} or more ASCII characters and no space; try `openssl rand -hex 16`"
            )),
        }
    }

    pub fn read(file: &Path) -> Result<Self, Problem> {
        Self::parse(&Source::read(file)?.text).map_err(|cause| Problem::in_file(file, cause))
    }

    pub fn is(&self, offered: &str) -> bool {
        self.0.as_bytes().ct_eq(offered.as_bytes()).into()
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl TryFrom<toml::Value> for ApiToken {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        Self::parse(value.as_str().ok_or("a token must stand in quotes")?)
    }
}

impl std::fmt::Debug for ApiToken {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("ApiToken(..)")
    }
}

impl Http {
    /// That of a settings file, whose other keys and files are not looked at.
    pub fn read(path: &Path) -> Result<(std::net::SocketAddr, Option<ApiToken>), Problem> {
        #[derive(Deserialize)]
        struct File {
            #[serde(default)]
            http: Http,
        }
        let source = Source::read(path)?;
        let File { http } = source.toml()?;
        Ok((http.listen.0, http.load_token(&source)?))
    }

    pub(super) fn load_token(&self, settings: &Source) -> Result<Option<ApiToken>, Problem> {
        let folder = settings.path.parent().unwrap_or(Path::new(""));
        match (&self.token, &self.token_file) {
            (Some(_), Some(file)) => {
                Err(settings.problem_at(file.span().start, "keep one of `token` and `token_file`"))
            }
            (None, Some(file)) => ApiToken::read(&folder.join(file.get_ref())).map(Some),
            (token, None) => Ok(token.clone()),
        }
    }
}
