//! `mcpttd export` and `mcpttd import` on the embedded store.

use std::fs;
use std::process::Command;

use crate::node::Node;

/// What the first release with these commands made of `1.redb`.
const SAMPLE: &str = include_str!("../stores/1.export");

fn run(node: &Node, command: &str) -> Result<(), String> {
    fs::write(node.path("mcpttd.toml"), "directory = ['directory.toml']").unwrap();
    let mut program = Command::new(env!("CARGO_BIN_EXE_mcpttd"));
    let output = program.args([command, "--config", "mcpttd.toml", "backup"]).current_dir(node.path("")).output();
    let output = output.unwrap();
    output.status.success().then_some(()).ok_or_else(|| String::from_utf8(output.stderr).unwrap())
}

#[test]
fn an_export_goes_into_an_empty_store_and_comes_out_whole() {
    let node = Node::new();
    assert!(run(&node, "export").unwrap_err().contains("has no store"));
    fs::write(node.path("backup"), SAMPLE).unwrap();
    run(&node, "import").unwrap();
    assert!(run(&node, "import").unwrap_err().contains("has records already"));
    fs::remove_file(node.path("backup")).unwrap();
    run(&node, "export").unwrap();
    assert!(SAMPLE.lines().count() > 10 && fs::read_to_string(node.path("backup")).unwrap() == SAMPLE);
}

#[test]
fn an_export_that_has_been_saved_as_text_elsewhere_is_the_same() {
    for text in [format!("\u{feff}{}\r\n", SAMPLE.replace('\n', "\r\n")), SAMPLE.trim_end().into()] {
        let node = Node::new();
        fs::write(node.path("backup"), text).unwrap();
        run(&node, "import").unwrap();
        fs::remove_file(node.path("backup")).unwrap();
        run(&node, "export").unwrap();
        assert!(fs::read_to_string(node.path("backup")).unwrap() == SAMPLE);
    }
}

#[test]
fn an_export_that_is_not_as_it_was_written_is_refused_before_a_store_is_made() {
    let (node, lines) = (Node::new(), SAMPLE.split_inclusive('\n').collect::<Vec<_>>());
    let last = lines.len();
    for (text, cause) in [
        (String::new(), "line 1: this is not what `mcpttd export` writes".to_owned()),
        (SAMPLE.replacen("format 1", "format 999", 1), "a newer mcpttd wrote it".into()),
        (SAMPLE.replacen('\t', "\tAAAA", 1), "line 2: the record cannot be read".into()),
        (lines[..last - 1].concat(), format!("line {last}: the file is cut short")),
        ([&lines[..1], &lines[2..]].concat().concat(), format!("line {}: the file has changed", last - 1)),
        (SAMPLE.repeat(2), format!("line {last}: the file has changed")),
    ] {
        fs::write(node.path("backup"), text).unwrap();
        let error = run(&node, "import").unwrap_err();
        assert!(error.contains(&cause) && !node.store().exists(), "{error}");
    }
}
