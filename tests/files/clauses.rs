//! The tables of the docs name only tests that exist.

#[test]
fn every_test_in_the_table_of_clauses_exists() {
    assert_tests_exist(include_str!("../../docs/clauses.md"), 80);
}

#[test]
fn every_test_in_the_table_of_what_survives_exists() {
    assert_tests_exist(include_str!("../../docs/durability.md"), 20);
}

fn assert_tests_exist(page: &str, fewest: usize) {
    let quoted = page.split('`').skip(1).step_by(2);
    let named: Vec<_> = quoted.filter_map(|name| name.split_once("::")).collect();
    assert!(named.len() > fewest);
    for (module, start) in named {
        let source =
            std::fs::read_to_string(format!("{}/tests/flows/{module}.rs", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(source.contains(&format!("#[test]\nfn {start}")), "{module}::{start}");
    }
}
