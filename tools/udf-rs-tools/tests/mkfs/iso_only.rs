// SPDX-License-Identifier: GPL-2.0

//! `--iso-only`

use crate::support::Scratch;

const XORRISO: &str = "xorriso -abort_on WARNING -osirrox on -indev stdio:v.img -extract / out";
const LIBARCHIVE: &str = "bsdtar -xf v.img -C out";

/// The identifiers of the primary hierarchy, each with its path.
fn identifiers(scratch: &Scratch) -> Vec<String> {
    let out = scratch.ok("isoinfo -f -i v.img");
    out.lines().map(String::from).collect()
}

#[test]
fn other_readers_find_the_files_and_no_udf() {
    let scratch = Scratch::with_sample();
    scratch.ok(
        ": >src/empty; echo x >'src/Grüße 日本.tar.gz'; mkfs.udf_rs --iso-only -l Mine --from src v.img
         ! grep -qaE 'BEA01|NSR0|OSTA' v.img; isovfy -i v.img | grep 'No errors'",
    );
    let facts = scratch.facts("blkid -p -o export v.img");
    assert_eq!([&facts["TYPE"], &facts["LABEL"]], ["iso9660", "Mine"]);
    assert_eq!(scratch.ok("fsck.udf_rs -n v.img").lines().count(), 1);
    let pycdlib = "/usr/bin/python3 -I -c 'import pycdlib; pycdlib.PyCdlib().open(\"v.img\")'";
    scratch.ok(pycdlib);
    for reader in ["7zz x -oout v.img", XORRISO, LIBARCHIVE] {
        scratch.assert_reads_back(reader);
    }
    // UDF has no room for this name.
    scratch.ok(
        "touch src/日$(printf 'n%.0s' {1..250}); ln -s ../a src/link; setfattr -n user.a src/tiny",
    );
    scratch.expect(
        "mkfs.udf_rs -f --iso-only --from src v.img",
        0,
        "user.a is left out",
    );
    scratch.assert_reads_back(XORRISO);
}

#[test]
fn each_level_keeps_its_rules() {
    let scratch = Scratch::new();
    for name in [
        "long name one.jpeg",
        "long name two.jpeg",
        "a directory/.rc",
        "README",
    ] {
        scratch.write(&format!("src/{name}"), name);
    }
    scratch.ok("mkfs.udf_rs --iso-only --iso-level 1 --from src v.img");
    let short = [
        "/A_DIRECT",
        "/LONG_NAM.JPE;1",
        "/LONG_N_1.JPE;1",
        "/README.;1",
        "/A_DIRECT/.RC;1",
    ];
    assert_eq!(identifiers(&scratch), short);
    scratch.assert_reads_back(XORRISO);

    scratch.ok("ln -s README src/link");
    let bare =
        "mkfs.udf_rs -f --iso-only --iso-level 2 --no-joliet --no-rock-ridge --from src v.img";
    scratch.expect(bare, 0, "src/link: without Rock Ridge");
    let facts = scratch.ok("isoinfo -d -i v.img");
    assert!(
        facts.contains("NO Joliet") && facts.contains("NO Rock Ridge"),
        "{facts}"
    );
    assert_eq!(identifiers(&scratch)[1], "/LONG_NAME_ONE.JPEG;1");
    scratch.expect("udfctl verify v.img", 0, "4 verified");

    scratch.ok("truncate -s 4G src/large; echo end >>src/large");
    scratch.expect(
        bare,
        1,
        "src/large: a file of 4 GiB or more needs --iso-level 3",
    );
    let listing =
        "mkfs.udf_rs -qf --iso-only --from src v.img; xorriso -indev stdio:v.img -lsl /large";
    scratch.expect(listing, 0, " 4294967300 ");
}

#[test]
fn deep_directories_are_relocated() {
    let scratch = Scratch::new();
    for top in ["a", "b"] {
        let path = Vec::from_iter((2..=22).map(|level| level.to_string())).join("/");
        scratch.write(&format!("src/{top}/{path}/leaf"), top);
    }
    for form in ["--iso-only", "--iso-only --iso-level 1", "--bridge"] {
        scratch.ok(&format!("rm -f v.img; mkfs.udf_rs {form} --from src v.img"));
        assert_eq!(
            scratch.ok("fsck.udf_rs -n v.img").lines().count(),
            1,
            "{form}"
        );
        let all = identifiers(&scratch);
        let deepest = all.iter().map(|it| it.matches('/').count()).max();
        assert_eq!(deepest, Some(8), "{all:?}");
        for reader in [
            XORRISO,
            LIBARCHIVE,
            "7zz x -tiso -oout v.img",
            "udfctl extract --format iso9660 v.img out",
        ] {
            scratch.assert_reads_back(reader);
        }
    }
    let bare = "mkfs.udf_rs --iso-only --no-rock-ridge --from src w.img";
    scratch.expect(bare, 1, "src/a/2/3/4/5/6/7/8: without Rock Ridge");
}

#[test]
fn the_preparer_fills_in_the_descriptors() {
    let scratch = Scratch::with_sample();
    scratch.ok(
        "printf area >area; printf use >use
         mkfs.udf_rs --iso-only --from src v.img --system-id Sys --volume-set 'Set 1' --publisher 'Éd & Co.' \
           --preparer Me --application App --copyright-file alpha --abstract-file beta \
           --bibliographic-file tiny --creation-date 2001-02-03 --modification-date 2002-03-04T05:06:07Z \
           --expiration-date 2040-01-01 --effective-date 2003-01-01 --system-area area \
           --application-use use --hidden twin2",
    );
    let shown = scratch.ok("xorriso -indev stdio:v.img -pvd_info | tr -s ' '");
    for line in [
        "Volume Id : CDROM",
        "System Id : SYS",
        "Volume Set Id: SET_1",
        "Publisher Id : ?D & CO.",
        "Preparer Id : ME",
        "App Id : APP",
        "CopyrightFile: ALPHA.;1",
        "Abstract File: BETA.;1",
        "Biblio File : TINY.;1",
        "Creation Time: 2001020300000000",
        "Modif. Time : 2002030405060700",
        "Expir. Time : 2040010100000000",
        "Eff. Time : 2003010100000000",
    ] {
        assert!(shown.contains(line), "{line}: {shown}");
    }
    scratch.expect("udfctl info v.img", 0, "publisher=Éd & Co.");
    let image = scratch.read("v.img");
    assert!(image.starts_with(b"area\0") && image[32768 + 883..].starts_with(b"use\0"));
    let flags = |name: &[u8]| image[image.windows(8).position(|it| it == name).unwrap() - 8];
    assert_eq!([flags(b"TWIN1.;1"), flags(b"TWIN2.;1")], [0, 1]);

    scratch.write("src/a-long-name", "");
    for (options, status, text) in [
        ("--iso-only --copyright-file docs", 1, "has no such file"),
        (
            "--iso-only --abstract-file a-long-name",
            1,
            "only 8 characters",
        ),
        (
            "--iso-only --application-use src/alpha",
            1,
            "only 512 bytes",
        ),
        (
            "--iso-only --creation-date 2001-02-30",
            2,
            "such as 2030-01-31",
        ),
        (
            "--iso-only -l $(printf 'n%.0s' {1..33})",
            1,
            "32 characters",
        ),
        ("--iso-only --udfrev 2.01", 2, "cannot be used with"),
        ("--publisher Me", 1, "need --bridge or --iso-only"),
    ] {
        scratch.expect(
            &format!("mkfs.udf_rs --from src w.img {options}"),
            status,
            text,
        );
    }
}
