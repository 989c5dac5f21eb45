// SPDX-License-Identifier: GPL-2.0

//! What the tools say about Windows and macOS.

use crate::support::Scratch;

#[test]
fn fsck_notes_the_names_that_they_cannot_use() {
    let scratch = Scratch::new();
    let fine = [
        "Makefile", "e\u{301}", "straße", "STRASSE", "Ä", "console", "a/name", "b/NAME",
    ];
    let noted = ["a:b", "dot.", "makefile", "nul.txt", "ä", "é"];
    for name in fine.iter().chain(&noted) {
        scratch.write(&format!("src/{name}"), "");
    }
    let report = scratch.json("mkfs.udf_rs -q --from src v.img; fsck.udf_rs -n --json v.img");
    let findings = report["findings"].as_array().unwrap().iter();
    let mut paths: Vec<_> = findings
        .inspect(|it| assert_eq!([&it["kind"], &it["severity"]], ["portability", "note"]))
        .map(|it| &it["path"].as_str().unwrap()[1..])
        .collect();
    paths.sort();
    assert_eq!(paths, noted);
    assert_eq!(report["status"], 0);
}

#[test]
fn mkfs_warns_of_what_they_refuse() {
    let scratch = Scratch::with_sample();
    for (arguments, warning) in [
        ("v.img 8000", ""),
        ("-m dvd+rw v.img 8000", ""),
        ("-b 2048 --from src v.img", ""),
        (
            "-b 4096 v.img 8000",
            "only from a device with sectors of 4096 bytes",
        ),
        ("-r 2.60 v.img 8000", "do not write UDF 2.60"),
        (
            "v.img 4294967296",
            "may mount a volume of this size read-only",
        ),
    ] {
        let said = scratch
            .expect(&format!("mkfs.udf_rs -n {arguments}"), 0, warning)
            .err;
        assert_eq!(said.is_empty(), warning.is_empty(), "{arguments}: {said}");
    }
}

#[test]
fn the_advice_for_a_large_disk_works() {
    let scratch = Scratch::new();
    let advice = scratch
        .expect(
            "truncate -s 3T v.img; mkfs.udf_rs -n v.img",
            1,
            "2^32 blocks",
        )
        .err;
    let after = |words: &str| {
        let rest = advice.split_once(words).unwrap().1;
        rest.split([',', ' ']).next().unwrap()
    };
    let shared = scratch.expect(
        &format!("mkfs.udf_rs -n v.img {}", after("block count ")),
        0,
        "",
    );
    assert_eq!(shared.err, "");
    let whole = scratch.facts(&format!(
        "mkfs.udf_rs -n -b {} v.img",
        after("--blocksize ")
    ));
    assert_eq!(whole["blocks"], (3u64 << 28).to_string());
}
