// SPDX-License-Identifier: GPL-2.0

//! Writes sample volumes for the selftests.

#![forbid(unsafe_code)]

use std::error::Error;
use std::fs::File;
use udf_host_tests::udf::{Outcome, CASES};

const USAGE: &str = "usage: sample-volume NAME FILE
       sample-volume --here NAME...   writes each as NAME.img
       sample-volume --cases          writes and lists those with an outcome";

fn write(name: &str, path: &str) -> Result<(), Box<dyn Error>> {
    let mut options = File::options();
    let file = options.read(true).write(true).create(true).truncate(true);
    if udf_host_tests::write_sample(name, file.open(path)?) {
        Ok(())
    } else {
        Err(format!("there is no sample called {name}").into())
    }
}

fn write_here(name: &str) -> Result<(), Box<dyn Error>> {
    write(name, &format!("{name}.img"))
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["--here", ref names @ ..] => names.iter().copied().try_for_each(write_here),
        ["--cases"] => CASES.iter().try_for_each(|case| {
            match case.outcome {
                Outcome::Mounts => println!("{} mounts", case.name),
                Outcome::Says(text) => println!("{} says {text}", case.name),
                Outcome::Refused(text) => println!("{} refused {text}", case.name),
            }
            write_here(case.name)
        }),
        [name, path] => write(name, path),
        _ => Err(USAGE.into()),
    }
}
