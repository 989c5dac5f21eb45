// SPDX-License-Identifier: GPL-2.0

//! Volumes that are full, or nearly.

use super::{ballast, Shape, SHAPES};
use udf_core::common::stat::Kind;
use udf_core::format::error::{Error, Result};
use udf_host_tests::counting;
use udf_host_tests::writing::{Disk, Mount};

/// Plain, with a duplicated metadata partition, and with a space table.
const SMALL_BLOCKS: [Shape; 3] = [SHAPES[1], SHAPES[2], SHAPES[6]];

/// How often `step` works before the volume is full.
fn until_full(mut step: impl FnMut(u64) -> Result) -> u64 {
    let stopped = (0..).find_map(|count| Some((count, step(count).err()?)));
    let (count, error) = stopped.unwrap();
    assert_eq!(error, Error::NoSpace);
    count
}

fn fill_up(mount: &Mount) {
    let filler = mount.create("filler", Kind::Regular, b"").unwrap();
    until_full(|_| mount.write_all(&filler, filler.size(), &[9; 4096]));
    mount.sync().unwrap();
}

fn finish(mount: Mount, disk: &Disk) {
    mount.unmount().unwrap();
    disk.assert_clean();
    assert_eq!(disk.reports(), [""; 0]);
}

#[test]
fn the_number_of_files_is_limited_only_by_space() {
    for (shape, copies) in SMALL_BLOCKS.into_iter().zip([1, 2, 1]) {
        let disk = shape.format(8 << 20);
        let mount = shape.mount(&disk);
        let room = mount.tree.capacity().available / copies;
        let count = until_full(|index| mount.put(&format!("file{index}"), b""));
        // Each takes one block, and a tenth of one for its name.
        assert!(count > room * 85 / 100, "{shape:?}: {count} in {room}");
        finish(mount, &disk);
        // To the last file, a metadata partition has grown in whole units.
        disk.assert_conforms();

        let mount = shape.mount(&disk);
        for index in (0..count).map(|index| index * 7919 % count) {
            mount.remove(&format!("file{index}")).unwrap();
        }
        assert_eq!(mount.list(&mount.open("").unwrap()).unwrap(), []);
        finish(mount, &disk);
    }
}

#[test]
fn all_the_space_comes_back() {
    for shape in SMALL_BLOCKS {
        let disk = shape.format(4 << 20);
        let mount = shape.mount(&disk);
        // The metadata partition grows for the first file, and keeps its margin.
        mount.mkdir("first").and_then(|()| mount.sync()).unwrap();
        let blank = mount.tree.capacity();
        fill_up(&mount);
        let size = mount.open("filler").unwrap().size();
        assert!(
            size > blank.available * mount.block_len() * 99 / 100,
            "{shape:?}"
        );
        mount.remove("filler").and_then(|()| mount.sync()).unwrap();
        assert_eq!(mount.tree.capacity(), blank);
        finish(mount, &disk);
    }
}

/// Each write splits an extent, and the descriptors need blocks that nobody asked for.
#[test]
fn scattered_writes_to_preallocated_blocks_never_fail() {
    for shape in SMALL_BLOCKS {
        let disk = shape.format(12 << 20);
        let mount = shape.mount(&disk);
        let file = mount.create("file", Kind::Regular, b"").unwrap();
        mount.fallocate(&file, 0..8 << 20, false).unwrap();
        fill_up(&mount);
        let mut expected = vec![0; 8 << 20];
        for index in 0..8192 {
            let at = index * 7919 % 8192 * 1024;
            mount.write_all(&file, at as u64, b"x").unwrap();
            expected[at] = b'x';
            if index % 500 == 0 {
                mount.start_writeback(&file).unwrap();
                mount.tree.commit().unwrap();
            }
        }
        mount.sync().unwrap();
        assert!(mount.get("file").unwrap() == expected);
        drop(file);
        finish(mount, &disk);
    }
}

#[test]
fn preallocated_blocks_can_be_filled_on_a_full_volume() {
    for shape in SMALL_BLOCKS {
        let disk = shape.format(4 << 20);
        let mount = shape.mount(&disk);
        let file = mount.create("file", Kind::Regular, b"").unwrap();
        mount.fallocate(&file, 0..1 << 20, false).unwrap();
        fill_up(&mount);
        let content = counting(1, 1 << 20);
        for (at, part) in (0..).step_by(4096).zip(content.chunks(4096)) {
            mount.write_all(&file, at, part).unwrap();
        }
        drop(file);
        mount.sync().unwrap();
        assert!(mount.get("file").unwrap() == content);
        finish(mount, &disk);
    }
}

/// The blocks that a hole gives up are not free until the commit that needs more descriptors.
#[test]
fn holes_can_be_punched_on_a_full_volume() {
    for shape in SMALL_BLOCKS {
        let disk = shape.format(16 << 20);
        let mount = shape.mount(&disk);
        mount.put("file", &vec![1; 12 << 20]).unwrap();
        fill_up(&mount);
        let file = mount.open("file").unwrap();
        for at in (0..12 << 20).step_by(1024) {
            mount.punch(&file, at..at + 512).unwrap();
        }
        drop(file);
        finish(mount, &disk);
    }
}

#[test]
fn a_refused_change_leaves_the_descriptors_alone() {
    let disk = SHAPES[1].format(16 << 20);
    let mount = SHAPES[1].mount(&disk);
    let file = mount.create("file", Kind::Regular, b"").unwrap();
    for at in (0..12 << 20).step_by(1024) {
        mount.write_all(&file, at, b"x").unwrap();
    }
    fill_up(&mount);
    until_full(|_| mount.write_all(&file, file.size(), &[1; 512]));
    mount.sync().unwrap();
    disk.record();
    let end = file.size() + 4096;
    assert_eq!(mount.write(&file, end, &[1; 8192]), Err(Error::NoSpace));
    mount.sync().unwrap();
    assert!(disk.event_count() < 50);
    drop(file);
    finish(mount, &disk);
}

/// A file's tail cannot have a gap, so the entry cannot describe these blocks.
#[test]
fn blocks_after_a_gap_go_with_the_inode() {
    let disk = SHAPES[1].format(2 << 20);
    let mount = SHAPES[1].mount(&disk);
    let file = mount.create("file", Kind::Regular, b"").unwrap();
    mount.tree.allocate(&file.node, 100_000, 4096).unwrap();
    assert!(!mount.tree.close().unwrap());
    drop(file);
    finish(mount, &disk);
}

#[test]
fn the_link_count_has_a_limit() {
    let disk = SHAPES[1].format(8 << 20);
    let mount = SHAPES[1].mount(&disk);
    let file = mount.create("0", Kind::Regular, b"").unwrap();
    (1..65_534).for_each(|name| mount.link(&file, &name.to_string()).unwrap());
    assert_eq!(mount.link(&file, "last"), Err(Error::TooManyLinks));
    mount.set_xattr(&file, "user.stream", Some(b"")).unwrap();
    assert_eq!(file.node.links(), 65_534);
    drop(file);
    finish(mount, &disk);
}

#[test]
fn deleting_works_when_nothing_is_left() {
    for shape in SMALL_BLOCKS {
        let disk = shape.format(4 << 20);
        let mount = shape.mount(&disk);
        let name = |index: u32| format!("{index:0200}");
        (0..500).for_each(|index| mount.put(&name(index), b"").unwrap());
        mount.link(&ballast(&mount, 8192), "ballast").unwrap();
        fill_up(&mount);
        (0..500).for_each(|index| mount.remove(&name(index * 67 % 500)).unwrap());
        finish(mount, &disk);
    }
}

#[test]
fn a_full_volume_never_takes_part_of_4_kib() {
    for spare in 0..8 {
        let disk = Disk::format("-b 512", (1 << 20) + spare * 512);
        let mount = Mount::new(&disk).unwrap();
        let file = mount.create("file", Kind::Regular, b"").unwrap();
        until_full(|_| mount.write(&file, file.size(), &[9; 4096]).map(drop));
        assert_eq!(file.size() % 4096, 0);
    }
}

/// Fills the volume with files of 4 to 512 KiB and deletes some, three times over.
fn age(mount: &Mount) {
    let free = || mount.tree.capacity().free * 1000 / mount.tree.capacity().blocks;
    let mut rng = fastrand::Rng::with_seed(0);
    let mut names = Vec::new();
    for (round, left) in [300, 300, 50].into_iter().enumerate() {
        while free() > 15 {
            let name = format!("{round}-{}", names.len());
            let file = mount.create(&name, Kind::Regular, b"").unwrap();
            let size = (512 << 10) >> rng.u32(..8);
            mount.fallocate(&file, 0..size, false).unwrap();
            names.push(name);
        }
        while free() < left {
            let name = names.swap_remove(rng.usize(..names.len()));
            mount.remove(&name).unwrap();
            mount.sync().unwrap();
        }
    }
}

#[test]
fn an_aged_volume_keeps_holes_for_large_files() {
    for options in ["-b 512", "-b 2048", "-r 2.50 -b 2048"] {
        let disk = Disk::format(options, 200 << 20);
        let mount = Mount::new(&disk).unwrap();
        age(&mount);
        let file = mount.create("large", Kind::Regular, b"").unwrap();
        mount.fallocate(&file, 0..6400 << 10, false).unwrap();
        let extents = file.node.extents_in_memory();
        assert!(extents <= 32, "{options}: {extents} extents");
        drop(file);
        finish(mount, &disk);
    }
}
