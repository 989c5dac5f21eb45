// SPDX-License-Identifier: GPL-2.0

//! Damage to the streams and attributes that the driver writes.

use crate::support::memory::Memory;
use crate::support::surgery::Image;
use crate::support::{content, Scratch};
use udf_core::env::now;
use udf_core::tree::{NodeRef, SetMode, Tree};
use udf_rs_tools::fsck::{check, repair, Kind};

const NAMES: [&str; 2] = ["user.first", "user.second"];

fn alpha(tree: &Tree) -> NodeRef {
    let root = tree.open(tree.volume().root()).unwrap();
    tree.open(tree.lookup(&root, b"alpha").unwrap().unwrap())
        .unwrap()
}

/// Gives `/alpha` two attributes of `len` bytes, damages the volume and repairs it. Returns it
/// with the attributes that are left whole.
fn mended(
    options: &str,
    len: usize,
    kind: Kind,
    plant: fn(&mut Image),
) -> (Memory, Vec<&'static str>) {
    let scratch = Scratch::with_sample();
    let mut image = Image::make(&scratch, options);
    let device = Memory::new(image.bytes);
    let tree = device.tree().unwrap();
    tree.start_writing(&|_, _| unreachable!()).unwrap();
    let node = alpha(&tree);
    for name in NAMES {
        let value = content(name, len);
        tree.set_xattr(&node, name.as_bytes(), Some(&value), SetMode::Create, now())
            .unwrap();
    }
    tree.stop_writing().unwrap();
    assert!(check(&device).unwrap().is_clean());

    image.bytes = device.bytes();
    plant(&mut image);
    let device = Memory::new(image.bytes);
    let outcome = repair(&device, None).unwrap();
    assert!(outcome.before.has(kind), "{}", outcome.before);
    assert!(outcome.after.is_clean(), "{}", outcome.after);
    let found = device.snapshot().unwrap();
    for (path, content) in scratch.snapshot("src") {
        assert!(found[&path] == content, "{path}");
    }
    let tree = device.tree().unwrap();
    let is_whole = |name: &&str| {
        let value = tree.get_xattr(&alpha(&tree), name.as_bytes());
        value.is_ok_and(|value| *value == content(name, len))
    };
    (device.clone(), NAMES.into_iter().filter(is_whole).collect())
}

#[test]
fn a_destroyed_stream_leaves_the_other() {
    let plant = |image: &mut Image| image.wipe(image.entries("first"));
    assert_eq!(
        mended("1000", 3000, Kind::DanglingName, plant).1,
        ["user.second"]
    );
}

#[test]
fn streams_without_a_directory_become_lost_files() {
    let (device, _) = mended("1000", 3000, Kind::Streams, |image| {
        let streams = image.parts(image.entries("alpha")[0]).entry.streams;
        image.wipe(image.entries_at(streams));
    });
    let found = device.snapshot().unwrap();
    for name in NAMES {
        assert!(
            found.values().any(|it| *it == content(name, 3000)),
            "{name}"
        );
    }
}

#[test]
fn attributes_outlive_their_header() {
    let plant = |image: &mut Image| image.edit_entry("alpha", |it| it.attributes[16] ^= 1);
    assert_eq!(
        mended("1000 -r 1.50 -b 2048", 20, Kind::Attributes, plant).1,
        NAMES
    );
}
