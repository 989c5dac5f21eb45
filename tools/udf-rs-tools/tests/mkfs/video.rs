// SPDX-License-Identifier: GPL-2.0

//! Video discs (UDF 6.9.1, 6.16.4.1).

use crate::support::surgery::Image;
use crate::support::{content, Scratch};
use udf_core::format::allocation::AllocationForm;
use udf_core::format::tag::id;
use udf_core::format::volume::PartitionDescriptor;

/// Each file with its sector and its length. The gaps are those that an authoring program leaves
/// to keep a file and its backup in different ECC blocks.
const FILES: [(&str, usize, usize); 8] = [
    ("VIDEO_TS.IFO", 0, 2),
    ("VIDEO_TS.VOB", 2, 3),
    ("VIDEO_TS.BUP", 16, 2),
    ("VTS_01_0.IFO", 18, 2),
    ("VTS_01_0.VOB", 20, 1),
    ("VTS_01_1.VOB", 21, 4),
    ("VTS_01_2.VOB", 25, 2),
    ("VTS_01_0.BUP", 34, 2),
];

/// An IFO file with no more than its addresses.
fn information(magic: &str, fields: &[(usize, u32)]) -> Vec<u8> {
    let mut bytes = magic.as_bytes().to_vec();
    bytes.resize(4096, 0);
    for &(at, value) in [(0x0c, 17), (0x1c, 1), (0xc0, 2)].iter().chain(fields) {
        bytes[at..at + 4].copy_from_slice(&value.to_be_bytes());
    }
    bytes
}

fn film() -> Scratch {
    let scratch = Scratch::new();
    let one_title = [
        (0x3c, 1),
        (0xc4, 1),
        (2048, 1 << 16),
        (2060, 1 << 8),
        (2064, 18),
    ];
    for (name, _, sectors) in FILES {
        let bytes = match name {
            "VIDEO_TS.IFO" | "VIDEO_TS.BUP" => information("DVDVIDEO-VMG", &one_title),
            "VTS_01_0.IFO" | "VTS_01_0.BUP" => information("DVDVIDEO-VTS", &[(0xc4, 3)]),
            _ => content(name, sectors * 2048),
        };
        scratch.write(&format!("src/VIDEO_TS/{name}"), bytes);
    }
    scratch.ok("mkdir src/AUDIO_TS; echo extra >src/README");
    scratch
}

/// Where a player finds each file, counted from the first.
fn sectors(image: &Image) -> [usize; 8] {
    let partition = image.get::<PartitionDescriptor>(image.find(id::PARTITION)[0]);
    let found = FILES.map(|(name, _, sectors)| {
        let parts = image.parts(image.entries(name)[0]);
        let entry = parts.entry;
        let extent = parts.first_extent();
        assert!(
            !entry.is_extended() && entry.icb.strategy.get() == 4,
            "{name}"
        );
        assert_eq!(
            (entry.form(), parts.descriptors.len()),
            (AllocationForm::Short, 8)
        );
        assert_eq!(extent.len as usize, sectors * 2048, "{name}");
        (partition.start.get() + extent.at.block.0) as usize
    });
    found.map(|sector| sector - found[0])
}

#[test]
fn dvd_files_lie_where_the_ifo_files_say() {
    let scratch = film();
    let image = Image::make(&scratch, "--dvd-video");
    assert_eq!(sectors(&image), FILES.map(|file| file.1));
    let anchors = image.find(id::ANCHOR);
    assert!(anchors.contains(&(256 * 2048)) && anchors.contains(&(image.bytes.len() - 2048)));
    let facts = scratch.facts("fsck.udf_rs -n v.img; udfinfo v.img");
    let facts = ["udfrev", "blocksize", "accesstype", "freeblocks"].map(|key| &facts[key]);
    assert_eq!(facts, ["1.02", "2048", "readonly", "0"]);
    scratch.assert_reads_back("7zz x -tudf -oout v.img");
    scratch.assert_reads_back("7zz x -tiso -oout v.img");

    scratch.ok("genisoimage -quiet -dvd-video -o theirs.img src");
    let bytes = scratch.read("theirs.img");
    assert_eq!(sectors(&Image { bytes, block: 2048 }), sectors(&image));
}

#[test]
fn what_a_player_could_not_read_is_refused() {
    for (change, options, text) in [
        (
            "mv VIDEO_TS video_ts",
            "--dvd-video",
            "needs a directory VIDEO_TS",
        ),
        (
            "rm VIDEO_TS/VTS_01_0.BUP",
            "--dvd-video",
            "VTS_01_0.BUP: DVD-Video needs this file",
        ),
        (
            "truncate -s 1G VIDEO_TS/VTS_01_2.VOB",
            "--dvd-video",
            "smaller than 1 GiB",
        ),
        (
            "truncate -s 1M VIDEO_TS/VIDEO_TS.VOB",
            "--dvd-video",
            "the file before it ends",
        ),
        (
            "truncate -s 20 VIDEO_TS/VIDEO_TS.IFO",
            "--dvd-video",
            "cannot read the field",
        ),
        (
            "ln -s x VIDEO_TS/LINK",
            "--dvd-video",
            "must be a regular file",
        ),
        (":", "--dvd-video -r 2.01", "needs UDF 1.02"),
        (
            "mkdir BDMV; ln -s x BDMV/link",
            "-m bdrom",
            "cannot hold a symbolic link",
        ),
    ] {
        film().expect(
            &format!("(cd src; {change}); mkfs.udf_rs {options} --from src v.img"),
            1,
            text,
        );
    }
}
