// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over the C kernel. They hold all of the module's `unsafe`, and no knowledge of
//! any recorded format.
//!
//! Each of the kernel's operation tables is a trait. A [`Driver`] implements them all.
//!
//! No use of a wrapper from safe code can corrupt memory. It can deadlock, as with any lock, so
//! the design page lists the locks and the context in which each operation is called.

#![deny(
    clippy::multiple_unsafe_ops_per_block,
    clippy::undocumented_unsafe_blocks
)]

mod bindings;
pub(crate) mod block;
pub(crate) mod env;
pub(crate) mod fs;
pub(crate) mod mm;
pub(crate) mod prelude;
mod worker;

use kernel::prelude::*;

/// The types of a file system.
pub(crate) trait FileSystem: Sized + 'static {
    /// The state of one mounted volume.
    type Data: Send + Sync;
    /// The state of one inode.
    type InodeData: Send + Sync;
}

/// A file system with all its operations.
pub(crate) trait Driver:
    fs::context::Operations
    + fs::super_operations::Operations
    + fs::inode_operations::Operations
    + fs::directory::Operations
    + fs::dos_attrib::Operations
    + fs::file::Operations
    + fs::fileattr::Operations
    + fs::permission::Operations
    + mm::iomap::Operations
    + fs::sysfs::Operations
    + mm::writeback::Operations
    + fs::xattr::Operations
{
}

/// A C structure with every field zero, as the base of an initialiser.
macro_rules! zeroed {
    () => {
        // SAFETY: This is used only for bindgen's structures, in which zero is valid everywhere.
        unsafe { ::core::mem::zeroed() }
    };
}
use zeroed;

/// The count that a C function returned, or its error.
fn to_count(result: isize) -> Result<usize> {
    usize::try_from(result).map_err(|_| Error::from_errno(result as c_int))
}

/// What a C caller expects for `result`: a count or a negative error.
fn from_count(result: Result<usize>) -> isize {
    result.map_or_else(|error| error.to_errno() as isize, |count| count as isize)
}

/// What a C caller expects for `result`: zero or a negative error.
fn from_status(result: Result) -> c_int {
    result.map_or_else(Error::to_errno, |()| 0)
}

/// Whether the page of `address` can be found from it. That of a module's constant cannot.
fn has_page(address: *const u8) -> bool {
    // SAFETY: It only compares the address.
    let is_mapped = unsafe { bindings::is_vmalloc_addr(address.cast()) };
    // SAFETY: It only compares the address.
    is_mapped || unsafe { bindings::is_in_direct_map(address.cast()) }
}

/// Stops the whole system, as the administrator has asked for.
pub(crate) fn halt(message: core::fmt::Arguments<'_>) -> ! {
    // SAFETY: `%pA` takes `fmt::Arguments`.
    unsafe { bindings::panic(c"udf_rs: %pA".as_char_ptr(), &raw const message) }
}

/// Whether the current task is reclaiming memory, and so must not need much.
pub(crate) fn is_reclaiming() -> bool {
    // SAFETY: It only reads the flags of the current task.
    unsafe { bindings::in_reclaim() }
}

/// Whether the current task is starting a program.
pub(crate) fn is_executing() -> bool {
    // SAFETY: It only reads a field of the current task.
    unsafe { bindings::in_execve() }
}

/// Whether the caller may administer the system.
pub(crate) fn is_administrator() -> bool {
    // SAFETY: It may be called from any task.
    unsafe { bindings::capable(bindings::CAP_SYS_ADMIN as c_int) }
}
