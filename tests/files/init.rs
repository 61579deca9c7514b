//! What `mcpttd init` writes.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use crate::harness::*;

#[test]
fn the_files_pass_the_check_and_so_does_each_example_in_them() {
    let (runner, folder) = (Folder::sample(), TempDir::new().unwrap());
    let settings = folder.path().join("new/mcpttd.toml");
    let place = settings.parent().unwrap();
    let written =
        runner.run(&["init", place.to_str().unwrap(), "--domain", "Rail.Example", "--data-dir", "a \"b\"\\c"]);
    let check = ["check", "--config", settings.to_str().unwrap()];
    assert!(written.stdout.contains(&check.join(" ")), "{written:?}");
    runner.run(&check).passes("rail.example: 3 users, 3 groups, 0 partners");
    let table: toml::Table = fs::read_to_string(&settings).unwrap().parse().unwrap();
    assert_eq!(table["data_dir"].as_str(), Some("a \"b\"\\c"));

    for file in ["mcpttd.toml", "groups.toml"].map(|name| place.join(name)) {
        let text = fs::read_to_string(&file).unwrap();
        fs::write(file, text.replace("\n#", "\n").replace("\n ", "\n# ")).unwrap();
    }
    fs::write(place.join("api-token"), "0123456789abcdef").unwrap();
    runner.run(&check).passes("rail.example: 3 users, 3 groups, 1 partner");
}

#[test]
fn passwords_are_new_each_time_and_for_the_owner_alone() {
    let mut passwords = HashSet::new();
    for folder in [TempDir::new().unwrap(), TempDir::new().unwrap()] {
        Folder::sample().run(&["init", folder.path().to_str().unwrap()]);
        let users = folder.path().join("users.csv");
        assert_eq!(users.metadata().unwrap().permissions().mode() & 0o077, 0);
        let rows = fs::read_to_string(users).unwrap();
        passwords.extend(rows.lines().skip(1).map(|row| row.split(',').nth(1).unwrap().to_owned()));
    }
    assert_eq!(passwords.iter().filter(|password| password.len() == 20).count(), 6);
}

#[test]
fn nothing_is_written_over_a_file_or_for_a_bad_domain() {
    let (runner, folder) = (Folder::sample(), TempDir::new().unwrap());
    let place = folder.path().to_str().unwrap();
    let refused = runner.run(&["init", place, "--domain", "a b"]);
    assert!(refused.code == Some(2) && refused.stderr.contains("is not a host"), "{refused:?}");
    fs::write(folder.path().join("groups.toml"), "ours").unwrap();
    let refused = runner.run(&["init", place]);
    assert!(refused.code == Some(1) && refused.stderr.contains("groups.toml exists"), "{refused:?}");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(folder.path().join("groups.toml")).unwrap(), "ours");
}
