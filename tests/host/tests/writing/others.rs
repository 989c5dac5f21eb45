// SPDX-License-Identifier: GPL-2.0

//! What other systems leave on a volume, and what they must find there afterwards.

use super::{Shape, SHAPES};
use udf_core::format::address::Address;
use udf_core::format::allocation::{Allocation, AllocationExtent, ExtentKind};
use udf_core::format::attribute::{attribute_type, AttributeSpace};
use udf_core::format::error::Error;
use udf_core::format::integrity::Integrity;
use udf_core::format::tag::{id, Descriptor, Tag};
use udf_core::tree::Update;
use udf_host_tests::counting;
use udf_host_tests::writing::edit::{edit_entry, edit_integrity, edit_whole_entry, open};
use udf_host_tests::writing::workload::Workload;
use udf_host_tests::writing::{Disk, Mount};
use udf_rs_tools::fsck;

/// A volume with one file, and where its entry is.
fn with_file(shape: Shape, stream: Option<&[u8]>) -> (Disk, Address) {
    let disk = shape.format(4 << 20);
    let mount = shape.mount(&disk);
    mount.put("file", &counting(1, 9000)).unwrap();
    let at = mount.open("file").unwrap().node.address();
    if stream.is_some() {
        mount
            .set_xattr(&mount.inode(at).unwrap(), "user.s", stream)
            .unwrap();
    }
    mount.unmount().unwrap();
    (disk, at)
}

fn work_on(mount: Mount) {
    let mut work = Workload::new(&mount, 1);
    (0..300).for_each(|_| _ = work.step(&mount).unwrap());
    work.close_all(&mount);
    mount.unmount().unwrap();
}

#[test]
fn unknown_attributes_survive_every_rewrite() {
    let record = |kind: u32, fill: u8| {
        let header = [kind, 1, 60, 12].map(u32::to_le_bytes);
        [
            header.as_flattened(),
            &[0],
            b"*Another system",
            &[0; 16],
            &[fill; 12],
        ]
        .concat()
    };
    let kinds = [
        attribute_type::IMPLEMENTATION_USE,
        attribute_type::APPLICATION_USE,
    ];
    let records = [record(kinds[0], 0xa1), record(kinds[1], 0xa2)];
    for shape in [SHAPES[0], SHAPES[7], SHAPES[3]] {
        let (disk, at) = with_file(shape, None);
        edit_entry(&disk, at, |entry, space| {
            *space = [
                &[0; 16],
                [24u32, 84].map(u32::to_le_bytes).as_flattened(),
                &records.concat(),
            ]
            .concat();
            let header = &mut space[..AttributeSpace::SIZE];
            entry
                .tag
                .stamp()
                .write_tag(header, id::ATTRIBUTE_HEADER, 0)
                .unwrap();
        });
        let mount = shape.mount(&disk);
        let file = mount.open("file").unwrap();
        for (name, len) in [("user.a", 20), ("trusted.b", 10), ("trusted.c", 9000)] {
            mount.set_xattr(&file, name, Some(&vec![7; len])).unwrap();
        }
        mount.set_xattr(&file, "trusted.b", None).unwrap();
        mount.truncate(&file, 0).unwrap();
        mount.write_all(&file, 0, b"small").unwrap();
        drop(file);
        mount.unmount().unwrap();
        disk.assert_clean();
        edit_entry(&disk, at, |_, space| {
            assert!(space.ends_with(&records.concat()))
        });
    }
}

#[test]
fn a_link_count_that_leaves_out_the_stream_directory_loses_no_file() {
    let (disk, at) = with_file(SHAPES[1], Some(b"stream"));
    edit_entry(&disk, at, |entry, _| entry.links = 1.into());
    let mount = Mount::new(&disk).unwrap();
    mount.link(&mount.open("file").unwrap(), "twin").unwrap();
    mount.remove("file").unwrap();
    mount.unmount().unwrap();
    disk.assert_clean();
    assert!(Mount::read_only(&disk).unwrap().get("twin").unwrap() == counting(1, 9000));
}

/// A commit takes one node for each entry, and the other must not be left waiting for it.
#[test]
fn a_second_node_for_one_entry_is_refused() {
    let (disk, at) = with_file(SHAPES[1], None);
    let mount = Mount::new(&disk).unwrap();
    let [first, second] = [(); 2].map(|()| mount.tree.open(at).unwrap());
    mount.tree.truncate(&first, 1).unwrap();
    let refusal = mount.tree.truncate(&second, 2).unwrap_err();
    assert!(refusal.to_string().contains("two files claim it"));
    mount.unmount().unwrap();
    disk.assert_clean();
}

#[test]
fn embedded_content_outlives_a_change_that_never_read_it() {
    let disk = SHAPES[1].format(4 << 20);
    let mount = Mount::new(&disk).unwrap();
    mount.put("file", b"small").unwrap();
    mount.unmount().unwrap();
    let mount = Mount::new(&disk).unwrap();
    mount.link(&mount.open("file").unwrap(), "twin").unwrap();
    mount.unmount().unwrap();
    let mount = Mount::read_only(&disk).unwrap();
    assert_eq!(mount.get("twin").unwrap(), b"small");

    let at = mount.open("file").unwrap().node.address();
    let stale = mount.tree.open(at).unwrap();
    edit_entry(&disk, at, |entry, _| entry.size = 2.into());
    let refusal = mount.tree.read(&stale, 0, &mut [0; 5]).unwrap_err();
    assert!(refusal.to_string().contains("changed while it was in use"));
}

#[test]
fn a_volume_left_open_is_not_trusted() {
    for shape in [SHAPES[0], SHAPES[2], SHAPES[6]] {
        let (disk, _) = with_file(shape, None);
        let mount = shape.mount(&disk);
        let file = mount.open("file").unwrap();
        let volume = mount.tree.volume();
        // The other system had not yet recorded that the file's blocks are taken.
        volume.release([(file.node.address(), 1)]).unwrap();
        volume.mark_closed().unwrap();
        edit_integrity(&disk, |fixed, file_counts| {
            (fixed.state, fixed.next_unique_id) = (Integrity::OPEN.into(), 16.into());
            file_counts.files = 0.into();
        });
        assert!(disk.check().has(fsck::Kind::UsedButFree));

        let untouched = disk.image();
        Mount::read_only(&disk).unwrap().unmount().unwrap();
        assert!(disk.image() == untouched);
        let mount = Mount::new(&disk).unwrap();
        disk.assert_clean();
        mount.put("other", &[0; 50_000]).unwrap();
        assert!(mount.get("file").unwrap() == counting(1, 9000));
        mount.unmount().unwrap();
        disk.assert_clean();
    }
}

/// A move that is cut off can leave a file with both its names, and those with one ID.
#[test]
fn two_names_with_one_unique_id_are_parted_after_a_power_cut() {
    let (disk, at) = with_file(SHAPES[1], None);
    let mount = Mount::new(&disk).unwrap();
    mount.link(&mount.inode(at).unwrap(), "twin").unwrap();
    mount.unmount().unwrap();
    edit_entry(&disk, at, |entry, _| entry.links = 1.into());
    edit_whole_entry(&disk, open(&disk).root(), |entry, _, names| {
        let (first, second) = names[40..].split_at_mut(44);
        second[32..36].copy_from_slice(&first[32..36]);
        let location = entry.tag.location.get();
        entry
            .tag
            .stamp()
            .write_tag(second, id::FILE_IDENTIFIER, location)
            .unwrap();
    });
    edit_integrity(&disk, |fixed, _| fixed.state = Integrity::OPEN.into());
    assert!(disk.check().has(fsck::Kind::UniqueId));

    let repaired = Disk::new(disk.image());
    fsck::repair(&repaired, None).unwrap();
    repaired.assert_conforms();
    Mount::new(&disk).unwrap().unmount().unwrap();
    disk.assert_conforms();
}

/// A volume whose file has its descriptors in one extent of two blocks, and what the file holds.
fn with_long_continuation() -> (Disk, Vec<u8>) {
    let disk = Disk::format("-b 512", 4 << 20);
    let content = counting(1, 52 * 512);
    let mount = Mount::new(&disk).unwrap();
    mount.put("file", &content).unwrap();
    let at = mount.open("file").unwrap().node.address();
    mount.unmount().unwrap();
    edit_whole_entry(&disk, at, |entry, _, descriptors| {
        let volume = open(&disk);
        let form = entry.form();
        let first = form.take(&mut &descriptors[..], at.partition);
        let first = first.unwrap().unwrap().at;
        let describe = |kind, len, at| {
            let mut bytes = vec![0; form.descriptor_len()];
            let stored = form.store(&mut bytes, 0, &Allocation { kind, len, at });
            stored.map(|()| bytes).unwrap()
        };
        let list = (2..52).flat_map(|block| describe(ExtentKind::Recorded, 512, first.plus(block)));
        let list = list.collect::<Vec<_>>();
        let mut blocks = [0; 1024];
        let header = AllocationExtent {
            descriptors_len: (list.len() as u32).into(),
            ..Default::default()
        };
        let encoded = header.encode(&list, volume.stamp(), first.block.0, &mut blocks);
        encoded.and_then(|()| volume.write(first, &blocks)).unwrap();
        *descriptors = describe(ExtentKind::Continuation, 1024, first);
        (entry.size, entry.object_size) = ((50 * 512).into(), (50 * 512).into());
        entry.blocks_recorded = 50.into();
    });
    (disk, content[1024..].to_vec())
}

#[test]
fn a_continuation_of_two_blocks_is_kept_and_freed_whole() {
    let (disk, content) = with_long_continuation();
    disk.assert_clean();
    edit_integrity(&disk, |fixed, _| fixed.state = Integrity::OPEN.into());
    let mount = Mount::new(&disk).unwrap();
    disk.assert_clean();
    mount.put("other", &[0; 50_000]).unwrap();
    assert!(mount.get("file").unwrap() == content);
    mount.remove("file").unwrap();
    mount.unmount().unwrap();
    disk.assert_clean();
}

#[test]
fn a_volume_that_forbids_writing_is_left_alone() {
    let later = SHAPES[1].format(2 << 20);
    edit_integrity(&later, |_, file_counts| {
        file_counts.min_write = 0x270.into()
    });
    let with_flags = |id, at: usize, flags| {
        let mut image = SHAPES[1].format(2 << 20).image();
        for block in image.chunks_mut(512) {
            if let Some(tag) = Tag::verify(block, None)
                .ok()
                .filter(|tag| tag.id.get() == id)
            {
                // They are the third byte of the domain's suffix.
                block[at + 26] = flags;
                let covered = &mut block[..Tag::SIZE + usize::from(tag.crc_len.get())];
                tag.stamp()
                    .write_tag(covered, id, tag.location.get())
                    .unwrap();
            }
        }
        Disk::new(image)
    };
    for (disk, reason) in [
        (with_flags(id::LOGICAL_VOLUME, 216, 1), "write-protect"),
        (with_flags(id::FILE_SET, 416, 2), "write-protect"),
        (later, "revision after UDF 2.60"),
        (Disk::format("--read-only", 2 << 20), "write-protect"),
        (Disk::format("-m dvd", 2 << 20), "read-only"),
    ] {
        let image = disk.image();
        let mount = Mount::read_only(&disk).unwrap();
        let refusal = mount.start_writing().unwrap_err();
        assert!(refusal.to_string().contains(reason), "{refusal}");
        assert!(matches!(mount.mkdir("new"), Err(Error::ReadOnly(_))));
        mount.unmount().unwrap();
        assert!(disk.image() == image);
    }
}

#[test]
fn a_1x_volume_gets_no_2x_structure() {
    for shape in [SHAPES[0], SHAPES[6]] {
        let disk = shape.format(4 << 20);
        work_on(shape.mount(&disk));
        let image = disk.image();
        let tags = (0..image.len())
            .step_by(4)
            .filter_map(|at| Tag::verify(&image[at..], None).ok());
        let tags: Vec<Tag> = tags.collect();
        assert!(tags.len() > 100);
        for tag in tags {
            assert!(
                tag.version.get() == 2 && tag.id.get() != id::EXTENDED_FILE_ENTRY,
                "{tag:?}"
            );
        }
    }
}

/// macOS gives 2.60 in the logical volume descriptor and 2.50 in the integrity descriptor.
#[test]
fn the_least_revisions_stay_and_the_highest_is_raised() {
    let disk = SHAPES[4].format(8 << 20);
    edit_integrity(&disk, |_, it| {
        [it.min_read, it.min_write, it.max_write] = [0x250.into(); 3]
    });
    work_on(Mount::new(&disk).unwrap());
    disk.assert_clean();
    let volume = open(&disk);
    let it = volume.integrity().file_counts;
    assert_eq!(
        [it.min_read, it.min_write, it.max_write],
        [0x250, 0x250, 0x260].map(Into::into)
    );
    assert_eq!(volume.revision().0, 0x260);

    let disk = Disk::format("-m dvdr", 8 << 20);
    work_on(Mount::new(&disk).unwrap());
    let it = open(&disk).integrity().file_counts;
    assert_eq!(
        [it.min_read, it.min_write, it.max_write],
        [0x200, 0x200, 0x260].map(Into::into)
    );
}

/// Without these bits Windows shows a file as read-only (UDF 3.3.3.3).
#[test]
fn the_delete_and_attribute_bits_are_set() {
    let (disk, at) = with_file(SHAPES[1], None);
    // Five bits a class: delete, attribute, read, write, execute.
    edit_entry(&disk, at, |entry, _| {
        assert_eq!(entry.permissions.get(), 0b11111_00101_00101)
    });
    let mount = Mount::new(&disk).unwrap();
    let update = Update {
        mode: Some(0o462),
        ..Update::default()
    };
    mount
        .tree
        .update(&mount.inode(at).unwrap().node, &update)
        .unwrap();
    mount.unmount().unwrap();
    edit_entry(&disk, at, |entry, _| {
        assert_eq!(entry.permissions.get(), 0b01100_10110_10010)
    });
}
