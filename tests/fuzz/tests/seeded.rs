// SPDX-License-Identifier: GPL-2.0

//! The fuzzer's harness and mutator with fixed numbers, and without its feedback.

use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::LazyLock;
use udf_fuzz::{mutator, Outcome, Recipe, Seeds};

pub static SEEDS: LazyLock<Seeds> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    udf_fuzz::write_seeds(folder.path()).unwrap();
    Seeds::load(folder.path()).unwrap()
});

pub fn run(recipe: &Recipe) -> Outcome {
    let outcome = catch_unwind(AssertUnwindSafe(|| udf_fuzz::run(&SEEDS, recipe)));
    outcome
        .unwrap_or_else(|_| panic!("this recipe failed:\n{recipe}"))
        .unwrap()
}

/// Tries `quick` mutants of each seed whose name starts with one of `families`.
fn try_mutants(families: &[&str], quick: u64, writable: bool) {
    let chosen = SEEDS
        .0
        .values()
        .filter(|seed| families.iter().any(|it| seed.name.starts_with(it)));
    let mut tried = 0;
    let mut deep = 0;
    let mut noticed = 0;
    for (seed, first) in chosen.zip((0..).step_by(1 << 20)) {
        let sound = run(&format!("{} Walk 0 0", seed.name).parse().unwrap());
        for number in udf_host_tests::writing::seeds(quick) {
            let outcome = run(&mutator::recipe(seed, first + number));
            tried += 1;
            deep += usize::from(outcome.mounted && (outcome.writable || !writable));
            noticed += usize::from(outcome.files < sound.files);
        }
    }
    println!("{tried} mutants: {deep} opened, {noticed} lost files");
    assert!(deep > tried / 3 && noticed > tried / 20);
}

#[test]
fn udf_samples() {
    try_mutants(&["udf-", "ecma-", "mastered-"], 15, false);
}

#[test]
fn written_volumes() {
    try_mutants(&["mkfs-"], 40, true);
}

#[test]
fn discs_in_a_drive() {
    try_mutants(&["disc-"], 30, true);
}

#[test]
fn secure_udf() {
    try_mutants(&["secure-"], 60, true);
}

#[test]
fn iso9660() {
    try_mutants(&["iso-"], 200, false);
}
