// SPDX-License-Identifier: GPL-2.0

//! The way up the hierarchy (6.8.2), and loops in it.

use super::layout::PathRecord;
use super::records::Records;
use super::rock_ridge::Entry;
use super::{high_sierra, Iso};
use crate::env;
use crate::format::address::DeviceOffset;
use crate::format::error::{Error, Result, Structure};
use zerocopy::IntoBytes;

/// No path is deeper than this.
const MAX_DEPTH: usize = 2048;

impl Iso {
    /// The directory that holds `directory`.
    pub(super) fn parent_of(&self, directory: DeviceOffset) -> Result<DeviceOffset> {
        let recorded = self.recorded_parent(directory)?;
        if recorded != directory || directory == self.root {
            return Ok(recorded);
        }
        // Outside the primary hierarchy, xorriso records each directory as its own parent.
        let (_, number) = self.find_path_record(directory, |_, at| at == directory)?;
        let is_parent = |ordinal, _| ordinal == u32::from(number);
        Ok(self.find_path_record(directory, is_parent)?.0)
    }

    /// Refuses a `child` that is one of its own ancestors. A wrong parent record is borne: the
    /// VFS catches a loop that hides behind one.
    #[inline(never)]
    pub(super) fn check_child(&self, directory: DeviceOffset, child: DeviceOffset) -> Result {
        if child != self.root && child != directory && self.recorded_parent(child)? == directory {
            return Ok(());
        }
        let mut ancestor = directory;
        for _ in 0..MAX_DEPTH {
            if child == ancestor || child == self.root {
                let why = "the directories form a loop";
                return Err(self.damaged(Structure::IsoRecord, directory, why));
            }
            ancestor = match self.recorded_parent(ancestor) {
                Ok(parent) if parent != ancestor => parent,
                Ok(_) | Err(Error::Damaged { .. }) => break,
                Err(error) => return Err(error),
            };
        }
        Ok(())
    }

    /// What the second record of `directory` says (6.8.2.2).
    fn recorded_parent(&self, directory: DeviceOffset) -> Result<DeviceOffset> {
        const WHY: &str = "the directory does not start with its own and its parent's record";
        if directory == self.root {
            return Ok(directory);
        }
        let damaged = |why| self.damaged(Structure::IsoRecord, directory, why);
        let mut records = Records::at(self, directory);
        let first = records.expect(WHY)?;
        if !first.is_self() || first.at != directory {
            return Err(damaged(WHY));
        }
        let second = records.expect(WHY)?;
        let mut block = second.head.data_block();
        self.rock_ridge(&second, |entry| {
            if let Entry::Parent(parent) = entry {
                block = parent.into();
            }
            Ok(())
        })?;
        Ok(self.offset_of(block))
    }

    /// The start and the parent's number of the first directory in the path table (6.9) whose
    /// number and start `accept` takes. A miss is blamed on `directory`.
    fn find_path_record(
        &self,
        directory: DeviceOffset,
        accept: impl Fn(u32, DeviceOffset) -> bool,
    ) -> Result<(DeviceOffset, u16)> {
        let mut at = self.path_table.start;
        for number in 1..u32::MAX {
            env::check_killed()?;
            let mut record = PathRecord::default();
            self.device.read(at, record.as_mut_bytes())?;
            if self.high_sierra {
                record = high_sierra::convert_path_record(record);
            }
            let extent = self.offset_of(record.extent.get());
            let start = extent.plus(self.block_size.bytes(record.attribute_blocks));
            if accept(number, start) {
                return Ok((start, record.parent.get()));
            }
            let length = record.identifier_length;
            at = at
                .plus(PathRecord::SIZE as u64)
                .plus(length)
                .plus(length & 1);
            if length == 0 || at >= self.path_table.end {
                break;
            }
        }
        let why = "the directory has no parent";
        Err(self.damaged(Structure::IsoRecord, directory, why))
    }
}
