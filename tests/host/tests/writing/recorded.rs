// SPDX-License-Identifier: GPL-2.0

//! The bytes that the driver records, held against the standard and not against its own reading.

use std::collections::BTreeSet;
use udf_core::common::stat::Kind;
use udf_core::format::address::{Address, Block};
use udf_core::format::allocation::AllocationForm;
use udf_core::format::entry::{icb_flag, Entry};
use udf_core::format::error::Error;
use udf_core::format::identifier::characteristic::{DELETED, DIRECTORY, PARENT};
use udf_core::format::identifier::Identifier;
use udf_core::format::partition_map::PartitionMap;
use udf_core::format::tag::{id, Tag};
use udf_core::format::time::Time;
use udf_core::tree::Update;
use udf_host_tests::counting;
use udf_host_tests::writing::edit::open;
use udf_host_tests::writing::{Disk, Mount};

/// An entry as it is on the medium.
struct Recorded {
    entry: Entry,
    attributes: Vec<u8>,
    body: Vec<u8>,
}

impl Recorded {
    fn at(disk: &Disk, at: Address) -> Self {
        let volume = open(disk);
        let mut block = volume.block_buffer().unwrap();
        volume.read(at, 0, &mut block).unwrap();
        let view = Entry::parse(&block, at.block.0).unwrap();
        Self {
            entry: view.entry,
            attributes: view.attributes.to_vec(),
            body: view.descriptors.to_vec(),
        }
    }

    fn of(disk: &Disk, path: &str) -> Self {
        Self::at(
            disk,
            Mount::read_only(disk)
                .unwrap()
                .open(path)
                .unwrap()
                .node
                .address(),
        )
    }

    /// The identifiers of an embedded directory, with their recorded names.
    fn identifiers(&self) -> Vec<(Identifier, &[u8])> {
        assert_eq!(self.entry.form(), AllocationForm::Embedded);
        let mut rest = &self.body[..];
        let each = std::iter::from_fn(|| {
            let found = (!rest.is_empty()).then(|| Identifier::parse(rest).unwrap())?;
            rest = &rest[found.0.total_len()..];
            Some(found)
        });
        each.collect()
    }

    fn names(&self) -> Vec<&[u8]> {
        self.identifiers()
            .into_iter()
            .skip(1)
            .map(|it| it.1)
            .collect()
    }
}

fn unchecked(options: &str, work: impl FnOnce(&Mount)) -> Disk {
    let disk = Disk::format(options, 6 << 20);
    let mount = Mount::new(&disk).unwrap();
    work(&mount);
    mount.unmount().unwrap();
    disk
}

fn written(options: &str, work: impl FnOnce(&Mount)) -> Disk {
    let disk = unchecked(options, work);
    disk.assert_conforms();
    disk
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap())
}

/// 4/14.6.6, 4/14.10.7, 4/14.16
#[test]
fn each_type_of_file() {
    let types = [
        (Kind::Directory, 4),
        (Kind::Regular, 5),
        (Kind::BlockDevice, 6),
        (Kind::CharacterDevice, 7),
        (Kind::Fifo, 9),
        (Kind::Socket, 10),
        (Kind::Symlink, 12),
    ];
    let disk = written("", |mount| {
        for (kind, number) in types {
            mount
                .create(&number.to_string(), kind, b"/a/.././b")
                .unwrap();
        }
    });
    let mount = Mount::read_only(&disk).unwrap();
    for (kind, number) in types {
        assert_eq!(
            Recorded::of(&disk, &number.to_string()).entry.icb.file_type,
            number
        );
        assert_eq!(mount.open(&number.to_string()).unwrap().kind, kind);
    }
    let device = Recorded::of(&disk, "6").attributes;
    assert_eq!([24, 40, 44].map(|at| word(&device, at)), [12, 1, 3]);
    let components: [&[u8]; 5] = [
        b"\x02\0\0\0",
        b"\x05\x02\0\0\x08a",
        b"\x03\0\0\0",
        b"\x04\0\0\0",
        b"\x05\x02\0\0\x08b",
    ];
    assert_eq!(Recorded::of(&disk, "12").body, components.concat());
}

/// UDF 2.1.1, and erratum 7.8 of UDF 2.60
#[test]
fn names_are_unicode_as_given() {
    let disk = unchecked("", |mount| {
        for name in ["\u{e9}", "e\u{301}", "\u{1f980}"] {
            mount.put(name, b"").unwrap();
        }
    });
    let expected: [&[u8]; 3] = [b"\x08\xe9", b"\x10\0e\x03\x01", b"\x10\xd8\x3e\xdd\x80"];
    assert_eq!(Recorded::of(&disk, "").names(), expected);
}

/// UDF 2.1.1
#[test]
fn no_name_has_a_byte_order_mark() {
    let disk = written("", |mount| {
        mount.put("file", b"").unwrap();
        let file = mount.open("file").unwrap();
        for name in ["\u{feff}a", "a\u{fffe}"] {
            for refusal in [
                mount.mkdir(name),
                mount.link(&file, name),
                mount.rename("file", name, false),
                mount
                    .create("link", Kind::Symlink, name.as_bytes())
                    .map(drop),
                mount.tree.set_label(name),
            ] {
                assert!(
                    matches!(refusal, Err(Error::Invalid(why)) if why.contains("U+FEFF")),
                    "{refusal:?}"
                );
            }
            mount
                .set_xattr(&file, &format!("user.{name}"), Some(b"kept"))
                .unwrap();
        }
        assert_eq!(mount.xattrs(&file).unwrap().len(), 2);
    });
    assert_eq!(Recorded::of(&disk, "").names(), [b"\x08file"]);
    assert_eq!(Recorded::of(&disk, "file").entry.streams.address(), None);
}

/// UDF 4.2.2.1
#[test]
fn a_recorded_name_wins_over_a_translated_one() {
    let names = |disk: &Disk| {
        let mount = Mount::read_only(disk).unwrap();
        let listed = mount.list(&mount.open("").unwrap()).unwrap();
        listed.into_iter().map(|it| it.0).collect::<Vec<_>>()
    };
    let illegal = |mount: &Mount| mount.put("a\0b", b"illegal").unwrap();
    let translated = names(&unchecked("", illegal)).remove(0);
    assert!(translated.starts_with("a_b#"), "{translated}");
    let disk = unchecked("", |mount| {
        illegal(mount);
        mount.put(&translated, b"legal").unwrap();
    });
    let mount = Mount::read_only(&disk).unwrap();
    let names = names(&disk);
    assert_eq!(names[1], translated);
    assert_eq!(
        [0, 1].map(|index| mount.get(&names[index]).unwrap()),
        [&b"illegal"[..], b"legal"]
    );
}

/// UDF 2.3.4.2, and 2.1.1 of UDF 2.00
#[test]
fn deleted_names_follow_the_revision() {
    let cases: [(&str, [&[u8]; 4]); 3] = [
        (
            "1.50",
            [b"\x08a", b"\x08ab", b"\x10\x04\x36", b"\x08longer"],
        ),
        (
            "2.00",
            [
                b"\x08a",
                b"\xfe\x50\0\0\0",
                b"\xfe\x7c\0\0\0",
                b"\xfe\xa8\0\0\0\0\0\0\0\0",
            ],
        ),
        (
            "2.01",
            [b"\xfea", b"\xfeab", b"\xff\x04\x36", b"\xfelonger"],
        ),
    ];
    for (revision, expected) in cases {
        let names = ["a", "ab", "ж", "longer", "kept"];
        let disk = written(&format!("-r {revision} -b 2048"), |mount| {
            names.iter().for_each(|name| mount.put(name, b"").unwrap());
            mount.sync().unwrap();
            names[..4]
                .iter()
                .for_each(|name| mount.remove(name).unwrap());
        });
        let root = Recorded::of(&disk, "");
        assert_eq!(root.names()[..4], expected, "{revision}");
        for (fid, _) in &root.identifiers()[1..5] {
            assert_eq!(
                (fid.characteristics, fid.icb),
                (DELETED, Default::default())
            );
        }
    }
}

/// 2.3.4.2 of UDF 2.00
#[test]
fn udf_2_00_has_no_name_twice_even_if_deleted() {
    let disk = written("-r 2.00 -b 2048", |mount| {
        let names = ["a", "b", "c", "aa", "bb", "cc"];
        mount.put("kept", b"").unwrap();
        names.iter().for_each(|name| mount.put(name, b"").unwrap());
        names.iter().for_each(|name| mount.remove(name).unwrap());
        ["a", "aa"]
            .iter()
            .for_each(|name| mount.put(name, b"").unwrap());
    });
    let root = Recorded::of(&disk, "");
    assert_eq!(
        (root.names().len(), BTreeSet::from_iter(root.names()).len()),
        (7, 7)
    );
}

/// 4/9.1, UDF 3.3.4.1
#[test]
fn attributes_lie_in_the_entry_or_in_a_file_and_mark_what_is_absent() {
    for revision in ["1.02", "1.50", "2.00", "2.60"] {
        let disk = written(&format!("-r {revision} -b 2048"), |mount| {
            mount.create("device", Kind::BlockDevice, b"").unwrap();
            let file = mount.create("file", Kind::Regular, b"").unwrap();
            for (name, len) in [("trusted.small", 9), ("trusted.large", 1800)] {
                mount.set_xattr(&file, name, Some(&vec![1; len])).unwrap();
            }
        });
        let absent = |len: usize| {
            if revision < "2.00" {
                len as u32
            } else {
                u32::MAX
            }
        };
        let offsets = |space: &[u8]| [16, 20].map(|at| word(space, at));
        let has = |space: &[u8], name: &[u8]| space.windows(name.len()).any(|it| it == name);
        let device = Recorded::of(&disk, "device").attributes;
        assert_eq!(offsets(&device), [absent(device.len()); 2]);
        let file = Recorded::of(&disk, "file");
        assert_eq!(
            offsets(&file.attributes),
            [24, absent(file.attributes.len())]
        );
        assert!(
            has(&file.attributes, b"trusted.small") && !has(&file.attributes, b"trusted.large")
        );
        let outside = Recorded::at(&disk, file.entry.attribute_file.address().unwrap()).entry;
        assert_eq!((outside.icb.file_type, outside.links.get()), (8, 0));
        let mount = Mount::read_only(&disk).unwrap();
        assert_eq!(
            mount.xattrs(&mount.open("file").unwrap()).unwrap()["trusted.large"],
            [1; 1800]
        );
    }
}

/// 4/14.9.6, UDF 3.2.1.1, 3.3.5.1, and erratum 7.2 of UDF 2.60
#[test]
fn streams_have_their_bits_links_and_ids() {
    let disk = written("", |mount| {
        for (name, kind) in [("file", Kind::Regular), ("folder", Kind::Directory)] {
            let owner = mount.create(name, kind, b"").unwrap();
            mount
                .set_xattr(&owner, "user.fork", Some(b"content"))
                .unwrap();
        }
    });
    for (name, parent_bits) in [("file", PARENT), ("folder", PARENT | DIRECTORY)] {
        let owner = Recorded::of(&disk, name).entry;
        assert_eq!(owner.links.get(), 2);
        let directory = Recorded::at(&disk, owner.streams.address().unwrap());
        let [(parent, _), (fid, name)] = directory.identifiers()[..] else {
            panic!("{:?}", directory.names());
        };
        assert_eq!(
            (parent.characteristics, fid.characteristics, name),
            (parent_bits, 0, &b"\x08fork"[..])
        );
        let stream = Recorded::at(&disk, fid.icb.location.into());
        assert_eq!(stream.body, b"content");
        let facts = [owner, directory.entry, stream.entry]
            .map(|it| (it.icb.has(icb_flag::STREAM), it.unique_id));
        assert_eq!(
            facts,
            [false, false, true].map(|bit| (bit, owner.unique_id))
        );
        assert_eq!(
            [directory.entry, stream.entry].map(|it| (it.icb.file_type, it.links.get())),
            [(13, 0), (5, 1)]
        );
    }
}

/// 4/14.5, UDF 2.2.1.2, 2.3.11
#[test]
fn continuations_take_one_block_each() {
    for revision in ["1.02", "2.00", "2.01"] {
        let disk = written(&format!("-r {revision}"), |mount| {
            let file = mount.create("file", Kind::Regular, b"").unwrap();
            (0..100).for_each(|index| mount.write_all(&file, index << 13, b"x").unwrap());
        });
        let volume = open(&disk);
        let mut list = Recorded::of(&disk, "file").body;
        let mut count = 0;
        while let length @ 0xc000_0000.. = word(&list, list.len() - 16) {
            assert_eq!(length, 0xc000_0000 | 512);
            let at = volume
                .root()
                .partition
                .at(Block(word(&list, list.len() - 12)));
            let mut block = [0; 512];
            volume.read(at, 0, &mut block).unwrap();
            let tag = Tag::verify(&block, Some(at.block.0)).unwrap();
            list = block[24..][..word(&block, 20) as usize].to_vec();
            let covered = if revision > "2.00" { 8 + list.len() } else { 8 };
            assert_eq!(
                (tag.id.get(), usize::from(tag.crc_len.get())),
                (id::ALLOCATION_EXTENT, covered)
            );
            count += 1;
        }
        assert!(count > 1, "{revision}");
    }
}

/// UDF 2.1.4, and erratum 7.10 of UDF 2.60
#[test]
fn new_entries_are_extended_where_they_may_be_and_have_times_in_utc() {
    for (options, is_extended) in [("-r 1.50", false), ("-r 2.00 --noefe", true)] {
        let disk = written(options, |mount| {
            let file = mount.create("file", Kind::Regular, b"").unwrap();
            let modified = Some(Time {
                seconds: 981_173_106,
                nanos: 789_012_000,
            });
            mount
                .tree
                .update(
                    &file.node,
                    &Update {
                        modified,
                        ..Update::default()
                    },
                )
                .unwrap();
        });
        let entry = Recorded::of(&disk, "file").entry;
        assert_eq!(
            [
                Recorded::of(&disk, "").entry.is_extended(),
                entry.is_extended()
            ],
            [false, is_extended]
        );
        let it = entry.modified;
        // Type 1 is local time, here with an offset of 0.
        assert_eq!((it.type_and_zone.get(), it.year.get()), (0x1000, 2001));
        let rest = [
            it.month,
            it.day,
            it.hour,
            it.minute,
            it.second,
            it.centiseconds,
            it.hundreds_of_microseconds,
            it.microseconds,
        ];
        assert_eq!(rest, [2, 3, 4, 5, 6, 78, 90, 12]);
    }
}

/// Erratum 7.4 of UDF 1.50
#[test]
fn packets_have_32_blocks_on_any_medium() {
    for options in [
        "-r 1.50 -b 2048 --spartable",
        "-r 2.00 -m dvdrw --packetlen 32",
    ] {
        let disk = written(options, |mount| {
            mount.put("file", &counting(0, 200_000)).unwrap()
        });
        assert!(
            matches!(open(&disk).descriptors().maps[0], PartitionMap::Sparable(map) if map.packet_len.get() == 32)
        );
        assert!(Mount::read_only(&disk).unwrap().get("file").unwrap() == counting(0, 200_000));
    }
}

/// UDF 2.2.11
#[test]
fn a_vat_has_the_label_and_the_counts() {
    let disk = written("-m dvd+r -l Old", |mount| {
        mount.mkdir("folder").unwrap();
        mount.put("folder/file", b"").unwrap();
        mount.tree.set_label("New").unwrap();
    });
    let image = disk.image();
    let last = image
        .chunks(2048)
        .rfind(|block| block.iter().any(|&byte| byte != 0))
        .unwrap();
    let table = Entry::split(last, 0).unwrap().descriptors;
    assert_eq!(
        (&table[4..8], word(table, 136), word(table, 140)),
        (&b"\x08New"[..], 1, 2)
    );
    let volume = open(&disk);
    assert_eq!(volume.descriptors().logical.label[..4], *b"\x08Old");
    assert_eq!(volume.integrity().label[..4], *b"\x08New");
}
