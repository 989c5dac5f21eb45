// SPDX-License-Identifier: GPL-2.0

//! `mkfs.udf_rs`

pub mod attributes;
mod bridge;
mod film;
mod flags;
mod folder;
mod layouts;
mod refusals;
mod video;
