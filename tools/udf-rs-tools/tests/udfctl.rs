// SPDX-License-Identifier: GPL-2.0

//! `udfctl`

use crate::support::memory::Memory;
use crate::support::surgery::Image;
use crate::support::{assert_same, content, Scratch};
use udf_core::format::tag::id;

#[test]
fn info_keeps_text_as_text() {
    let scratch = Scratch::new();
    scratch.ok(r#"mkfs.udf_rs --label $'a"\e[2J\nb=c' v.img 2000"#);
    assert_eq!(
        scratch.json("udfctl info --json v.img")["label"],
        "a\"\x1b[2J\nb=c"
    );
    assert_eq!(
        scratch.facts("udfctl info v.img")["label"],
        r#"a"\u{1b}[2J\nb=c"#
    );
    scratch.expect("udfctl info /dev/null", 1, "not a block device");
    scratch.expect(
        "echo text >file; udfctl info file",
        1,
        "file: no UDF or ISO 9660 volume",
    );
}

#[test]
fn info_makes_the_uuid_as_blkid_does() {
    let scratch = Scratch::new();
    for set in [
        "0123456789ABCDEFrest",
        "01234567 and text",
        "01234567",
        "no digits",
        "éééé",
    ] {
        scratch.ok(&format!("mkfs.udf_rs -f --fullvsid '{set}' v.img 2000"));
        let theirs = scratch.facts("blkid -p -o export v.img");
        assert_eq!(scratch.facts("udfctl info v.img")["uuid"], theirs["UUID"]);
    }
}

#[test]
fn label_changes_what_other_tools_see() {
    let scratch = Scratch::with_sample();
    for options in [
        "-r 1.02",
        "",
        "-r 2.60 --metadata duplicate",
        "-m cdrw",
        "-m cdr",
        "-m cdr -r 1.50",
        "-m cdr --closed",
    ] {
        scratch.ok(&format!(
            "rm -f v.img; mkfs.udf_rs --from src {options} v.img"
        ));
        assert_eq!(
            scratch.ok("udfctl label v.img Été_日本; udfctl label v.img"),
            "Été_日本\n"
        );
        assert_eq!(
            scratch.facts("udfinfo v.img")["label"],
            "Été_日本",
            "{options}"
        );
        assert_eq!(
            scratch.ok("fsck.udf_rs -n v.img").lines().count(),
            1,
            "{options}"
        );
        scratch.assert_reads_back("udfctl extract v.img out");
    }
}

#[test]
fn the_label_in_a_vat_of_udf_1_50_counts_and_outlasts_a_repair() {
    let scratch = Scratch::new();
    scratch.ok("mkudffs --new-file -m cdr -r 1.50 --label first v.img 3000");
    let assert_label = |label: &str| {
        assert_eq!(scratch.ok("udflabel v.img").trim_end(), label);
        assert_eq!(scratch.ok("udfctl label v.img").trim_end(), label);
        assert_eq!(scratch.facts("udfctl info v.img")["label"], label);
        assert_eq!(scratch.facts("udfctl info v.img")["numdirs"], "1");
        scratch.ok("fsck.udf_rs -n v.img");
    };
    scratch.ok("udfctl label v.img second");
    assert_label("second");
    scratch.ok("printf %2048s cut >>v.img");
    scratch.expect("fsck.udf_rs -y v.img", 1, "repaired");
    assert_label("second");
}

#[test]
fn label_refuses_and_changes_nothing() {
    let scratch = Scratch::with_sample();
    for (maker, label, text) in [
        ("mkfs.udf_rs v.img 2000", "''", "empty label"),
        (
            "mkfs.udf_rs v.img 2000",
            "$(printf 'x%.0s' {1..127})",
            "too long",
        ),
        ("mkfs.udf_rs --read-only v.img 2000", "new", "write-protect"),
        ("mkfs.udf_rs --bridge --from src v.img", "new", "ISO 9660"),
        (
            "mkfs.udf_rs -m cdr --read-only v.img 2000",
            "new",
            "write-protect",
        ),
        (
            "genisoimage -quiet -o v.img src",
            "new",
            "cannot be changed",
        ),
    ] {
        scratch.ok(&format!("rm -f v.img; {maker}; cp v.img before"));
        scratch.expect(&format!("udfctl label v.img {label}"), 1, text);
        scratch.ok("cmp v.img before");
    }
}

#[test]
fn map_shows_the_data_where_it_lies() {
    let scratch = Scratch::new();
    scratch.write("src/file", content("mapped", 1 << 20));
    for maker in [
        "mkfs.udf_rs -b 2048 --from src v.img 2048",
        "mkfs.udf_rs -m bdre --metadata duplicate --from src v.img 2048",
        "genisoimage -quiet -o v.img src",
    ] {
        let map = scratch.ok(&format!(
            "rm -f v.img; {maker} >log; udfctl map --rows 32 v.img"
        ));
        let (picture, legend) = map.split_once("\n\n").unwrap();
        let cells: String = picture.lines().skip(1).map(|line| &line[12..]).collect();
        let image = scratch.read("v.img");
        let first = image
            .chunks(2048)
            .position(|it| it.starts_with(b"mapped 0\n"));
        assert_eq!(cells.len(), image.len() / 2048, "{map}");
        assert_eq!(
            (cells.find('#'), cells.matches('#').count()),
            (first, 512),
            "{map}"
        );
        assert_eq!(&cells[16..17], "V", "{map}");
        assert!(
            legend.contains("1.0 MiB  #") && legend.contains("  D  "),
            "{map}"
        );
        assert_eq!(cells.contains('m'), maker.contains("duplicate"), "{map}");
    }
}

#[test]
fn ls_lists_both_formats() {
    let scratch = Scratch::new();
    scratch.ok(
        "mkdir -p src/d; echo hi >src/d/$'a\\nb'; chmod 2640 src/d/*; chmod 755 src/d; ln -s d src/link
         SOURCE_DATE_EPOCH=0 mkfs.udf_rs --all-root --bridge -l Both --from src v.img",
    );
    for side in ["udf", "iso9660"] {
        let ls = |arguments| scratch.ok(&format!("udfctl ls --format {side} {arguments}"));
        assert_eq!(ls("v.img"), "/d\n/link\n");
        assert_eq!(ls("-R v.img"), "/d\n/d/a\\nb\n/link\n");
        let file = "-rw-r-S---     0     0            3 1970-01-01T00:00:00Z /d/a\\nb\n";
        assert_eq!(ls("-l v.img d/"), file);
        assert!(ls("-l v.img /link").ends_with(" /link -> d\n"));
        scratch.expect(
            &format!("udfctl ls --format {side} v.img d/x"),
            1,
            "d/x: no such file",
        );
        let info = scratch.json(&format!("udfctl info --json --format {side} v.img"));
        assert_eq!(info["format"], side);
        assert!(info["label"].as_str().unwrap().eq_ignore_ascii_case("Both"));
    }
}

#[test]
fn extract_takes_paths_and_overwrites_nothing() {
    let scratch = Scratch::with_sample();
    scratch.ok("chmod 4755 src/beta; mkfs.udf_rs --from src v.img");
    scratch.ok("udfctl extract v.img out docs/inner /beta");
    let paths: Vec<_> = scratch.snapshot("out").into_keys().collect();
    assert_eq!(paths, ["/beta", "/docs", "/docs/inner", "/docs/inner/leaf"]);
    assert_eq!(scratch.ok("stat -c %a out/beta"), "755\n");
    scratch.write("out/beta", "mine");
    scratch.expect("udfctl extract v.img out", 1, "/beta: File exists");
    assert_eq!(scratch.read("out/beta"), b"mine");
    assert_eq!(scratch.read("out/alpha"), scratch.read("src/alpha"));
}

#[test]
fn extract_rescues_a_volume_that_does_not_mount() {
    let scratch = Scratch::with_sample();
    for options in ["", "-r 2.50", "-m cdr"] {
        let mut image = Image::make(&scratch, options);
        let root = image.entries("/");
        let docs = image.entries("docs");
        let lost = [id::ANCHOR, id::INTEGRITY, id::FILE_SET].map(|id| image.find(id));
        image.wipe(lost.concat().into_iter().chain([32768]));
        assert!(Memory::new(image.bytes.clone()).tree().is_err());
        scratch.write("v.img", &image.bytes);
        scratch.assert_reads_back("udfctl extract v.img out");

        image.wipe([root, docs].concat());
        scratch.write("v.img", &image.bytes);
        scratch.expect(
            "rm -r out; udfctl extract v.img out",
            1,
            "the root directory is destroyed",
        );
        let rescued = scratch.snapshot("out/lost+found");
        for (path, content) in scratch.snapshot("src") {
            assert!(
                rescued.values().any(|it| *it == content),
                "{options}: {path}"
            );
        }
        assert!(scratch.read("v.img") == image.bytes);
    }
}

#[test]
fn extract_keeps_what_a_cut_off_image_holds() {
    let scratch = Scratch::with_sample();
    scratch.write("src/docs/inner/long", content("long", 100_000));
    for side in ["udf", "iso9660"] {
        let bytes = Image::make(&scratch, "--bridge").bytes;
        let start = bytes
            .chunks(2048)
            .position(|it| it.starts_with(b"long 0\n"));
        scratch.write("v.img", &bytes[..(start.unwrap() + 10) * 2048]);
        let script = format!("udfctl extract --format {side} v.img {side}");
        scratch.expect(&script, 1, "/docs/inner/long: ");
        let mut expected = scratch.snapshot("src");
        let mut start = expected.remove("/docs/inner/long").unwrap();
        start[10 * 2048..].fill(0);
        expected.insert("/docs/inner/long.udfctl-partial".into(), start);
        assert_same(&scratch.snapshot(side), &expected, side);
    }
}

#[test]
fn extract_stays_inside_its_folder() {
    let scratch = Scratch::new();
    scratch.ok(
        "mkdir -p src/{AA,door2,loop/self,trap} jail/outside; ln -s ../outside src/door1
         for file in AA/x BBBB CCCC door2/x trap/x bait; do echo $file >src/$file; done",
    );
    let mut udf = Image::make(&scratch, "");
    udf.rename("AA", b"\x08..");
    udf.rename("BBBB", b"\x08../b");
    udf.rename("CCCC", b"\x08c\0/.");
    udf.rename("door2", b"\x08door1");
    let above = udf.icb("loop");
    udf.edit_name("self", |fid| fid.icb = above);

    scratch.ok("genisoimage -quiet -R -o v.img src");
    let mut iso = scratch.read("v.img");
    for (old, new) in [("AA", ".."), ("BBBB", "../b"), ("door2", "door1")] {
        let entry = [b"NM", &[5 + old.len() as u8, 1, 0][..], old.as_bytes()].concat();
        let at = iso.windows(entry.len()).position(|it| it == entry).unwrap();
        iso[at + 5..][..new.len()].copy_from_slice(new.as_bytes());
    }

    for bytes in [udf.bytes, iso] {
        scratch.write("v.img", bytes);
        scratch.ok("rm -rf jail/out; mkdir jail/out; cd jail/out; ln -s ../outside trap; ln -s ../outside/x bait");
        scratch.expect("udfctl extract v.img jail/out", 1, "/trap: ");
        scratch.expect("udfctl extract v.img jail/out trap/x", 1, "/trap/x: ");
        let files = scratch.snapshot("jail");
        let outside = files.keys().filter(|path| !path.starts_with("/out/"));
        assert_eq!(Vec::from_iter(outside), ["/out", "/outside"]);
        assert!(files.values().any(|it| it == b"door2/x\n"));
    }
}

#[test]
fn uuid_changes_what_other_tools_see() {
    let scratch = Scratch::with_sample();
    for maker in [
        "mkfs.udf_rs --from src v.img 2000",
        "mkfs.udf_rs --from src -m bdr v.img",
        "mkfs.udf_rs --from src --bridge v.img",
        "mkudffs --new-file --fullvsid short v.img 2000",
    ] {
        scratch.ok(&format!(
            "rm -f v.img; {maker}; udfctl uuid v.img 0123456789ABCDEF"
        ));
        for witness in ["udfctl uuid v.img", "udfinfo v.img | sed -n s/^uuid=//p"] {
            assert_eq!(scratch.ok(witness), "0123456789abcdef\n", "{maker}");
        }
        assert!(!scratch.ok("fsck.udf_rs -n v.img").contains("differs"));
    }
    let random = scratch.ok("udfctl uuid v.img random; blkid -p -o value -s UUID v.img");
    assert_eq!(scratch.ok("udfctl uuid v.img"), random);
    assert_ne!(random, "0123456789abcdef\n");
    scratch.expect("udfctl uuid v.img 0123-4567", 2, "16 hexadecimal digits");
    scratch.expect(
        "genisoimage -quiet -o i.img src; udfctl uuid i.img random",
        1,
        "no UUID",
    );
}

#[test]
fn close_ends_the_session_of_an_image_once() {
    let scratch = Scratch::with_sample();
    for flags in ["-m cdr -r 1.50", "-m bdr"] {
        scratch.ok(&format!(
            "rm -f v.img; mkfs.udf_rs --from src {flags} v.img 4000"
        ));
        for round in ["truncate -s 8000K v.img", "udfctl label v.img later"] {
            scratch.ok(&format!(
                "{round}; udfctl close v.img; fsck.udf_rs -n v.img"
            ));
            let image = scratch.read("v.img");
            let anchor = &image[image.len() - 257 * 2048..];
            assert_eq!(anchor[..2], [2, 0], "{flags}: {round}");
            assert_eq!(scratch.facts("udfinfo v.img")["integrity"], "closed");
            scratch.ok("udfctl close v.img");
            assert!(scratch.read("v.img") == image);
        }
        scratch.assert_reads_back("udfctl extract v.img out");
    }
    scratch.expect(
        "mkfs.udf_rs d.img 2000; udfctl close d.img",
        1,
        "needs no closing",
    );
}

/// The gap is what a writer that knows no fillers leaves for a file of zeros.
#[test]
fn close_finds_a_state_behind_a_long_gap() {
    let scratch = Scratch::new();
    scratch.ok("mkfs.udf_rs -m dvdr --label old v.img 50000
        echo content | dd of=v.img bs=1M seek=30 conv=notrunc
        udfctl label v.img new
        dd if=/dev/zero of=v.img bs=2048 seek=2048 count=$((26 * 512 + 1)) conv=notrunc
        udfctl close v.img");
    assert_eq!(scratch.json("udfctl info --json v.img")["label"], "new");
    assert!(scratch.read("v.img").len() > 30 << 20);
}

/// Mounting itself is left to the selftest `fuse`.
#[test]
fn mount_names_what_is_wrong_before_it_mounts() {
    let scratch = Scratch::with_sample();
    scratch.ok("mkfs.udf_rs --from src --bridge v.img; mkdir m; truncate -s 1M blank");
    for (arguments, text) in [
        ("mount missing m", "missing: No such file"),
        ("mount v.img src/alpha", "not a folder"),
        ("mount v.img .", "hide its own image"),
        ("mount blank m", "no UDF or ISO 9660 volume"),
        ("mount -o ro,colour v.img m", "option colour"),
        ("mount -o umask=9 v.img m", "octal"),
        ("mount -o rw v.img m", "also holds an ISO 9660 tree"),
        ("unmount m", "does not serve it"),
    ] {
        scratch.expect(&format!("udfctl {arguments}"), 1, text);
    }
}
