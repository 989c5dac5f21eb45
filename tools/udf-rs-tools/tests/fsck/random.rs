// SPDX-License-Identifier: GPL-2.0

//! Seeded damage of no particular kind. `LONG=1` tries many more seeds.

use crate::support::memory::Memory;
use crate::support::surgery::Image;
use crate::support::Scratch;
use fastrand::Rng;
use udf_core::format::error::Error;
use udf_core::format::tag::Tag;
use udf_rs_tools::fsck::{check, repair};

/// Changes a few bytes of one descriptor. Mostly its tag is made right, so that they are believed.
fn mutate(image: &mut Image, at: usize, rng: &mut Rng) {
    let tag: Tag = image.get(at);
    let len = usize::from(tag.crc_len.get()).min(image.block - Tag::SIZE);
    if len == 0 || rng.u8(..8) == 0 {
        return image.wipe([at]);
    }
    for _ in 0..rng.u8(1..4) {
        let byte = &mut image.bytes[at + Tag::SIZE + rng.usize(..len)];
        *byte = [0, 0xff, rng.u8(..), *byte ^ 1 << rng.u8(..8)][rng.usize(..4)];
    }
    if rng.u8(..4) != 0 {
        image.reseal(at, tag);
    }
}

/// Why the driver cannot read a volume, unless sound descriptors give it a good reason: a feature
/// that it lacks, or a write-once partition that is longer than the image.
fn complaint(device: &Memory) -> Option<Error> {
    match device.tree().map(|_| device.snapshot()) {
        Err(Error::Unsupported(_) | Error::PastEnd(_)) | Ok(Err(Error::Unsupported(_)) | Ok(_)) => {
            None
        }
        Err(error) | Ok(Err(error)) => Some(error),
    }
}

/// Whether each file of `before` starts one of `after`. Zeros at its end are no content.
fn is_kept(before: &[Vec<u8>], after: &[Vec<u8>]) -> bool {
    before.iter().all(|old| {
        let len = old
            .iter()
            .rposition(|&byte| byte != 0)
            .map_or(0, |last| last + 1);
        len == 0 || after.iter().any(|new| new.starts_with(&old[..len]))
    })
}

/// A repair either says why it cannot go on, or leaves a volume that the driver reads. Either way
/// it keeps all that the driver could read.
#[test]
fn a_repair_ends_clean_or_says_why_not() {
    let seeds = std::env::var_os("LONG").map_or(2000, |_| 10_000);
    let scratch = Scratch::with_sample();
    scratch.ok("rm src/docs/note-[1-9]?; ln -s docs/inner src/link");
    let mut failures = String::new();
    for options in [
        "1000",
        "1000 -r 1.50 --space unalloctable --ad long",
        "1400 -m cdrw -b 512",
        "1200 -r 2.60 --metadata duplicate",
        "-m cdr -b 512",
    ] {
        let sound = Image::make(&scratch, options);
        let descriptors = sound.descriptors();
        let mut repaired = 0;
        for seed in 0..seeds {
            let mut image = sound.clone();
            let mut rng = Rng::with_seed(seed);
            let count = rng.usize(1..5);
            for at in rng.choose_multiple(descriptors.iter().copied(), count) {
                mutate(&mut image, at, &mut rng);
            }
            let device = Memory::new(image.bytes);
            let before = device.contents();
            let outcome = repair(&device, None);
            let found = outcome.as_ref().map(|it| it.before.to_string());
            let found = found.unwrap_or_default();
            if !is_kept(&before, &device.contents()) {
                let error = device.tree().err();
                failures += &format!("{options}, seed {seed}: content is lost, {error:?}\n{found}");
            }
            if !outcome.is_ok_and(|outcome| outcome.error.is_none()) {
                continue;
            }
            repaired += 1;
            let report = check(&device).unwrap();
            if !report.is_clean() {
                failures += &format!("{options}, seed {seed}: {report}");
            } else if let Some(error) = complaint(&device) {
                failures += &format!("{options}, seed {seed}: the driver says: {error}\n");
            }
        }
        assert!(repaired > seeds * 3 / 4, "{options}: {repaired} repaired");
    }
    assert!(failures.is_empty(), "{failures}");
}
