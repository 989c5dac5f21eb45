// SPDX-License-Identifier: GPL-2.0

//! The fields in which a mastering program tells a BIOS boot loader where it lies.

use super::foreign::le32;
use std::ops::Range;

/// The boot information table: the sector of the primary volume descriptor, the file's own sector,
/// its size, the sum of its words after the table, and zeros.
pub const TABLE: Range<usize> = 8..64;
pub const PRIMARY_DESCRIPTOR: u32 = 16;
/// Where GRUB's start for disks, which follows that for CDs, has the address of its rest.
pub const GRUB_ADDRESS: Range<usize> = 2548..2556;

/// Whether the file of `size` bytes that starts with `head` has a table that is filled in.
pub fn has_table(head: &[u8], size: u64) -> bool {
    head.len() >= TABLE.end
        && le32(head, TABLE.start) == PRIMARY_DESCRIPTOR
        && u64::from(le32(head, TABLE.start + 8)) == size
}
