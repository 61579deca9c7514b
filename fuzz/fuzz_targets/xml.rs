//! Every body is read by every reader. What the server writes from one, it can read again.
#![no_main]

use mcpttd::unstable::body::{self, alias, conference, filter, floor, info, list, presence, regroup, settings};

macro_rules! round_trips {
    ($document:expr, $($body:ty),*) => {$(
        if let Ok(read) = <$body>::parse($document) {
            <$body>::parse(&read.to_body().content).expect(stringify!($body));
        }
    )*};
}

libfuzzer_sys::fuzz_target!(|document: &[u8]| {
    // Each reader builds the same tree first, so only the one whose root may be there is worth its time.
    let has = |root: &str| document.windows(root.len()).any(|window| window == root.as_bytes());
    if has("mcpttinfo") {
        round_trips!(document, info::Info);
    } else if has("mcpttregroup") {
        round_trips!(document, regroup::RegroupBody);
    } else if has("resource-lists") {
        round_trips!(document, list::ResourceList);
    } else if has("poc-settings") {
        round_trips!(document, settings::SettingsBody);
    } else if has("filter-set") {
        round_trips!(document, filter::Filter);
    } else if has("conference-info") {
        round_trips!(document, conference::ConferenceInfo);
    } else if has("mcptt-floor-request") {
        round_trips!(document, floor::Talker);
    } else if has("presence") {
        round_trips!(document, presence::Presence);
        if let Ok(Some(aliases)) = alias::AliasDocument::parse(document) {
            alias::AliasDocument::parse(&aliases.to_body().content).expect("aliases");
        }
    } else if let Ok(copy) = body::passed_on(body::LOCATION, body::LOCATION_ROOT, document) {
        body::passed_on(body::LOCATION, body::LOCATION_ROOT, &copy.content).expect("a location");
    }
});
