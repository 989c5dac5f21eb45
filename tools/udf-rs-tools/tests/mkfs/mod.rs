// SPDX-License-Identifier: GPL-2.0

//! `mkfs.udf_rs`

pub mod attributes;
mod boot;
mod bridge;
mod controls;
mod film;
mod flags;
mod folder;
mod iso_only;
mod layouts;
mod refusals;
mod video;
