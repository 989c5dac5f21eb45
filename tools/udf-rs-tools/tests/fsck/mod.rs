// SPDX-License-Identifier: GPL-2.0

//! `fsck.udf_rs`

mod catalogue;
mod command;
mod foreign;
mod full;
mod random;
mod read_errors;
mod repairs;
mod rules;
mod signatures;
mod streams;
mod undo;
