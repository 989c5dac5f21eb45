// SPDX-License-Identifier: GPL-2.0

//! Small volumes with what no mastering program records, written from the standards.

#![forbid(unsafe_code)]

pub mod ecma167;
pub mod iso9660;
pub mod rig;
pub mod secure;
pub mod udf;
pub mod writing;

use std::fs::File;

/// The name of a sample, and what writes it.
pub type Sample = (&'static str, fn(File));

/// Writes the sample called `name` to the empty `file`. Returns whether there is such a sample.
pub fn write_sample(name: &str, file: File) -> bool {
    if let Some(case) = udf::CASES.iter().find(|case| case.name == name) {
        case.write(file);
        return true;
    }
    let sample = samples().find(|(known, _)| *known == name);
    sample.map(|(_, write)| write(file)).is_some()
}

/// The name of every sample.
pub fn sample_names() -> impl Iterator<Item = &'static str> {
    let cases = udf::CASES.iter().map(|case| case.name);
    cases.chain(samples().map(|&(name, _)| name))
}

fn samples() -> impl Iterator<Item = &'static Sample> {
    [iso9660::SAMPLES, ecma167::SAMPLES, udf::SAMPLES]
        .into_iter()
        .flatten()
}

/// What `seq FIRST inf | head -c LEN` prints, so that a shell test can check it too.
pub fn counting(first: u32, len: usize) -> Vec<u8> {
    let lines = (first..).flat_map(|number| format!("{number}\n").into_bytes());
    lines.take(len).collect()
}
