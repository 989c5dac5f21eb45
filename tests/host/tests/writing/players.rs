// SPDX-License-Identifier: GPL-2.0

//! What libudfread and 7-Zip need: each directory, and the metadata file, in one extent. fsck has
//! a note for either.

use udf_host_tests::counting;
use udf_host_tests::writing::{Disk, Event, Mount};

fn name(index: u32) -> String {
    format!("folder/the file with the number {index}")
}

#[test]
fn directories_and_the_metadata_file_stay_in_one_extent() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("mastered"), counting(0, 100_000)).unwrap();
    let filled = format!("-m bdre --from {}", folder.path().display());
    for options in [
        "-m bdre",
        "-m bdre --metadata duplicate",
        &filled,
        "--pow",
        "-m dvdram",
    ] {
        let size = if options == "--pow" {
            160 << 20
        } else {
            48 << 20
        };
        let disk = Disk::format(options, size);
        for round in 0..3 {
            let mount = Mount::new(&disk).unwrap();
            if round == 0 {
                mount.mkdir("folder").unwrap();
            }
            for index in round * 600..(round + 1) * 600 {
                mount.put(&name(index), &counting(index, 3000)).unwrap();
                if index % 250 == 0 {
                    mount.sync().unwrap();
                }
            }
            (round * 600..round * 600 + 300).for_each(|index| mount.remove(&name(index)).unwrap());
            mount.unmount().unwrap();
            let report = disk.check();
            assert!(report.findings.is_empty(), "{options}: {report}");
        }
        let mount = Mount::read_only(&disk).unwrap();
        assert_eq!(
            mount.list(&mount.open("folder").unwrap()).unwrap().len(),
            900
        );
    }
}

#[test]
fn an_fsync_does_not_pay_for_a_large_directory() {
    let disk = Disk::format("-m bdre", 160 << 20);
    let mount = Mount::new(&disk).unwrap();
    mount.mkdir("folder").unwrap();
    (0..8000).for_each(|index| mount.put(&name(index), b"").unwrap());
    mount.sync().unwrap();
    disk.record();
    mount.put("folder/synced", b"").unwrap();
    mount
        .fsync(&mount.open("folder/synced").unwrap(), false)
        .unwrap();
    let len = |event| {
        if let Event::Write(_, bytes) = event {
            bytes.len()
        } else {
            0
        }
    };
    let written: usize = disk.take_events().into_iter().map(len).sum();
    assert!(written < 64 << 10, "{written} bytes");
    // The next change that nobody waits for joins the pieces again.
    mount.remove(&name(0)).unwrap();
    mount.unmount().unwrap();
    disk.assert_conforms();
}
