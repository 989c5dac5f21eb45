// SPDX-License-Identifier: GPL-2.0

//! Just past each limit there is a refusal that names it, after bounded work and memory.

use crate::crafted::*;
use udf_core::common::stat::Kind;
use udf_core::format::error::{Error, Result};
use udf_core::tree::MAX_FILE_SIZE;
use udf_fuzz::Device;
use udf_host_tests::ecma167::builder::{Overlay, Plan, PLAIN};
use udf_host_tests::ecma167::descriptors::*;
use udf_host_tests::ecma167::fields::*;
use udf_host_tests::iso9660::builder as iso;
use udf_host_tests::writing::{Disk, Mount};

const VAT: Plan = Plan {
    overlay: Overlay::Virtual,
    ..PLAIN
};

/// `work` fails for `reason`, and reads and allocates no more than so many MiB.
#[track_caller]
fn assert_refused(
    device: Device,
    work: fn(&Device) -> Result,
    reason: &str,
    (read, memory): (u64, u64),
) {
    let (result, cost) = measure(&device, || work(&device));
    println!("{result:?}: {cost:?}");
    assert!(result.is_err_and(|error| error.to_string().contains(reason)));
    assert!(cost.bytes_read <= read * MIB && cost.memory <= memory * MIB);
}

/// The descriptor with the longest CRC that there can be.
fn longest(fields: Fields) -> Fields {
    fields.put(65_550, &[0])
}

#[test]
fn a_descriptor_sequence() {
    let device = empty(PLAIN, |volume| {
        let pointer = Fields::tagged(3, 512).u32(20, 2048).u32(24, 1000);
        volume.record_sector(1000, longest(pointer.clone()));
        volume.amend_both(0, |_| pointer.clone());
    });
    assert_refused(device, read, "the sequence does not end", (14, 1));
}

#[test]
fn the_integrity_sequence() {
    let device = empty(PLAIN, |volume| {
        volume.amend(INTEGRITY, |fields| fields.u32(32, 2048).u32(36, 1000));
        volume.record_sector(1000, longest(volume.descriptor(INTEGRITY)));
    });
    assert_refused(device, write, "integrity descriptor is damaged", (140, 1));
}

#[test]
fn the_file_set_sequence() {
    let device = device(|file| assert!(udf_host_tests::write_sample("udf-file-set-loop", file)));
    assert_refused(device, read, "the sequence does not end", (9, 1));
}

#[test]
fn partition_maps() {
    let with_maps = |count: u32| {
        empty(VAT, |volume| {
            volume.amend_both(LOGICAL_DESCRIPTOR, |fields| {
                let maps = fields.0[446..].repeat(count as usize - 1);
                fields
                    .u32(264, 6 + maps.len() as u32)
                    .u32(268, count)
                    .put(446, &maps)
            })
        })
    };
    mount(&with_maps(3)).unwrap();
    assert_refused(
        with_maps(4),
        read,
        "more than two virtual or metadata",
        (1, 1),
    );
    let device = empty(PLAIN, |volume| {
        volume.amend_both(LOGICAL_DESCRIPTOR, |it| it.u32(268, 65))
    });
    assert_refused(device, read, "more than 64 partition maps", (1, 1));
}

/// Each extent of the space table would take a bitmap of its own.
#[test]
fn a_partition_that_is_far_longer_than_its_device() {
    let device = empty(PLAIN, |volume| {
        let free = |group: u32| {
            Extent::default()
                .plus(group << 17)
                .with_len(UNRECORDED | 2048)
        };
        let listed = volume.extents(REGULAR, &(1..8192).map(free).collect::<Vec<_>>(), 200);
        let at = volume.reserve(1);
        let list = &listed.0[176..];
        volume.record(at, icb_tag(263, 1).u32(36, list.len() as u32).put(40, list));
        volume.amend_both(PARTITION_DESCRIPTOR, |fields| {
            fields
                .u32(184, 2)
                .u32(192, u32::MAX)
                .put(56, &at.short_ad())
                .u32(64, 0)
        });
    });
    assert_refused(device, write, "far longer than the device", (1, 1));
}

#[test]
fn the_virtual_allocation_table() {
    let device = empty(VAT, |volume| {
        let last = volume.sectors() - 1;
        let header = volume
            .data(&volume.descriptor(last).0[176..])
            .with_len(2048);
        let table = volume.extents(248, &[header, Extent::hole(64 << 20)], 2);
        volume.blank(last);
        volume.allocate(0, 65 << 20);
        let at = volume.allocate(0, 1);
        volume.record(at, table);
    });
    // The search for an earlier table goes through the whole partition.
    assert_refused(device, read, "damaged virtual allocation table", (67, 1));
}

#[test]
fn continuation_extents() {
    read(&with_chain(4096, 64 << 10)).unwrap();
    assert_refused(with_chain(4097, 64 << 10), read, "too large", (257, 13));
    assert_refused(with_chain(1, 65 << 10), read, "over 64 KiB", (1, 1));
}

#[test]
fn extents() {
    assert_refused(with_extents((1 << 22) + 1), read, "too large", (53, 160));
}

#[test]
fn versions() {
    assert_refused(
        with_versions((1 << 16) + 1),
        read,
        "versions does not end",
        (65, 1),
    );
}

#[test]
fn a_directory() {
    let device = with_file(|volume| volume.extents(DIRECTORY, &[Extent::hole(1 << 29); 4], 4));
    let list = |device: &Device| mount(device)?.open("file/name").map(drop);
    assert_refused(device, list, "it is over 2 GiB", (1, 1));
}

#[test]
fn what_is_read_whole() {
    let hole = [Extent::hole(1 << 29)];
    let follow = |device: &Device| {
        let mount = mount(device)?;
        mount.tree.read_link(&mount.open("file")?.node).map(drop)
    };
    assert_refused(
        with_file(|it| it.extents(SYMLINK, &hole, 1)),
        follow,
        "too large",
        (1, 1),
    );

    let device = with_file(|volume| {
        let attributes = volume.extents(8, &hole, 1);
        embedded("x").put(112, &volume.file(attributes).long_ad())
    });
    let list = |device: &Device| {
        let mount = mount(device)?;
        mount.xattrs(&mount.open("file")?).map(drop)
    };
    assert_refused(device, list, "its file is over 1 MiB", (1, 1));
}

#[test]
fn what_is_written() {
    let disk = Disk::format("-b 2048", 8 << 20);
    let mount = Mount::new(&disk).unwrap();
    let file = mount.create(&"n".repeat(254), Kind::Regular, b"").unwrap();
    assert_eq!(mount.put(&"n".repeat(255), b""), Err(Error::NameTooLong));
    mount.put(&"ж".repeat(127), b"").unwrap();
    assert_eq!(
        mount.put(&format!("ж{:127}", ""), b""),
        Err(Error::NameTooLong)
    );

    mount.write_all(&file, MAX_FILE_SIZE - 1, b"x").unwrap();
    assert_eq!(
        mount.write_all(&file, MAX_FILE_SIZE, b"x"),
        Err(Error::TooBig)
    );
    assert_eq!(mount.truncate(&file, MAX_FILE_SIZE + 1), Err(Error::TooBig));

    let set = |index| mount.set_xattr(&file, &format!("trusted.{index}"), Some(&[1; 65_536]));
    let refusal = (0..20).find_map(|index| Some((index, set(index).err()?)));
    assert!(
        matches!(refusal, Some((10..16, Error::NoSpace))),
        "{refusal:?}"
    );
    drop(file);
    mount.unmount().unwrap();
    disk.assert_clean();
}

#[test]
fn iso9660_sections() {
    let device = device(|file| {
        let mut volume = iso::Volume::new(file, iso::SECTOR);
        let root = volume.directory("", 1400);
        let last = volume.file("FILE.;1", b"x");
        let mut records = vec![last.clone().flagged(iso::CONTINUED); 1 << 16];
        records.push(last);
        volume.finish(&root, &records);
    });
    assert_refused(device, read_iso, "too many sections", (40, 4));
}

#[test]
fn rock_ridge_continuations() {
    let device = device(|file| {
        let mut volume = iso::Volume::new(file, iso::SECTOR);
        let root = volume.rock_ridge_root();
        let area = volume.reserve("", 16 << 10);
        let again = iso::entry("CE", &iso::both32(&[area.extent, 0, area.len]));
        volume.write(area.extent, &again);
        let file = volume.file("FILE.;1", b"x").with(&again);
        volume.finish(&root, &[file]);
    });
    assert_refused(device, read_iso, "form a loop or never end", (4, 1));
}
