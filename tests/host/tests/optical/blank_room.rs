// SPDX-License-Identifier: GPL-2.0

//! Finding the last VAT of an image without reading all of its blank room.

use super::*;

const MIB: usize = 1 << 20;
const LAYOUTS: &[&str] = &["-m dvdr", "-m cdr -r 1.50", "--vat -b 512"];

fn recorded_end(image: &[u8]) -> usize {
    let last = image.chunks(512).rposition(|sector| sector != [0; 512]);
    (last.unwrap() + 1) * 512
}

fn put(disk: &Disk, name: &str, content: &[u8]) {
    let mount = Mount::new(disk).unwrap();
    mount.put(name, content).unwrap();
    mount.unmount().unwrap();
}

#[test]
fn a_mount_reads_little_and_finds_each_state_behind_zeros() {
    for_each(LAYOUTS, |options| {
        let disk = Disk::format(options, 160 << 20);
        for mebibytes in [0, 1, 9, 30] {
            let (name, zeros) = (mebibytes.to_string(), vec![0; mebibytes * MIB]);
            put(&disk, &name, &zeros);
            disk.drop_cache();
            let mount = Mount::read_only(&disk).unwrap();
            let read = disk.cached_bytes();
            assert!(read <= 16 * MIB, "{options}: {read} bytes");
            assert!(mount.get(&name).unwrap() == zeros);
        }
        disk.assert_clean();
    });
}

#[test]
fn a_table_that_promises_nothing_is_not_taken_for_the_last() {
    let disk = Disk::format("-m dvdr --closed", 64 << 20);
    let start = recorded_end(&disk.image());
    put(&disk, "zeros", &vec![0; 30 * MIB]);
    assert_eq!(recorded_end(&disk.image()[..start + 20 * MIB]), start);
    let mount = Mount::read_only(&disk).unwrap();
    assert_eq!(mount.get("zeros").unwrap().len(), 30 * MIB);
}

#[test]
fn a_state_after_a_gap_that_a_power_cut_left_is_found() {
    for_each(LAYOUTS, |options| {
        for is_repaired in [false, true] {
            // A bisection of this image meets what the cut has kept, and one of 100 MiB does not.
            let mut image = Disk::format(options, 64 << 20).image();
            image[31 * MIB..33 * MIB].fill(7);
            let disk = Disk::new(image);
            if is_repaired {
                udf_rs_tools::fsck::repair(&disk, None).unwrap();
            }
            put(&disk, "later", b"state");
            let mut image = disk.image();
            assert!(recorded_end(&image) > 33 * MIB);
            image.resize(100 * MIB, 0);
            let mount = Mount::read_only(&Disk::new(image)).unwrap();
            assert_eq!(mount.get("later").unwrap(), b"state");
        }
    });
}
