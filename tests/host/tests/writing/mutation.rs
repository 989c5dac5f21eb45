// SPDX-License-Identifier: GPL-2.0

//! Descriptors that are wrong but have sound tags: no write may panic or hang.

use super::{for_seeds, Shape, SHAPES};
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use udf_core::format::error::Result;
use udf_core::format::tag::Tag;
use udf_core::tree::stat::Kind;
use udf_host_tests::writing::workload::Workload;
use udf_host_tests::writing::{Disk, File, Mount};

const MUTANTS_PER_SEED: usize = 100;

/// Every descriptor in `image`, those inside others too, with its tag identifier.
fn descriptors(image: &[u8]) -> Vec<(u16, Range<usize>)> {
    let candidates = (0..image.len() - Tag::SIZE).step_by(4);
    let sound = |at: usize| {
        let tag = Tag::verify(&image[at..], None).ok()?;
        Some((
            tag.id.get(),
            at..at + Tag::SIZE + usize::from(tag.crc_len.get()),
        ))
    };
    candidates
        .filter(|at| image[at + 2] != 0)
        .filter_map(sound)
        .collect()
}

/// Changes a field of one descriptor. Rare kinds are as likely as common ones.
fn mutate(image: &mut [u8], all: &[(u16, Range<usize>)], rng: &mut Rng) {
    let mut kinds: BTreeMap<u16, Vec<&Range<usize>>> = BTreeMap::new();
    for (id, range) in all.iter().filter(|(_, range)| range.len() >= Tag::SIZE + 8) {
        kinds.entry(*id).or_default().push(range);
    }
    let victim = match rng.bool() {
        true => *rng
            .choice(&kinds[rng.clone().choice(kinds.keys()).unwrap()])
            .unwrap(),
        false => *rng
            .choice(kinds.values().flatten().collect::<Vec<_>>())
            .unwrap(),
    };
    let at = rng.usize(victim.start + Tag::SIZE..victim.end - 3) & !1;
    let old = u32::from_le_bytes(image[at..][..4].try_into().unwrap());
    let values = [
        0,
        u32::MAX,
        old.wrapping_add(1),
        old.wrapping_sub(1),
        old ^ 1 << rng.u32(..32),
        rng.u32(..600),
    ];
    image[at..][..4].copy_from_slice(&rng.choice(values).unwrap().to_le_bytes());
    for (id, range) in all.iter().rev().filter(|(_, range)| range.contains(&at)) {
        if let Ok(tag) = Tag::peek(&image[range.clone()]) {
            let bytes = &mut image[range.clone()];
            tag.stamp().seal(bytes, *id, tag.location.get()).unwrap();
        }
    }
}

/// Reads and changes one file in every way. Any step may fail.
fn disturb(mount: &Mount, file: &File, path: &str) -> [Result; 8] {
    let is_regular = file.kind == Kind::Regular;
    let on_content = |step: &dyn Fn() -> Result| if is_regular { step() } else { Ok(()) };
    [
        mount.xattrs(file).map(drop),
        on_content(&|| mount.read(file, 0, 30_000).map(drop)),
        on_content(&|| mount.write_all(file, 700, &[1; 3000])),
        on_content(&|| mount.punch(file, 0..4096)),
        on_content(&|| mount.truncate(file, 5000)),
        mount.set_xattr(file, "user.a", Some(&[2; 600])),
        mount.set_xattr(file, "trusted.t", Some(&[3; 90])),
        match file.kind {
            Kind::Directory => mount.put(&format!("{path}/new"), b"new"),
            Kind::Symlink => mount.tree.read_link(&file.node).map(drop),
            _ => mount.link(file, &format!("{path}2")),
        },
    ]
}

/// Returns whether the volume could be opened for writing.
fn exercise(image: Vec<u8>) -> bool {
    let Ok(mount) = Mount::on_device(Box::new(Disk::new(image))) else {
        return false;
    };
    let writable = mount.start_writing().is_ok();
    let (mut paths, mut seen, mut next) = (vec![String::new()], BTreeSet::new(), 0);
    while let Some(path) = paths.get(next).cloned() {
        next += 1;
        let Some(file) = mount
            .open(&path)
            .ok()
            .filter(|it| seen.insert(it.node.address()))
        else {
            continue;
        };
        let names = mount.list(&file).unwrap_or_default();
        paths.extend(names.iter().map(|(name, _)| format!("{path}/{name}")));
        let _ = disturb(&mount, &file, &path);
    }
    let _ = mount.sync();
    for (index, path) in paths.iter().enumerate().skip(1).rev() {
        let moved = format!("moved{index}");
        let _ = mount
            .rename(path, &moved, false)
            .and_then(|()| mount.remove(&moved));
    }
    let _ = mount.sync().and_then(|()| mount.tree.close());
    writable
}

#[test]
fn a_mutated_volume_can_be_written_or_is_refused() {
    for_seeds(SHAPES.len() as u64, |seed| {
        let (shape, mut rng) = (Shape::of_seed(seed), Rng::with_seed(seed));
        let disk = shape.format(3 << 20);
        let mount = shape.mount(&disk);
        let mut work = Workload::new(&mount, seed);
        (work.most_names, work.longest) = (15, 30_000);
        for _ in 0..200 {
            work.step(&mount).unwrap();
        }
        work.close_all(&mount);
        mount.mkdir("last").and_then(|()| mount.sync()).unwrap();
        let open = disk.image();
        mount.unmount().unwrap();

        let originals = [open, disk.image()].map(|image| (descriptors(&image), image));
        let mut written = 0;
        for round in 0..MUTANTS_PER_SEED {
            let (all, original) = &originals[round % 2];
            let mut image = original.clone();
            (0..rng.u32(1..6)).for_each(|_| mutate(&mut image, all, &mut rng));
            written += usize::from(exercise(image));
        }
        assert!(
            written > MUTANTS_PER_SEED / 4,
            "only {written} were written"
        );
    });
}
