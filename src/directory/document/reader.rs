//! Finds the elements of a document, reads their values, and says where one is wrong or odd.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::num::{IntErrorKind, NonZeroU16};
use std::time::Duration;

use crate::body::Element;
use crate::directory::builder::Entries;
use crate::identity::Identity;
use crate::source::{Source, check_encoding};

const MAX_DURATION: Duration = Duration::from_secs(366 * 24 * 3600);
/// Above the likeness of any two names of the standards that stand side by side.
const MISSPELLING: f64 = 0.84;

/// A `path` is the names of nested elements, with slashes between them.
pub struct Reader<'a, 'e> {
    pub source: &'a Source,
    pub entries: &'a mut Entries<'e>,
    /// Every name that was looked for, and the first element of each name that stood where one was.
    sought: BTreeSet<&'static str>,
    met: BTreeMap<&'a str, &'a Element>,
}

/// Later releases put their elements into `<anyExt>`, and writers differ on which those are.
pub fn children(parent: &Element) -> impl Iterator<Item = &Element> {
    parent.children.iter().flat_map(|child| match child.name.eq_ignore_ascii_case("anyExt") {
        true => &child.children[..],
        false => std::slice::from_ref(child),
    })
}

impl<'a, 'e> Reader<'a, 'e> {
    pub fn new(source: &'a Source, entries: &'a mut Entries<'e>) -> Self {
        Self { source, entries, sought: BTreeSet::new(), met: BTreeMap::new() }
    }

    pub fn all(&mut self, parent: &'a Element, path: &'static str) -> Vec<&'a Element> {
        path.split('/').fold(vec![parent], |parents, name| {
            self.sought.insert(name);
            let candidates = parents.into_iter().flat_map(children);
            let candidates = candidates.inspect(|child| _ = self.met.entry(&child.name).or_insert(child));
            candidates.filter(|child| child.name.eq_ignore_ascii_case(name)).collect()
        })
    }

    /// An element that holds a value. An empty one counts as none.
    pub fn one(&mut self, parent: &'a Element, path: &'static str) -> Option<&'a Element> {
        let mut found = self.all(parent, path).into_iter().filter(|element| !element.value().is_empty());
        let first = found.next()?;
        if let Some(other) = found.find(|other| other.value() != first.value()) {
            self.error(other, format_args!("<{}> stands twice, with different values", other.name));
        }
        Some(first)
    }

    pub fn value<T>(&mut self, parent: &'a Element, path: &'static str, read: Read<'a, 'e, T>) -> Option<T> {
        let element = self.one(parent, path)?;
        read(self, element)
    }

    /// Whether an element that means yes by standing there does so. Some writers put a boolean into it.
    pub fn has(&mut self, parent: &'a Element, path: &'static str) -> bool {
        let found = self.all(parent, path);
        found.into_iter().any(|element| element.value().is_empty() || self.flag(element) == Some(true))
    }

    pub fn identities(&mut self, parent: &'a Element, path: &'static str) -> Vec<Identity> {
        self.all(parent, path).into_iter().filter_map(|element| self.identity(element)).collect()
    }

    /// Of an `<entry>` of either standard, or of an element that holds a bare URI.
    pub fn identity(&mut self, element: &'a Element) -> Option<Identity> {
        let holder = self.all(element, "uri-entry").first().copied().unwrap_or(element);
        match element.attribute("uri").unwrap_or(holder.value()) {
            "" => {
                self.warn(element, format_args!("<{}> has no URI, and is passed over", element.name));
                None
            }
            text => self.uri(holder, text),
        }
    }

    pub fn uri(&mut self, element: &Element, text: &str) -> Option<Identity> {
        let parsed = check_encoding(text).and_then(|text| Identity::parse(text).map_err(|error| error.to_string()));
        self.checked(element, parsed)
    }

    pub fn text(&mut self, element: &'a Element) -> Option<String> {
        let words = check_encoding(element.value()).map(|text| text.split_whitespace().collect::<Vec<_>>().join(" "));
        self.checked(element, words)
    }

    pub fn flag(&mut self, element: &'a Element) -> Option<bool> {
        self.checked(element, element.flag().map_err(|_| is_not(element, "true or false")))
    }

    /// The schemas set no bound, and a number beyond ours is as good as none.
    pub fn number(&mut self, element: &'a Element) -> Option<u32> {
        let number = element.value().parse::<u32>().or_else(|error| match error.kind() {
            IntErrorKind::PosOverflow => Ok(u32::MAX),
            _ => Err(is_not(element, "a whole number")),
        });
        self.checked(element, number)
    }

    /// Some writers put 0 where no limit was set.
    pub fn limit(&mut self, element: &'a Element) -> Option<NonZeroU16> {
        let limit = NonZeroU16::new(self.number(element)?.try_into().unwrap_or(u16::MAX));
        limit.or_else(|| self.zero(element))
    }

    pub fn duration(&mut self, element: &'a Element) -> Option<Duration> {
        let seconds = element.value().parse().ok().map(Duration::from_secs);
        if seconds.is_some() {
            self.warn(element, format_args!("<{}> has a bare number, which is taken for seconds", element.name));
        }
        let duration = seconds.or_else(|| xs_duration(element.value())).filter(|duration| *duration <= MAX_DURATION);
        self.checked(element, duration.ok_or_else(|| is_not(element, "a duration of up to a year, such as PT30S")))
    }

    /// A duration that cannot be zero.
    pub fn timer(&mut self, element: &'a Element) -> Option<Duration> {
        Some(self.duration(element)?).filter(|duration| !duration.is_zero()).or_else(|| self.zero(element))
    }

    pub fn zero<T>(&mut self, element: &Element) -> Option<T> {
        self.warn(element, format_args!("<{}> is zero, so the server's default holds", element.name));
        None
    }

    pub fn checked<T>(&mut self, element: &Element, value: Result<T, String>) -> Option<T> {
        value.map_err(|cause| self.error(element, format_args!("<{}>: {cause}", element.name))).ok()
    }

    pub fn error(&mut self, element: &Element, cause: impl Display) {
        self.entries.report.error(|| self.source.problem_at(element.offset(), cause));
    }

    pub fn warn(&mut self, element: &Element, cause: impl Display) {
        self.entries.report.oddity(self.source, element.offset(), cause.to_string());
    }

    pub fn was_sought(&self, element: &Element) -> bool {
        self.sought.iter().any(|name| name.eq_ignore_ascii_case(&element.name))
    }

    /// An unknown element is skipped in silence, unless it looks meant for one that has an effect.
    pub fn warn_of_misspellings(&mut self) {
        for (name, element) in std::mem::take(&mut self.met) {
            // The start tells an on-network element from its off-network, MCVideo and MCData twins.
            let is_like = |known: &&&str| {
                known.get(..2) == name.get(..2)
                    && known.len().abs_diff(name.len()) <= 4
                    && strsim::normalized_damerau_levenshtein(name, known) > MISSPELLING
            };
            if let Some(&known) = self.sought.iter().find(is_like).filter(|_| !self.was_sought(element)) {
                self.warn(element, format_args!("<{name}> is passed over; the standard's name is <{known}>"));
            }
        }
    }
}

pub type Read<'a, 'e, T> = fn(&mut Reader<'a, 'e>, &'a Element) -> Option<T>;

pub fn is_not(element: &Element, what: &str) -> String {
    format!("{:?} is not {what}", element.value().chars().take(80).collect::<String>())
}

/// `xs:duration` differs from what humantime reads by its two markers, and by the M that is a month before the T.
fn xs_duration(text: &str) -> Option<Duration> {
    let text = text.to_ascii_lowercase();
    let fields = text.strip_prefix('p')?;
    let (date, time) = fields.split_once('t').unwrap_or((fields, ""));
    let has_only = |part: &str, units: &str| {
        part.split_inclusive(|c| units.contains(c))
            .all(|field| field.strip_suffix(|c| units.contains(c)).is_some_and(|number| number.parse::<f64>().is_ok()))
    };
    (has_only(date, "ymd") && has_only(time, "hms"))
        .then(|| humantime::parse_duration(&(date.replace('m', "M") + time)).ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_as_xml_schema_has_them() {
        for (text, millis) in [
            ("PT0.3S", 300),
            ("PT1H2M3S", 3_723_000),
            ("P1DT1M", 86_460_000),
            ("P0Y0M0DT0H0M5.000S", 5000),
            ("PT0S", 0),
        ] {
            assert_eq!(xs_duration(text), Some(Duration::from_millis(millis)), "{text}");
        }
        assert!(xs_duration("P1M").unwrap() > Duration::from_secs(28 * 24 * 3600));
        for text in ["", "P", "PT", "PT4", "4S", "PTS", "-PT1S", "PT-1S", "P1S", "PT5MS", "PT99999999999999999999H"] {
            assert_eq!(xs_duration(text), None, "{text}");
        }
    }
}
