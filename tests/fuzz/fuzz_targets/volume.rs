// SPDX-License-Identifier: GPL-2.0

//! The libFuzzer target. `UDF_RS_SEEDS` names the folder that `mutant seeds` wrote.

#![no_main]

use libfuzzer_sys::{fuzz_mutator, fuzz_target, Corpus};
use std::sync::LazyLock;
use udf_fuzz::{mutator, Recipe, Seeds};

static SEEDS: LazyLock<Seeds> = LazyLock::new(|| {
    let folder = std::env::var_os("UDF_RS_SEEDS").expect("UDF_RS_SEEDS is not set: run make fuzz");
    Seeds::load(folder.as_ref()).unwrap()
});

fn parse(data: &[u8]) -> Option<Recipe> {
    std::str::from_utf8(data).ok()?.parse().ok()
}

fuzz_target!(init: LazyLock::force(&SEEDS), |data: &[u8]| -> Corpus {
    match parse(data).and_then(|recipe| udf_fuzz::run(&SEEDS, &recipe)) {
        Some(_) => Corpus::Keep,
        None => Corpus::Reject,
    }
});

fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
    let rng = &mut fastrand::Rng::with_seed(seed.into());
    let text = mutator::mutate(&SEEDS, parse(&data[..size]), rng).to_string();
    if text.len() > most {
        return size;
    }
    data[..text.len()].copy_from_slice(text.as_bytes());
    text.len()
});
