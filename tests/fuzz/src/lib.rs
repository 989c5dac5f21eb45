// SPDX-License-Identifier: GPL-2.0

//! Volumes that a stranger made: sound ones, changed so that their tags still hold.
//!
//! A [`Recipe`] names a [`Seed`], and lists changes to it, faults and operations. [`run`] carries
//! one out, and panics if the core does, or works or allocates beyond a bound.

#![forbid(unsafe_code)]

mod catalogue;
mod device;
mod disc;
mod image;
mod iso;
pub mod mutator;
mod oracle;
mod recipe;
mod seed;
mod session;
mod udf;

pub use catalogue::{write_seeds, KEY};
pub use device::{Counts, Device};
pub use image::Image;
pub use recipe::{Recipe, Step, Verb};
pub use seed::{Mutant, Seed, Seeds};
pub use session::{run, Outcome};
