// SPDX-License-Identifier: GPL-2.0

//! `--from`

use crate::support::Scratch;

const ATTRIBUTES: &str = r"find . -mindepth 1 -printf '%p %y %m %U %G %n %l %TY %.17T@\n' | sort";

#[test]
fn types_modes_links_and_times_are_kept() {
    let scratch = Scratch::with_sample();
    scratch.ok(
        "cd src; mkfifo fifo; ln -s ../a/./b link; ln -s /etc absolute; chmod 4751 alpha
         chmod 1777 docs; touch -d '1960-01-02 03:04:05.123456' beta; touch -d 2200-01-01 tiny
         touch $'line\\nbreak' $(printf 'é%.0s' {1..127}) $(printf 'n%.0s' {1..254}) 😀",
    );
    for options in ["-r 1.02", "-r 2.60", "-m cdr"] {
        scratch.ok(&format!(
            "rm -f v.img; mkfs.udf_rs --from src {options} v.img"
        ));
        scratch.assert_reads_back("fsck.udf_rs -n v.img; udfctl extract --preserve v.img out");
        let [found, expected] =
            ["out", "src"].map(|it| scratch.ok(&format!("cd {it}; {ATTRIBUTES}")));
        assert_eq!(found, expected, "{options}");
    }
}

#[test]
fn the_same_folder_gives_the_same_image() {
    let scratch = Scratch::with_sample();
    // Another folder, with other inode numbers, times of access and order of creation.
    scratch.ok("mkdir copy; (cd src; find . -mindepth 1 | sort -r | tar c --no-recursion -T -) | tar x -C copy");
    for options in ["", "-m bdrom", "-m cdr", "-m cdrw", "--bridge"] {
        let make = |epoch, folder| {
            scratch.ok(&format!(
                "rm -f v.img; SOURCE_DATE_EPOCH={epoch} mkfs.udf_rs {options} --from {folder} v.img"
            ));
            scratch.read("v.img")
        };
        let first = make(1_000_000_000, "src");
        assert!(first == make(1_000_000_000, "copy"), "{options}");
        scratch.expect("udfctl ls -l v.img alpha", 0, "2001-09-09T01:46:40Z");
        assert!(first != make(1_000_000_001, "src"), "{options}");
    }
}

#[test]
fn a_new_image_fits_its_content() {
    let scratch = Scratch::with_sample();
    let blocks: u64 = scratch.facts("mkfs.udf_rs --from src v.img")["blocks"]
        .parse()
        .unwrap();
    assert_eq!(scratch.read("v.img").len() as u64, blocks * 512);
    let smaller = format!("mkfs.udf_rs --from src w.img {}", blocks - 8);
    scratch.expect(&smaller, 1, "the volume is too small");
}

/// The file passes the longest extent and 32 bits, and is far larger than the memory allowed.
#[test]
fn a_huge_sparse_file_streams_through() {
    let scratch = Scratch::new();
    scratch.ok(
        "mkdir src; for at in 0 1073739774 1073741822 4294965246 4294967294; do
           printf mark | dd of=src/huge bs=1 seek=$at conv=notrunc status=none; done
         (ulimit -v 100000; mkfs.udf_rs --bridge --from src v.img); fsck.udf_rs -n v.img",
    );
    for side in ["udf", "iso9660"] {
        let marks = scratch.ok(&format!(
            "udfctl extract --format {side} v.img {side}; stat -c %s {side}/huge
             for at in 0 1073739774 1073741822 4294965246 4294967294; do
               dd if={side}/huge bs=1 skip=$at count=4 status=none; done"
        ));
        assert_eq!(marks, format!("4294967298\n{}", "mark".repeat(5)), "{side}");
    }
}

#[test]
fn progress_is_shown_on_a_terminal_or_when_asked() {
    let scratch = Scratch::with_sample();
    scratch.expect("mkfs.udf_rs --progress --from src a.img", 0, "100% of ");
    scratch.expect(
        "script -qec 'mkfs.udf_rs --from src b.img' /dev/null",
        0,
        "100% of ",
    );
    assert_eq!(scratch.run("mkfs.udf_rs --from src c.img").err, "");
}

#[test]
fn the_image_may_lie_in_the_folder() {
    let scratch = Scratch::with_sample();
    scratch
        .ok("for run in 1 2; do mkfs.udf_rs -f -m dvd --from src src/v.img; done; mv src/v.img .");
    scratch.assert_reads_back("udfctl extract v.img out");
}
