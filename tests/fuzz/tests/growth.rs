// SPDX-License-Identifier: GPL-2.0

//! Below the limits, ten times as much takes ten times the reads, allocations and memory.

use crate::crafted::*;
use udf_core::common::stat::Kind;
use udf_fuzz::{Device, Image};
use udf_host_tests::writing::{format_file, Mount};

/// Tables grow by doubling, so memory may be up to twice its share.
#[track_caller]
fn assert_linear(size: u32, cost_of: impl Fn(u32) -> Cost) {
    let small = cost_of(size);
    let large = cost_of(10 * size);
    println!("{size}: {small:?}\n{}: {large:?}", 10 * size);
    assert!(large.reads <= 11 * small.reads && large.bytes_read <= 11 * small.bytes_read);
    assert!(large.allocations <= 11 * small.allocations && large.memory <= 20 * small.memory);
}

fn formatted(options: &str, size: u64) -> Device {
    Device::new(Image::load(format_file(options, size).as_file()).unwrap())
}

fn writable(device: &Device) -> Mount {
    let mount = mount(device).unwrap();
    mount.start_writing().unwrap();
    mount
}

#[test]
fn reading_extents() {
    assert_linear(100_000, |count| {
        let device = with_extents(count as usize);
        measure(&device, || read(&device).unwrap()).1
    });
}

#[test]
fn listing_a_million_names() {
    assert_linear(100_000, |count| {
        let device = with_names(count);
        let mut listed = 0;
        let ((), cost) = measure(&device, || {
            let mount = mount(&device).unwrap();
            let mut count_one = |_: udf_core::common::stat::Listed<'_>| {
                listed += 1;
                true
            };
            mount
                .tree
                .list(&mount.open("").unwrap().node, 0, &mut count_one)
                .unwrap();
            assert_eq!(mount.get("99999").unwrap(), b"1");
        });
        assert_eq!(listed, count);
        cost
    });
}

/// With `LONG=1`, a million. A commit that has changed much of a directory moves all of it, so
/// both sizes get the same number of commits, before a million names would force one.
#[test]
fn adding_and_removing_names() {
    let size = if udf_host_tests::writing::seeds(1).end > 1 {
        100_000
    } else {
        5000
    };
    assert_linear(size, |count| {
        let device = formatted("-b 2048", 256 << 20);
        let ((), cost) = measure(&device, || {
            let commit_by_fifths = |mount: &Mount, done: u32| {
                if done % (count / 5) == 0 {
                    mount.sync().unwrap();
                }
            };
            let mount = writable(&device);
            for first in (0..count).step_by(1000) {
                commit_by_fifths(&mount, first);
                let file = mount
                    .create(&first.to_string(), Kind::Regular, b"")
                    .unwrap();
                (first + 1..first + 1000)
                    .for_each(|name| mount.link(&file, &name.to_string()).unwrap());
            }
            mount.unmount().unwrap();
            let mount = writable(&device);
            for name in (0..count).step_by(2) {
                commit_by_fifths(&mount, name);
                mount.remove(&name.to_string()).unwrap();
            }
            mount.unmount().unwrap();
        });
        let report = udf_rs_tools::fsck::check(&device).unwrap();
        assert!(report.is_clean(), "{report}");
        let mount = mount(&device).unwrap();
        assert_eq!(
            mount.list(&mount.open("").unwrap()).unwrap().len(),
            count as usize / 2
        );
        cost
    });
}

#[test]
fn recovering_a_volume_that_was_left_open() {
    assert_linear(1000, |count| {
        let device = formatted("-b 512", 64 << 20);
        let mount = writable(&device);
        (0..count).for_each(|name| mount.put(&name.to_string(), &[1; 600]).unwrap());
        mount.sync().unwrap();
        assert!(mount.tree.volume().integrity().open);
        measure(&device, || write(&device).unwrap()).1
    });
}

#[test]
fn merging_freed_space() {
    assert_linear(1 << 18, |blocks| {
        let device = with_scattered_space(blocks);
        measure(&device, || write(&device).unwrap()).1
    });
}
