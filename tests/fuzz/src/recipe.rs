// SPDX-License-Identifier: GPL-2.0

//! The fuzzer's input. It is text: the name of a seed, then a verb and two numbers on each line.

use anyhow::{bail, Context, Result};
use std::fmt;
use std::str::FromStr;

macro_rules! verbs {
    ($($(#[$doc:meta])* $verb:ident,)*) => {
        /// What a step does with its numbers `a` and `b`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Verb {
            $($(#[$doc])* $verb,)*
        }

        impl Verb {
            pub const ALL: &[Self] = &[$(Self::$verb,)*];

            fn named(name: &str) -> Option<Self> {
                match name {
                    $(stringify!($verb) => Some(Self::$verb),)*
                    _ => None,
                }
            }
        }
    };
}

verbs! {
    /// Stores `b` in the byte at offset `a`, and repairs the tags around it.
    Set8,
    Set16,
    Set32,
    Set64,
    /// The same in both byte orders (ECMA-119 7.3.3).
    SetBoth,
    /// Stores a byte, and repairs nothing.
    Spoil,
    /// Replaces what is at `a` by the descriptor, or else the sector, at `b`.
    Copy,
    /// Zeroes `b` sectors from `a`.
    Blank,
    /// Makes the device `a` sectors long.
    Resize,

    /// `b` sectors from offset `a` cannot be read.
    Unreadable,
    Unwritable,
    /// Allocation number `a` from here fails.
    NoMemory,
    /// The caller is killed at checkpoint `a` from here, until the end of the next operation.
    Kill,
    /// Sets the option `a` of later mounts to `b`.
    Option,

    /// Reads every file. Like all that follow, it mounts the volume if need be.
    Walk,
    /// Changes every file.
    Disturb,
    /// Changes file number `a` in a way that `b` seeds.
    Content,
    Names,
    Attributes,
    Security,
    /// Writes back, or does something to the whole volume.
    Settle,

    Unmount,
    /// Drops the mount as a power cut does. So do the two that follow.
    Crash,
    Check,
    Repair,
}

impl Verb {
    /// Whether it changes the image.
    pub fn is_edit(self) -> bool {
        self <= Self::Resize
    }

    /// Whether it uses the volume.
    pub fn is_operation(self) -> bool {
        self >= Self::Walk
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub verb: Verb,
    pub a: u32,
    pub b: u64,
}

/// Steps are taken in order, so an edit after an operation changes a mounted volume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recipe {
    pub seed: String,
    pub steps: Vec<Step>,
}

impl fmt::Display for Recipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.seed)?;
        let mut steps = self.steps.iter();
        steps.try_for_each(|Step { verb, a, b }| writeln!(f, "{verb:?} {a} {b}"))
    }
}

impl FromStr for Recipe {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut words = text.split_ascii_whitespace();
        let seed = words.next().context("the recipe is empty")?.into();
        let mut steps = Vec::new();
        while let Some(name) = words.next() {
            let (Some(verb), Some(a), Some(b)) = (Verb::named(name), words.next(), words.next())
            else {
                bail!("{name} is not a verb with two numbers");
            };
            let a = a.parse()?;
            let b = b.parse()?;
            steps.push(Step { verb, a, b });
        }
        Ok(Self { seed, steps })
    }
}
