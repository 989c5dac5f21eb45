// SPDX-License-Identifier: GPL-2.0

//! `udfctl burn`, and mastering to a drive.

use super::*;
use clap::Parser;
use std::fs;
use std::path::PathBuf;
use udf_rs_tools::{mkfs, udfctl};

const KINDS: &[&str] = &[
    "cd-r", "cd-rw", "dvd-r", "dvd-r-dl", "dvd-rw", "dvd-ram", "dvd+r", "dvd+r-dl", "dvd+rw",
    "bd-r", "bd-re",
];
const LEN: usize = 3_000_000;

/// A folder with one file, and images of it.
pub struct Source(tempfile::TempDir);

impl Source {
    pub fn new() -> Self {
        let source = Self(tempfile::tempdir().unwrap());
        fs::create_dir(source.path("tree")).unwrap();
        fs::write(source.path("tree/file"), counting(0, LEN)).unwrap();
        source
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn from(&self) -> String {
        format!("--from {}", self.path("tree").display())
    }

    pub fn image(&self, options: &str) -> PathBuf {
        let image = self.path(&format!("{}.img", options.replace(' ', "")));
        let line = format!(
            "mkfs.udf_rs -q {} {} {options}",
            self.from(),
            image.display()
        );
        mkfs::run(&mkfs::Options::parse_from(line.split_whitespace())).unwrap();
        image
    }

    #[track_caller]
    pub fn assert_on(&self, rig: &Rig) {
        rig.control("restart");
        assert!(rig.read_only().get("file").unwrap() == counting(0, LEN));
        rig.assert_clean();
    }
}

pub fn burn(rig: &Rig, image: &std::path::Path, options: &str) -> Result<(), String> {
    let line = format!("udfctl burn drive {} {options}", image.display());
    let udfctl::Verb::Burn(verb) = udfctl::Verb::parse_from(line.split_whitespace()) else {
        unreachable!()
    };
    let recorded = verb.record(&rig.drive(), &mut Default::default());
    recorded.map_err(|error| format!("{error:#}"))
}

/// `attempt` fails with `why`, and sends nothing that could change a disc.
#[track_caller]
pub fn assert_refused(rig: &Rig, why: &str, attempt: impl FnOnce() -> Result<(), String>) {
    const CHANGES: [u8; 7] = [0x04, 0x2a, 0x53, 0x5b, 0x5d, 0xa1, 0xbf];
    *rig.journal.lock().unwrap() = Some(Vec::new());
    let error = attempt().unwrap_err();
    assert!(error.contains(why), "{error}");
    let journal = rig.journal.lock().unwrap().take().unwrap();
    let change = journal.iter().find(|(it, _)| CHANGES.contains(&it[0]));
    assert_eq!(change.map(|(command, _)| command), None);
}

fn is_sequential(kind: &str) -> bool {
    !matches!(kind, "dvd-ram" | "dvd+rw" | "bd-re")
}

#[test]
fn an_image_is_burnt_on_every_medium() {
    let source = Source::new();
    let image = source.image("-m dvd");
    let bytes = fs::read(&image).unwrap();
    for_each(KINDS, |kind| {
        let rig = Rig::blank(kind, 8192);
        burn(&rig, &image, "").unwrap();
        assert_ne!(rig.get("background"), 2, "it cannot be ejected");
        assert_eq!(rig.get("partial-writes"), 0);
        source.assert_on(&rig);
        assert!(rig.image().image().starts_with(&bytes));
        assert_eq!(rig.get("finalised"), u64::from(is_sequential(kind)));
        assert!(!kind.starts_with("cd") || rig.get("packet-tracks") == 0);
    });
}

#[test]
fn a_folder_is_mastered_on_every_medium() {
    let source = Source::new();
    for_each(KINDS, |kind| {
        for layout in ["-m dvd", "-m bd", "--bridge"] {
            let rig = Rig::formatted(&format!("{kind} {layout} {}", source.from()), 8192);
            source.assert_on(&rig);
            assert_eq!(rig.get("finalised"), u64::from(is_sequential(kind)));
            assert!(!kind.starts_with("cd") || rig.get("packet-tracks") == 0);
        }
    });
}

#[test]
fn a_used_disc_is_burnt_only_by_force() {
    let source = Source::new();
    let image = source.image("-m dvd");
    let discs = [
        "cd-rw",
        "cd-rw -m cdr",
        "dvd-rw",
        "dvd-rw --quick",
        "dvd-rw -m dvdr",
        "dvd+rw",
        "dvd-ram",
        "bd-re",
    ];
    for_each(&discs, |disc| {
        for options in ["--force", "--force --quick"] {
            let rig = Rig::formatted(disc, 8192);
            rig.add("old", b"old");
            assert_refused(&rig, "--force", || burn(&rig, &image, ""));
            burn(&rig, &image, options).unwrap();
            source.assert_on(&rig);
            // No anchor of the old volume is left at the end of the disc.
            let recorded = rig.image().image();
            let tail = recorded.get((8192 - 257) * 2048..).unwrap_or(&[]);
            assert!(!tail.chunks(2048).any(|it| it.starts_with(&[2, 0])));
        }
    });
}

#[test]
fn every_check_comes_before_the_first_change() {
    let source = Source::new();
    let image = source.image("-m dvd");
    let bytes = fs::read(&image).unwrap();
    let vat = fs::read(source.image("-m dvd+r")).unwrap();
    let bridge = fs::read(source.image("--bridge")).unwrap();
    let bad_images: [(&[u8], &str); 6] = [
        (&[], "is empty"),
        (&bytes[..5000], "whole sector"),
        (&bytes[..1000 * 2048], "cut off"),
        (&vat[..1000 * 2048], "cut off"),
        (&bridge[..100 * 2048], "cut off"),
        (
            &fs::read(source.image("-b 512 8192")).unwrap(),
            "blocks of 512",
        ),
    ];
    for_each(KINDS, |kind| {
        let small = Rig::blank(kind, 1024);
        assert_refused(&small, "too small", || burn(&small, &image, ""));
        for layout in ["", "-m dvd"] {
            let options = format!("{layout} {}", source.from());
            assert_refused(&small, "too small", || small.mkfs(&options));
        }
        let rig = Rig::blank(kind, 8192);
        for (bytes, why) in bad_images {
            fs::write(source.path("bad"), bytes).unwrap();
            assert_refused(&rig, why, || burn(&rig, &source.path("bad"), ""));
        }
        assert_refused(&rig, "No such file", || {
            burn(&rig, &source.path("none"), "")
        });
        assert_refused(&rig, "only 8192", || rig.mkfs("--force 9024"));
        rig.control("firmware -speeds");
        assert_refused(&rig, "write speed", || burn(&rig, &image, "--speed 4"));
    });
    let rig = Rig::formatted("dvd+r", 8192);
    assert_refused(&rig, "cannot be erased", || burn(&rig, &image, "--force"));
    let rig = Rig::blank("dvd+r", 8192);
    assert_refused(&rig, "--spares", || burn(&rig, &image, "--spares"));
    assert_refused(&rig, "DL", || burn(&rig, &image, "--layer-break 1024"));
    burn(&rig, &image, "--no-write").unwrap();
    assert_eq!(rig.get("writes"), 0);
}

#[test]
fn a_bad_recording_is_found_by_reading_it_back() {
    let source = Source::new();
    let image = source.image("-m dvd");
    for_each(KINDS, |kind| {
        for (defect, why) in [("silent", "differ"), ("unreadable", "cannot read back")] {
            let flawed = || {
                let rig = Rig::blank(kind, 8192);
                rig.control(&format!("{defect} 1500"));
                rig
            };
            let error = burn(&flawed(), &image, "--force").unwrap_err();
            assert!(error.contains(why), "{error}");
            let error = flawed().mkfs(&format!("--force {}", source.from()));
            assert!(error.as_ref().unwrap_err().contains(why), "{error:?}");
            burn(&flawed(), &image, "--force --no-verify").unwrap();
        }
    });
}

#[test]
fn a_burnt_image_can_be_added_to() {
    let source = Source::new();
    let cases = [
        "cd-r -m cdr 8192",
        "cd-r -m cdr --closed",
        "dvd+r -m dvd+r 8192",
        // Its last ECC block has to be filled up with copies of the VAT's entry.
        "bd-r -m dvd+r --packetlen 1",
        "dvd-rw -m dvdr",
        "cd-rw -m cdrw 8192",
        "dvd-rw -m dvdrw 8192",
    ];
    for_each(&cases, |case| {
        let (kind, options) = case.split_once(' ').unwrap();
        let rig = Rig::blank(kind, 32_768);
        burn(&rig, &source.image(options), "").unwrap();
        rig.add("more", b"more");
        assert_eq!(rig.take_log(), "");
        source.assert_on(&rig);
    });
    let rig = Rig::blank("dvd+rw", 8192);
    let image = source.image("-m dvd+r");
    assert_refused(&rig, "cannot be recorded", || burn(&rig, &image, ""));
}

#[test]
fn the_speed_is_set_for_each_family() {
    let source = Source::new();
    let image = source.image("-m dvd");
    for (kind, speed) in [("cd-r", 705), ("dvd+rw", 5540), ("bd-r", 17_982)] {
        let rig = Rig::blank(kind, 8192);
        burn(&rig, &image, "--speed 4").unwrap();
        assert_eq!(rig.get("speed"), speed);
        let rig = Rig::formatted(&format!("{kind} --speed 2.4x"), 8192);
        assert_eq!(rig.get("speed"), speed / 2);
    }
}

#[test]
fn the_layers_of_a_dvd_plus_r_share_the_volume() {
    let source = Source::new();
    let image = source.image("-m dvd");
    let sectors = fs::metadata(&image).unwrap().len() / 2048;
    let half = sectors.div_ceil(2).next_multiple_of(16);
    for (capacity, options, expected) in [
        (3200, "", half),
        (8192, "", 0),
        (3200, "--layer-break 1504", 1504),
    ] {
        let rig = Rig::blank("dvd+r-dl", capacity);
        for wrong in [
            "--layer-break 512",
            "--layer-break 1500",
            "--layer-break 8000",
        ] {
            assert_refused(&rig, "layer break", || burn(&rig, &image, wrong));
        }
        burn(&rig, &image, options).unwrap();
        assert_eq!(rig.get("layer-break"), expected);
        source.assert_on(&rig);
    }
}

#[test]
fn a_cd_is_recorded_in_the_way_that_its_drive_has() {
    let source = Source::new();
    let rig = Rig::blank("cd-r", 32_768);
    rig.control("firmware -cd-packets");
    assert_refused(&rig, "in packets", || rig.mkfs(""));
    rig.mkfs(&source.from()).unwrap();
    source.assert_on(&rig);
    assert_eq!(rig.get("finalised"), 1);

    let rig = Rig::formatted("cd-r", 8192);
    rig.control("firmware -cd-packets");
    let refusal = Error::ReadOnly("the drive cannot record this disc in packets");
    assert_eq!(rig.read_only().start_writing(), Err(refusal));

    let rig = Rig::blank("cd-r", 8192);
    rig.control("firmware -track-at-once");
    burn(&rig, &source.image("-m cd"), "").unwrap();
    source.assert_on(&rig);
}
