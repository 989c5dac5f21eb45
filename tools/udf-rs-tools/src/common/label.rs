// SPDX-License-Identifier: GPL-2.0

//! The label of a mounted volume, through the ioctls that Linux's file systems share.

use rustix::io::Result;
use rustix::ioctl::{ioctl, opcode, Opcode, Setter, Updater};
use std::fs::File;

/// The text, ended by a zero.
type Field = [u8; 256];

pub const GET: Opcode = opcode::read::<Field>(0x94, 49);
pub const SET: Opcode = opcode::write::<Field>(0x94, 50);

/// The whole characters of `label` that fit.
pub fn field(label: &[u8]) -> Field {
    let mut field = [0; size_of::<Field>()];
    let is_boundary = |&at: &usize| label.get(at).is_none_or(|byte| byte & 0xc0 != 0x80);
    let len = (0..=label.len().min(field.len() - 1)).rfind(is_boundary);
    let len = len.unwrap_or(0);
    field[..len].copy_from_slice(&label[..len]);
    field
}

pub fn text(field: &[u8]) -> &[u8] {
    field.split(|&byte| byte == 0).next().unwrap_or_default()
}

pub fn get(folder: &File) -> Result<Vec<u8>> {
    let mut field = [0; size_of::<Field>()];
    // SAFETY: `FS_IOC_GETFSLABEL` writes at most a `Field`, and any bytes are valid for that.
    unsafe { ioctl(folder, Updater::<GET, Field>::new(&mut field)) }?;
    Ok(text(&field).to_vec())
}

pub fn set(folder: &File, label: &str) -> Result<()> {
    // SAFETY: `FS_IOC_SETFSLABEL` only reads a `Field`.
    unsafe { ioctl(folder, Setter::<SET, Field>::new(field(label.as_bytes()))) }
}
