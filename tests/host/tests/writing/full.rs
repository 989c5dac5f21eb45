// SPDX-License-Identifier: GPL-2.0

//! What a full volume promises:
//!
//! 1. What needs no new space is never refused.
//! 2. A power cut loses nothing. `power_cuts` has more of that.
//! 3. What a write accepted is recorded, and a refused call changes nothing.
//! 4. Preallocated blocks can be written in any order.
//! 5. Files can be made until `statfs` says that it is full, and their space comes back.

use super::{for_seeds, Hog, Shape, SHAPES};
use fastrand::Rng;
use std::collections::BTreeMap;
use udf_core::common::stat::Kind;
use udf_core::env::now;
use udf_core::format::error::{Error, Result};
use udf_core::tree::{policy, Update};
use udf_core::volume::space::Reservation;
use udf_host_tests::counting;
use udf_host_tests::writing::workload::Workload;
use udf_host_tests::writing::{Disk, Mount, PowerCuts};

const PACKETS: [&str; 3] = ["-m cdrw", "-m dvdrw -r 2.50", "-m bdre"];
const WRITE_ONCE: [&str; 7] = [
    "-m cdr",
    "-m cdr -r 1.50",
    "-m dvd+r",
    "--vat -b 512",
    "-m worm",
    "--pow",
    "--pow --metadata duplicate",
];
const OVERWRITABLE: u64 = (SHAPES.len() + PACKETS.len()) as u64;
const LAYOUTS: u64 = OVERWRITABLE + WRITE_ONCE.len() as u64;

fn layout(mkfs: &'static str) -> Shape {
    Shape { mkfs, ..SHAPES[1] }
}

fn overwritable(seed: u64) -> Shape {
    let all = SHAPES.into_iter().chain(PACKETS.map(layout));
    all.cycle().nth((seed % OVERWRITABLE) as usize).unwrap()
}

/// Appends to a file until not even one block fits.
fn fill(mount: &Mount) {
    let filler = mount.open("filler").unwrap();
    for len in [256 << 10, 4096, 512] {
        let data = vec![9; len];
        let error = loop {
            if let Err(error) = mount.write(&filler, filler.size(), &data) {
                break error;
            }
        };
        assert_eq!(error, Error::NoSpace);
    }
}

fn remount(shape: Shape, disk: &Disk, mount: Mount) -> Mount {
    mount.unmount().unwrap();
    disk.assert_clean();
    shape.mount(disk)
}

/// Files of each kind, and what they should hold.
struct Files {
    content: BTreeMap<String, Vec<u8>>,
    /// Where the file that is renamed is now.
    moving: String,
    rng: Rng,
}

impl Files {
    const SMALL: u32 = 40;
    const XATTRS: [(&'static str, usize); 4] = [
        ("user.short", 10),
        ("user.long", 9000),
        ("trusted.short", 10),
        ("trusted.long", 9000),
    ];

    fn make(mount: &Mount, seed: u64) -> Self {
        let mut content = BTreeMap::new();
        for directory in ["few", "many"] {
            mount.mkdir(directory).unwrap();
        }
        for index in 0..Self::SMALL {
            content.insert(format!("many/{index:0100}"), counting(index, 96));
        }
        content.insert("large".into(), counting(1, 100_000));
        content.insert("filler".into(), Vec::new());
        for (path, bytes) in &content {
            mount.put(path, bytes).unwrap();
        }
        content.remove("filler");
        mount.put("few/moving", b"").unwrap();
        for (name, len) in Self::XATTRS {
            let file = mount.open("large").unwrap();
            mount.set_xattr(&file, name, Some(&vec![0; len])).unwrap();
        }

        let block = mount.block_len() as usize;
        let file = mount.create("sparse", Kind::Regular, b"").unwrap();
        let mut sparse = Vec::new();
        while sparse.len() < 2 << 20 {
            mount.write_all(&file, sparse.len() as u64, b"x").unwrap();
            sparse.push(b'x');
            sparse.resize(sparse.len() + 2 * block - 1, 0);
        }
        sparse.truncate(file.size() as usize);
        content.insert("sparse".into(), sparse);
        for (path, keep_size) in [("allocated", false), ("log", true)] {
            let file = mount.create(path, Kind::Regular, b"").unwrap();
            mount.fallocate(&file, 0..1 << 20, keep_size).unwrap();
            content.insert(path.into(), vec![0; file.size() as usize]);
        }
        Self {
            content,
            moving: "few/moving".into(),
            rng: Rng::with_seed(seed),
        }
    }

    fn write(&mut self, mount: &Mount, path: &str, at: usize, len: usize) -> Result {
        let data = counting(self.rng.u32(..), len);
        let file = mount.open(path)?;
        let block = mount.block_len() as usize;
        if (at | len) % block == 0 && self.rng.bool() {
            assert_eq!(mount.write_direct(&file, at as u64, &data)?, len);
        } else {
            mount.write_all(&file, at as u64, &data)?;
        }
        let content = self.content.get_mut(path).unwrap();
        content.resize(content.len().max(at + len), 0);
        content[at..at + len].copy_from_slice(&data);
        Ok(())
    }

    fn truncate(&mut self, mount: &Mount, path: &str, size: usize) -> Result {
        mount.truncate(&mount.open(path)?, size as u64)?;
        self.content.get_mut(path).unwrap().truncate(size);
        Ok(())
    }

    /// One operation that needs no new space.
    fn step(&mut self, mount: &Mount, embeds: bool, action: u32) -> Result {
        let block = mount.block_len() as usize;
        let small = format!("many/{:0100}", self.rng.u32(..Self::SMALL));
        let sparse_len = self.content["sparse"].len();
        let at = self.rng.usize(..90_000);
        match action {
            0 => self.write(mount, &small, at % 90, 3),
            1 if embeds => {
                self.truncate(mount, &small, 0)?;
                self.write(mount, &small, 0, 50)?;
                self.write(mount, &small, 50, 46)
            }
            2 => self.write(mount, "large", at, 10_000),
            3 => {
                let directory = ["", "few/", "many/"][at % 3];
                let to = format!("{directory}{at}");
                mount.rename(&self.moving, &to, false)?;
                self.moving = to;
                Ok(())
            }
            4 => {
                let (name, len) = Self::XATTRS[at % Self::XATTRS.len()];
                let file = mount.open("large")?;
                let value = counting(at as u32, len);
                mount.set_xattr(&file, name, Some(&value))?;
                assert!(mount.xattrs(&file)?[name] == value);
                Ok(())
            }
            5 => {
                let update = Update {
                    changed: Some(now()),
                    ..Update::default()
                };
                mount.tree.update(&mount.open("sparse")?.node, &update)
            }
            6 => self.truncate(mount, "sparse", sparse_len - at % 9000),
            7 => {
                let start = self.rng.usize(..sparse_len / block - 8) * block;
                let range = start..start + 8 * block;
                mount.punch(&mount.open("sparse")?, start as u64..range.end as u64)?;
                self.content.get_mut("sparse").unwrap()[range].fill(0);
                Ok(())
            }
            8 => self.write(mount, "log", self.content["log"].len(), 1 + at % 5000),
            9 => mount.start_writeback(&mount.open("allocated")?),
            10 => mount.tree.commit(),
            11 => mount.shrink(),
            _ => (0..8).try_for_each(|_| {
                let at = self.rng.usize(..(1 << 20) / block) * block;
                self.write(mount, "allocated", at, block)
            }),
        }
    }

    fn assert_match(&self, mount: &Mount) {
        for (path, content) in &self.content {
            assert!(mount.get(path).unwrap() == *content, "{path} differs");
        }
    }
}

#[test]
fn what_needs_no_new_space_is_never_refused() {
    for_seeds(OVERWRITABLE, |seed| {
        let shape = overwritable(seed);
        let disk = shape.format(8 << 20);
        let mut mount = shape.mount(&disk);
        let mut files = Files::make(&mount, seed);
        let embeds = shape.policy & policy::NO_EMBEDDING == 0;
        for _ in 0..3 {
            for step in 0..200 {
                if step % 20 == 0 {
                    fill(&mount);
                }
                let action = files.rng.u32(..16);
                if let Err(error) = files.step(&mount, embeds, action) {
                    panic!("{shape:?}: action {action}: {error}");
                }
            }
            files.assert_match(&mount);
            mount = remount(shape, &disk, mount);
            files.assert_match(&mount);
        }
        assert_eq!(disk.reports(), [""; 0]);
    });
}

#[test]
fn what_is_accepted_is_recorded_and_what_is_refused_changes_nothing() {
    for_seeds(LAYOUTS, |seed| {
        let write_once = WRITE_ONCE.get((seed % LAYOUTS) as usize);
        let shape = write_once.map_or(overwritable(seed), |mkfs| layout(mkfs));
        let disk = shape.format(8 << 20);
        let mount = shape.mount(&disk);
        let mut work = Workload::new(&mount, seed);
        let root = mount.open("").unwrap();
        let filler = mount.create_unnamed(&root, Kind::Regular, b"").unwrap();
        for step in 0..600 {
            if step == 60 || step > 60 && step % 50 == 0 {
                while mount.write(&filler, filler.size(), &[9; 60_000]).is_ok() {}
            }
            if let Err(error) = work.step(&mount) {
                panic!("{shape:?}: {}: {error}", work.last);
            }
        }
        assert!(work.refusals > 20, "{shape:?} was never full");
        work.model.assert_matches(&mount);
        work.close_all(&mount);
        mount.close(filler);
        mount.close(root);
        mount.unmount().unwrap();
        disk.assert_clean();
        work.model.assert_matches(&Mount::read_only(&disk).unwrap());
    });
}

/// A fault that is refused leaves its whole folio dirty, and so writeback hands over blocks that
/// have no reservation.
#[test]
fn unreserved_blocks_take_nothing_from_other_files() {
    for mkfs in WRITE_ONCE {
        let disk = Disk::format(mkfs, 8 << 20);
        let mount = Mount::new(&disk).unwrap();
        let old = counting(1, 2 << 20);
        mount.put("mapped", &old).unwrap();
        mount.put("filler", b"").unwrap();
        mount.sync().unwrap();
        let mapped = mount.open("mapped").unwrap();
        mount.write_all(&mapped, 0, &old[..1]).unwrap();
        let len = mount.tree.capacity().available * mount.block_len() * 7 / 8;
        let accepted = counting(2, len as usize);
        let filler = mount.open("filler").unwrap();
        mount.write_all(&filler, 0, &accepted).unwrap();
        let size = mapped.size();
        mount.tree.write(&mapped.node, 0, &old, size).unwrap();
        drop((mapped, filler));
        mount.unmount().unwrap();
        let mount = Mount::read_only(&disk).unwrap();
        assert!(mount.get("filler").unwrap() == accepted, "{mkfs}");
        assert!(mount.get("mapped").unwrap() == old, "{mkfs}");
    }
}

#[test]
fn a_refused_fallocate_takes_nothing() {
    for shape in [SHAPES[1], SHAPES[3], layout("-m cdr")] {
        let mount = shape.mount(&shape.format(4 << 20));
        let file = mount.create("file", Kind::Regular, b"").unwrap();
        assert_eq!(
            mount.fallocate(&file, 0..5 << 20, true),
            Err(Error::NoSpace)
        );
        assert_eq!(mount.stat(&file).unwrap().allocated, 0);
    }
}

/// Its chain of descriptors is longer than the margin.
#[test]
fn a_file_of_many_extents_changes_safely() {
    const BLOCKS: usize = 2000;
    for shape in [SHAPES[1], SHAPES[2], SHAPES[11]] {
        let disk = shape.format(3 << 20);
        let mount = shape.mount(&disk);
        let file = mount.create("file", Kind::Regular, b"").unwrap();
        let len = BLOCKS as u64 * 1024;
        for at in (0..len).step_by(1024) {
            mount.write_all(&file, at, &[7; 512]).unwrap();
        }
        mount.fallocate(&file, 100 << 10..200 << 10, false).unwrap();
        mount.put("filler", b"").unwrap();
        drop(file);
        let mount = remount(shape, &disk, mount);
        let mut states = vec![mount.get("file").unwrap()];
        fill(&mount);
        let mount = remount(shape, &disk, mount);
        let before = disk.image();
        disk.record();
        let file = mount.open("file").unwrap();
        let mut ends = Vec::new();
        let mut commit = || {
            mount.sync().unwrap();
            states.push(mount.get("file").unwrap());
            ends.push(disk.event_count());
        };
        mount.punch(&file, 0..50 << 10).unwrap();
        mount.punch(&file, 1500 << 10..1600 << 10).unwrap();
        commit();
        for at in (300 << 10..330 << 10).step_by(1024) {
            mount.write_all(&file, at + 512, &[8; 512]).unwrap();
        }
        mount
            .write_all(&file, (150 << 10) + 512, &[8; 512])
            .unwrap();
        commit();
        mount.truncate(&file, 1900 << 10).unwrap();
        commit();
        mount.write_all(&file, 1950 << 10, &[9; 5000]).unwrap();
        commit();
        drop(file);
        mount.unmount().unwrap();
        disk.assert_clean();

        let mut cuts = PowerCuts::new(before, disk.take_events(), 512);
        let mut rng = Rng::with_seed(0);
        for cut in cuts.flushes().into_iter().flat_map(|flush| [flush; 2]) {
            let left = Disk::new(cuts.image_at(cut, &mut rng));
            let found = Mount::read_only(&left).unwrap().get("file").unwrap();
            let synced = ends.partition_point(|&end| end <= cut);
            let states = &states[synced..states.len().min(synced + 2)];
            assert!(states.iter().any(|state| state.len() == found.len()));
            for (at, block) in (0..).step_by(512).zip(found.chunks(512)) {
                let held = |state: &Vec<u8>| state.get(at..at + block.len()) == Some(block);
                assert!(states.iter().any(held), "{shape:?}: byte {at}, cut {cut}");
            }
            Mount::new(&left).unwrap().unmount().unwrap();
            left.assert_clean();
            assert!(Mount::read_only(&left).unwrap().get("file").unwrap() == found);
        }
    }
}

/// As another system may leave it, without a margin.
#[test]
fn a_volume_without_one_free_block_can_be_used_and_emptied() {
    for_seeds(OVERWRITABLE, |seed| {
        let shape = overwritable(seed);
        let disk = shape.format(8 << 20);
        let mount = shape.mount(&disk);
        let mut files = Files::make(&mount, seed);
        let mount = remount(shape, &disk, mount);
        let mut hog = Hog::default();
        for action in [0, 2, 5, 6, 7, 9, 10, 12, 12].repeat(8) {
            hog.take_all(&mount);
            if let Err(error) = files.step(&mount, false, action) {
                panic!("{shape:?}: action {action}: {error}");
            }
        }
        files.assert_match(&mount);
        let mut refused = Vec::new();
        for path in files.content.keys() {
            mount.sync().unwrap();
            hog.take_all(&mount);
            match mount.remove(path) {
                Err(Error::NoSpace) => refused.push(path),
                removed => removed.unwrap(),
            }
        }
        // A name whose tag ends a block has to wait for the space of another.
        assert!(refused.len() <= 2, "{shape:?}: {refused:?}");
        mount.sync().unwrap();
        hog.release(&mount);
        refused.iter().for_each(|path| mount.remove(path).unwrap());
        let mount = remount(shape, &disk, mount);
        assert_eq!(mount.list(&mount.open("many").unwrap()).unwrap(), []);
    });
}

#[test]
fn files_can_be_made_until_the_volume_is_full_and_their_space_comes_back() {
    for_seeds(OVERWRITABLE, |seed| {
        let shape = overwritable(seed);
        let disk = shape.format(8 << 20);
        let mount = shape.mount(&disk);
        let blank = mount.tree.capacity().available;
        // Every hole will be shorter than an allocation unit.
        let content = vec![1; 12 * mount.block_len() as usize];
        let until_full = |directory: &str, content: &[u8]| {
            mount.mkdir(directory).unwrap();
            let put = |index| mount.put(&format!("{directory}/{index}"), content);
            let (count, error) = (0u64..).find_map(|n| Some((n, put(n).err()?))).unwrap();
            assert_eq!(error, Error::NoSpace);
            mount.sync().unwrap();
            count
        };
        let large = until_full("large", &content);
        for index in (0..large).step_by(2) {
            mount.remove(&format!("large/{index}")).unwrap();
        }
        mount.sync().unwrap();
        let promised = mount.tree.capacity().entries;
        let small = until_full("small", b"");
        // Each takes one block, and a tenth of one for its name.
        assert!(
            small > promised * 8 / 10,
            "{shape:?}: {small} of {promised}"
        );
        assert!(small <= promised, "{shape:?}: {small} of {promised}");
        let left = mount.tree.capacity();
        assert!(left.available < blank / 100, "{shape:?}: {left:?}");

        // The last file keeps the end of the metadata partition in use.
        let mount = remount(shape, &disk, mount);
        let is_ragged = disk.check().to_string().contains("ignores the allocation");
        let has_metadata = mount.tree.volume().root().partition.0 == 1;
        assert_eq!(is_ragged, has_metadata, "{shape:?}");
        let last = (small - 1).to_string();
        for directory in ["large", "small"] {
            for (name, _) in mount.list(&mount.open(directory).unwrap()).unwrap() {
                if name != last {
                    mount.remove(&format!("{directory}/{name}")).unwrap();
                }
            }
        }
        let mount = remount(shape, &disk, mount);
        let available = mount.tree.capacity().available;
        assert!(
            available > blank * 85 / 100,
            "{shape:?}: {available} of {blank}"
        );
        mount.put("filler", b"").unwrap();
        fill(&mount);
        let stored = mount.open("filler").unwrap().size() / mount.block_len();
        assert!(
            stored > available * 98 / 100,
            "{shape:?}: {stored} of {available}"
        );
        mount.remove("filler").unwrap();
        let again = (0u64..).find(|index| mount.put(&index.to_string(), b"").is_err());
        assert!(again > Some(small), "{shape:?}: {again:?}");
        remount(shape, &disk, mount);
        assert_eq!(disk.reports(), [""; 0]);
    });
}

#[test]
#[cfg(debug_assertions)]
#[should_panic(expected = "more space was given back")]
fn giving_back_too_much_is_caught() {
    let mount = SHAPES[1].mount(&SHAPES[1].format(1 << 20));
    let one = Reservation {
        data: 1,
        metadata: 0,
    };
    mount.tree.volume().replace(one, Reservation::default());
}
