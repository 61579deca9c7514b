//! The documents of TS 24.481 and TS 24.484: each means what its twin in TOML does.

use mcpttd::unstable::directory::{Builder, Directory, GroupKind, Right};
use mcpttd::unstable::{Source, config};

use crate::harness::*;

const GROUP: &str = include_str!("group.xml");
const PROFILE: &str = include_str!("profile.xml");
const SERVICE: &str = include_str!("service.xml");
const LISTING: &str = "directory = ['users.csv', 'groups.toml', 'xml']\n";

const GROUP_TWIN: &str = "[[group]]
id = 'sip:rail@a.example'
members = ['sip:alice@a.example', 'sip:bob@a.example', 'sip:dave@a.example']
required = ['sip:alice@a.example']
affiliation_required = ['sip:bob@a.example']
receive_only = ['sip:dave@a.example']
priorities = { 'sip:alice@a.example' = 9, 'sip:bob@a.example' = 0, 'sip:dave@a.example' = 0 }
initiators = ['sip:alice@a.example', 'sip:bob@a.example']
conference_subscribers = ['sip:alice@a.example']
imminent_peril_calls = false
max_participants = 40
codec = 'EVS'
hang_time = '7500ms'
max_duration = '2h'
minimum_to_start = 2
minimum_affiliated = 3
acknowledgement_timeout = '3s'
on_acknowledgement_timeout = 'abandon'
audio_cut_in = true";

const PROFILE_TWIN: &str = "[[user]]
id = 'sip:erin@a.example'
allow = ['private-call', 'call-forwarding']
groups = ['sip:fire@a.example']
implicit_affiliations = ['sip:fire@a.example']
max_affiliations = 20
max_calls = 4
max_devices = 2
organisation = 'Bahn Süd'
participant_type = 'driver'
forward = { when = 'no-answer', to = 'sip:guard@b.example', alias = true, timeout = '12s' }
private_calls.to = ['sip:bob@a.example']
private_calls.from = ['sip:carol@a.example']
private_calls.alias_to = { 'sip:driver@a.example' = ['sip:signaller@a.example'] }
private_calls.alias_from = { 'sip:driver@a.example' = ['sip:guard@a.example'] }";

const SERVICE_TWIN: &str = "users.max_devices = 3
calls.resource_priority = 'mcpttq.1'
emergency = { max_duration = '11m', resource_priority = 'mcpttq.9', imminent_peril_resource_priority = 'mcpttq.8' }
private_calls = { hang_time = '12s', max_duration = '13m', max_forwardings = 4 }
adhoc = { enabled = false, max_participants = 23, hang_time = '24s', max_duration = '25m' }
[media.floor]
stop_talking = '14s'
queue_length = 15
end_of_media = '1600ms'
grace = '1700ms'
idle_interval = '1800ms'
revoke_interval = '1900ms'
granted_interval = '200ms'
idle_count = 21
granted_count = 22";

/// The sample, and `files`.
fn directory(files: &[(&str, &str)]) -> Directory {
    let mut builder = Builder::default();
    for &(name, text) in [("users.csv", USERS), ("groups.toml", GROUPS)].iter().chain(files) {
        builder.add(Source { path: name.into(), text: text.into() });
    }
    builder.finish("a.example", |id| id.is_in("b.example")).unwrap().directory
}

fn folder(document: impl AsRef<[u8]>) -> Folder {
    Folder::sample().with("mcpttd.toml", LISTING).with("xml/a.xml", document)
}

#[track_caller]
fn changed(document: &str, from: &str, to: &str) -> String {
    assert!(document.contains(from), "{from}");
    document.replace(from, to)
}

/// All that the procedures take from the settings, in its debug form.
fn policy(settings: &str, service: &[(&str, &str)]) -> String {
    let config = format!("{:#?}", config(&format!("directory = ['a.xml']\n{settings}"), service).unwrap());
    let policy = config.split_once("policy: Policy {").unwrap().1;
    policy.split_once("\n        },").unwrap().0.into()
}

#[test]
fn clean_documents_are_counted_and_earn_no_warning() {
    let folder = folder(GROUP).with("xml/erin.XML", PROFILE).with("xml/service.xml", SERVICE);
    folder.check().passes("a.example: 6 users, 5 groups, 0 partners");
}

#[test]
fn a_group_document_is_read_however_it_bends_the_schema() {
    let twin = directory(&[("a.toml", GROUP_TWIN)]).group(&id("rail")).unwrap();
    for document in [
        GROUP.into(),
        changed(GROUP, "gi:", ""),
        changed(GROUP, "xmlns:gi", "xmlns:unused"),
        changed(GROUP, ">true<", ">\n  TRUE\n<"),
        changed(GROUP, "allow-MCPTT", "allow-mcptt"),
        changed(GROUP, ">PT3S<", ">3<"),
        changed(GROUP, "urn:urn-7:3gpp-service.ims.icsi.mcptt", "placeholder"),
        changed(GROUP, "<is-list-member/>", ""),
        changed(GROUP, "<join-handling>true</join-handling>", ""),
        changed(
            GROUP,
            "<list>",
            "<colour><list/></colour><gi:on-network-disabled>false</gi:on-network-disabled><list>",
        ),
        changed(GROUP, "<gi:on-network-recvonly/>", "<gi:anyExt><gi:on-network-recvonly/></gi:anyExt>"),
    ] {
        assert_eq!(directory(&[("a.xml", &document)]).group(&id("rail")).unwrap(), twin, "{document}");
    }
}

#[test]
fn what_a_group_document_leaves_out_is_as_the_standard_says() {
    let bare = "<list-service uri='sip:rail@a.example'><list><entry uri='sip:bob@a.example'/></list></list-service>";
    let group = directory(&[("a.xml", bare)]).group(&id("rail")).unwrap();
    assert_eq!((group.kind, group.floor_ceiling(&id("bob"))), (GroupKind::Chat, Some(0)));
    assert!(!group.emergency_calls && !group.emergency_alerts && !group.disabled && !group.preconfigured_only);
    assert_eq!((&group.joiners, &group.conference_subscribers), (&None, &Some(Default::default())));
    folder(bare).check().warns("xml/a.xml:1", "no rule has <allow-MCPTT-emergency-call>, so it is false");

    let marks = "<on-network-disabled/><preconfigured-group-use-only>1</preconfigured-group-use-only><list>";
    let group = directory(&[("a.xml", &changed(bare, "<list>", marks))]).group(&id("rail")).unwrap();
    assert!(group.disabled && group.preconfigured_only);
}

#[test]
fn a_rule_with_an_unknown_condition_allows_nothing() {
    let group =
        directory(&[("a.xml", &changed(GROUP, "<is-list-member/>", "<is-on-duty/>"))]).group(&id("rail")).unwrap();
    assert_eq!((&group.joiners, group.emergency_calls), (&Some(Default::default()), false));
}

#[test]
fn a_rule_that_keeps_the_affiliation_list_from_a_member_earns_a_warning() {
    let action = "on-network-allow-getting-affiliation-list";
    let beside = |other: &str| folder(changed(GROUP, other, &format!("<{action}>true</{action}>{other}"))).check();
    beside("<join-handling>").passes("a.example: 5 users, 5 groups, 0 partners");
    let for_one = beside("<gi:on-network-allow-conference-state>");
    assert!(for_one.code == Some(0) && for_one.stderr.contains("every member may get the list"), "{for_one:?}");
}

#[test]
fn a_temporary_group_is_known_from_its_own_document_or_from_a_constituents() {
    let ids = "<constituent-MCPTT-group-IDs><constituent-MCPTT-group-ID>sip:rail@a.example</constituent-MCPTT-group-ID>\
               <constituent-MCPTT-group-ID>sip:rail@b.example</constituent-MCPTT-group-ID></constituent-MCPTT-group-IDs>";
    let mark =
        format!("<on-network-regrouped temporary-MCPTT-group-ID='sip:both@a.example'>{ids}</on-network-regrouped>");
    let constituent = changed(GROUP, "<list>", &(mark + "<list>"));
    let own = format!(
        "<group><list-service uri='sip:both@a.example'><list><entry uri='sip:rail@a.example'/></list>\
         <on-network-temporary>{ids}</on-network-temporary>\
         <on-network-hang-timer>PT9S</on-network-hang-timer></list-service></group>"
    );
    let files = [("a.xml", &*constituent), ("b.xml", &*own)];
    for (count, hang_time) in [(1, None), (2, Some(9))] {
        let both = directory(&files[..count]).temporary_group_of(&id("rail")).unwrap();
        assert_eq!((&both.id, both.constituents.len(), both.members.len()), (&id("both"), 2, 0));
        assert_eq!(both.hang_time.map(|time| time.as_secs()), hang_time);
    }
}

#[test]
fn a_profile_is_read_however_it_bends_the_schema() {
    let twin = directory(&[("a.toml", PROFILE_TWIN)]);
    let bare = |document: &str, name| changed(&changed(document, &format!("<{name}>"), ""), &format!("</{name}>"), "");
    let latin = encoding_rs::WINDOWS_1252.encode(&changed(PROFILE, "UTF-8", "ISO-8859-1")).0.into_owned();
    for document in [
        PROFILE.into(),
        bare(PROFILE, "uri-entry"),
        bare(PROFILE, "anyExt"),
        changed(PROFILE, "MCPTTUserID>", "Unknown>"),
        changed(PROFILE, "<uri-entry>", "<display-name>Name</display-name><uri-entry>"),
        changed(&changed(PROFILE, "<cp:rule id=\"all\">", ""), "</cp:rule>", ""),
        Source::decode("a.xml".as_ref(), &latin).unwrap().text,
    ] {
        let found = directory(&[("a.xml", &document)]);
        assert_eq!(found.user(&id("erin")).unwrap(), twin.user(&id("erin")).unwrap(), "{document}");
        assert_eq!(found.group(&id("fire")), twin.group(&id("fire")));
    }
}

#[test]
fn an_entry_adds_to_the_profile_of_its_user() {
    let row =
        "id,password,public_identity,allow,participant_type\nsip:erin@a.example,secret,tel:+15550123,regroup,guard";
    let erin = directory(&[("a.xml", PROFILE), ("b.csv", row)]).user(&id("erin")).unwrap();
    assert!(erin.secret.is_some() && erin.rights.has(Right::Regroup) && erin.rights.has(Right::PrivateCall));
    assert_eq!((erin.public_identity.as_str(), erin.participant_type.as_deref()), ("tel:+15550123", Some("guard")));
    assert_eq!((erin.max_calls.map(u16::from), &*erin.implicit_affiliations), (Some(4), &[id("fire")][..]));
}

#[test]
fn a_profile_does_not_make_its_user_a_member_against_a_group_document() {
    let found = directory(&[("a.xml", &changed(PROFILE, "sip:fire", "sip:rail")), ("b.xml", GROUP)]);
    assert!(!found.group(&id("rail")).unwrap().members.contains(&id("erin")));
}

#[test]
fn of_several_profiles_the_preselected_one_counts_or_else_the_first_that_is_enabled() {
    let second = changed(&changed(PROFILE, "profile-index=\"1\"", "profile-index=\"2\""), ">driver<", ">guard<");
    let disabled = changed(PROFILE, "<Status>true", "<Status>false");
    let preselected = changed(&second, "<Status>", "<Pre-selected-indication/><Status>");
    for (one, other, expected) in
        [(&*second, PROFILE, "driver"), (PROFILE, &preselected, "guard"), (&disabled, &second, "guard")]
    {
        let erin = directory(&[("a.xml", one), ("b.xml", other)]).user(&id("erin")).unwrap();
        assert_eq!(erin.participant_type.as_deref(), Some(expected));
    }
    folder(PROFILE).with("xml/b.xml", PROFILE).check().fails("xml/b.xml:2", "is also defined at");
    assert!(!directory(&[("a.xml", &changed(&disabled, "sip:erin", "sip:alice"))]).has_user(&id("alice")));
}

#[test]
fn the_service_configuration_fills_in_what_the_settings_leave_out() {
    let service = [("a.xml", SERVICE)];
    assert_ne!(policy("", &service), policy("", &[]));
    assert_eq!(policy("", &service), policy(SERVICE_TWIN, &[]));
    let own = changed(SERVICE_TWIN, "'1700ms'", "'3s'");
    assert_eq!(policy("media.floor.grace = '3s'", &service), policy(&own, &[]));
    let checked = folder(SERVICE).with("mcpttd.toml", format!("{LISTING}media.floor.grace = '3s'")).check();
    checked.warns("xml/a.xml:15", "sets `media.floor.grace`");

    let equal = changed(SERVICE, "priority>8<", "priority>9<");
    assert!(!policy("", &[("a.xml", &equal)]).contains("mcpttq"));
    let no_adhoc = changed(SERVICE, "adhoc-group-call>", "unknown>");
    assert!(policy("", &[("a.xml", &no_adhoc)]).contains("is_enabled: false"));

    let alias = directory(&service).alias(&id("driver")).unwrap();
    assert_eq!((alias.max_activations.get(), alias.takeover, alias.users.contains(&id("dave"))), (2, true, true));
}

#[test]
fn oddities_are_warned_of_with_their_line() {
    for (document, from, to, line, cause) in [
        (GROUP, "on-network-hang-timer", "on-network-hang-time", 47, "the standard's name is <on-network-hang-timer>"),
        (GROUP, "PT7.5S", "7", 47, "taken for seconds"),
        (GROUP, "PT2H", "PT0S", 49, "is zero"),
        (GROUP, ">abandon<", ">retry<", 53, "the call is abandoned"),
        (GROUP, "sip:bob", "sip:nobody", 4, "sip:nobody@a.example of sip:rail@a.example is not a defined user"),
        (GROUP, "sip:bob", "sip:alice", 11, "listed twice"),
        (GROUP, "<list>", "<multi-talker-control>true</multi-talker-control><list>", 6, "has no effect"),
        (GROUP, "<list>", "<curfew must-understand='true'/><list>", 6, "sip:rail@a.example is passed over"),
        (GROUP, "<is-list-member/>", "<identity><one id='sip:bob@a.example'/></identity>", 4, "holds for all members"),
        (&changed(GROUP, "mcptt-speech", "other"), "icsi.mcptt", "icsi.mcvideo", 4, "not a group of MCPTT"),
        (PROFILE, "allow-regroup", "allow-regrouping", 45, "the nearest known right is \"regroup\""),
        (PROFILE, "sip:fire", "sip:ferry", 2, "is not defined (and 1 more like it)"),
        (PROFILE, "mcptt-user-profile", "mcptt-UE-configuration", 2, "is passed over"),
        (SERVICE, "mcpttServiceConfig", "mcvideoServiceConfig", 2, "not one of MCPTT"),
        (SERVICE, "domain=\"a.", "domain=\"c.", 3, "is for \"c.example\""),
        (SERVICE, "PT1.6S", "PT9S", 14, "does not suit `media.floor.end_of_media`"),
        (SERVICE, "PT780S", "PT1H", 9, "sets `private_calls.max_duration`"),
        (SERVICE, "priority>8<", "priority>9<", 3, "must differ"),
    ] {
        folder(changed(document, from, to)).check().warns(&format!("xml/a.xml:{line}"), cause);
    }
}

#[test]
fn the_end_of_a_long_list_of_warnings_is_marked() {
    let strangers: String = (0..50).map(|number| format!("<entry uri='sip:{number}@a.example'/>")).collect();
    let checked = folder(changed(GROUP, "</list>", &(strangers + "</list>"))).check();
    checked.warns("xml/a.xml:4", "the warnings from here on are not shown");
    assert_eq!(checked.stderr.lines().count(), 21);
}

#[test]
fn mistakes_are_refused_with_their_line() {
    let deep = "<a>".repeat(100_000);
    for (document, from, to, line, cause) in [
        (GROUP, "</list>", "</lst>", 17, "malformed XML"),
        (GROUP, ">Rail<", ">Rail & Road<", 5, "malformed XML"),
        (GROUP, "<list>", &*deep, 6, "32 levels"),
        (GROUP, "<group ", "<!DOCTYPE group []><group ", 2, "a DTD is not accepted"),
        (GROUP, "</group>", "</group>\n<group/>", 57, "a second document"),
        (GROUP, " uri=\"sip:rail@a.example\"", "", 4, "has no `uri`"),
        (GROUP, "sip:rail", "sip:fire", 4, "is also defined at"),
        (GROUP, "sip:bob@", "bob@", 11, "is not a URI"),
        (GROUP, ">9<", ">256<", 9, "from 0 to 255"),
        (GROUP, ">40<", ">-1<", 45, "not a whole number"),
        (GROUP, "PT2H", "P9Y", 49, "up to a year"),
        (PROFILE, ">false<", ">no<", 45, "\"no\" is not true or false"),
        (PROFILE, "<Status>", "<Status>false</Status><Status>", 4, "stands twice"),
        (PROFILE, ">no-answer<", ">busy<", 35, "immediate or no-answer"),
        (SERVICE, "service-configuration-params", "other", 2, "has no <service-configuration-params>"),
    ] {
        folder(changed(document, from, to)).check().fails(&format!("xml/a.xml:{line}"), cause);
    }
    folder("").check().fails("xml/a.xml:1", "there is no XML element");
    folder(SERVICE).with("xml/b.xml", SERVICE).check().fails("xml/b.xml:3", "is a service configuration too");
}
