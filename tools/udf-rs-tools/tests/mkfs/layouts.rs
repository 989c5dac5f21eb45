// SPDX-License-Identifier: GPL-2.0

//! Every layout, read back by the driver's core and by other implementations.

use crate::support::memory::Memory;
use crate::support::{assert_same, content, Scratch};

const LAYOUTS: &str = include_str!("../../../../tests/selftests/common/layouts.txt");

/// Makes `v.img` in each layout, and calls `test` with its name and its readers.
fn each_layout(scratch: &Scratch, size: &str, test: impl Fn(&str, &str)) {
    for line in LAYOUTS.lines().filter(|line| !line.starts_with('#')) {
        let words: Vec<_> = line.split_whitespace().collect();
        let options = words[2..].join(" ");
        scratch.ok(&format!(
            "rm -f v.img; mkfs.udf_rs -l Vol_1 {options} {size}"
        ));
        test(words[0], words[1]);
    }
}

/// With sizes on both sides of every limit of embedding and of every block.
fn sample() -> Scratch {
    let scratch = Scratch::with_sample();
    for block in [512, 1024, 2048, 4096] {
        for len in [332, 331, 292, 291, 216, 215, 176, 175, 1, 0].map(|less| block - less) {
            scratch.write(&format!("src/sizes/{len}"), content("size", len));
        }
    }
    scratch.write("src/sizes/large", content("large", 1_200_000));
    scratch.ok("mkdir src/void; : >src/sizes/0");
    scratch
}

fn assert_tools_agree(scratch: &Scratch, name: &str) {
    let check = scratch.ok("fsck.udf_rs -n v.img");
    assert_eq!(check.lines().count(), 1, "{name}: not even a note: {check}");
    let ours = scratch.facts("udfctl info v.img");
    let warnings = scratch.expect("udfinfo v.img", 0, "").err;
    // Its second anchor has to lie in the partition, as on the closed discs of other recorders.
    let overlap = "udfinfo: Warning: Partition Space overlaps with other blocks\n";
    assert_eq!(
        warnings,
        if name == "cd-r-closed" { overlap } else { "" },
        "{name}"
    );
    let theirs = scratch.facts("udfinfo v.img");
    for key in "label uuid vid fsid blocksize blocks numfiles numdirs udfrev udfwriterev integrity"
        .split(' ')
    {
        // A VAT of UDF 1.50 holds no counts.
        if name != "cd-r-1.50" || !key.starts_with("num") {
            assert_eq!(theirs[key], ours[key], "{name}: {key}");
        }
    }
    assert_eq!(
        theirs["accesstype"], ours["partitions.0.accesstype"],
        "{name}"
    );
    let blkid = scratch.facts("blkid -p -o export v.img");
    assert_eq!(
        [&blkid["TYPE"], &blkid["LABEL"]],
        ["udf", "Vol_1"],
        "{name}"
    );
    for (key, own) in [
        ("UUID", "uuid"),
        ("BLOCK_SIZE", "blocksize"),
        ("VERSION", "revision"),
    ] {
        assert_eq!(blkid[key], ours[own], "{name}: {key}");
    }
}

#[test]
fn udfinfo_blkid_and_fsck_agree() {
    let scratch = sample();
    for size in ["--from src v.img", "--from src --new-file v.img 20000"] {
        each_layout(&scratch, size, |name, _| assert_tools_agree(&scratch, name));
    }
}

#[test]
fn the_core_reads_each() {
    let scratch = sample();
    let original = scratch.snapshot("src");
    each_layout(&scratch, "--from src v.img", |name, _| {
        let found = Memory::new(scratch.read("v.img")).snapshot();
        assert_same(&found.expect(name), &original, name);
    });
}

#[test]
fn udfctl_extracts_each() {
    let scratch = sample();
    each_layout(&scratch, "--from src v.img", |name, _| {
        scratch.assert_reads_back(&format!(
            "udfctl map v.img; udfctl extract v.img out # {name}"
        ));
    });
}

#[test]
fn seven_zip_reads_what_it_supports() {
    let scratch = sample();
    scratch.write("src/日本語 é", "wide");
    each_layout(&scratch, "--from src v.img", |name, readers| {
        if readers.contains('z') {
            let script = format!("7zz x -tudf -oout v.img >log; ! grep -i warning log # {name}");
            scratch.assert_reads_back(&script);
        }
    });
}

#[test]
fn udfclient_reads_what_it_supports() {
    let scratch = sample();
    each_layout(&scratch, "--from src v.img", |name, readers| {
        let facts = scratch.facts("udfctl info v.img");
        let set = &facts["fullvsid"];
        let block = &facts["blocksize"];
        if readers.contains('c') {
            scratch.assert_reads_back(&format!(
                "cd out; printf '%s\\n' 'cd {set}:Vol_1:Vol_1:LinuxUDF' \"mget $(ls ../src | xargs)\" quit |
                 udfclient -b {block} ../v.img # {name}"
            ));
        }
    });
}

/// UDF 6.10 to 6.16.
#[test]
fn a_media_type_picks_the_defaults() {
    let scratch = Scratch::new();
    for (media, expected) in [
        ("hd", "2.01 512 overwritable physical"),
        ("cd-r", "2.01 2048 writeonce physical virtual"),
        ("cd-rw", "2.01 2048 overwritable sparable 32"),
        ("dvd-r", "2.00 2048 writeonce physical virtual"),
        ("dvd+r", "2.01 2048 writeonce physical virtual"),
        ("dvd-rw", "2.00 2048 overwritable sparable 16"),
        ("dvd+rw", "2.01 2048 overwritable sparable 16"),
        ("dvd-ram", "2.00 2048 overwritable physical"),
        ("bd-r", "2.50 2048 writeonce physical virtual"),
        (
            "bd-r --pow",
            "2.60 2048 pseudo-overwritable physical metadata no",
        ),
        ("bd-re", "2.50 2048 overwritable physical metadata no"),
        ("bd-rom", "2.50 2048 readonly physical metadata yes"),
    ] {
        scratch.ok(&format!(
            "mkfs.udf_rs -f -m {media} v.img 5000; fsck.udf_rs -n v.img"
        ));
        let facts = scratch.facts("udfctl info v.img");
        let inner = [
            "0.accesstype",
            "0.kind",
            "0.packet",
            "1.kind",
            "1.duplicated",
        ];
        let inner = inner.map(|key| facts.get(&format!("partitions.{key}")));
        let found = ["revision", "blocksize"].map(|key| facts.get(key));
        let found: Vec<_> = found.into_iter().chain(inner).flatten().cloned().collect();
        assert_eq!(found.join(" "), expected, "{media}");
        scratch.ok("rm v.img");
    }
}

/// Windows' chkdsk misreports any other.
#[test]
fn a_partition_is_a_multiple_of_8_blocks() {
    let scratch = Scratch::new();
    for block_size in [512, 1024, 2048, 4096] {
        for blocks in 3001..3009 {
            let out = scratch.ok(&format!(
                "rm -f v.img; mkfs.udf_rs -q -b {block_size} v.img {blocks}; udfinfo v.img"
            ));
            let line = out
                .lines()
                .find(|line| line.ends_with("type=PSPACE"))
                .unwrap();
            let len: u32 = line.split(['=', ',']).nth(3).unwrap().parse().unwrap();
            assert_eq!(len % 8, 0, "{blocks} blocks of {block_size}");
        }
    }
}

/// Nothing can follow the partition of a VAT volume, so the reserve lies as late as it can before.
#[test]
fn the_reserve_sequence_outlives_the_start_of_a_disc() {
    let scratch = Scratch::with_sample();
    for media in ["cd-r", "dvd+r", "bd-r", "bd-r --closed", "dvd", "bd-re"] {
        let out = scratch.ok(&format!(
            "rm -f v.img; mkfs.udf_rs -q -m {media} --from src v.img; udfinfo v.img"
        ));
        let start = |kind| -> u32 {
            let line = out.lines().find(|line| line.ends_with(kind)).unwrap();
            line.split(['=', ',']).nth(1).unwrap().parse().unwrap()
        };
        assert!(start("MVDS") < 64 && start("RVDS") > 256, "{media}: {out}");
        if media.ends_with('r') {
            assert_eq!(start("RVDS"), 1024, "{media}");
        }
        scratch.ok("dd if=/dev/zero of=v.img bs=2048 count=257 conv=notrunc");
        scratch.assert_reads_back(&format!("udfctl extract v.img out # {media}"));
    }
}
