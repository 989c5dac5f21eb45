// SPDX-License-Identifier: GPL-2.0

//! The recorded format: bytes to typed descriptors and back. No I/O.
//!
//! Clauses are cited as `4/14.9` (ECMA-167, part 4) and `UDF 2.3.6` (UDF 2.60).

pub mod address;
pub mod allocation;
pub mod attribute;
pub mod bytes;
pub mod chain;
pub mod charset;
#[allow(dead_code, reason = "for the tools")]
pub mod checksum;
pub mod crc;
pub mod entity;
pub mod entry;
pub mod error;
pub mod file_set;
#[allow(dead_code, reason = "for the tools")]
pub mod id_map;
pub mod identifier;
pub mod integrity;
pub mod key_table;
pub mod name;
pub mod package;
pub mod partition_map;
pub mod path;
pub mod secure;
pub mod space;
pub mod tag;
pub mod time;
pub mod vat;
pub mod volume;
pub mod windows;
