//! Gathers the entries of every file into one directory.

use std::path::Path;

use super::document::{self, Profile, ServiceConfiguration};
use super::linker::Linker;
use super::user::UserEntry;
use super::{Alias, Directory, Group, csv_file, toml_file};
use crate::identity::Identity;
use crate::source::{Problem, Source};

/// Errors, and warnings, beyond which more would not help.
const MAX_PROBLEMS: usize = 20;
const NOT_SHOWN: &str = "the warnings from here on are not shown";

#[derive(Debug)]
pub struct Loaded {
    pub directory: Directory,
    pub service: Option<ServiceConfiguration>,
    pub warnings: Vec<Problem>,
}

#[derive(Default)]
pub(super) struct Report {
    errors: Vec<Problem>,
    /// Each with the number of other places that have the same cause.
    warnings: Vec<(Problem, usize)>,
}

impl Report {
    pub fn error(&mut self, problem: impl FnOnce() -> Problem) {
        self.errors.extend((self.errors.len() < MAX_PROBLEMS).then(problem));
    }

    pub fn warning(&mut self, problem: impl FnOnce() -> Problem) {
        match self.warnings.len() {
            ..MAX_PROBLEMS => self.warnings.push((problem(), 0)),
            MAX_PROBLEMS => self.warnings.push((Problem { cause: NOT_SHOWN.into(), ..problem() }, 0)),
            _ => {}
        }
    }

    /// A warning that is given once, since a program writes the same oddity into each of its documents.
    pub fn oddity(&mut self, source: &Source, offset: usize, cause: String) {
        match self.warnings.iter_mut().find(|(earlier, _)| earlier.cause == cause) {
            Some((_, repeats)) => *repeats += 1,
            None => self.warning(|| source.problem_at(offset, cause)),
        }
    }
}

/// Which source an entry came from, and where in it.
#[derive(Clone, Copy)]
pub(super) struct Place(pub usize, pub usize);

#[derive(Default)]
pub(super) struct Found {
    pub users: Vec<(Place, UserEntry)>,
    pub profiles: Vec<(Place, Profile)>,
    pub groups: Vec<(Place, Group)>,
    /// Temporary groups as their constituents tell of them, for want of an entry of their own.
    pub implied_groups: Vec<(Place, Group)>,
    pub aliases: Vec<(Place, Alias)>,
    service: Option<ServiceConfiguration>,
}

/// Where the reader of one file puts what it finds.
pub(super) struct Entries<'a> {
    source: usize,
    found: &'a mut Found,
    pub report: &'a mut Report,
}

impl Entries<'_> {
    pub fn user(&mut self, offset: usize, user: UserEntry) {
        self.found.users.push((Place(self.source, offset), user));
    }

    pub fn profile(&mut self, offset: usize, profile: Profile) {
        self.found.profiles.push((Place(self.source, offset), profile));
    }

    pub fn group(&mut self, offset: usize, group: Group) {
        self.found.groups.push((Place(self.source, offset), group));
    }

    pub fn implied_group(&mut self, offset: usize, group: Group) {
        self.found.implied_groups.push((Place(self.source, offset), group));
    }

    pub fn alias(&mut self, offset: usize, alias: Alias) {
        self.found.aliases.push((Place(self.source, offset), alias));
    }

    pub fn service(&mut self, service: ServiceConfiguration) {
        match &self.found.service {
            None => self.found.service = Some(service),
            Some(first) => {
                let cause =
                    format!("{} is a service configuration too; keep one of the two", first.place.file.display());
                self.report.error(|| Problem { cause, ..service.place });
            }
        }
    }
}

#[derive(Default)]
pub struct Builder {
    sources: Vec<Source>,
    found: Found,
    report: Report,
}

impl Builder {
    /// Reads a file by its extension, or each such file of a folder in the order of their names.
    pub fn read(&mut self, path: &Path) {
        if !path.is_dir() {
            return match Source::read(path) {
                Ok(source) => self.add(source),
                Err(problem) => self.report.error(|| problem),
            };
        }
        match std::fs::read_dir(path)
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>, _>>())
        {
            Ok(mut files) => {
                // Editors and spreadsheets leave lock and backup files with such names.
                let is_hidden =
                    |file: &Path| file.file_name().is_some_and(|name| name.to_string_lossy().starts_with(['.', '~']));
                files.retain(|file| file.is_file() && reader(file).is_some() && !is_hidden(file));
                files.sort();
                files.iter().for_each(|file| self.read(file));
            }
            Err(error) => self.report.error(|| Problem::in_file(path, format_args!("cannot be read: {error}"))),
        }
    }

    pub fn add(&mut self, source: Source) {
        let Self { sources, found, report } = self;
        match reader(&source.path) {
            Some(read) => read(&source, &mut Entries { source: sources.len(), found, report }),
            None => report
                .error(|| Problem::in_file(&source.path, "a directory file must end in .toml, .csv, .tsv or .xml")),
        }
        sources.push(source);
    }

    /// `domain` is ours, and `is_partners` says whether a partner serves an identity.
    pub fn finish(mut self, domain: &str, is_partners: impl Fn(&Identity) -> bool) -> Result<Loaded, Vec<Problem>> {
        // An entry that could not be read would only show again as every reference to it.
        if !self.report.errors.is_empty() {
            return Err(self.report.errors);
        }
        let mut linker = Linker::new(&self.sources, self.report, domain, &is_partners);
        let (service, directory) = (self.found.service.take(), linker.link(self.found));
        let Report { errors, warnings } = linker.report;
        let counted = warnings.into_iter().map(|(warning, repeats)| match repeats {
            0 => warning,
            _ => Problem { cause: format!("{} (and {repeats} more like it)", warning.cause), ..warning },
        });
        if errors.is_empty() { Ok(Loaded { directory, service, warnings: counted.collect() }) } else { Err(errors) }
    }
}

fn reader(path: &Path) -> Option<fn(&Source, &mut Entries<'_>)> {
    match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
        "toml" => Some(toml_file::read),
        "csv" | "tsv" => Some(csv_file::read),
        _ => is_document(path).then_some(document::read),
    }
}

pub(super) fn is_document(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("xml"))
}
