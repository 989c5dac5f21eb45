// SPDX-License-Identifier: GPL-2.0

//! The checksums of a mastered volume, under writes that leave the times alone.

use udf_core::format::checksum::Checksum;
use udf_core::format::entry::Entry;
use udf_host_tests::writing::{Disk, File, Mount, PowerCuts};
use udf_rs_tools::common::digest::Digester;

/// Whether the file on `disk` matches its checksum, if that is binding.
fn matches(disk: &Disk) -> Option<bool> {
    let mount = Mount::read_only(disk).unwrap();
    let at = mount.open("file").unwrap().node.address();
    let mut block = [0; 512];
    mount.tree.volume().read(at, 0, &mut block).unwrap();
    let view = Entry::parse(&block, at.block.0).unwrap();
    let checksum = Checksum::find(view.attributes).filter(|it| it.is_binding(&view.entry));
    checksum.map(|it| it.digest == Digester::of(&mount.get("file").unwrap()))
}

#[test]
fn no_power_cut_makes_a_write_look_like_damage() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("file"), [7; 20_000]).unwrap();
    let writes: [fn(&Mount, &File); 3] = [
        |mount, file| mount.write_all(file, 100, &[1; 9000]).unwrap(),
        |mount, file| _ = mount.write_direct(file, 4096, &[1; 4096]).unwrap(),
        |mount, file| mount.punch(file, 100..200).unwrap(),
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    for (options, write) in ["-r 1.02", "-r 2.50"]
        .iter()
        .flat_map(|it| writes.map(|w| (it, w)))
    {
        let disk = Disk::format(
            &format!("{options} --from {}", folder.path().display()),
            1 << 20,
        );
        assert_eq!(matches(&disk), Some(true));
        let image = disk.image();
        disk.record();
        let mount = Mount::new(&disk).unwrap();
        let file = mount.open("file").unwrap();
        write(&mount, &file);
        mount.fsync(&file, true).unwrap();
        let count = disk.event_count();
        let mut cuts = PowerCuts::new(image, disk.take_events(), 512);
        for cut in (0..=count).flat_map(|cut| [cut; 4]) {
            let left = Disk::new(cuts.image_at(cut, &mut rng));
            assert_ne!(matches(&left), Some(false), "{options}: after {cut} events");
        }
        assert_eq!(matches(&Disk::new(disk.image())), None, "{options}");
    }
}
