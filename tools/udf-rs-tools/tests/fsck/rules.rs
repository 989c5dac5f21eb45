// SPDX-License-Identifier: GPL-2.0

//! Rules that the format's reference verifier, or a common reader, holds a volume to.

use crate::support::memory::Memory;
use crate::support::surgery::Image;
use crate::support::{assert_same, Scratch};
use udf_core::format::allocation::{Allocation, ExtentKind};
use udf_core::format::bytes::Le32;
use udf_core::format::entry::file_type;
use udf_core::format::identifier::{characteristic, Identifier};
use udf_core::format::space::SpaceTable;
use udf_core::format::tag::{id, Tag};
use udf_core::format::volume::PartitionDescriptor;
use udf_rs_tools::fsck::{check, repair, Kind, Report, Severity};

/// An integrity descriptor in words. Its tables start at [`TABLES`].
type Words = [Le32; 40];
const TABLES: usize = 20;

fn sample() -> Scratch {
    let scratch = Scratch::with_sample();
    scratch.ok(
        "setfattr -n user.fork -v content src/alpha; setfattr -n trusted.note -v text src/beta",
    );
    scratch.ok("for at in {1..40}; do truncate -s ${at}0K src/striped; echo >>src/striped; done");
    scratch
}

fn report(image: &Image) -> Report {
    check(&Memory::new(image.bytes.clone())).unwrap()
}

/// What `change` does to a volume without any finding must draw the note `text`.
#[track_caller]
fn noted(scratch: &Scratch, options: &str, text: &str, change: impl Fn(&mut Image)) -> Report {
    let mut image = Image::make(scratch, options);
    assert_eq!(report(&image).to_string(), "", "{options}");
    change(&mut image);
    let report = report(&image);
    let mut notes = report
        .findings
        .iter()
        .filter(|it| it.severity == Severity::Note);
    assert!(
        notes.any(|it| it.message.contains(text)),
        "{text}: {report}"
    );
    report
}

fn delete_tiny(image: &mut Image, recorded: &[u8]) {
    image.edit_name("tiny", |fid| {
        fid.characteristics |= characteristic::DELETED;
        fid.icb = Default::default();
    });
    image.rename("tiny", recorded);
}

#[test]
fn what_harms_no_file_is_a_note() {
    let scratch = sample();
    let is_note = |options, text, change: fn(&mut Image)| {
        let report = noted(&scratch, options, text, change);
        assert!(report.is_clean(), "{report}");
    };
    is_note("", "link count is 1, and should be 0", |it| {
        let streams = it.parts(it.entries("alpha")[0]).entry.streams;
        it.edit_entries(it.entries_at(streams), |parts| parts.entry.links = 1.into());
    });
    for options in ["-r 2.00", "-r 2.01"] {
        is_note(options, "CRC of a continuation", |it| {
            let at = it.find(id::ALLOCATION_EXTENT)[0];
            let tag: Tag = it.get(at);
            let all = 8 + it.get::<[Le32; 6]>(at)[5].get() as u16;
            let crc_len = if tag.crc_len.get() == 8 { all } else { 12 };
            it.reseal(
                at,
                Tag {
                    crc_len: crc_len.into(),
                    ..tag
                },
            );
        });
    }
    for options in ["-r 1.50", "-r 2.00"] {
        is_note(options, "absent class", |it| {
            it.edit_entry("beta", |parts| {
                let space = &mut parts.attributes;
                let other = if space[23] == 0 {
                    u32::MAX
                } else {
                    space.len() as u32
                };
                space[20..24].copy_from_slice(&other.to_le_bytes());
                parts
                    .entry
                    .tag
                    .stamp()
                    .write_tag(&mut space[..24], id::ATTRIBUTE_HEADER, 0)
                    .unwrap();
            });
        });
    }
    is_note("", "U+FEFF", |it| it.rename("tiny", b"\x10\xfe\xff\0a"));
    is_note("-r 1.50 -b 2048 2000", "multiple of 8", |it| {
        for at in it.find(id::PARTITION) {
            it.edit(at, |own: &mut PartitionDescriptor| {
                own.len = (own.len.get() - 1).into()
            });
        }
        it.edit(it.find(id::INTEGRITY)[0], |words: &mut Words| {
            words[TABLES..TABLES + 2]
                .iter_mut()
                .for_each(|it| *it = (it.get() - 1).into());
        });
    });
    is_note("-m cdr", "lacks the size", |it| {
        it.edit(it.find(id::INTEGRITY)[0], |words: &mut Words| {
            words[TABLES..TABLES + 4].fill(u32::MAX.into())
        });
    });
    is_note("-m mo --space freedtable", "no descriptor", |it| {
        it.edit(it.find(id::SPACE_TABLE)[0], |table: &mut SpaceTable| {
            table.descriptors_len = 0.into()
        });
    });
    is_note("-m bdre", "several extents", |it| {
        it.edit_entry("docs", |parts| {
            let whole = parts.first_extent();
            let rest = Allocation {
                len: whole.len - 2048,
                at: whole.at.plus(1),
                ..whole
            };
            parts.set_extents(&[Allocation { len: 2048, ..whole }, rest]);
        });
    });
    is_note("-m bdrom", "in pieces", |it| {
        for kind in [file_type::METADATA, file_type::METADATA_MIRROR] {
            it.edit_entries(it.entries_of_type(kind), |parts| {
                let hole = Allocation {
                    kind: ExtentKind::Hole,
                    len: 32 * 2048,
                    at: Default::default(),
                };
                parts.set_extents(&[parts.first_extent(), hole]);
                parts.entry.size = (parts.entry.size.get() + 32 * 2048).into();
            });
        }
    });
    is_note("--bridge", "libcdio and pycdlib", |it| {
        it.edit_entry("tiny", |parts| parts.entry.set_extended(true))
    });
    is_note("", "lacks the unique ID of the stream's file", |it| {
        it.edit_name("fork", |fid| fid.icb.unique_id = 9.into())
    });
}

#[test]
fn so_are_the_marks_of_another_revision_and_a_mirror_beside_its_original() {
    let scratch = sample();
    noted(&scratch, "-r 1.50", "a deleted name is not marked", |it| {
        delete_tiny(it, b"\xfetiny")
    });
    noted(&scratch, "-r 2.00", "a deleted name is not marked", |it| {
        delete_tiny(it, b"\xfftiny")
    });
    noted(
        &scratch,
        "-r 2.50 --metadata duplicate 20000",
        "lies close",
        |it| {
            let main = it
                .parts(it.entries_of_type(file_type::METADATA)[0])
                .first_extent();
            let beside = Allocation {
                at: main.at.plus(main.len / 512),
                ..main
            };
            it.edit_entries(it.entries_of_type(file_type::METADATA_MIRROR), |parts| {
                parts.set_extents(&[beside])
            });
        },
    );
}

/// Repairs `image`, after which there must be no finding at all.
fn repaired(mut image: Image) -> Image {
    let device = Memory::new(image.bytes);
    let outcome = repair(&device, None).unwrap();
    assert_eq!(
        (outcome.error, outcome.after.to_string()),
        (None, String::new())
    );
    image.bytes = device.bytes();
    image
}

/// UDF 3.2.1.1
#[test]
fn a_new_unique_id_reaches_the_name_and_the_streams() {
    let scratch = sample();
    let mut image = Image::make(&scratch, "4000");
    let taken = image.parts(image.entries("beta")[0]).entry.unique_id;
    let at = image.entries("alpha")[0];
    image.edit_entry("alpha", |parts| parts.entry.unique_id = taken);
    image.edit_name("alpha", |fid| {
        fid.characteristics |= characteristic::DELETED
    });
    let image = repaired(image);
    let entry = image.parts(at).entry;
    assert_ne!(entry.unique_id, taken);
    let name = image.names(&format!("#{}", entry.tag.location.get()));
    assert!(name.into_iter().all(
        |at| u64::from(image.get::<Identifier>(at).icb.unique_id.get()) == entry.unique_id.get()
    ));
    assert_eq!(
        image
            .parts(image.entries_at(entry.streams)[0])
            .entry
            .unique_id,
        entry.unique_id
    );
}

/// UDF 2.2.6.2, 2.2.6.3
#[test]
fn a_rebuilt_integrity_descriptor_has_the_sizes_under_a_vat_too() {
    let mut image = Image::make(&sample(), "-m cdr");
    let at = image.find(id::INTEGRITY)[0];
    let tables = |image: &Image| image.get::<Words>(at)[TABLES..TABLES + 4].to_vec();
    let before = tables(&image);
    image.wipe([at]);
    assert_eq!(tables(&repaired(image)), before);
}

#[test]
fn shared_content_is_damage_under_a_vat_and_a_note_on_a_mastered_disc() {
    let scratch = sample();
    for options in ["-m cdr", "-m dvd"] {
        let mut image = Image::make(&scratch, options);
        let theirs = image.parts(image.entries("alpha")[0]).first_extent();
        image.edit_entry("beta", |parts| {
            parts.set_extents(&[Allocation {
                len: 7000,
                ..theirs
            }])
        });
        let report = report(&image);
        assert!(
            report.findings.iter().any(|it| it.kind == Kind::CrossLink),
            "{report}"
        );
        assert_eq!(
            report.damage().count(),
            usize::from(options == "-m cdr"),
            "{report}"
        );
        if options == "-m cdr" {
            let before = Memory::new(image.bytes.clone()).snapshot().unwrap();
            image.bytes.resize(image.bytes.len() + (1 << 20), 0);
            assert_same(
                &Memory::new(repaired(image).bytes).snapshot().unwrap(),
                &before,
                options,
            );
        }
    }
}
