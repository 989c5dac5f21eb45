// SPDX-License-Identifier: GPL-2.0

//! What is refused is named, and nothing is lost.

use crate::support::Scratch;

#[test]
fn a_filesystem_needs_force() {
    let scratch = Scratch::with_sample();
    for (maker, name) in [
        ("mkudffs v.img", "a UDF filesystem"),
        ("mke2fs -q -F v.img", "ext4 filesystem"),
        (
            "genisoimage -quiet -o v.img src; truncate -s 4M v.img",
            "an ISO 9660 filesystem",
        ),
        (
            "dd if=src/alpha of=v.img conv=notrunc",
            "data, which may be",
        ),
    ] {
        scratch.ok(&format!(
            "rm -f v.img; truncate -s 4M v.img; {maker}; cp v.img before"
        ));
        scratch.expect("mkfs.udf_rs v.img", 1, name);
        scratch.expect("mkfs.udf_rs --new-file -f v.img", 1, "the file exists");
        scratch.expect("flock v.img mkfs.udf_rs -f v.img", 1, "in use");
        scratch.expect(
            "mkfs.udf_rs -f --from absent v.img",
            1,
            "absent: No such file",
        );
        scratch.ok("mkfs.udf_rs --no-write v.img; cmp v.img before");
        scratch.ok("mkfs.udf_rs --force -b 1024 v.img; fsck.udf_rs -n v.img");
        assert_eq!(scratch.ok("blkid -p -o value -s TYPE v.img"), "udf\n");
    }
}

#[test]
fn data_anywhere_needs_force() {
    let scratch = Scratch::new();
    for (blank, at) in [
        ("truncate -s 1T v.img", 3 << 20),
        ("truncate -s 1T v.img", (1u64 << 39) + 513),
        ("head -c 8M /dev/zero >v.img", (8 << 20) - 1),
        (r"head -c 8M /dev/zero | tr '\0' '\377' >v.img", 5 << 20),
    ] {
        let mark = format!("printf x | dd of=v.img bs=1 seek={at} conv=notrunc status=none");
        scratch.ok(&format!(
            "rm -f v.img; {blank}; mkfs.udf_rs -b 4096 v.img 2000; rm v.img; {blank}; {mark}"
        ));
        let found = format!("from byte {} on", at / 512 * 512);
        scratch.expect("mkfs.udf_rs -b 4096 v.img", 1, &found);
        let kept = format!("dd if=v.img bs=1 skip={at} count=1 status=none");
        assert_eq!(scratch.ok(&kept), "x");
    }
}

#[test]
fn wrong_options_make_no_image() {
    let scratch = Scratch::with_sample();
    for (options, status, text) in [
        ("", 1, "needs a block count or --from"),
        ("100", 1, "too small"),
        ("4294967297", 1, "at most 2^32 blocks"),
        ("9000 -r 1.02 --vat", 1, "needs UDF 1.50"),
        ("9000 -r 2.50 --pow", 1, "needs UDF 2.60"),
        (
            "9000 -r 2.01 --metadata duplicate",
            1,
            "--metadata needs UDF 2.50",
        ),
        ("9000 --closed", 1, "need a VAT"),
        (
            "9000 -m cdr --space unalloctable",
            1,
            "--space does not apply",
        ),
        ("9000 --label ''", 1, "empty label"),
        (
            "9000 --label $(printf 'x%.0s' {1..127})",
            1,
            "--label is too long",
        ),
        ("--from src --bridge -b 512", 1, "needs blocks of 2048"),
        ("--from src --bridge --vat", 1, "cannot be combined"),
        ("9000 -r 3.00", 2, "the revisions are"),
        ("9000 -b 8192", 2, "the sizes are"),
        ("9000 --uuid XYZ", 2, "16 lower-case"),
        ("9000 --mode 8", 2, "octal"),
        ("9000 --bridge", 2, "--from"),
    ] {
        scratch.expect(&format!("mkfs.udf_rs v.img {options}"), status, text);
        assert!(!scratch.path("v.img").exists(), "{options}");
    }
    scratch.expect(
        "SOURCE_DATE_EPOCH=soon mkfs.udf_rs v.img 9000",
        1,
        "SOURCE_DATE_EPOCH",
    );
}

#[test]
fn a_file_that_udf_cannot_hold_is_named() {
    let scratch = Scratch::new();
    for (maker, text) in [
        (
            r"touch src/$'bad\xff\e'",
            r"src/bad\xff\u{1b}: the name is not UTF-8",
        ),
        (
            "touch src/$(printf 'n%.0s' {1..255})",
            "nn: the name is too long",
        ),
        (
            r"ln -s $'\xff' src/link",
            "src/link: the link's target is not UTF-8",
        ),
    ] {
        let script = format!("rm -rf src; mkdir src; {maker}; mkfs.udf_rs --from src v.img");
        scratch.expect(&script, 1, text);
        assert!(!scratch.path("v.img").exists());
    }
}

/// UDF 2.1.1
#[test]
fn a_byte_order_mark_is_refused() {
    for (change, options) in [
        (": >src/a\u{feff}", ""),
        ("ln -s \u{fffe} src/link", ""),
        (":", "-l a\u{feff}"),
    ] {
        let scratch = Scratch::new();
        scratch.expect(
            &format!("mkdir src; {change}; mkfs.udf_rs {options} --from src v.img"),
            1,
            "U+FEFF",
        );
        assert!(!scratch.path("v.img").exists());
    }
}
