// SPDX-License-Identifier: GPL-2.0

//! The ioctls that Linux's file systems share: the label, trimming and shutting down.

use super::{Format, SuperBlock, UdfFs};
use crate::format::address::Block;
use crate::format::bytes::{clamp_u32, copy_padded};
use crate::format::name::{dstring_characters, Name};
use crate::linux::fs::file::File;
use crate::linux::fs::super_operations::Operations as _;
use crate::linux::is_administrator;
use crate::linux::prelude::*;
use core::fmt::Write;
use kernel::ioctl::{_IOR, _IOW, _IOWR};
use kernel::uaccess::UserSlice;
use zerocopy::IntoBytes;

type Label = [u8; 256];
/// The start, the length and the shortest run, in bytes.
type TrimRange = [u64; 3];

const GET_LABEL: u32 = _IOR::<Label>(0x94, 49);
const SET_LABEL: u32 = _IOW::<Label>(0x94, 50);
const TRIM: u32 = _IOWR::<TrimRange>(b'X' as u32, 121);
const SHUT_DOWN: u32 = _IOR::<u32>(b'X' as u32, 125);

pub(super) fn run(file: &File<'_, UdfFs>, command: u32, argument: UserPtr) -> Result {
    let sb = file.inode().super_block();
    match command {
        GET_LABEL => get_label(sb, argument),
        SET_LABEL | TRIM | SHUT_DOWN if !is_administrator() => Err(EPERM),
        SET_LABEL => file.with_write_access(|| set_label(sb, argument)),
        TRIM => file.with_write_access(|| trim(sb, argument)),
        SHUT_DOWN => shutdown(sb, argument),
        _ => Err(ENOTTY),
    }
}

fn get_label(sb: &SuperBlock, argument: UserPtr) -> Result {
    let text = match &sb.data().format {
        Format::Udf(tree) => {
            let mut text = Name::default();
            // What does not fit is left out, and never part of a character.
            let _ = dstring_characters(&tree.volume().integrity().label)
                .try_for_each(|c| text.write_char(c));
            text
        }
        Format::Iso(iso) => iso.label(),
    };
    let mut label: Label = [0; size_of::<Label>()];
    copy_padded(&mut label, &text);
    UserSlice::new(argument, label.len())
        .writer()
        .write_slice(&label)
}

fn set_label(sb: &SuperBlock, argument: UserPtr) -> Result {
    let mut label: Label = [0; size_of::<Label>()];
    let text = UserSlice::new(argument, label.len())
        .reader()
        .strcpy_into_buf(&mut label)?
        .to_str()?;
    sb.change(|tree| tree.set_label(text))
}

fn trim(sb: &SuperBlock, argument: UserPtr) -> Result {
    let (mut reader, mut writer) = UserSlice::new(argument, size_of::<TrimRange>()).reader_writer();
    let mut range = TrimRange::default();
    reader.read_slice(range.as_mut_bytes())?;
    let [start, len, shortest] = range;
    let tree = sb.data().tree()?;
    let volume = tree.volume();
    let size = tree.volume().block_size();
    if !sb.can_discard() || !volume.medium().is_direct() {
        return Err(EOPNOTSUPP);
    }
    if len < size.get().into() || start.max(shortest) >= size.bytes(tree.capacity().blocks) {
        return Err(EINVAL);
    }
    let first = Block(clamp_u32(size.blocks_for(start)));
    let end = Block(clamp_u32(size.blocks_in(start.saturating_add(len))));
    // Deleted blocks become free at a commit.
    sb.change(|tree| tree.commit())?;
    let trimmed =
        sb.data()
            .read(volume.trim(first, end, clamp_u32(size.blocks_for(shortest)).max(1)))?;
    writer.write_slice([start, size.bytes(trimmed), shortest].as_bytes())
}

/// Stops all writing, as a power cut would.
fn shutdown(sb: &SuperBlock, argument: UserPtr) -> Result {
    const WRITE_EVERYTHING: u32 = 0;
    const COMMIT: u32 = 1;
    const WRITE_NOTHING: u32 = 2;
    let how = UserSlice::new(argument, size_of::<u32>())
        .reader()
        .read::<u32>()?;
    if how > WRITE_NOTHING {
        return Err(EINVAL);
    }
    let umount = sb.try_lock_umount().ok_or(EBUSY)?;
    if how == WRITE_EVERYTHING {
        umount.write_files();
    }
    let synced = if how <= COMMIT {
        UdfFs::sync_fs(sb)
    } else {
        Ok(())
    };
    sb.data().stop_at_once();
    synced
}
