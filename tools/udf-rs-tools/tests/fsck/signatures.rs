// SPDX-License-Identifier: GPL-2.0

//! What is left of a volume under another file system is not repaired.

use super::catalogue;
use crate::support::surgery::Image;
use crate::support::Scratch;

/// A volume that needs a repair.
fn damaged(scratch: &Scratch, options: &str) -> Image {
    let mut image = Image::make(scratch, options);
    (catalogue::named("high link count").plant)(&mut image);
    image
}

fn put(bytes: &mut [u8], at: usize, new: &[u8]) {
    bytes[at..][..new.len()].copy_from_slice(new);
}

/// Gives `bytes` an MBR with one partition.
fn put_mbr(bytes: &mut [u8], kind: u8, start: u32) {
    bytes[446..510].fill(0);
    bytes[450] = kind;
    put(bytes, 454, &start.to_le_bytes());
    put(bytes, 458, &500u32.to_le_bytes());
    put(bytes, 510, &[0x55, 0xaa]);
}

fn put_gpt(bytes: &mut [u8], start: u64) {
    put_mbr(bytes, 0xee, 1);
    put(bytes, 512, b"EFI PART");
    put(bytes, 584, &[2, 0, 0, 0, 0, 0, 0, 0, 128, 0, 0, 0, 128]);
    put(bytes, 1024, &[0xa2; 16]);
    put(bytes, 1056, &start.to_le_bytes());
}

#[track_caller]
fn assert_refused(scratch: &Scratch, status: i32, name: &str) {
    let before = scratch.read("v.img");
    for flags in ["-y", "-pf", "-y --ignore-read-errors"] {
        scratch.expect(&format!("fsck.udf_rs {flags} v.img"), status, name);
    }
    assert!(scratch.read("v.img") == before, "{name}");
}

#[test]
fn a_newer_format_is_refused() {
    let scratch = Scratch::with_sample();
    for (maker, name) in [
        ("mkfs.ext4 -q -F -E nodiscard -d src", "ext4"),
        ("mkfs.exfat", "exFAT"),
        ("mkswap", "swap"),
    ] {
        scratch.ok(&format!(
            "rm -f v.img; mkfs.udf_rs --from src v.img 16384; wipefs -a v.img; {maker} v.img"
        ));
        assert_refused(&scratch, 8, name);
        scratch.expect("fsck.udf_rs -n v.img", 8, "not UDF");
    }
}

#[test]
fn each_signature_is_refused_with_or_without_ours() {
    type Plant = fn(&mut [u8]);
    let all: [(&str, Plant); 11] = [
        ("XFS", |it| put(it, 0, b"XFSB")),
        ("ZFS", |it| put(it, 16404, b"\0\0\0\x07version\0")),
        ("LUKS", |it| put(it, 0, b"LUKS\xba\xbe\0\x02")),
        ("NTFS", |it| put(it, 0, b"\xeb\x52\x90NTFS    ")),
        ("FAT", |it| put(it, 54, b"FAT16   ")),
        ("FAT", |it| put(it, 82, b"FAT32   ")),
        ("LVM", |it| put(it, 512, b"LABELONE")),
        ("RAID", |it| put(it, 4096, &0xa92b4efc_u32.to_le_bytes())),
        ("Btrfs", |it| put(it, 65600, b"_BHRfS_M")),
        ("partition table", |it| put_mbr(it, 0x83, 2048)),
        ("partition table", |it| put_gpt(it, 2048)),
    ];
    let scratch = Scratch::with_sample();
    let image = damaged(&scratch, "4000");
    for (name, plant) in all {
        let mut bytes = image.bytes.clone();
        plant(&mut bytes);
        scratch.write("v.img", &bytes);
        assert_refused(&scratch, 12, name);
        scratch.expect("fsck.udf_rs -n v.img", 4, "link count");
        bytes[32768..40960].fill(0);
        scratch.write("v.img", &bytes);
        assert_refused(&scratch, 8, name);
    }
}

#[test]
fn a_small_iso_9660_image_over_a_volume_is_not_written() {
    let scratch = Scratch::with_sample();
    Image::make(&scratch, "1000 -b 2048");
    scratch.ok("genisoimage -quiet -no-pad src/docs/inner | dd of=v.img conv=notrunc");
    assert_refused(&scratch, 0, "clean; files: 1,");
}

#[test]
fn its_own_partition_table_is_no_obstacle() {
    type Plant = fn(&mut [u8]);
    let all: [(&str, Plant); 6] = [
        ("1000 --bootarea mbr", |_| {}),
        ("1000 --bootarea mbr", |it| it[32768..40960].fill(0)),
        ("1000", |it| put_mbr(it, 0xee, 1)),
        ("--bridge", |it| put_mbr(it, 0x17, 64)),
        ("--bridge", |it| put_gpt(it, 64)),
        ("--bridge", |it| put(it, 1024, b"H+\0\x04")),
    ];
    let scratch = Scratch::with_sample();
    for (options, plant) in all {
        let mut bytes = damaged(&scratch, options).bytes;
        plant(&mut bytes);
        scratch.write("v.img", &bytes);
        scratch.expect("fsck.udf_rs -y v.img", 1, "repaired");
        assert!(scratch.read("v.img")[..32768] == bytes[..32768]);
    }
}
