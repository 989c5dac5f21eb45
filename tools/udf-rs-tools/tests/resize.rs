// SPDX-License-Identifier: GPL-2.0

//! `udfctl resize`

use crate::support::memory::{apply, Memory};
use crate::support::{assert_same, Scratch};
use udf_rs_tools::common::progress::Progress;
use udf_rs_tools::resize::grow;

/// Each makes a volume of under 3 MiB.
const MAKERS: [&str; 9] = [
    "mkfs.udf_rs --from src --bootarea mbr v.img 4096",
    "mkfs.udf_rs --from src -r 1.02 -b 4096 v.img 640",
    "mkfs.udf_rs --from src -r 2.50 v.img 4096",
    "mkfs.udf_rs --from src -r 2.60 --metadata duplicate -b 2048 v.img 1024",
    "mkfs.udf_rs --from src --space unalloctable -b 1024 v.img 2048",
    "mkfs.udf_rs --from src --space freedtable v.img 4096",
    "mkfs.udf_rs --from src -m mo -b 512 v.img 4096",
    "mkudffs --new-file v.img 4096",
    "mkudffs --new-file -b 2048 -r 1.50 --space unalloctable v.img 1024",
];

fn image(scratch: &Scratch) -> Memory {
    Memory::new(scratch.read("v.img"))
}

fn blocks(scratch: &Scratch) -> u64 {
    image(scratch).tree().unwrap().capacity().blocks
}

#[test]
fn a_volume_fills_its_device_and_others_agree() {
    let scratch = Scratch::with_sample();
    for maker in MAKERS {
        scratch.ok(&format!("rm -f v.img; {maker}"));
        let files = image(&scratch).snapshot().unwrap();
        let identity = scratch.ok("blkid -p -o export v.img | grep -E '^(UUID|LABEL|VERSION)='");
        let mut old = scratch.facts("udfinfo v.img");
        // The second size is no multiple of anything, and the third needs a longer bitmap.
        for size in [4 << 20, (7 << 20) + 4096, 40 << 20] {
            let grown = scratch.json(&format!(
                "truncate -s {size} v.img; udfctl resize --json v.img"
            ));
            assert_eq!(grown["grown"], true, "{maker}");
            let checked = scratch.ok("fsck.udf_rs -n v.img");
            assert!(!checked.contains("anchor"), "{maker}: {checked}");
            let info = scratch.expect("udfinfo v.img", 0, "integrity=closed");
            assert_eq!(info.err, "", "{maker}");
            let new = scratch.facts("udfinfo v.img");
            let number = |facts: &std::collections::BTreeMap<String, String>, key: &str| {
                facts[key].parse::<u64>().unwrap()
            };
            let added = number(&new, "blocks") - number(&old, "blocks");
            let gained = number(&new, "freeblocks") - number(&old, "freeblocks");
            // mkudffs leaves out an anchor, and the room after it, on a small volume.
            assert!(gained + 300 > added, "{maker}: {gained} of {added}");
            assert_eq!(number(&new, "blocks") * number(&new, "blocksize"), size);
            old = new;
        }
        let again = "blkid -p -o export v.img | grep -E '^(UUID|LABEL|VERSION)='";
        assert_eq!(scratch.ok(again), identity);
        assert_same(&image(&scratch).snapshot().unwrap(), &files, maker);
        let before = scratch.read("v.img");
        scratch.expect("udfctl resize v.img", 0, "already fills");
        assert!(scratch.read("v.img") == before, "{maker}");
        // The reserve sequence and the last anchors stand in for all that is in front.
        scratch.ok("size=$(udfinfo v.img | sed -n s/^blocksize=//p)
            dd if=/dev/zero of=v.img bs=$size count=257 conv=notrunc status=none; udfctl ls v.img");
    }
}

#[test]
fn the_partition_table_of_a_whole_disk_follows() {
    let scratch = Scratch::with_sample();
    scratch.ok(&format!(
        "{}; truncate -s 16M v.img; udfctl resize --keep-bitmap v.img",
        MAKERS[0]
    ));
    assert_eq!(
        scratch.ok("od -An -tu4 -j454 -N8 v.img | xargs"),
        "0 32768\n"
    );
    let tree = image(&scratch).tree().unwrap();
    let header = tree.volume().descriptors().partitions[0].header;
    assert_ne!(header.unallocated_bitmap.byte_len(), 0);
    scratch.assert_reads_back("7zz x -tudf -oout v.img");
}

#[test]
fn a_cut_at_any_write_leaves_the_old_volume_or_the_new() {
    let scratch = Scratch::with_sample();
    for maker in [0, 3, 5, 7].map(|index| MAKERS[index]) {
        scratch.ok(&format!("rm -f v.img; {maker}; truncate -s 3M v.img"));
        let (mut durable, old) = (scratch.read("v.img"), blocks(&scratch));
        let device = image(&scratch);
        let files = device.snapshot().unwrap();
        let new = u64::from(
            grow(&device, false, &mut Progress::default())
                .unwrap()
                .after,
        );
        let mut sizes = Vec::new();
        for epoch in device.epochs() {
            // Between two flushes, any write may be the only one that lands, or the only one lost.
            for (index, is_alone) in (0..epoch.len()).flat_map(|it| [(it, true), (it, false)]) {
                let mut bytes = durable.clone();
                let landed = (0..).zip(&epoch).filter(|it| (it.0 == index) == is_alone);
                landed.for_each(|(_, write)| apply(&mut bytes, write));
                scratch.write("v.img", &bytes);
                scratch.ok("fsck.udf_rs -n v.img");
                sizes.push(blocks(&scratch));
                let cut = Memory::new(bytes);
                assert_same(&cut.snapshot().unwrap(), &files, maker);
                grow(&cut, false, &mut Progress::default()).unwrap();
                let (rerun, whole) = (cut.tree().unwrap(), device.tree().unwrap());
                let sequences = [&rerun, &whole].map(|it| it.volume().recognised().sequences);
                assert!(sequences[0] == sequences[1] && rerun.capacity() == whole.capacity());
            }
            epoch.iter().for_each(|write| apply(&mut durable, write));
        }
        sizes.sort();
        sizes.dedup();
        assert_eq!(sizes, [old, new], "{maker}");
    }
}

#[test]
fn an_encrypted_partition_and_a_partition_of_a_disk_grow() {
    let scratch = Scratch::with_sample();
    scratch.ok("head -c 32 /dev/urandom >key
        mkfs.udf_rs --encrypt --key-file key --from src v.img 4096; truncate -s 5M v.img");
    scratch.expect("udfctl resize v.img", 1, "give its passphrase");
    scratch.expect("udfctl resize --key-file key v.img", 0, "grown from");
    scratch.ok("fsck.udf_rs -n --key-file key v.img");
    scratch.assert_reads_back("udfctl extract --key-file key v.img out");

    scratch.ok(
        "rm v.img; mkfs.udf_rs --from src v.img 4096; truncate -s 8M disk
        printf '2048,8192\\n,\\n' | sfdisk -q disk
        dd if=v.img of=disk bs=1M seek=1 conv=notrunc status=none; cp disk before",
    );
    scratch.expect("udfctl resize disk", 0, "to 3.7 MiB");
    scratch.ok("fsck.udf_rs -n disk; cmp -n 1M disk before; cmp -i 5M disk before");
}

#[test]
fn what_cannot_grow_is_refused_and_unchanged() {
    let scratch = Scratch::with_sample();
    let mkfs = |flags| format!("mkfs.udf_rs --from src {flags} v.img 2000");
    for (maker, text) in [
        (mkfs("-m cdr"), "VAT"),
        (mkfs("-m cdrw"), "sparing table"),
        (mkfs("-m cd"), "read-only or write-once"),
        (mkfs("--bridge"), "bridge volume"),
        ("genisoimage -quiet -o v.img src".into(), "ISO 9660"),
        ("truncate -s 1M v.img".into(), "no UDF"),
        (
            mkfs("") + "; dd if=/dev/zero of=v.img seek=256 count=1 conv=notrunc",
            "run fsck.udf_rs first",
        ),
        (
            mkfs("--bootarea erase")
                + "; truncate -s 4M v.img; echo 4096, | sfdisk -q -w never v.img",
            "partition where the volume would grow",
        ),
    ] {
        scratch.ok(&format!(
            "rm -f v.img; {maker}; truncate -s +4M v.img; cp v.img before"
        ));
        scratch.expect("udfctl resize v.img", 1, text);
        scratch.ok("cmp v.img before");
    }
    scratch.ok(&format!("rm v.img; {}; truncate -s 700K v.img", mkfs("")));
    scratch.expect("udfctl resize v.img", 1, "cannot shrink");
}
