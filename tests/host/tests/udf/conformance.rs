// SPDX-License-Identifier: GPL-2.0

//! The conformance page names only tests that exist, and for what is written, tests that write.

use std::fs;
use std::path::{Path, PathBuf};

/// The path and the text of every file below `folder`.
fn sources(folder: PathBuf) -> Vec<(PathBuf, String)> {
    let paths = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match fs::read_to_string(&path) {
        Ok(text) => vec![(path, text)],
        Err(_) => sources(path),
    };
    paths.flat_map(read).collect()
}

#[test]
fn each_row_names_a_test() {
    let top = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let read = |path: &str| fs::read_to_string(top.join(path)).unwrap_or_default();
    let host = ["tests/host/tests", "tools/udf-rs-tools/tests"].map(|path| sources(top.join(path)));
    let source_of = |module: &str, item: &str| {
        let found = host.iter().flatten().find(|(path, text)| {
            path.ends_with(format!("{module}/{item}.rs"))
                || path.ends_with(format!("{module}.rs")) && text.contains(&format!("fn {item}("))
        });
        found.map(|(path, _)| path)
    };
    let writes = |name: &str| match name.split_once("::") {
        Some((module, item)) => source_of(module, item)
            .and_then(|path| path.parent())
            .is_some_and(|folder| folder.ends_with("writing") || folder.ends_with("optical")),
        None => name.split_once(':').is_some_and(|(file, words)| {
            let script = read(&format!("tests/selftests/{file}.sh"));
            let check = format!("check \"{words}\" writes_");
            file.starts_with("write-") || script.contains(&check)
        }),
    };
    let exists = |name: &str| match name.split_once("::") {
        Some((module, item)) => source_of(module, item).is_some(),
        None => name.split_once(':').is_some_and(|(file, words)| {
            let script = read(&format!("tests/selftests/{file}.sh"));
            let has_cases = script.contains("sample-volume --cases");
            let is_case = |case: &udf_host_tests::udf::Case| case.name.contains(words);
            script.contains(words) || has_cases && udf_host_tests::udf::CASES.iter().any(is_case)
        }),
    };

    let page = read("Documentation/filesystems/udf_rs/conformance.rst");
    let mut missing = Vec::new();
    let rows: Vec<_> = page
        .lines()
        .filter_map(|row| row.rsplit_once(" | "))
        .collect();
    for &(row, tests) in &rows {
        assert!(tests.starts_with("``") || row.ends_with("| no"), "{row}");
        let mut names = tests.split("``").skip(1).step_by(2);
        missing.extend(names.clone().filter(|name| !exists(name)));
        assert!(
            !row.ends_with("| write") || names.any(writes),
            "no test writes: {row}"
        );
    }
    assert!(rows.len() > 100 && missing.is_empty(), "{missing:#?}");
}
