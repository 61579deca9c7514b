//! The files that operators write: decoding them, reading TOML, and saying where a mistake is.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::body::declared_encoding;

/// Room for a few million users in one file.
const MAX_FILE_SIZE: u64 = 1 << 30;
const LEGACY: &str = "characters of a legacy code page such as Windows-1252; save the file as UTF-8";

/// A mistake in a file, or an oddity worth a warning.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub file: PathBuf,
    pub line: Option<usize>,
    pub cause: String,
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file.display(), self.cause),
            None => write!(f, "{}: {}", self.file.display(), self.cause),
        }
    }
}

impl std::error::Error for Problem {}

impl Problem {
    pub fn in_file(file: &Path, cause: impl std::fmt::Display) -> Self {
        Self { file: file.into(), line: None, cause: cause.to_string() }
    }
}

/// A file's text, in UTF-8 with LF line ends however it was saved.
pub struct Source {
    pub path: PathBuf,
    pub text: String,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, Problem> {
        let unreadable = |error| Problem::in_file(path, format_args!("cannot be read: {error}"));
        if std::fs::metadata(path).map_err(unreadable)?.len() > MAX_FILE_SIZE {
            return Err(Problem::in_file(path, "is larger than 1 GiB; split it"));
        }
        Self::decode(path, &std::fs::read(path).map_err(unreadable)?)
    }

    /// Bytes of a legacy code page become U+FFFD. Only XML can declare its code page, and no guess is made: they do no
    /// harm in a comment or an unused column, and [`check_encoding`] refuses them in a value.
    pub fn decode(path: &Path, bytes: &[u8]) -> Result<Self, Problem> {
        let encoding = match bytes {
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return Err(Problem::in_file(path, "is a spreadsheet workbook; save it as CSV UTF-8"));
            }
            [1..=255, 0, ..] => encoding_rs::UTF_16LE,
            [0, 1..=255, ..] => encoding_rs::UTF_16BE,
            _ => declared_encoding(bytes).unwrap_or(encoding_rs::UTF_8),
        };
        let text = encoding.decode(bytes).0;
        let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']);
        if text.contains('\0') {
            return Err(Problem::in_file(path, "is not text in UTF-8 or UTF-16; save it as UTF-8"));
        }
        Ok(Self { path: path.into(), text: text.replace("\r\n", "\n").replace('\r', "\n") })
    }

    pub fn problem_at(&self, offset: usize, cause: impl std::fmt::Display) -> Problem {
        let before = &self.text.as_bytes()[..offset.min(self.text.len())];
        let line = Some(1 + memchr::memchr_iter(b'\n', before).count());
        Problem { line, ..Problem::in_file(&self.path, cause) }
    }

    pub fn line_at(&self, offset: usize) -> &str {
        let before = &self.text[..self.text.floor_char_boundary(offset)];
        self.text[before.rfind('\n').map_or(0, |end| end + 1)..].lines().next().unwrap_or("")
    }

    pub fn toml<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        toml::from_str(&self.text).map_err(|error| {
            let cause = explain(error.message());
            let Some(span) = error.span() else { return Problem::in_file(&self.path, cause) };
            let offset = span.start + self.text.get(span).and_then(|value| item_named(&cause, value)).unwrap_or(0);
            match lookalike(self.line_at(offset)).filter(|hint| !cause.contains(hint)) {
                Some(hint) => self.problem_at(offset, format_args!("{cause}; the line has {hint}")),
                None => self.problem_at(offset, cause),
            }
        })
    }
}

/// Where in `value` the string stands that `cause` quotes. serde blames a whole list for one item, however long it is.
fn item_named(cause: &str, value: &str) -> Option<usize> {
    let item = cause.split('"').nth(1)?;
    ['"', '\''].into_iter().filter_map(|quote| value.find(&format!("{quote}{item}{quote}"))).min()
}

/// What pasting from a document leaves in a line that looks right, or that an editor shows differently.
pub fn lookalike(line: &str) -> Option<&'static str> {
    line.chars().take_while(|&character| character != '#').find_map(|character| match character {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => Some("a no-break space; type a plain one"),
        '\u{200b}' | '\u{feff}' => Some("an invisible character; type the line again"),
        '\u{2018}'..='\u{201e}' => Some("typographic quotes; type straight ones"),
        '\u{fffd}' => Some(LEGACY),
        '`' if line.starts_with("```") => Some("a Markdown fence; remove it"),
        _ => None,
    })
}

/// Shortens serde's list of every known name to the nearest one.
pub fn explain(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    let kind = [("unknown field", "key"), ("unknown variant", "value")]
        .into_iter()
        .find(|(start, _)| message.starts_with(start));
    let suggestion = kind.zip(names.next()).and_then(|((_, kind), found)| {
        Some(format!("unknown {kind} `{found}`; the nearest known {kind} is `{}`", nearest(found, names)?))
    });
    suggestion.unwrap_or_else(|| message.trim().replace('\n', "; "))
}

pub fn nearest<'a>(found: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let likeness = |name: &str| strsim::normalized_damerau_levenshtein(found, name) + strsim::jaro_winkler(found, name);
    known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

pub fn check_encoding(value: &str) -> Result<&str, String> {
    match value.contains('\u{fffd}') {
        true => Err(format!("has {LEGACY}")),
        false => Ok(value),
    }
}
