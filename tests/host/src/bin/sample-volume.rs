// SPDX-License-Identifier: GPL-2.0

//! `sample-volume NAME FILE` writes one of the sample volumes.

#![forbid(unsafe_code)]

use std::error::Error;
use std::fs::File;

fn main() -> Result<(), Box<dyn Error>> {
    let [_, name, path] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: sample-volume NAME FILE".into());
    };
    let mut options = File::options();
    let file = options.read(true).write(true).create(true).truncate(true);
    match udf_host_tests::write_sample(name, file.open(path)?) {
        true => Ok(()),
        false => Err(format!("there is no sample called {name}").into()),
    }
}
