// SPDX-License-Identifier: GPL-2.0

//! Recording on optical media: on the strict drive, and on images.

mod blank_room;
mod burning;
mod discs;
mod images;
mod media;
mod mishaps;
mod pseudo_overwrite;
mod sessions;
mod sparing;
mod strictness;
mod thrift;

use std::ops::Range;
use udf_core::format::error::Error;
use udf_core::volume::Options;
use udf_host_tests::counting;
use udf_host_tests::rig::Rig;
use udf_host_tests::writing::workload::{Synced, Workload};
use udf_host_tests::writing::{model::Model, Disk, Mount};
use udf_rs_tools::drive;

/// Runs `case` for each of `all`, and names those that fail. `CASE` in the environment picks one.
fn for_each(all: &[&'static str], case: impl Fn(&'static str)) {
    run_rounds(0..1, all, |name, _| case(name));
}

/// The same for a random test, of which `LONG=1` runs more rounds. `SEED` picks one seed.
fn for_each_seeded(all: &[&'static str], case: impl Fn(&'static str, u64)) {
    if let Ok(seed) = std::env::var("SEED") {
        let seed: u64 = seed.parse().unwrap();
        return case(all[seed as usize % 100], seed);
    }
    run_rounds(udf_host_tests::writing::seeds(1), all, case);
}

fn run_rounds(rounds: Range<u64>, all: &[&'static str], case: impl Fn(&'static str, u64)) {
    let picked = std::env::var("CASE").ok();
    let mut failed = Vec::new();
    for round in rounds {
        for (seed, &name) in (round * 100..).zip(all) {
            let run = std::panic::AssertUnwindSafe(|| case(name, seed));
            if picked.as_ref().is_none_or(|it| it == name) && std::panic::catch_unwind(run).is_err()
            {
                failed.push((name, seed));
            }
        }
    }
    assert!(failed.is_empty(), "these failed: {failed:?}");
}

/// Does `steps` random operations, and unmounts.
fn work_on(mount: Mount, work: &mut Workload, steps: u32) {
    for _ in 0..steps {
        if let Err(error) = work.step(&mount) {
            panic!("{}: {error}", work.last);
        }
    }
    work.model.assert_matches(&mount);
    work.close_all(&mount);
    mount.unmount().unwrap();
}

/// Adds files of `len` bytes until the volume is full. Returns how many are whole.
fn fill(mount: &Mount, prefix: &str, len: usize) -> u32 {
    let add = |index: u32| {
        if index % 500 == 0 {
            mount.mkdir(&format!("{prefix}{}", index / 500))?;
        }
        let path = format!("{prefix}{}/{index}", index / 500);
        mount.put(&path, &counting(index, len))
    };
    let stop = (0..).find_map(|index| add(index).err().map(|error| (index, error)));
    let (count, error) = stop.unwrap();
    assert_eq!(error, Error::NoSpace);
    count
}

fn assert_filled(mount: &Mount, prefix: &str, len: usize, count: u32) {
    for index in 0..count {
        let found = mount.get(&format!("{prefix}{}/{index}", index / 500));
        assert!(found.unwrap() == counting(index, len), "file {index}");
    }
}

/// Does random operations until one fails. Returns each state from the last full sync on.
fn work_until_failure(mount: &Mount, seed: u64) -> Vec<Model> {
    let mut work = Workload::new(mount, seed);
    let mut states = vec![work.model.clone()];
    loop {
        let synced = match work.step(mount) {
            Ok(synced) => synced,
            Err(_) if mount.tree.has_failed() => break,
            Err(Error::Io(_)) => break,
            Err(error) => panic!("{}: {error}", work.last),
        };
        if synced == Synced::All {
            states.clear();
        }
        states.push(work.model.clone());
    }
    states.push(work.model.clone());
    states
}

/// Each file that has not changed in `states` is in `found` as it was.
fn assert_kept(states: &[Model], found: &Model) {
    for (id, object) in &states[0].objects {
        let is_still = |it: &Model| it.objects.get(id) == Some(object) && it.name_count(*id) > 0;
        if states.iter().all(is_still) && object.names.is_empty() {
            let content = found.objects.get(id).map(|it| &it.content);
            assert!(content == Some(&object.content), "file {id} was synced");
        }
    }
}
