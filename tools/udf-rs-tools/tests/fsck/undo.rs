// SPDX-License-Identifier: GPL-2.0

//! The undo file.

use super::catalogue;
use crate::support::memory::Memory;
use crate::support::surgery::Image;
use crate::support::Scratch;
use udf_rs_tools::fsck::repair;
use udf_rs_tools::fsck::undo::{play_back, Recorder};

const UNDO: &str = "fsck.udf_rs --undo undo v.img";

/// Leaves a damaged volume in `v.img` and `before`.
fn damaged(options: &str) -> Scratch {
    let scratch = Scratch::with_sample();
    let mut image = Image::make(&scratch, options);
    (catalogue::named("no root").plant)(&mut image);
    scratch.write("v.img", &image.bytes);
    scratch.write("before", &image.bytes);
    scratch
}

#[track_caller]
fn assert_refused(scratch: &Scratch, text: &str) {
    let before = scratch.read("v.img");
    scratch.expect(UNDO, 8, text);
    assert!(scratch.read("v.img") == before);
}

#[test]
fn a_repair_is_undone_byte_for_byte() {
    for options in [
        "1000",
        "1000 -b 4096 -r 2.60 --metadata duplicate",
        "1400 -m cdrw -b 512",
        "-m cdr",
    ] {
        let scratch = damaged(options);
        scratch.expect("fsck.udf_rs -y -z undo v.img", 1, "repaired");
        assert_eq!(scratch.ok("stat -c %a undo"), "600\n");
        for _ in 0..2 {
            scratch.expect(UNDO, 0, "undone");
            scratch.ok("cmp before v.img");
        }
    }
}

#[test]
fn a_killed_repair_and_a_killed_playback_are_undone() {
    let scratch = damaged("1000");
    let before = scratch.read("before");
    let path = scratch.path("undo");
    for writes in 0.. {
        let device = Memory::new(before.clone()).killed_after(writes);
        let recorder = Recorder::create(&device as &dyn udf_core::device::BlockDevice, &path);
        let outcome = repair(&recorder.unwrap(), None).unwrap();
        if outcome.error.is_some() {
            // The record of the write that did not happen may be torn as well.
            let saved = scratch.read("undo");
            scratch.write("undo", &saved[..saved.len() - writes % 2 * 100]);
        }
        let halfway = Memory::new(device.bytes()).killed_after(writes / 2);
        assert!(play_back(&path, &halfway).is_err() || writes == 0);
        let device = Memory::new(halfway.bytes());
        play_back(&path, &device).unwrap();
        assert!(device.bytes() == before, "killed after {writes} writes");
        std::fs::remove_file(&path).unwrap();
        if outcome.error.is_none() {
            return assert!(writes > 5);
        }
    }
}

#[test]
fn another_or_a_changed_volume_is_refused() {
    for options in ["1000", "16000 -m cdr -b 512"] {
        let scratch = damaged(options);
        // As on a device, the size does not show that more is recorded.
        scratch.ok("truncate -s 512000 v.img");
        scratch.expect("fsck.udf_rs -y -z undo v.img", 1, "repaired");
        scratch.ok("udfctl label v.img later");
        assert_refused(&scratch, "has changed since");
        scratch.write("v.img", damaged(options).read("v.img"));
        scratch.ok("truncate -s 512000 v.img");
        assert_refused(&scratch, "another device");
        scratch.ok("cp before v.img; truncate -s 2M v.img");
        assert_refused(&scratch, "its size differs");
    }
}

#[test]
fn a_damaged_undo_file_is_refused() {
    let scratch = damaged("1000");
    scratch.expect("fsck.udf_rs -y -z undo v.img", 1, "repaired");
    let mut saved = scratch.read("undo");
    let middle = saved.len() / 2;
    scratch.write("undo", &saved[..middle]);
    assert_refused(&scratch, "has changed since");
    saved[middle] ^= 1;
    scratch.write("undo", &saved);
    assert_refused(&scratch, "the undo file is damaged");
    scratch.write("undo", "text");
    assert_refused(&scratch, "not an undo file");
}

#[test]
fn nothing_is_written_that_cannot_be_saved() {
    let scratch = damaged("1000");
    scratch.write("taken", "an earlier one");
    scratch.expect("fsck.udf_rs -y -z taken v.img", 12, "File exists");
    assert_eq!(scratch.read("taken"), b"an earlier one");
    scratch.expect("fsck.udf_rs -y -z absent/undo v.img", 12, "No such file");
    let limited = "trap '' XFSZ; prlimit --fsize=400 fsck.udf_rs -y -z undo v.img";
    scratch.expect(limited, 12, "the undo file undo: File too large");
    scratch.ok("cmp before v.img");
    scratch.expect("fsck.udf_rs -n -z other v.img", 16, "cannot be used with");
    scratch.expect(
        "fsck.udf_rs -y --undo undo v.img",
        16,
        "cannot be used with",
    );
}
