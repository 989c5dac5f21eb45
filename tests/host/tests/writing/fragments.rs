// SPDX-License-Identifier: GPL-2.0

//! Small changes to files of very many extents, whose descriptors are patched.

use super::{for_seeds, SHAPES};
use fastrand::Rng;
use udf_core::common::stat::Kind;
use udf_host_tests::writing::{Disk, Event, File, Mount, PowerCuts};

/// A block of data, a hole, and so on.
fn scattered(mount: &Mount, extents: u64) -> File {
    let file = mount.create("file", Kind::Regular, b"").unwrap();
    let block = vec![7; mount.block_len() as usize];
    for index in 0..extents {
        let at = index * 2 * mount.block_len();
        mount.write_all(&file, at, &block).unwrap();
    }
    mount.sync().unwrap();
    file
}

#[test]
fn an_fsync_writes_a_few_blocks_however_many_extents_there_are() {
    for extents in [1000, 30_000] {
        let disk = Disk::format("-b 512", 24 << 20);
        let mount = Mount::new(&disk).unwrap();
        drop(scattered(&mount, extents));
        mount.unmount().unwrap();
        let mount = Mount::new(&disk).unwrap();
        let file = mount.open("file").unwrap();
        for step in 0..100 {
            // A hole is filled, or the file grows.
            let block = [step * 14 + 1, (extents + step) * 2][step as usize % 2];
            disk.record();
            mount.write_all(&file, block * 512, &[8; 512]).unwrap();
            mount.fsync(&file, false).unwrap();
            let written = disk.take_events().into_iter().map(|event| match event {
                Event::Write(_, bytes) => bytes.len(),
                Event::Flush => 0,
            });
            let written: usize = written.sum();
            assert!((1024..=8 * 512).contains(&written), "{written} bytes");
        }
        assert!(file.node.drop_indexes());
        drop(file);
        mount.unmount().unwrap();
        disk.assert_clean();
    }
}

fn change(mount: &Mount, file: &File, rng: &mut Rng) {
    let size = file.size();
    // The end is where the size and the lists must agree.
    let at = [rng.u64(..size), size - rng.u64(..20_000)][rng.usize(..2)];
    let len = rng.u64(1..6000);
    match rng.u32(..12) {
        0 | 1 => mount.punch(file, at..at + 10 * len),
        2 => mount.fallocate(file, at..at + len, rng.bool()),
        3 => mount.fallocate(file, size..size + 10 * len, true),
        4 => mount.truncate(file, size + len - 1000),
        5 => mount.write_all(file, size + len, &[rng.u8(1..)]),
        _ => mount.write_all(file, at, &vec![rng.u8(1..); len as usize / 4 + 1]),
    }
    .unwrap();
}

#[test]
fn a_power_cut_leaves_each_byte_old_or_new() {
    for_seeds(4, |seed| {
        let shape = SHAPES[[1, 2, 11][seed as usize % 3]];
        let mut rng = Rng::with_seed(seed);
        let disk = shape.format(4 << 20);
        let mount = shape.mount(&disk);
        let file = scattered(&mount, 1500);
        let before = disk.image();
        disk.record();
        let mut states = vec![mount.get("file").unwrap()];
        let mut ends = Vec::new();
        for _ in 0..40 {
            change(&mount, &file, &mut rng);
            mount.fsync(&file, false).unwrap();
            states.push(mount.get("file").unwrap());
            ends.push(disk.event_count());
            if rng.u32(..8) == 0 {
                file.node.drop_indexes();
            }
        }
        drop(file);
        mount.unmount().unwrap();
        disk.assert_clean();

        let mut cuts = PowerCuts::new(before, disk.take_events(), 512);
        for cut in cuts.flushes() {
            let left = Disk::new(cuts.image_at(cut, &mut rng));
            let found = Mount::read_only(&left).unwrap().get("file").unwrap();
            let synced = ends.partition_point(|&end| end <= cut);
            let states = &states[synced..states.len().min(synced + 2)];
            assert!(states.iter().any(|state| state.len() == found.len()));
            if !states.contains(&found) {
                for (at, byte) in found.iter().enumerate() {
                    let held = |state: &Vec<u8>| state.get(at).unwrap_or(&0) == byte;
                    assert!(states.iter().any(held), "{shape:?}: byte {at}, cut {cut}");
                }
            }
            Mount::new(&left).unwrap().unmount().unwrap();
            left.assert_clean();
            assert!(Mount::read_only(&left).unwrap().get("file").unwrap() == found);
        }
    });
}
