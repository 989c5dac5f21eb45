// SPDX-License-Identifier: GPL-2.0

//! The unique ID map of a mastered volume (UDF 3.3.7.1). fsck holds it against every name.

use udf_core::common::stat::Kind;
use udf_core::format::file_set::UNIQUE_ID_STREAM;
use udf_core::format::id_map::IdMapHeader;
use udf_core::format::identifier::Identifier;
use udf_core::format::integrity::Integrity;
use udf_host_tests::writing::edit::{edit_integrity, edit_whole_entry, open};
use udf_host_tests::writing::workload::Workload;
use udf_host_tests::writing::{Disk, Mount};

fn mastered(options: &str) -> Disk {
    let folder = tempfile::tempdir().unwrap();
    for name in ["one", "two"] {
        std::fs::write(folder.path().join(name), name).unwrap();
    }
    let size = if options == "--pow" {
        96 << 20
    } else {
        12 << 20
    };
    Disk::format(
        &format!("{options} --from {}", folder.path().display()),
        size,
    )
}

/// The identifier of the stream, which is the only one after the parent's.
fn identifier(disk: &Disk) -> Option<Identifier> {
    let volume = open(disk);
    let at = volume.hierarchy().system_streams.unwrap();
    let mount = Mount::read_only(disk).unwrap();
    let mut content = [0; 256];
    mount
        .tree
        .read(&mount.tree.open(at).unwrap(), 0, &mut content)
        .unwrap();
    let (fid, name) = Identifier::parse(&content[Identifier::MIN_LEN..]).ok()?;
    (name[0] == 8 && name[1..] == *UNIQUE_ID_STREAM).then_some(fid)
}

fn work_on(disk: &Disk) {
    let mut work = Workload::new(&Mount::new(disk).unwrap(), 3);
    work.longest = 3000;
    for _ in 0..2 {
        let mount = Mount::new(disk).unwrap();
        (0..400).for_each(|_| _ = work.step(&mount).unwrap());
        work.close_all(&mount);
        mount.unmount().unwrap();
        disk.assert_conforms();
    }
}

#[test]
fn it_follows_every_change_of_a_name() {
    for options in ["", "-m bdre", "-m dvdr", "--pow", "-m worm"] {
        let disk = mastered(options);
        work_on(&disk);
        assert!(identifier(&disk).is_some(), "{options}");
    }
}

#[test]
fn so_does_one_that_is_not_indexed() {
    let disk = mastered("");
    let at = identifier(&disk).unwrap().icb.location.into();
    edit_whole_entry(&disk, at, |_, _, content| {
        content[std::mem::offset_of!(IdMapHeader, flags)] = 0
    });
    let mount = Mount::new(&disk).unwrap();
    for name in ["gone", "a", "b"] {
        mount.put(name, b"").unwrap();
    }
    mount.remove("gone").and_then(|()| mount.sync()).unwrap();
    mount.mkdir("folder").unwrap();
    mount.rename("a", "folder/a", false).unwrap();
    mount.remove("one").unwrap();
    mount.unmount().unwrap();
    disk.assert_conforms();
    assert!(identifier(&disk).is_some());
}

#[test]
fn it_goes_after_a_power_cut_and_from_a_full_volume() {
    let disk = mastered("");
    edit_integrity(&disk, |fixed, _| fixed.state = Integrity::OPEN.into());
    Mount::new(&disk).unwrap().unmount().unwrap();
    disk.assert_conforms();
    assert!(identifier(&disk).is_none());

    let disk = mastered("");
    let mount = Mount::new(&disk).unwrap();
    let file = mount.create("filler", Kind::Regular, b"").unwrap();
    while mount.write_all(&file, file.size(), &[1; 1 << 16]).is_ok() {}
    drop(file);
    mount.remove("one").unwrap();
    mount.unmount().unwrap();
    disk.assert_conforms();
    assert!(identifier(&disk).is_none());
}
