// SPDX-License-Identifier: GPL-2.0

//! Volumes that are made to be costly, and a measure of what they cost.

use std::fs::File;
use udf_core::format::error::Result;
use udf_core::iso9660::Iso;
use udf_fuzz::{Device, Image};
use udf_host_tests::ecma167::builder::{Plan, Volume, PLAIN};
use udf_host_tests::ecma167::descriptors::PARTITION_DESCRIPTOR;
use udf_host_tests::ecma167::fields::*;
use udf_host_tests::writing::Mount;

pub const MIB: u64 = 1 << 20;
pub const LARGE: Plan = Plan {
    block: 512,
    blocks: 1 << 23,
    ..PLAIN
};

#[derive(Debug)]
pub struct Cost {
    pub reads: u64,
    pub bytes_read: u64,
    pub allocations: u64,
    /// The most that was allocated at once.
    pub memory: u64,
}

pub fn measure<T>(device: &Device, work: impl FnOnce() -> T) -> (T, Cost) {
    let mut result = None;
    device.state().counts = Default::default();
    let memory = allocation_counter::measure(|| result = Some(work()));
    let counts = device.state().counts;
    let cost = Cost {
        reads: counts.reads,
        bytes_read: counts.bytes_read,
        allocations: memory.count_total,
        memory: memory.bytes_max,
    };
    (result.unwrap(), cost)
}

pub fn device(write: impl FnOnce(File)) -> Device {
    let file = tempfile::tempfile().unwrap();
    write(file.try_clone().unwrap());
    Device::new(Image::load(&file).unwrap())
}

/// A volume whose root has the names that `fill` gives. `change` sees it finished.
pub fn udf(
    plan: Plan,
    fill: impl FnOnce(&mut Volume) -> Vec<Link>,
    change: impl FnOnce(&mut Volume),
) -> Device {
    device(|file| {
        let mut volume = Volume::new(file, plan);
        let links = fill(&mut volume);
        volume.file_set(0, &links);
        volume.finish();
        change(&mut volume);
    })
}

pub fn empty(plan: Plan, change: impl FnOnce(&mut Volume)) -> Device {
    udf(plan, |_| Vec::new(), change)
}

/// A volume with one entry, called `file`.
pub fn with_file(entry: impl FnOnce(&mut Volume) -> Fields) -> Device {
    let fill = |volume: &mut Volume| {
        let entry = entry(volume);
        vec![link("file", volume.file(entry))]
    };
    udf(LARGE, fill, |_| {})
}

/// `file` has `count` continuation extents of `len` bytes, which overlap if they can.
pub fn with_chain(count: u32, len: u32) -> Device {
    with_file(|volume| {
        let first = volume.reserve(count + len / 512);
        let list = |index| {
            let next = (index < count).then(|| first.plus(index).with_len(CONTINUATION | len));
            let all = [Extent::hole(512)].into_iter().chain(next);
            all.flat_map(Extent::short_ad).collect::<Vec<_>>()
        };
        for index in 0..count {
            let list = list(index + 1);
            let header = Fields::tagged(258, 24).u32(20, list.len() as u32);
            volume.record(first.plus(index), header.put(24, &list));
        }
        entry(REGULAR, SHORT, 512, &list(0))
    })
}

/// `file` has `count` extents, which are all the same block.
pub fn with_extents(count: usize) -> Device {
    with_file(|volume| {
        let block = volume.data(&[1; 512]);
        volume.extents(REGULAR, &vec![block; count], 40)
    })
}

/// `file` has `count` versions (UDF 6.6).
pub fn with_versions(count: u32) -> Device {
    let fill = |volume: &mut Volume| {
        let first = volume.reserve(2 * count).with_len(1024);
        for at in (0..count).map(|index| first.plus(2 * index)) {
            volume.record(at, embedded("x").u16(20, 4096));
            volume.record(at.plus(1), icb_tag(259, 3).put(36, &at.plus(2).long_ad()));
        }
        volume.reserve(2);
        vec![link("file", first)]
    };
    udf(LARGE, fill, |_| {})
}

pub fn with_names(count: u32) -> Device {
    device(|file| udf_host_tests::udf::many_names(file, count))
}

/// An overwritable volume whose two space bitmaps (UDF 2.3.3) call every other block free.
pub fn with_scattered_space(blocks: u32) -> Device {
    empty(Plan { blocks, ..LARGE }, |volume| {
        let header = Fields::tagged(264, 24).u32(16, blocks).u32(20, blocks / 8);
        let bitmap = [volume.seal(header, 0), vec![0x55; blocks as usize / 8]].concat();
        let [unallocated, freed] = [(); 2].map(|()| volume.data(&bitmap).short_ad());
        volume.amend_both(PARTITION_DESCRIPTOR, |fields| {
            fields.u32(184, 4).put(64, &unallocated).put(88, &freed)
        });
    })
}

pub fn mount(device: &Device) -> Result<Mount> {
    Mount::on_device(device.boxed())
}

pub fn write(device: &Device) -> Result {
    mount(device)?.start_writing()
}

pub fn read(device: &Device) -> Result {
    let mount = mount(device)?;
    mount.read(&mount.open("file")?, 0, 1).map(drop)
}

pub fn read_iso(device: &Device) -> Result {
    let iso = Iso::open(device.boxed(), Default::default(), None)?;
    let file = iso.lookup(&iso.node(iso.root())?, b"file", &mut Default::default())?;
    iso.node(file.expect("it is listed")).map(drop)
}
