//! The rules of RFC 4745. One applies if all of its conditions hold, and what any that applies allows is allowed.

use super::reader::{Reader, children};
use crate::body::Element;
use crate::identity::Identity;
use crate::table::HashSet;

pub struct Rule<'a> {
    /// One for each `<identity>`.
    conditions: Vec<Audience>,
    pub actions: Vec<&'a Element>,
}

#[derive(Default)]
struct Audience {
    named: HashSet<Identity>,
    many: Vec<Many>,
}

struct Many {
    domain: Option<String>,
    except: HashSet<Identity>,
    except_domains: Vec<String>,
}

impl Rule<'_> {
    pub fn is_for_all(&self) -> bool {
        self.conditions.is_empty()
    }

    pub fn applies_to(&self, user: &Identity) -> bool {
        let takes = |many: &Many| {
            many.domain.as_ref().is_none_or(|domain| user.is_in(domain))
                && !many.except.contains(user)
                && !many.except_domains.iter().any(|domain| user.is_in(domain))
        };
        self.conditions.iter().all(|audience| audience.named.contains(user) || audience.many.iter().any(takes))
    }
}

/// Rules are asked about members only, so `<is-list-member>` always holds.
pub fn read<'a>(reader: &mut Reader<'a, '_>, parent: &'a Element) -> Vec<Rule<'a>> {
    let mut rules = reader.all(parent, "ruleset/rule");
    // Some writers leave out the <rule> round the only one.
    rules.extend(reader.all(parent, "ruleset").into_iter().filter(|set| set.child("actions").is_some()));
    let rule = |rule| {
        let mut conditions = Vec::new();
        for condition in reader.all(rule, "conditions").into_iter().flat_map(children) {
            match condition.name.to_ascii_lowercase().as_str() {
                "is-list-member" => {}
                "identity" => conditions.push(audience(reader, condition)),
                name => {
                    reader
                        .warn(condition, format_args!("the condition <{name}> is unknown, so its rule never applies"));
                    conditions.push(Audience::default());
                }
            }
        }
        Rule { conditions, actions: reader.all(rule, "actions") }
    };
    rules.into_iter().map(rule).collect()
}

fn audience<'a>(reader: &mut Reader<'a, '_>, identity: &'a Element) -> Audience {
    let domain = |element: &Element| element.attribute("domain").map(str::to_ascii_lowercase);
    let ids = |reader: &mut Reader<'a, '_>, elements: &[&Element]| {
        elements.iter().filter_map(|element| reader.uri(element, element.attribute("id")?)).collect()
    };
    let named = reader.all(identity, "one");
    let named = ids(reader, &named);
    let many = reader.all(identity, "many").into_iter().map(|many| {
        let except = reader.all(many, "except");
        let except_domains = except.iter().copied().filter_map(domain).collect();
        Many { domain: domain(many), except: ids(reader, &except), except_domains }
    });
    Audience { named, many: many.collect() }
}
