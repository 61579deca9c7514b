//! The settings file.

use crate::harness::*;

const FULL: &str = r#"
domain = "a.example"
shards = 4
data_dir = "state"
directory = ["groups.toml", "users.csv"]

[identities]
participating = "sip:ptt@a.example"
terminating = "sip:ptt-in@a.example"
controlling = "sip:ptt-control@a.example"
non_controlling = "sip:ptt-groups@a.example"

[sip]
listen = ["udp:127.0.0.1:5070", "tcp:[::1]:5070"]
trusted = ["127.0.0.8/29", "::1"]

[http]
listen = "127.0.0.1:9191"

[authorisation]
mode = "directory"

[media]
address = "127.0.0.1"
ports = "30000-30999"

[[partner]]
domain = "b.example"
address = "sip:127.0.0.2:5070;transport=tcp"
identities.controlling = "sip:control@b.example"
"#;

fn check(settings: &str) -> Checked {
    Folder::sample().with("mcpttd.toml", settings).check()
}

#[test]
fn the_sample_is_the_same_built_in_and_as_files() {
    Folder::sample().run(&["check"]).passes(SAMPLE_COUNTS);
    Folder::sample().check().passes(SAMPLE_COUNTS);
}

#[test]
fn every_key_of_the_interface_is_read() {
    check(FULL).passes("a.example: 5 users, 4 groups, 1 partner");
}

#[test]
fn what_this_release_lacks_is_refused_with_the_remedy() {
    let cluster = |more: &str| check(&format!("\n[cluster]\netcd = ['http://127.0.0.1:2379']\nnode = 'east'\n{more}"));
    cluster("user = 'mcpttd'").fails("mcpttd.toml:2", "`user` and `password_file` go together");
    cluster("ca = 'ca.pem'").fails("mcpttd.toml:2", "every endpoint must be https");
    cluster("lease = '1s'").fails("mcpttd.toml:5", "2s");
    cluster("[sip]\nlisten = ['udp:0.0.0.0:5060']").fails("mcpttd.toml:2", "cannot have 0.0.0.0");
    check("cluster = { node = 'east', etcd = ['http://root:secret@127.0.0.1'] }").fails("mcpttd.toml:1", "is a URL");
    check("cluster = { node = '<east>', etcd = ['http://127.0.0.1'] }").fails("mcpttd.toml:1", "the name of a node");
}

#[test]
fn an_unknown_key_gives_its_line_and_the_nearest_known_one() {
    for (text, line, found, nearest) in [
        ("domain = 'a.example'\nshard = 2", 2, "shard", "shards"),
        ("[sip]\n\n# The core\ntrust = []", 4, "trust", "trusted"),
        ("[http]\nlisten_on = 9090", 2, "listen_on", "listen"),
        ("\n[authorization]\nmode = 'directory'", 2, "authorization", "authorisation"),
        ("[[partner]]\ndomain = 'b.example'\nadress = 'sip:127.0.0.2'", 3, "adress", "address"),
    ] {
        let cause = format!("unknown key `{found}`; the nearest known key is `{nearest}`");
        check(text).fails(&format!("mcpttd.toml:{line}"), &cause);
    }
}

#[test]
fn each_kind_of_bad_value_gives_its_line() {
    for (table, assignment, cause) in [
        ("", "domain = 'a example'", "is not a host"),
        ("", "domain = a.example", "quote"),
        ("", "shards = 0", "there may be 1 to"),
        ("", "shards = 'two'", "invalid type: string"),
        ("", "directory = 'users.csv'", "expected a sequence"),
        ("[identities]", "controlling = 'control'", "is not a URI"),
        ("[sip]", "listen = []", "there may be 1 to"),
        ("[sip]", "listen = ['127.0.0.1:5060']", "is not a listener, such as"),
        ("[sip]", "listen = ['udp:127.0.0.1:70000']", "is not a listener, such as"),
        ("[sip]", "trusted = ['127.0.0.1/33']", "is not an address or a network"),
        ("[sip]", "window = 0", "nonzero"),
        ("[http]", "listen = ''", "is not an IP address and a port, such as"),
        ("[http]", "listen = 'localhost:9090'", "is not an IP address and a port, such as"),
        ("[authorisation]", "mode = 'tokens'", "the nearest known value is `token`"),
        ("[media]", "address = '127.0.0'", "IP address"),
        ("[media]", "ports = '29999-20000'", "is not a range of ports"),
        ("[regroup]", "timeout = '10'", "is not a time from 1ms to 30s"),
        ("[limits]", "message_size = -1", "at least 1"),
        ("[[partner]]", "address = '127.0.0.2:5060'", "is not a sip: URI"),
        ("[[partner]]", "address = 'sip:127.0.0.2;transport=sctp'", "for UDP, TCP or TLS"),
    ] {
        check(&format!("# Settings\n{table}\n{assignment}\n")).fails("mcpttd.toml:3", cause);
    }
}

#[test]
fn a_bad_item_of_a_list_gives_its_own_line() {
    check("[sip]\nlisten = [\n'udp:127.0.0.1:5060',\n'tcp:127.0.0.1',\n]").fails("mcpttd.toml:4", "is not a listener");
    check("[sip]\ntrusted = [\n'127.0.0.1',\n'core',\n]").fails("mcpttd.toml:4", "is not an address");
}

#[test]
fn values_that_conflict_give_the_line_of_their_table() {
    let partner = |domain: &str| format!("[[partner]]\ndomain = '{domain}'\naddress = 'sip:127.0.0.2'\n");
    check(&partner("A.example")).fails("mcpttd.toml:1", "is already our domain");
    check(&partner("b.example").repeat(2)).fails("mcpttd.toml:4", "that of another partner");
    check("\n[[partner]]\ndomain = 'b.example'").fails("mcpttd.toml:2", "missing field `address`");
    check("\n[identities]\ncontrolling = 'sip:terminating@a.example'").fails("mcpttd.toml:2", "of two functions");
}

#[test]
fn a_file_that_is_missing_is_named() {
    for command in ["check", "serve"] {
        Folder::sample().run(&[command, "--config", "etc/other.toml"]).fails("other.toml", "cannot be read");
    }
    check("directory = ['people.csv']").fails("people.csv", "cannot be read");
}

#[test]
fn an_empty_file_has_the_defaults_and_a_warning() {
    let checked = check("");
    checked.warns("mcpttd.toml", "nobody can register");
    assert_eq!(checked.stdout, "a.example: 0 users, 0 groups, 0 partners\n");
}
