// SPDX-License-Identifier: GPL-2.0

//! `udfctl verify`, and the checksums that mkfs records.

use crate::mkfs::attributes::layouts;
use crate::support::surgery::Image;
use crate::support::{content, Scratch};
use serde_json::{json, Value};
use udf_core::format::checksum::Checksum;
use udf_core::format::entity::EntityId;
use udf_core::format::entry::Entry;
use udf_core::format::time::Time;

/// With 52 names of files.
fn sample() -> Scratch {
    let scratch = Scratch::with_sample();
    scratch.write("src/photo.jpg", content("photo", 100_000));
    scratch.ok(": >src/empty; ln -s docs/inner src/link");
    scratch
}

fn offset_of(image: &[u8], text: &[u8]) -> usize {
    let found = image.windows(text.len()).position(|it| it == text);
    found.unwrap()
}

/// Zeroes `len` bytes of `v.img`, from the start of the content of `name` on.
fn zero(scratch: &Scratch, name: &str, len: usize) {
    let mut image = scratch.read("v.img");
    let at = offset_of(&image, format!("{name} 0\n").as_bytes());
    image[at..][..len].fill(0);
    scratch.write("v.img", image);
}

fn faults(report: &Value) -> Vec<String> {
    let all = report["faults"].as_array().unwrap().iter();
    let line = |it: &Value| format!("{} {}", it["kind"], it["path"]).replace('"', "");
    let mut lines: Vec<_> = all.map(line).collect();
    lines.sort();
    lines
}

#[test]
fn zeros_in_a_photo_are_found_on_every_layout() {
    let scratch = sample();
    for options in layouts().chain(["--iso-only", "--secure"].map(String::from)) {
        scratch.ok(&format!(
            "rm -f v.img; mkfs.udf_rs --from src {options} v.img"
        ));
        let sound = format!("udfctl verify v.img # {options}");
        scratch.expect(&sound, 0, "52 verified, 0 have no checksum, 0 faults");
        zero(&scratch, "photo", 16 << 10);
        let out = scratch.expect(&sound, 1, "51 verified").out;
        assert!(
            out.starts_with("wrong: /photo.jpg: ") && out.lines().count() == 2,
            "{out}"
        );
    }
}

#[test]
fn each_name_of_a_damaged_file_is_reported_on_both_sides() {
    let scratch = sample();
    scratch.ok("mkfs.udf_rs --bridge --from src v.img");
    zero(&scratch, "twin1", 1);
    for side in ["udf", "iso9660"] {
        let report = scratch.json(&format!("udfctl verify --json --format {side} v.img"));
        assert_eq!(faults(&report), ["wrong /twin1", "wrong /twin2"], "{side}");
        let sums = ["status", "files", "verified", "no_checksum"].map(|key| &report[key]);
        assert_eq!(json!(sums), json!([1, 52, 50, 0]), "{side}");
    }
    scratch.expect("udfctl verify --progress v.img", 1, "100% of ");
}

#[test]
fn files_without_a_checksum_are_counted_and_are_no_fault() {
    let scratch = sample();
    for make in [
        "mkfs.udf_rs --no-checksums --from src v.img",
        "mkfs.udf_rs --no-checksums --iso-only --from src v.img",
        "rm src/link; genisoimage -quiet -udf -o v.img src",
        "xorriso -as mkisofs -R -o v.img src",
        // The table of the first session does not speak for the second.
        "mkfs.udf_rs --iso-only --from src v.img; echo new >src/alpha
         xorriso -dev stdio:v.img -map src/alpha /alpha",
    ] {
        let script = format!("rm -f v.img; {make}; udfctl verify --against src v.img");
        scratch.expect(&script, 0, "0 verified, 52 have no checksum");
    }
}

#[test]
fn what_cannot_be_read_is_named() {
    let scratch = sample();
    let mut image = Image::make(&scratch, "");
    image.wipe(image.entries("alpha"));
    let tiny = offset_of(&image.bytes, b"tiny 0\n");
    image.bytes[tiny] ^= 1;
    let cut = offset_of(&image.bytes, b"leaf 0\n") + 512;
    scratch.write("v.img", &image.bytes[..cut]);
    let found = faults(&scratch.json("udfctl verify --json v.img"));
    for path in ["/alpha", "/docs/inner/leaf", "/tiny"] {
        assert!(found.contains(&format!("unreadable {path}")), "{found:?}");
    }

    let mut image = Image::make(&scratch, "--bridge");
    image.wipe(image.entries("/"));
    scratch.write("v.img", image.bytes);
    let outcome = scratch.expect("udfctl verify v.img", 1, "52 verified");
    assert!(outcome.out.contains("the UDF side is unusable"));
    scratch.expect("udfctl verify src/alpha", 1, "src/alpha");
    scratch.expect("udfctl verify --against none v.img", 1, "none: No such");
}

#[test]
fn damage_to_iso_9660_itself_is_found() {
    let scratch = sample();
    scratch.ok("mkfs.udf_rs --iso-only --from src v.img");
    let sound = scratch.read("v.img");
    let trailer = offset_of(&sound, b"udf_rs checksums");
    let record = offset_of(&sound, b"NOTE_43.;1") - 33;
    for (range, text) in [
        (
            trailer - 2040..trailer - 2000,
            "table of checksums is damaged",
        ),
        (
            record..record.next_multiple_of(2048),
            "no directory names 1 of",
        ),
    ] {
        let mut image = sound.clone();
        image[range].fill(0);
        scratch.write("v.img", image);
        scratch.expect("udfctl verify v.img", 1, text);
    }
}

/// Each case is the trace that one kind of writer leaves in the entry.
#[test]
fn a_write_by_another_system_is_no_fault() {
    const LATER: Time = Time {
        seconds: 5_000_000_000,
        nanos: 0,
    };
    let scratch = sample();
    let image = Image::make(&scratch, "");
    let verify = |change: &dyn Fn(&mut Entry), is_written| {
        let mut image = image.clone();
        image.edit_entry("alpha", |it| change(&mut it.entry));
        scratch.write("v.img", image.bytes);
        zero(&scratch, "alpha", usize::from(is_written));
        let report = scratch.json("udfctl verify --json v.img");
        json!(["status", "no_checksum", "in_doubt"].map(|key| &report[key]))
    };
    let by =
        |name: &'static [u8]| move |it: &mut Entry| it.implementation = EntityId::new(name, &[]);
    let (written, in_doubt) = (json!([0, 1, []]), json!([0, 1, ["/alpha"]]));
    assert_eq!(verify(&|it| it.modified = LATER.into(), true), written);
    assert_eq!(verify(&|it| it.changed = LATER.into(), true), in_doubt);
    assert_eq!(verify(&by(b"*Microsoft Windows"), true), in_doubt);
    // A rename keeps the checksum, and an access by the C driver keeps it binding.
    assert_eq!(
        verify(&|it| it.changed = LATER.into(), false),
        json!([0, 0, []])
    );
    assert_eq!(verify(&by(b"*Linux UDFFS"), true), json!([1, 0, []]));
}

#[test]
fn against_names_each_difference() {
    let scratch = sample();
    scratch.ok(
        "truncate -s 3M src/sparse; printf x >src/$'odd\\e[2J'; ln -s src alias
         mkfs.udf_rs --from src src/v.img; udfctl verify --against alias src/v.img; mv src/v.img .
         cd src; printf X | dd of=alpha bs=1 seek=8999 conv=notrunc; echo more >>beta
         printf X | dd of=sparse bs=1 seek=2000000 conv=notrunc; ln -sfn docs link
         rm tiny twin2 odd*; mkdir tiny; tr 1 2 <twin1 >twin2; touch docs/new skipped~",
    );
    let report = scratch.json("udfctl verify --json --against src/ --exclude '*~' v.img");
    let different = ["alpha", "beta", "link", "sparse", "tiny", "twin2"];
    let mut expected = different.map(|name| format!("different /{name}")).to_vec();
    expected.extend([r"extra /odd\\u{1b}[2J", "missing /docs/new"].map(String::from));
    assert_eq!(faults(&report), expected);
    let out = scratch
        .expect("udfctl verify -q --against src v.img", 1, "9 faults")
        .out;
    assert!(out.lines().count() == 9 && !out.contains('\x1b'), "{out}");
}

#[test]
fn an_encrypted_volume_needs_its_key() {
    let scratch = sample();
    scratch
        .ok("head -c 32 /dev/urandom >key; mkfs.udf_rs --encrypt --key-file key --from src v.img");
    scratch.expect("udfctl verify --key-file key v.img", 0, "52 verified");
    scratch.expect("udfctl verify v.img", 1, "key");
}

/// The reference library of xxHash follows the manual.
#[test]
fn the_digest_is_as_documented() {
    let scratch = Scratch::new();
    scratch.write("src/file", content("file", 5000));
    scratch.ok("truncate -s 1T src/file; echo end >>src/file");
    let image = Image::make(&scratch, "-b 4096");
    let attributes = image.parts(image.entries("file")[0]).attributes;
    let expected = scratch.ok(r#"/usr/bin/python3 -I -c 'import ctypes, os, struct
class Sum(ctypes.Structure): _fields_ = [("halves", ctypes.c_uint64 * 2)]
xxh = ctypes.CDLL("libxxhash.so.0").XXH3_128bits
xxh.restype = Sum
fd = os.open("src/file", os.O_RDONLY)
unit = lambda n: struct.pack("<Q", n) + os.pread(fd, 4096, n * 4096).ljust(4096, b"\0")
data = unit(0) + unit(1) + unit(1 << 28) + struct.pack("<Q", os.fstat(fd).st_size)
print(bytes(xxh(data, ctypes.c_size_t(len(data)))).hex())'"#);
    let digest = Checksum::find(&attributes).unwrap().digest;
    assert_eq!(hex::encode(digest), expected.trim());
    scratch.expect("udfctl verify --against src v.img", 0, "1 verified");
}
