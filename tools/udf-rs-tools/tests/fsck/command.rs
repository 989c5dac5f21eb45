// SPDX-License-Identifier: GPL-2.0

//! The flags, exit codes and reports of fsck(8).

use crate::support::surgery::Image;
use crate::support::Scratch;
use udf_core::format::integrity::Integrity;
use udf_core::format::tag::id;

fn planted(plant: impl FnOnce(&mut Image)) -> Scratch {
    let scratch = Scratch::with_sample();
    let mut image = Image::make(&scratch, "1000");
    plant(&mut image);
    scratch.write("v.img", image.bytes);
    scratch
}

fn leave_open(image: &mut Image) {
    let at = image.find(id::INTEGRITY)[0];
    image.edit(at, |it: &mut Integrity| it.state = Integrity::OPEN.into());
}

#[test]
fn a_clean_volume_is_not_written() {
    let scratch = planted(|_| {});
    let before = scratch.read("v.img");
    for flags in ["", "-n", "-y", "-f", "-pf", "-f -a", "-a -p -f"] {
        let script = format!("fsck.udf_rs {flags} v.img");
        scratch.expect(&script, 0, "clean; files: 50, directories: 3");
    }
    scratch.expect("fsck.udf_rs -p v.img", 0, "closed, not checked");
    assert!(scratch.read("v.img") == before);
}

#[test]
fn preening_closes_an_open_volume() {
    let scratch = planted(leave_open);
    scratch.expect("fsck.udf_rs -n v.img", 4, "the volume was not closed");
    scratch.ok("echo $PWD/v.img /mnt udf_rs defaults 0 2 >fstab");
    scratch.expect("FSTAB_FILE=fstab fsck -a $PWD/v.img", 1, "repaired");
    assert_eq!(scratch.facts("udfinfo v.img")["integrity"], "closed");
    scratch.expect("fsck.udf_rs -pf v.img", 0, "clean");
}

#[test]
fn preening_finishes_a_rename_that_was_cut_off() {
    let scratch = planted(|image| {
        let moved = image.icb("inner");
        image.edit_name("twin2", |fid| fid.icb = moved);
        leave_open(image);
    });
    scratch.expect("fsck.udf_rs -p v.img", 1, "/twin2 (block");
    scratch.ok("udfctl ls v.img docs/inner/leaf");
}

#[test]
fn only_consent_removes_a_name() {
    let scratch = planted(|it| it.wipe(it.entries("alpha")));
    let before = scratch.read("v.img");
    scratch.expect("fsck.udf_rs -n v.img", 4, "damage: /alpha (block 0:");
    scratch.expect("fsck.udf_rs -pf v.img", 4, "run fsck.udf_rs -y");
    scratch.expect("fsck.udf_rs v.img", 4, "run fsck.udf_rs -y");
    let answer = |text| format!("echo {text} | script -qec 'fsck.udf_rs v.img' /dev/null");
    scratch.expect(&answer("n"), 4, "Repair the volume?");
    assert!(scratch.read("v.img") == before);
    scratch.expect(&answer("y"), 1, "repaired");
    scratch.expect("fsck.udf_rs -y v.img", 0, "clean; files: 49");
}

#[test]
fn json_names_the_path_and_the_clause() {
    let scratch = planted(|image| {
        image.wipe(image.entries("beta"));
        image.rename("beta", b"\x08\"\x1b\n\\");
    });
    let text = scratch.run("fsck.udf_rs -n v.img").out;
    assert!(text.contains(r#"/"\u{1b}\n\\ (block"#), "{text}");
    let report = scratch.json("fsck.udf_rs -y --json v.img");
    assert_eq!(report["status"], 1);
    assert_eq!(report["remaining"].as_array().unwrap().len(), 0);
    assert_eq!(report["findings"][0]["kind"], "portability");
    let finding = &report["findings"][1];
    assert_eq!(finding["kind"], "dangling-name");
    assert_eq!(finding["path"], r#"/"\u{1b}\n\\"#);
    assert_eq!(finding["clause"], "4/14.4.5");
}

#[test]
fn failures_and_wrong_usage() {
    let scratch = planted(|it| it.bytes.truncate(600 * 512));
    let before = scratch.read("v.img");
    scratch.expect("fsck.udf_rs -y v.img", 12, "shorter than the volume");
    assert!(scratch.read("v.img") == before);
    scratch.expect("fsck.udf_rs -n src/alpha", 8, "no UDF or ISO 9660 volume");
    scratch.expect("fsck.udf_rs -n src", 8, "not a block device");
    assert_eq!(scratch.json("fsck.udf_rs --json absent")["status"], 8);
    scratch.expect("fsck.udf_rs -n -y v.img", 16, "cannot be used with");
    scratch.expect("fsck.udf_rs", 16, "Usage");
}

#[test]
fn an_image_in_use_is_not_repaired() {
    planted(leave_open).expect("flock v.img fsck.udf_rs -y v.img", 12, "in use");
}

#[test]
fn iso_9660_is_checked_and_never_written() {
    let scratch = Scratch::with_sample();
    for maker in [
        "genisoimage -quiet -R -o v.img src",
        "mkfs.udf_rs --bridge --from src v.img",
    ] {
        scratch.expect(
            &format!("rm -f v.img; {maker}; fsck.udf_rs -n v.img"),
            0,
            "files: 50",
        );
        let sound = scratch.read("v.img");
        let record = sound.windows(8).position(|it| it == b"ALPHA.;1").unwrap() - 33;
        let table = u32::from_le_bytes(sound[32768 + 140..][..4].try_into().unwrap());
        for (at, text) in [
            (record + 4, "/alpha (sector"),
            (table as usize * 2048 + 2, "path table does not match"),
            (32768 + 87, "differs between its byte orders"),
        ] {
            let mut bytes = sound.clone();
            bytes[at] ^= 0x40;
            scratch.write("v.img", &bytes);
            scratch.expect("fsck.udf_rs -n v.img", 4, text);
            scratch.expect("fsck.udf_rs -y v.img", 4, "ISO 9660 is not repaired");
            assert!(scratch.read("v.img") == bytes);
        }
    }
}
