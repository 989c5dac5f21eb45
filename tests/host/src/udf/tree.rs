// SPDX-License-Identifier: GPL-2.0

//! One tree with every kind of file and of allocation. It reads the same on every layout.

use crate::counting;
use crate::ecma167::builder::Volume;
use crate::ecma167::fields::*;

/// The length of each extent of `fragments`: a multiple of every block size.
const FRAGMENT: usize = 4096;

/// The content of `fragments`. Its extents are recorded, unrecorded and holes in turn.
pub fn fragments() -> Vec<u8> {
    let mut content = counting(2, 21 * FRAGMENT + 100);
    let parts = content.chunks_mut(FRAGMENT).enumerate();
    parts
        .filter(|(index, _)| index % 3 != 0)
        .for_each(|(_, part)| part.fill(0));
    content
}

/// The entry of a symbolic link with these components (4/14.16.1).
pub(super) fn symlink(components: &[(u8, &str)]) -> Fields {
    let mut path = Vec::new();
    for &(kind, name) in components {
        let name = if name.is_empty() {
            Vec::new()
        } else {
            compressed(name)
        };
        path.extend([kind, name.len() as u8, 0, 0].into_iter().chain(name));
    }
    entry(SYMLINK, EMBEDDED, path.len(), &path)
}

/// The attribute with a device's numbers (4/14.10.7).
pub(super) fn device_numbers(major: u32, minor: u32) -> Vec<u8> {
    let fields = Fields::new(12).u32(0, 32).u32(4, major).u32(8, minor);
    attribute(12, &fields.entity(12, "*Sample", 0).0)
}

/// Where the structures are that samples of damage aim at.
pub struct Landmarks {
    pub root: Extent,
    /// The entry of `large`.
    pub entry: Extent,
    /// The identifiers of `many`.
    pub identifiers: Extent,
}

/// Records the tree as file set 0.
pub fn populate(volume: &mut Volume) -> Landmarks {
    let [root, many] = [1; 2].map(|blocks| volume.reserve(blocks));
    let mut links = contents(volume);
    let entry = links[0].icb;
    links.extend(special_files(volume));
    links.extend(attributes(volume));

    let twice = volume.file(embedded("twice").u16(48, 2));
    let mut inner = vec![link("second name", twice)];
    for number in 0..50 {
        let name = format!("file {number} of a directory of several blocks");
        inner.push(link(&name, volume.file(embedded(&number.to_string()))));
    }
    let identifiers = volume.directory(many, root, 0, &inner);
    links.extend([
        link("first-name", twice),
        link("many/", many),
        link("hidden", volume.file(embedded("hidden"))).flagged(Link::HIDDEN),
        link("deleted", volume.file(embedded("deleted"))).flagged(Link::DELETED),
        link("größe", volume.file(embedded("8-bit"))),
        link("Łódź", volume.file(embedded("16-bit"))),
    ]);
    volume.directory(root, root, 0, &links);
    volume.file_set_at(0, root);
    Landmarks {
        root,
        entry,
        identifiers,
    }
}

fn contents(volume: &mut Volume) -> Vec<Link> {
    let content = counting(1, 150_001);
    let (head, tail) = content.split_at(8 * FRAGMENT);
    let tail = volume.data(tail);
    let head = volume.data_in(volume.archive_partition(), head);
    let large = volume.extents(REGULAR, &[head, tail], 2);

    let content = fragments();
    let fragment = |(index, part): (usize, &[u8])| match index % 3 {
        0 => volume.data(part),
        1 => volume
            .data(&[b'x'; FRAGMENT])
            .with_len(UNRECORDED | FRAGMENT as u32),
        _ => Extent::hole(FRAGMENT as u32),
    };
    let extents: Vec<_> = content.chunks(FRAGMENT).enumerate().map(fragment).collect();
    let fragments = volume.extents(REGULAR, &extents, 5);

    // The body ends inside a block that holds more, and a tail of spare blocks follows (4/12.1).
    let body = volume.data(&counting(3, FRAGMENT)).with_len(100);
    let spare = volume
        .data(&[b'x'; FRAGMENT])
        .with_len(UNRECORDED | FRAGMENT as u32);
    let tailed = volume.extents(REGULAR, &[body, spare], 2).u64(56, 100);

    let stream = volume.data(&counting(4, 5000));
    let real_time = volume.extents(249, &[stream], 1);
    let files = [
        ("large", large),
        ("fragments", fragments),
        ("tailed", tailed),
        ("real-time", real_time),
        ("embedded", embedded("embedded")),
        ("empty", entry(REGULAR, SHORT, 0, &[])),
    ];
    files
        .map(|(name, entry)| link(name, volume.file(entry)))
        .into()
}

fn special_files(volume: &mut Volume) -> Vec<Link> {
    let special = |file_type| entry(file_type, SHORT, 0, &[]);
    let files = [
        ("absolute", symlink(&[(2, ""), (5, "etc"), (5, "größe")])),
        (
            "relative",
            symlink(&[(4, ""), (5, "many"), (3, ""), (5, "embedded")]),
        ),
        ("fifo", special(9)),
        ("socket", special(10)),
    ];
    let mut links = Vec::from(files.map(|(name, entry)| link(name, volume.file(entry))));
    for (name, file_type, major, minor) in [("block", 6, 8, 300), ("character", 7, 1, 3)] {
        let space = volume.attribute_space(&device_numbers(major, minor));
        links.push(link(
            name,
            volume.file(special(file_type).with_attributes(&space)),
        ));
    }
    links
}

fn attributes(volume: &mut Volume) -> Vec<Link> {
    // Born in 1999, which a plain entry says in its file times (4/14.10.5).
    let born = if volume.plan.revision >= 0x200 {
        embedded("born").extended(&timestamp(1999, 0))
    } else {
        let times = Fields::new(8)
            .u32(0, 12)
            .u32(4, 1)
            .put(8, &timestamp(1999, 0));
        embedded("born").with_attributes(&volume.attribute_space(&attribute(5, &times.0)))
    };
    // Mode 07641, with the rights to delete and to change attributes, which Unix ignores.
    let permissions = 0b11110_11100_11001;
    let owned = embedded("owned").u32(36, 1234).u32(40, 70_000);
    let zones = [330, -300, -2047].map(|minutes| timestamp(2001, minutes));
    let years = [1960, 2100, 2400].map(|year| timestamp(year, 0));
    let files = [
        ("born", born),
        (
            "owned",
            owned.u32(44, permissions).u16(34, EMBEDDED | 7 << 6),
        ),
        ("ownerless", embedded("ownerless").u64(36, u64::MAX)),
        ("zones", embedded("zones").put(72, &zones.concat())),
        ("years", embedded("years").put(72, &years.concat())),
    ];
    files
        .map(|(name, entry)| link(name, volume.file(entry)))
        .into()
}
