// SPDX-License-Identifier: GPL-2.0

//! Volumes inside the image of a partitioned disk.

use crate::support::Scratch;

/// Makes `disk.img` with the sfdisk script `table`, and `v.img` at each of `mebibytes`.
fn make_disk(scratch: &Scratch, table: &str, mebibytes: &[u32]) {
    scratch.ok(&format!(
        "rm -f disk.img; truncate -s 12M disk.img; printf '{table}' | sfdisk -q disk.img"
    ));
    for start in mebibytes {
        scratch.ok(&format!(
            "dd if=v.img of=disk.img bs=1M seek={start} conv=notrunc"
        ));
    }
}

#[test]
fn the_only_volume_is_found() {
    let scratch = Scratch::with_sample();
    for maker in [
        "mkfs.udf_rs --from src v.img 4096",
        "genisoimage -R -o v.img src",
    ] {
        scratch.ok(&format!("rm -f v.img; {maker}"));
        for table in [
            r"1M,1M\n6M,2M,7\n",
            r"1M,1M\n2M,9M,5\n3M,1M\n6M,2M,7\n",
            r"label: gpt\n1M,1M\n6M,2M\n",
        ] {
            make_disk(&scratch, table, &[6]);
            scratch.assert_reads_back("udfctl extract disk.img out");
            scratch.expect("fsck.udf_rs -n disk.img", 0, "clean; files: 50,");
        }
    }
}

#[test]
fn a_table_may_count_in_larger_sectors() {
    let scratch = Scratch::with_sample();
    scratch.ok("mkfs.udf_rs -b 4096 --from src v.img 1024");
    make_disk(&scratch, r"256,1024,7\n", &[1]);
    scratch.assert_reads_back("udfctl extract disk.img out");
}

#[test]
fn several_volumes_need_a_choice() {
    let scratch = Scratch::with_sample();
    scratch.ok("mkfs.udf_rs --label old --from src v.img 4096");
    make_disk(&scratch, r"label: gpt\n1M,2M\n6M,2M\n", &[1, 6]);
    for command in ["udfctl ls", "udfctl label", "udfctl history"] {
        scratch.expect(
            &format!("{command} disk.img"),
            1,
            "1, 2 each hold a volume: choose one with --partition",
        );
    }
    scratch.expect("udfctl ls --partition 3 disk.img", 1, "no partition 3");
    scratch.expect("udfctl ls --partition 1 v.img", 1, "no partition table");
    scratch.ok("udfctl label --partition 2 disk.img new");
    let labels = scratch.ok("for n in 1 2; do udfctl label --partition $n disk.img; done");
    assert_eq!(labels, "old\nnew\n");
}

#[test]
fn a_repair_and_its_undoing_stay_inside_the_partition() {
    let scratch = Scratch::with_sample();
    scratch.ok("mkfs.udf_rs --from src v.img 4096");
    make_disk(&scratch, r"1M,2M,7\n", &[1]);
    let sound = scratch.read("disk.img");
    scratch.ok("dd if=/dev/zero of=disk.img seek=$((2048 + 256)) count=1 conv=notrunc");
    let damaged = scratch.read("disk.img");
    scratch.expect("fsck.udf_rs -y -z undo disk.img", 1, "repaired");
    assert!(scratch.read("disk.img") == sound);
    scratch.ok("fsck.udf_rs --undo undo disk.img");
    assert!(scratch.read("disk.img") == damaged);
}
