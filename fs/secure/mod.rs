// SPDX-License-Identifier: GPL-2.0

//! Secure UDF 1.00, cited as "S" and a clause: access control, privacy, integrity and the log.
//!
//! The tree opens a protected file locked. [`unlock`] checks that every function it requires can
//! be given, and attaches the protector through which its content then passes. What depends on who
//! is asking is for the caller to ask before each operation: [`unlock`] again, for that user's
//! key, then the `check_` functions and [`record`].

pub mod access;
mod body;
pub mod cbc_mac;
pub mod control;
mod convert;
mod file;
pub mod log;
mod members;
mod names;
mod permit;
mod policy;
mod proof;
pub mod records;
mod reencrypt;
pub mod rescue;
mod saving;
mod seal;
mod slots;
mod state;
mod streams;
pub mod suite;
mod tags;
pub mod users;
mod verify;

pub use convert::Source;
pub use file::unlock;
pub use members::{check_move, check_name, list, stamp};
pub use permit::{
    acl, check_access, check_attributes, check_delete, check_stream, list_acls, logs, mode, record,
    set_acl, Purpose,
};
pub use policy::{inherit, set_policy, Policy};
pub use saving::{check_replacement, Vacancies};
#[allow(unused_imports, reason = "for the tools")]
pub use seal::{Level, Seal};
#[allow(unused_imports, reason = "for the tools")]
pub use verify::verify;

use crate::format::error::{Error, Refusal};

/// The user on whose behalf something is done to one file. IDs are as the volume records them.
pub trait Caller {
    /// The user's ID.
    fn uid(&self) -> u32;
    /// Whether the user owns the file.
    fn is_owner(&self) -> bool;
    /// Whether the user is in the group `gid`, or with `None` in the file's.
    fn is_in_group(&self, gid: Option<u32>) -> bool;
    /// Whether the file's permissions let the user read it.
    fn may_read(&self) -> bool;
    /// Whether the user administers the system, and could read the device anyway.
    fn is_admin(&self) -> bool;
}

/// Why what is in clear on a write-once medium cannot be made private.
pub const INDELIBLE: Error = Error::Protected(
    Refusal::Exposed,
    "the medium cannot erase, so the plaintext would stay readable",
);

const fn tampered(why: &'static str) -> Error {
    Error::Protected(Refusal::Tampered, why)
}

const fn denied(why: &'static str) -> Error {
    Error::Protected(Refusal::Denied, why)
}
