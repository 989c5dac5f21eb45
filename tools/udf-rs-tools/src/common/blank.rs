// SPDX-License-Identifier: GPL-2.0

//! What counts as blank, on any target.

pub const UNKNOWN: &str = "cannot tell whether it is blank; give --force to overwrite it";
pub const CHECKED: &str = "checked for data, which --force skips";

/// The offset of the first sector that is not all zeros, or all ones like erased flash memory.
pub fn first_data(bytes: &[u8]) -> Option<u64> {
    const BLANKS: [[u8; 512]; 2] = [[0; 512], [0xff; 512]];
    let is_data = |sector: &[u8]| !BLANKS.iter().any(|blank| blank.starts_with(sector));
    let index = bytes.chunks(512).position(is_data)?;
    Some(index as u64 * 512)
}
