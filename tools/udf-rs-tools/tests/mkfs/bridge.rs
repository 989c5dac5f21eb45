// SPDX-License-Identifier: GPL-2.0

//! `--bridge`

use crate::support::surgery::Image;
use crate::support::{content, Scratch};

#[test]
fn other_readers_find_the_same_files_on_both_sides() {
    let scratch = Scratch::with_sample();
    for name in [
        "Mixed Case.tar.gz",
        "日本語.txt",
        ".hidden",
        "same",
        "SAME",
        "1/2/3/4/5/6/7/8/9/deep",
    ] {
        scratch.write(&format!("src/{name}"), name);
    }
    scratch.ok(": >src/empty; mkfs.udf_rs --bridge --from src v.img");
    scratch.assert_reads_back("7zz x -tudf -oout v.img");
    scratch.assert_reads_back("7zz x -tiso -oout v.img");
    scratch
        .assert_reads_back("xorriso -read_fs norock -osirrox on -indev stdio:v.img -extract / out");

    // Only Rock Ridge holds these.
    scratch.ok(
        "cd src; touch $(printf 'n%.0s' {1..254}) 'a:b;1' end.; ln -s ../a/./b link; ln -s / root
         ln -s $(printf 'component/%.0s' {1..90})end long; mkfifo fifo; cd ..
         mkfs.udf_rs -f --bridge --from src v.img; fsck.udf_rs -n v.img",
    );
    scratch.assert_reads_back(
        "xorriso -abort_on WARNING -osirrox on -indev stdio:v.img -extract / out",
    );
    scratch.assert_reads_back("udfctl extract --format iso9660 v.img out");
}

#[test]
fn a_repair_of_the_udf_side_leaves_the_other_whole() {
    let scratch = Scratch::with_sample();
    // Any block may be the other side's, so there is none for lost+found.
    for (name, status, text) in [("alpha", 1, "repaired"), ("inner", 12, "no space")] {
        let mut image = Image::make(&scratch, "--bridge 1000");
        image.wipe(image.entries(name));
        scratch.write("v.img", image.bytes);
        scratch.expect("fsck.udf_rs -y v.img", status, text);
        scratch.assert_reads_back("xorriso -osirrox on -indev stdio:v.img -extract / out");
    }
}

#[test]
fn the_two_trees_share_the_data() {
    let scratch = Scratch::new();
    scratch.write("src/large", content("large", 3 << 20));
    scratch.write("src/small", "only once");
    scratch.ok("mkfs.udf_rs --bridge --from src v.img");
    let image = scratch.read("v.img");
    assert!(image.len() < 5 << 20);
    assert_eq!(image.windows(9).filter(|it| it == b"only once").count(), 1);
}
