// SPDX-License-Identifier: GPL-2.0

//! `fsck.udf_rs`

mod catalogue;
mod command;
mod foreign;
mod random;
mod repairs;
mod streams;
