// SPDX-License-Identifier: GPL-2.0

//! Plants each kind of damage in each layout, and repairs it: whole, and cut off at every write
//! and then mounted for writing.

use super::catalogue::{self, has::*, Damage};
use crate::support::memory::{apply, Memory, Write};
use crate::support::surgery::Image;
use crate::support::{Scratch, Snapshot, DIRECTORY};
use udf_core::format::error::Error;
use udf_core::format::tag::id;
use udf_core::format::volume::LogicalVolume;
use udf_rs_tools::fsck::{check, repair, Kind};

/// Repairs `device`, and holds what the driver then reads against the files before the damage.
pub fn mend(device: &Memory, damage: &Damage, original: &Snapshot) -> Result<(), String> {
    let outcome = repair(device, None).map_err(|error| error.to_string())?;
    let again = check(device).map_err(|error| error.to_string())?;
    if outcome.error.is_some() || !again.is_clean() {
        return Err(format!("{:?}, and left:\n{again}", outcome.error));
    }
    let found = device.snapshot();
    let found = found.map_err(|error| format!("the driver says: {error}"))?;
    for (path, content) in original {
        let has_moved = || content == DIRECTORY || found.values().any(|it| it == content);
        let is_kept = found.get(path) == Some(content)
            || path == damage.destroyed
            || path.starts_with(damage.moved) && has_moved();
        if !is_kept {
            return Err(format!("{path} is lost"));
        }
    }
    Ok(())
}

/// What a power cut can leave of `writes`: each start of them, and each one without the others.
fn cuts(writes: &[Write]) -> impl Iterator<Item = &[Write]> {
    let starts = (1..=writes.len()).map(|count| &writes[..count]);
    starts.chain(writes.chunks(1).skip(1))
}

fn survive(sound: &Image, damage: &Damage, original: &Snapshot) -> Result<(), String> {
    let mut image = sound.clone();
    (damage.plant)(&mut image);
    let device = Memory::new(image.bytes.clone());
    let report = check(&device).map_err(|error| error.to_string())?;
    assert!(device.bytes() == image.bytes, "a check wrote");
    if !report.has(damage.kind) {
        return Err(format!("no {:?} among:\n{report}", damage.kind));
    }
    for finding in report.faults() {
        let place = finding.place.to_string();
        assert!(place != "volume" && !finding.clause.is_empty(), "{finding}");
    }
    mend(&device, damage, original)?;

    for (epoch, writes) in device.epochs().iter().enumerate() {
        let sectors = writes.iter().flat_map(|(at, bytes)| {
            let offsets = (*at..).step_by(image.block);
            offsets.zip(bytes.chunks(image.block).map(<[u8]>::to_vec))
        });
        let sectors: Vec<_> = sectors.collect();
        for done in cuts(&sectors) {
            let mut bytes = image.bytes.clone();
            done.iter().for_each(|write| apply(&mut bytes, write));
            let last = done.last().unwrap().0 / image.block;
            let device = Memory::new(bytes);
            // It may refuse.
            let _ = device.mount();
            mend(&device, damage, original).map_err(|why| {
                format!(
                    "cut after flush {epoch} and {} writes to sector {last}: {why}",
                    done.len()
                )
            })?;
        }
        writes.iter().for_each(|it| apply(&mut image.bytes, it));
    }
    Ok(())
}

fn survive_all(options: &str, features: u8) {
    let scratch = Scratch::with_sample();
    let sound = Image::make(&scratch, options);
    let original = scratch.snapshot("src");
    let all = catalogue::all().into_iter();
    let failures = all.filter(|it| it.needs & !features == 0).filter_map(|it| {
        let why = survive(&sound, &it, &original).err()?;
        Some(format!("{}: {why}\n", it.name))
    });
    let failures: String = failures.collect();
    assert!(failures.is_empty(), "{failures}");
}

#[test]
fn bitmap() {
    survive_all("1000", IN_PLACE | BITMAP | STREAMS);
}

#[test]
fn table_1_02() {
    survive_all("1000 -r 1.02 --space unalloctable", IN_PLACE | TABLE);
}

#[test]
fn sparable() {
    survive_all("1400 -m cdrw -b 512", IN_PLACE | BITMAP | SPARING | STREAMS);
}

#[test]
fn metadata() {
    survive_all("1000 -r 2.50", IN_PLACE | BITMAP | METADATA | STREAMS);
}

#[test]
fn mirror() {
    let features = IN_PLACE | BITMAP | METADATA | MIRROR | STREAMS;
    survive_all("1200 -r 2.60 --metadata duplicate", features);
}

#[test]
fn rewritable() {
    survive_all("1000 -m mo -b 512", IN_PLACE | BITMAP | STREAMS);
}

#[test]
fn read_only() {
    survive_all("1200 -m bdrom -b 512 --ad inicb", MIRROR | STREAMS);
}

#[test]
fn vat() {
    survive_all("-m cdr -b 1024", VAT | STREAMS);
}

#[test]
fn vat_1_50() {
    survive_all("-m dvdr -r 1.50 -b 512", VAT);
}

#[test]
fn cross_linked_data_is_copied() {
    let scratch = Scratch::with_sample();
    let mut image = Image::make(&scratch, "1000");
    (catalogue::named("cross-linked data").plant)(&mut image);
    let device = Memory::new(image.bytes);
    assert!(repair(&device, None).unwrap().after.is_clean());
    let found = device.snapshot().unwrap();
    let alpha = scratch.read("src/alpha");
    assert!(found["/alpha"] == alpha && found["/beta"] == alpha);
}

#[test]
fn an_unfinished_repair_is_mounted_read_only() {
    let scratch = Scratch::with_sample();
    for options in ["1000", "1000 -m cdr -b 512", "1000 -m cdr -b 512 -r 1.50"] {
        let mut image = Image::make(&scratch, options);
        (catalogue::named("no root").plant)(&mut image);
        // Room for a write-once volume to grow.
        image.bytes.resize(1000 * 512, 0);
        let mut cuts = (0..).map(|writes| {
            let device = Memory::new(image.bytes.clone()).killed_after(writes);
            assert!(repair(&device, None).unwrap().error.is_some());
            Memory::new(device.bytes())
        });
        let empty = cuts.find(|it| it.snapshot().is_ok()).unwrap();
        assert!(empty.snapshot().unwrap().is_empty());
        let refusal = Error::ReadOnly("a repair was not finished; run fsck");
        assert_eq!(empty.mount(), Err(refusal), "{options}");
        assert!(repair(&empty, None).unwrap().after.is_clean());
        assert_eq!(empty.mount(), Ok(()), "{options}");
    }
}

/// The C driver writes to an open volume by its bitmap alone.
#[test]
fn new_blocks_are_marked_before_they_are_used() {
    let scratch = Scratch::with_sample();
    let mut image = Image::make(&scratch, "1000");
    (catalogue::named("no directory").plant)(&mut image);
    let device = Memory::new(image.bytes.clone());
    assert!(repair(&device, None).unwrap().after.is_clean());
    for write in device.writes() {
        apply(&mut image.bytes, &write);
        let report = check(&Memory::new(image.bytes.clone())).unwrap();
        assert!(!report.has(Kind::UsedButFree), "{report}");
    }
}

#[test]
fn no_descriptor_is_restored_over_a_file() {
    let scratch = Scratch::with_sample();
    let mut image = Image::make(&scratch, "1000");
    let content = image.bytes.windows(8).position(|it| it == b"alpha 0\n");
    let sector = (content.unwrap() / image.block) as u32;
    for at in image.find(id::LOGICAL_VOLUME) {
        image.edit(at, |it: &mut LogicalVolume| {
            it.integrity.location = sector.into()
        });
    }
    scratch.write("v.img", &image.bytes);
    scratch.expect("fsck.udf_rs -y v.img", 12, "a file lies where");
    assert!(scratch.read("v.img") == image.bytes);
}
