// SPDX-License-Identifier: GPL-2.0

//! No false alarms on what other programs make.

use crate::support::Scratch;

/// Expects a check without any finding but notes.
#[track_caller]
fn assert_clean(scratch: &Scratch, maker: &str) {
    scratch.expect(
        &format!("rm -f v.img; {maker}; fsck.udf_rs -n v.img"),
        0,
        ": clean;",
    );
}

#[test]
fn mkudffs() {
    let scratch = Scratch::new();
    let media = "hd dvd dvdram dvdrw dvdr cdrw cdr cd bdr".split(' ');
    let others = [
        "-r 1.02 -b 1024",
        "-r 1.50 -b 4096",
        "-m cdrw -r 1.50",
        "-m cdr -r 1.50",
        "-m cdr --closed",
        "-m bdr -r 2.60",
        "--space unalloctable",
        "--space freedbitmap",
        "--space freedtable",
        "--strategy 4096",
        "--ad short --noefe",
        "--ad long --bootarea mbr --read-only",
    ];
    for options in media
        .map(|it| format!("-m {it}"))
        .chain(others.map(String::from))
    {
        assert_clean(
            &scratch,
            &format!("mkudffs --new-file {options} v.img 8000"),
        );
    }
}

#[test]
fn genisoimage_and_xorriso() {
    let scratch = Scratch::with_sample();
    scratch.ok("mkdir -p src/1/2/3/4/5/6/7/8/9; ln -s alpha src/link; : >src/empty");
    for options in ["-udf -D", "-udf -R -J", "-R", "-J -D", "-iso-level 4"] {
        assert_clean(
            &scratch,
            &format!("genisoimage -quiet {options} -o v.img src"),
        );
    }
    for options in ["", "-joliet on", "-compliance iso_9660_1999"] {
        assert_clean(
            &scratch,
            &format!("xorriso {options} -outdev stdio:v.img -map src /"),
        );
    }
}
