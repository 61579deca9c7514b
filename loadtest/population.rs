//! The users and groups of a load run. They are numbered, so that a notice finds its device without a look-up.

use std::ops::Range;

use mcpttd::unstable::Identity;

pub const DOMAIN: &str = "load.example";
pub const DISPATCHER: &str = "dispatcher";
/// The group whose configuration every regroup borrows.
pub const PRECONFIGURED: &str = "template";

/// Groups of one size, with no member in common. Each user has one device, and the first of a group makes its calls.
#[derive(Clone, Copy, Debug)]
pub struct Population {
    pub groups: u32,
    pub group_size: u32,
}

pub fn identity(name: &str) -> Identity {
    Identity::parse(&format!("sip:{name}@{DOMAIN}")).expect("our names are letters, digits and hyphens")
}

pub fn user(number: u32) -> Identity {
    identity(&format!("u{number}"))
}

pub fn group(number: u32) -> Identity {
    identity(&format!("g{number}"))
}

/// The number of the user that a Request-URI names.
pub fn user_number(uri: &str) -> Option<u32> {
    uri.strip_prefix("sip:u")?.split_once('@')?.0.parse().ok()
}

impl Population {
    pub fn users(self) -> u32 {
        self.groups * self.group_size
    }

    pub fn users_csv(self) -> String {
        users_csv((0..self.groups).map(|group| group * self.group_size..(group + 1) * self.group_size))
    }
}

/// The directory of groups with these members.
pub fn users_csv(groups: impl Iterator<Item = Range<u32>>) -> String {
    let mut csv = format!("id,allow,groups,implicit_affiliations\n{},regroup,,\n", identity(DISPATCHER).as_str());
    for (group, members) in (0..).map(group).zip(groups) {
        for number in members.clone() {
            let allow = if number == members.start { "emergency-group-call" } else { "" };
            csv += &format!("{},{allow},{group},{group}\n", user(number));
        }
    }
    csv
}
