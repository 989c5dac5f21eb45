// SPDX-License-Identifier: GPL-2.0

//! The operations on open files.

use super::{ioctl, Inode, Locked, SuperBlock, UdfFs};
use crate::env::atomic::Ordering;
use crate::linux::fs::file::{self, Allocation, File, Listing};
use crate::linux::mm::iomap::{Intent, Operations as _};
use crate::linux::mm::transfer::Transfer;
use crate::linux::prelude::*;
use crate::secure::log::action;
use core::ops::Range;

type Read<'a> = Transfer<'a, UdfFs, false>;
type Write<'a> = Transfer<'a, UdfFs, true>;

impl file::Operations for UdfFs {
    fn open(inode: &Inode, for_reading: bool, for_writing: bool) -> Result {
        if for_writing {
            inode.mounted().check_running()?;
        }
        let if_so = |is_so: bool, action: u32| if is_so { action } else { 0 };
        inode.allow(
            if_so(for_reading, action::READ) | if_so(for_writing, action::WRITE),
            &[],
        )?;
        // A fault in the page cache can only say EIO, and this can say why.
        inode.locate(0)?;
        inode.offer_index();
        Ok(())
    }

    fn release(inode: &Inode) {
        inode.end_rewrite();
    }

    fn read(inode: &Inode, transfer: &mut Read<'_>) -> Result<usize> {
        Self::check_device(inode.super_block())?;
        let mut done = 0;
        if transfer.is_direct() && inode.is_direct() {
            done = transfer.read_direct()?;
            let rest = transfer.range();
            if rest.is_empty() || rest.start >= inode.size() {
                return Ok(done);
            }
        }
        // Read-ahead waits for content that is not direct.
        if transfer.is_nowait() && !Self::maps_at_once(inode, transfer.range(), Intent::Read) {
            return transfer.read_cached_only(done);
        }
        transfer.read_cached(done)
    }

    fn write(inode: &Inode, transfer: &mut Write<'_>) -> Result<usize> {
        inode.mounted().check_running()?;
        if transfer.is_nowait() {
            return inode.write_at_once(transfer);
        }
        inode.mounted().wait_for_drive()?;
        let locked = inode.lock();
        let range = transfer.check(&locked)?;
        if range.is_empty() {
            return Ok(0);
        }
        transfer.mark_modified(&locked)?;
        if range.start > locked.size() {
            locked.cached()?.zero_tail()?;
        }
        let result = locked.write(transfer);
        if range.end > locked.size() {
            locked.cached()?.drop_excess();
        }
        drop(locked);
        // Copying from the caller may have taken longer than the timer waits.
        inode.super_block().touch();
        match result? {
            (written, true) => transfer.sync(written),
            (written, false) => Ok(written),
        }
    }

    fn fallocate(inode: &Locked, range: Range<u64>, what: Allocation, keep_size: bool) -> Result {
        inode.fallocate(range, what, keep_size)
    }

    fn fsync(inode: &Inode, data_only: bool) -> Result {
        match inode.node() {
            Ok(node) => inode
                .super_block()
                .make_durable(|tree| tree.sync(node, data_only)),
            Err(_) => Ok(()),
        }
    }

    fn may_stall(sb: &SuperBlock) -> bool {
        sb.data().device().disc().is_some()
    }

    fn reclaim_space(sb: &SuperBlock) -> bool {
        sb.reclaim_space()
    }

    fn check_device(sb: &SuperBlock) -> Result {
        let is_gone = sb.data().faults.is_gone.load(Ordering::Relaxed);
        (!is_gone).then_some(()).ok_or(EIO)
    }

    fn iterate_shared(directory: &Inode, listing: &mut Listing<'_>) -> Result {
        if listing.position() == 0 {
            directory.log(action::READ, &[])?;
        }
        directory.iterate_shared(listing)
    }

    fn ioctl(file: &File<'_, Self>, command: u32, argument: UserPtr) -> Result {
        ioctl::run(file, command, argument)
    }
}

impl Inode {
    /// A write that may not wait. Only a direct one over written blocks needs nothing recorded.
    fn write_at_once(&self, transfer: &mut Write<'_>) -> Result<usize> {
        if !transfer.is_direct() {
            return Err(EOPNOTSUPP);
        }
        let locked = self.try_lock().ok_or(EAGAIN)?;
        let range = transfer.check(&locked)?;
        if range.is_empty() {
            return Ok(0);
        }
        let is_overwrite = range.end <= self.size()
            && (range.start | range.end) % self.block_size() == 0
            && UdfFs::maps_at_once(self, range, Intent::DirectWrite);
        if !is_overwrite || self.super_block().has_many_stamped() {
            return Err(EAGAIN);
        }
        transfer.mark_modified(&locked)?;
        match transfer.write_direct(&locked)? {
            0 => Err(EAGAIN),
            written => Ok(written),
        }
    }
}

impl Locked {
    /// Returns how much was written, and whether `O_SYNC` is still to be honoured.
    fn write(&self, transfer: &mut Write<'_>) -> Result<(usize, bool)> {
        if !transfer.is_direct() {
            return Ok((self.write_cached(transfer)?, true));
        }
        // Part of a block cannot be written without the rest, which the page cache provides.
        let Range { start, end } = transfer.range();
        let mut direct = 0;
        if self.is_direct() && (start | end) % self.block_size() == 0 {
            direct = self.write_direct(transfer)?;
            if transfer.range().is_empty() {
                return Ok((direct, false));
            }
        }
        let cached = self.write_cached(transfer);
        Ok((transfer.finish_fallback(direct, cached)?, true))
    }

    fn write_direct(&self, transfer: &mut Write<'_>) -> Result<usize> {
        // A direct write that fails has used up its data, so it gets its blocks first.
        match self.cached()?.allocate(transfer.range()) {
            // The page cache takes as much as there is room for.
            Err(error) if error == ENOSPC => Ok(0),
            reserved => reserved.and_then(|()| transfer.write_direct(self)),
        }
    }

    /// iomap hides why it stopped short, so it is asked again: a lack of space may be cured.
    fn write_cached(&self, transfer: &mut Write<'_>) -> Result<usize> {
        let mut total = 0;
        while !transfer.range().is_empty() {
            match self
                .super_block()
                .retry_on_enospc(|| transfer.write_cached(self))
            {
                Ok(written @ 1..) => total += written,
                Err(error) if total == 0 => return Err(error),
                _ => break,
            }
        }
        Ok(total)
    }
}
