// SPDX-License-Identifier: GPL-2.0

//! No false alarms on what other programs make.

use crate::support::surgery::Image;
use crate::support::Scratch;
use udf_core::format::identifier::Identifier;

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

#[test]
fn the_bookkeeping_of_a_mastered_volume_is_only_noted() {
    let scratch = Scratch::with_sample();
    scratch.ok("genisoimage -quiet -udf -o v.img src");
    let mut image = Image {
        bytes: scratch.read("v.img"),
        block: 2048,
    };
    // tsMuxer numbers no file, some discs count no links, and pycdlib names the wrong parent.
    image.edit_entry("alpha", |it| it.entry.unique_id = 0.into());
    image.edit_entry("docs", |it| it.entry.links = 0.into());
    let names = image.names("leaf")[0] / image.block * image.block;
    let root = image.icb("/");
    image.edit(names, |parent: &mut Identifier| parent.icb = root);
    scratch.write("v.img", &image.bytes);
    for kind in ["unique-id", "link-count-low", "parent-link"] {
        scratch.expect("fsck.udf_rs -y v.img", 0, &format!("[{kind}, "));
    }
    assert!(scratch.read("v.img") == image.bytes);

    image.wipe(image.entries("beta"));
    scratch.write("v.img", &image.bytes);
    scratch.expect("fsck.udf_rs -n v.img", 4, "[dangling-name, ");
}
