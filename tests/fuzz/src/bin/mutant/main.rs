// SPDX-License-Identifier: GPL-2.0

//! Makes and tries mutated volumes, on the host or in the guest.

#![forbid(unsafe_code)]

mod kernel;

use anyhow::{bail, Context, Result};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use udf_fuzz::{mutator, Image, Mutant, Recipe, Seed, Seeds};

const USAGE: &str = "usage: mutant seeds FOLDER              writes every seed as NAME.img
       mutant write SEED NUMBER FILE    writes that mutant of the image SEED
       mutant patch SEED NUMBER DEVICE  writes only the sectors in which it differs
       mutant replay FOLDER RECIPE...   carries out the fuzzer's inputs on the host core
       mutant mount|race SEED LOOP_DEVICE ITS_FILE NUMBER...
                                        in the guest: tries each on /mnt, and prints how many
                                        mounted, how many were written, and the files read";

/// Mutant `number` of `seed`, and its recipe.
fn mutate(seed: &Seed, number: u64) -> (Image, Recipe) {
    let mut image = seed.image.clone();
    let mut mutant = Mutant::new(seed);
    let steps = mutator::edits(seed, number);
    steps
        .iter()
        .for_each(|&step| mutant.apply(&mut image, step));
    let seed = seed.name.clone();
    (image, Recipe { seed, steps })
}

/// Writes to `device` the sectors in which `new` differs from `old`.
fn patch(old: &Image, new: &Image, device: &File) -> Result<()> {
    for at in new
        .differences(old)
        .filter(|&at| at < old.size.min(new.size))
    {
        device.write_all_at(&new.bytes(at, 512), at)?;
    }
    Ok(())
}

fn replay(folder: &Path, recipes: &[&str]) -> Result<()> {
    let seeds = Seeds::load(folder)?;
    for path in recipes {
        let recipe: Recipe = fs::read_to_string(path)?
            .parse()
            .context(path.to_string())?;
        match udf_fuzz::run(&seeds, &recipe) {
            Some(outcome) => println!("{path}: {outcome:?}"),
            None => println!("{path}: there is no seed called {}", recipe.seed),
        }
    }
    Ok(())
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["seeds", folder] => udf_fuzz::write_seeds(folder.as_ref()),
        [verb @ ("write" | "patch"), seed, number, path] => {
            let seed = Seed::load(seed.as_ref())?;
            let (image, recipe) = mutate(&seed, number.parse().context(USAGE)?);
            print!("{recipe}");
            let file = File::options()
                .write(true)
                .create(verb == "write")
                .open(path)
                .context(path.to_owned())?;
            match verb {
                "write" => image.store(&file)?,
                _ => patch(&seed.image, &image, &file)?,
            }
            Ok(file.sync_all()?)
        }
        ["replay", folder, ref recipes @ ..] => replay(folder.as_ref(), recipes),
        [verb @ ("mount" | "race"), seed, device, file, ref numbers @ ..] => {
            let seed = Seed::load(seed.as_ref())?;
            let mut tally = kernel::Tally::default();
            let file = File::options().write(true).open(file)?;
            let target = kernel::Loop { device, file };
            for number in numbers {
                target.try_mutant(&seed, number.parse()?, verb == "race", &mut tally)?;
            }
            println!("{} {} {}", tally.mounted, tally.written, tally.files);
            Ok(())
        }
        _ => bail!(USAGE),
    }
}
