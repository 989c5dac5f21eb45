// SPDX-License-Identifier: GPL-2.0

//! Chooses steps. Edits aim at the fields of a seed's structures, with values that parsers test for.

use crate::seed::{Structure, SECTOR};
use crate::session::OPTIONS;
use crate::{Recipe, Seed, Seeds, Step, Verb};
use fastrand::Rng;

const MOST_STEPS: usize = 40;

/// The edits that make mutant `number` of `seed`.
pub fn edits(seed: &Seed, number: u64) -> Vec<Step> {
    let rng = &mut Rng::with_seed(number);
    (0..rng.u32(1..6)).flat_map(|_| edit(seed, rng)).collect()
}

/// Mutant `number` of `seed`, with some operations on it.
pub fn recipe(seed: &Seed, number: u64) -> Recipe {
    let mut steps = edits(seed, number);
    let rng = &mut Rng::with_seed(!number);
    steps.extend(rng.bool().then(|| circumstance(seed, rng)));
    steps.push(Step {
        verb: Verb::Walk,
        a: 0,
        b: 0,
    });
    steps.extend((0..rng.u32(1..8)).map(|_| operation(rng)));
    let seed = seed.name.clone();
    Recipe { seed, steps }
}

/// A neighbour of `old`, or now and then a new recipe.
pub fn mutate(seeds: &Seeds, old: Option<Recipe>, rng: &mut Rng) -> Recipe {
    let known = old.and_then(|old| Some((seeds.0.get(&old.seed)?, old)));
    let Some((seed, mut new)) = known.filter(|_| rng.u32(..16) != 0) else {
        return recipe(rng.choice(seeds.0.values()).unwrap(), rng.u64(..));
    };
    let steps = &mut new.steps;
    let mounted = steps
        .iter()
        .take_while(|step| !step.verb.is_operation())
        .count();
    let anywhere = rng.usize(..=steps.len());
    let chosen = rng.usize(..steps.len().max(1));
    let (place, added) = match rng.u32(..20) {
        0..2 if !steps.is_empty() => {
            steps.remove(chosen);
            (0, Vec::new())
        }
        2..6 if steps
            .get(chosen)
            .is_some_and(|step| step.verb <= Verb::SetBoth) =>
        {
            // Fields that belong together are near each other.
            let at = u64::from(steps[chosen].a).saturating_sub(16) & !3;
            (
                chosen + 1,
                vec![field(seed, Structure { at, len: 32 }, rng)],
            )
        }
        2..6 if !steps.is_empty() => {
            steps[chosen].b = value(steps[chosen].b, rng);
            (0, Vec::new())
        }
        6..10 => (rng.usize(mounted..=steps.len()), vec![operation(rng)]),
        10..12 => (anywhere, vec![circumstance(seed, rng)]),
        12 => (anywhere, edit(seed, rng)),
        _ => (mounted, edit(seed, rng)),
    };
    steps.splice(place..place, added);
    while steps.len() > MOST_STEPS {
        steps.remove(rng.usize(..steps.len()));
    }
    new
}

/// Rare kinds are chosen more often than their share.
fn structure(seed: &Seed, rng: &mut Rng) -> Structure {
    let kinds = seed.structures.values();
    if rng.bool() {
        let kind = rng.choice(kinds).unwrap();
        return *rng.choice(kind).unwrap();
    }
    let count: usize = kinds.clone().map(Vec::len).sum();
    let mut index = rng.usize(..count);
    for kind in kinds {
        match kind.get(index) {
            Some(&found) => return found,
            None => index -= kind.len(),
        }
    }
    unreachable!("the index is below the count")
}

fn edit(seed: &Seed, rng: &mut Rng) -> Vec<Step> {
    let target = structure(seed, rng);
    let step = |verb, a: u64, b| Step {
        verb,
        a: a as u32,
        b,
    };
    let sectors = seed.image.size / SECTOR;
    match rng.u32(..40) {
        0 => vec![step(
            Verb::Spoil,
            target.at + rng.u64(..target.len),
            rng.u64(..256),
        )],
        1 => vec![step(Verb::Blank, target.at, rng.u64(1..5))],
        2 | 3 => vec![step(Verb::Copy, target.at, structure(seed, rng).at)],
        4 if rng.bool() => vec![step(Verb::Resize, rng.u64(sectors / 2..sectors + 1024), 0)],
        // Volume descriptors, tables and metadata have copies, which hide a change to one.
        5..12 => {
            let first = field(seed, target, rng);
            let skip = u64::from(first.a) - target.at;
            let body = |at: u64| {
                seed.image
                    .bytes(at + 16, target.len.saturating_sub(16) as usize)
            };
            let own = body(target.at);
            let all = seed.structures.values().flatten();
            let copies = all
                .filter(|it| it.len == target.len && body(it.at) == own)
                .take(4);
            copies
                .map(|it| step(first.verb, it.at + skip, first.b))
                .collect()
        }
        _ => vec![field(seed, target, rng)],
    }
}

fn field(seed: &Seed, target: Structure, rng: &mut Rng) -> Step {
    let widths = [
        (Verb::Set8, 1),
        (Verb::Set16, 2),
        (Verb::Set32, 4),
        (Verb::Set64, 8),
        (Verb::SetBoth, 4),
    ];
    let is_iso = seed.structures.len() == 1;
    let shares: &[usize] = if is_iso {
        &[0, 0, 0, 1, 2, 4, 4]
    } else {
        &[0, 0, 1, 1, 2, 2, 2, 2, 3]
    };
    let (verb, width) = widths[*rng.choice(shares).unwrap()];
    let read = |at: u64| {
        let mut bytes = [0; 8];
        seed.image.read(at, &mut bytes[..width]);
        u64::from_le_bytes(bytes)
    };
    // Most of a descriptor is text or reserved, and its numbers are small.
    let is_number = |at: &u64| read(*at) != 0 && seed.image.bytes(*at, 4).contains(&0);
    let tries = rng.usize(..6);
    let step = if is_iso { 1 } else { width.min(4) as u64 };
    let mut places = std::iter::repeat_with(|| target.at + rng.u64(..target.len + 8) / step * step);
    let at = places
        .by_ref()
        .take(tries)
        .find(is_number)
        .or_else(|| places.next())
        .unwrap();
    let b = match rng.u32(..8) {
        // The same field of another structure, or any block that holds one.
        0 => read(structure(seed, rng).at + (at - target.at)),
        1 if is_iso => structure(seed, rng).at / 2048,
        1 => read(structure(seed, rng).at + 12),
        2 => read(target.at + 12),
        _ => value(read(at), rng),
    };
    Step {
        verb,
        a: at as u32,
        b: b & u64::MAX >> (64 - 8 * width),
    }
}

fn value(old: u64, rng: &mut Rng) -> u64 {
    let bits = *rng.choice(&[8, 16, 32, 32, 64]).unwrap();
    match rng.u32(..10) {
        0 => 0,
        1 => u64::MAX - rng.u64(..2),
        2 => old.wrapping_add(1 << rng.u32(..12)),
        3 => old.wrapping_add_signed(rng.i64(-4..=4)),
        4 | 5 => old ^ 1 << rng.u32(..bits),
        6 => (1u64 << rng.u32(..bits)).wrapping_sub(rng.u64(..2)),
        7 => rng.u64(..16),
        8 => rng.u64(..600),
        _ => rng.u64(..),
    }
}

/// A fault or an option.
fn circumstance(seed: &Seed, rng: &mut Rng) -> Step {
    let at = structure(seed, rng).at as u32;
    let (verb, a, b) = match rng.u32(..8) {
        0 => (Verb::Unreadable, at, 1 << rng.u32(..8)),
        1 => (Verb::Unwritable, at, 1 << rng.u32(..12)),
        2 => (Verb::NoMemory, rng.u32(..400) >> rng.u32(..5), 0),
        3 => (Verb::Kill, rng.u32(..8), 0),
        _ => (Verb::Option, rng.u32(..OPTIONS), value(0, rng)),
    };
    Step { verb, a, b }
}

fn operation(rng: &mut Rng) -> Step {
    let first = Verb::ALL.partition_point(|verb| !verb.is_operation());
    let often = [Verb::Content, Verb::Names, Verb::Attributes, Verb::Settle];
    let verbs = if rng.u32(..3) == 0 {
        &often
    } else {
        &Verb::ALL[first..]
    };
    Step {
        verb: *rng.choice(verbs).unwrap(),
        a: rng.u32(..64),
        b: rng.u64(..1 << 20),
    }
}
