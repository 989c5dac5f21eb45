// SPDX-License-Identifier: GPL-2.0

//! Bad packets on rewritable discs.

use super::*;
use udf_core::common::stat::Place;
use udf_core::format::address::Block;
use udf_core::format::partition_map::Spare;
use udf_core::volume::partition::Partition;
use udf_core::volume::recording::Verify;

const DISCS: &[&str] = &[
    "cd-rw",
    "cd-rw -r 1.50 --spartable=4",
    "dvd-rw",
    "dvd+rw -r 2.50",
];

/// The sparing table as a new mount finds it, and the first sector of the partition.
fn table(rig: &Rig) -> (Vec<Spare>, u64) {
    let mount = rig.read_only();
    let Partition::Sparable(sparable) = &mount.tree.volume().partitions()[0] else {
        panic!("the partition is not sparable");
    };
    let spares = sparable.table.read().spares.to_vec();
    (spares, sparable.physical.start().0)
}

fn count(rig: &Rig, test: fn(u32) -> bool) -> usize {
    let spares = table(rig).0.into_iter();
    spares.filter(|spare| test(spare.original.get())).count()
}

fn moved(rig: &Rig) -> usize {
    count(rig, |original| original < Spare::DEFECTIVE)
}

fn sector_of(mount: &Mount, path: &str, offset: u64) -> u64 {
    match mount
        .tree
        .map(&mount.open(path).unwrap().node, offset)
        .unwrap()
        .place
    {
        Place::Device(at) => at.0 / 2048,
        place => panic!("{place:?}"),
    }
}

#[test]
fn bad_packets_move_and_nothing_is_lost() {
    for_each_seeded(DISCS, |disc, seed| {
        let rig = Rig::formatted(disc, 12_800);
        let (spares, start) = table(&rig);
        // The first holds the bitmap, and the first spare is bad as well.
        for sector in [start, start + 70, start + 700, start + 1500] {
            rig.control(&format!("bad {sector}"));
        }
        rig.control(&format!("bad {}", spares[0].mapped.get()));
        rig.add("large", &counting(0, 4 << 20));
        let mut work = Workload::new(&rig.read_only(), seed);
        for _ in 0..2 {
            work_on(rig.mount(), &mut work, 200);
        }
        assert!(moved(&rig) >= 3);
        assert_eq!(count(&rig, |original| original == Spare::DEFECTIVE), 1);
        assert!(rig.take_log().contains("has moved to sector"));
        rig.assert_clean();
        work.model.assert_matches(&rig.read_only());
    });
}

#[test]
fn a_spare_that_goes_bad_is_replaced_with_all_that_it_holds() {
    for_each(DISCS, |disc| {
        let rig = Rig::formatted(disc, 12_800);
        let mut content = counting(0, 1 << 20);
        rig.add("file", &content);
        for round in 0..4 {
            rig.control(&format!(
                "bad {}",
                sector_of(&rig.read_only(), "file", 500_000)
            ));
            let mount = rig.mount();
            mount
                .write_all(&mount.open("file").unwrap(), 500_000, &[round])
                .unwrap();
            content[500_000] = round;
            mount.unmount().unwrap();
            assert!(rig.read_only().get("file").unwrap() == content);
        }
        assert_eq!(moved(&rig), 1);
        assert_eq!(count(&rig, |original| original == Spare::DEFECTIVE), 3);
        rig.assert_clean();
    });
}

#[test]
fn reading_back_finds_silent_defects_as_far_as_it_is_asked_to() {
    for (verify, in_entry, in_content) in [
        (Verify::None, 0, 0),
        (Verify::Metadata, 1, 0),
        (Verify::All, 1, 1),
    ] {
        for (is_entry, expected) in [(true, in_entry), (false, in_content)] {
            let rig = Rig::formatted("cd-rw", 12_800);
            rig.add("file", &counting(0, 1 << 20));
            let mount = rig.mount();
            mount.tree.volume().set_verify(verify);
            let file = mount.open("file").unwrap();
            let sector = if is_entry {
                mount
                    .tree
                    .volume()
                    .map(file.node.address(), 1)
                    .unwrap()
                    .sector
                    .0
            } else {
                sector_of(&mount, "file", 500_000)
            };
            rig.control(&format!("silent {sector}"));
            mount
                .write_all(&file, 0, &counting(7, (1 << 20) + 9))
                .unwrap();
            drop(file);
            mount.unmount().unwrap();
            rig.control("restart");
            assert_eq!(moved(&rig), expected, "{verify:?}");
            let is_right = rig.read_only().get("file") == Ok(counting(7, (1 << 20) + 9));
            assert_eq!(is_right, expected == 1, "{verify:?}");
        }
    }
}

#[test]
fn without_spares_the_volume_becomes_read_only() {
    let rig = Rig::formatted("cd-rw --sparspace 2", 12_800);
    rig.add("old", &counting(1, 100_000));
    rig.control("bad 3000 200");
    let mount = rig.mount();
    mount.put("new", &counting(0, 8 << 20)).unwrap();
    assert!(matches!(mount.sync(), Err(Error::Io(_))));
    assert!(matches!(mount.mkdir("more"), Err(Error::ReadOnly(_))));
    let log = rig.take_log();
    assert!(log.contains("no spare packet is left") && log.contains("now read-only"));
    assert_eq!(mount.get("old").unwrap(), counting(1, 100_000));
    drop(mount);
    assert_eq!(moved(&rig), 2);
    assert_eq!(rig.read_only().get("old").unwrap(), counting(1, 100_000));
}

#[test]
fn a_power_cut_between_the_tables_is_made_good() {
    for cut in 0..40 {
        let rig = Rig::formatted("dvd-rw", 4096);
        rig.control(&format!("bad {}", table(&rig).1 + 400));
        let mount = rig.mount();
        mount.put("file", &counting(0, 1 << 20)).unwrap();
        rig.control(&format!("cut {}", cut * 3));
        let is_synced = mount.sync().is_ok();
        drop(mount);
        rig.control("restart");
        rig.add("more", b"");
        rig.assert_clean();
        assert!(!is_synced || rig.read_only().get("file").unwrap() == counting(0, 1 << 20));
    }
}

#[test]
fn listed_defects_are_not_allocated_even_if_the_bitmap_calls_them_free() {
    use udf_core::format::entry::Entry;
    const DEFECT: u32 = 640;
    for options in ["-m cdrw", "-m cdrw -r 1.50"] {
        let disk = Disk::format(options, 6 << 20);
        let mount = Mount::read_only(&disk).unwrap();
        let mut image = disk.image();
        let volume = mount.tree.volume();
        let directory = volume.hierarchy().system_streams.unwrap_or(volume.root());
        let offset = |at| volume.map(at, 1).unwrap().sector.0 as usize * 2048;
        // The list's entry is the one after its directory's that is not a directory.
        let is_list = |at: &udf_core::format::address::Address| {
            let view = Entry::parse(&image[offset(*at)..][..2048], at.block.0);
            view.is_ok_and(|view| view.entry.icb.file_type == 5)
        };
        let at = (0..8).map(|index| directory.plus(index)).find(is_list);
        let at = at.unwrap();
        let list = offset(at);
        let block = &mut image[list..][..2048];
        let mut entry = Entry::parse(block, at.block.0).unwrap().entry;
        entry.set_form(udf_core::format::allocation::AllocationForm::Short);
        let unrecorded = [1 << 30 | (32 * 2048), DEFECT]
            .map(u32::to_le_bytes)
            .concat();
        entry
            .encode(&[], &unrecorded, volume.stamp(), at.block.0, block)
            .unwrap();

        let disk = Disk::new(image);
        let start = offset(at.partition.at(Block(DEFECT)));
        let mount = Mount::new(&disk).unwrap();
        assert!(fill(&mount, "d", 100_000) > 30);
        mount.unmount().unwrap();
        assert!(disk.image()[start..][..32 * 2048]
            .iter()
            .all(|&byte| byte == 0));
        let image = disk.image();
        let list = Entry::parse(&image[list..][..2048], at.block.0).unwrap();
        assert_eq!((list.entry.size.get(), list.descriptors), (0, &*unrecorded));
        disk.assert_clean();
    }
}
