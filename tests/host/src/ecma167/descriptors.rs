// SPDX-License-Identifier: GPL-2.0

//! The recognition sequence (part 2) and the volume structure (part 3).
//!
//! The constants are sectors, counted from the start of the session.

use super::builder::{Overlay, Volume, CHARSET, DOMAIN};
use super::fields::*;
use std::os::unix::fs::FileExt;

pub const MAIN: u32 = 96;
pub const RESERVE: u32 = 128;
pub const INTEGRITY: u32 = 160;
/// Sixteen sectors that nothing uses.
pub const UNUSED: u32 = 176;
pub const SPARING_TABLES: [u32; 2] = [192, 224];
pub(super) const SPARES: u32 = 288;
pub(super) const PARTITION: u32 = 544;

/// Places in the sequence of a volume with one partition descriptor.
pub const PARTITION_DESCRIPTOR: u32 = 1;
pub const LOGICAL_DESCRIPTOR: u32 = 2;

/// Neither is a partition reference number.
pub(super) const PARTITION_NUMBER: u16 = 2989;
pub(super) const ARCHIVE_NUMBER: u16 = 7;
const ARCHIVE_BLOCKS: u32 = 256;

const READ_ONLY: u32 = 1;
const WRITE_ONCE: u32 = 2;
const OVERWRITABLE: u32 = 4;

impl Volume {
    /// Records the tables, the descriptors and the anchors. A disc with a VAT stays open.
    pub fn finish(&mut self) {
        self.record_tables();
        self.describe();
        self.anchor(self.plan.session + 256);
        if self.plan.overlay != Overlay::Virtual {
            let end = self.start + self.plan.blocks + ARCHIVE_BLOCKS;
            self.anchor(end);
            self.anchor(end + 256);
        }
    }

    /// Starts another session after the last recorded block. The partition goes on after it.
    pub fn next_session(&mut self) {
        self.plan.session = self.sectors() + 100;
        self.next_block[0] = self.plan.session + PARTITION - self.start;
    }

    /// Appends `blocks` blocks that nothing points to.
    pub fn pad(&mut self, blocks: u32) {
        self.data(&vec![0x55; (blocks * self.plan.block) as usize]);
    }

    pub fn anchor(&self, sector: u32) {
        let len = 16 * self.plan.block;
        let session = self.plan.session;
        let fields = Fields::tagged(2, 512).u32(16, len).u32(20, session + MAIN);
        self.record_sector(sector, fields.u32(24, len).u32(28, session + RESERVE));
    }

    /// Records a recognition sequence whose descriptors are `step` bytes apart (2/8.3.1).
    pub fn recognition(&self, identifiers: &[&str], step: u32) {
        let mut area = Fields::new(16_384);
        for (index, identifier) in identifiers.iter().enumerate() {
            let header = format!("\0{identifier}\x01");
            area = area.put(index * step as usize, header.as_bytes());
        }
        let at = self.offset(self.plan.session) + 32_768;
        self.file.write_all_at(&area.0, at).unwrap();
    }

    /// Records all but the anchors. In a set, only the last member describes the logical volume.
    pub fn describe(&self) {
        let nsr = if self.plan.revision < 0x200 {
            "NSR02"
        } else {
            "NSR03"
        };
        self.recognition(&["BEA01", nsr, "TEA01"], self.plan.block.max(2048));

        let [number, size] = self.plan.set;
        let primary = Fields::tagged(1, 512).dstring(24, 32, "Sample");
        let primary = primary.u16(56, number).u16(58, size).put(200, CHARSET);
        let partition = Fields::tagged(5, 512).u32(16, 1).u16(20, 1);
        let partition = partition.entity(24, &format!("+{nsr}"), 0);
        let mut sequence = vec![
            primary.dstring(72, 128, "0123456789abcdef"),
            self.first_partition(partition.clone()),
        ];
        if number == size {
            sequence.push(self.logical_volume());
            self.record_sector(self.plan.session + INTEGRITY, self.integrity());
        }
        if self.plan.archive {
            let fields = partition.u16(22, ARCHIVE_NUMBER).u32(184, READ_ONLY);
            let fields = fields.u32(188, self.start + self.plan.blocks);
            sequence.push(fields.u32(192, ARCHIVE_BLOCKS));
        }
        sequence.extend([Fields::tagged(7, 24).u32(16, 3), Fields::tagged(8, 512)]);
        for start in [MAIN, RESERVE] {
            let mut sector = self.plan.session + start;
            for fields in &sequence {
                self.record_sector(sector, fields.clone());
                sector += (fields.0.len() as u32).div_ceil(self.plan.block);
            }
        }
    }

    /// Changes the descriptor at `place` in both sequences.
    pub fn amend_both(&self, place: u32, change: impl Fn(Fields) -> Fields) {
        for start in [MAIN, RESERVE] {
            self.amend(self.plan.session + start + place, &change);
        }
    }

    /// 3/10.6.
    pub fn logical_volume(&self) -> Fields {
        let maps = self.maps();
        let block = self.plan.block;
        let file_sets = self.file_set_descriptor(1).with_len(self.file_sets * block);
        let fields = Fields::tagged(6, 440).u32(16, 2).put(20, CHARSET);
        let fields = fields.dstring(84, 128, "Sample").u32(212, block);
        let fields = fields.entity(216, DOMAIN, self.plan.revision);
        let fields = fields.put(248, &file_sets.long_ad());
        let fields = fields.u32(264, maps.concat().len() as u32);
        let fields = fields.u32(268, maps.len() as u32).u32(432, 4 * block);
        let fields = fields.u32(436, self.plan.session + INTEGRITY);
        fields.put(440, &maps.concat())
    }

    /// The least revision to read and to write, and the highest that has written.
    pub(super) fn revisions(&self) -> Vec<u8> {
        let revision = self.plan.revision;
        [revision.min(0x250), revision, revision]
            .map(u16::to_le_bytes)
            .concat()
    }

    fn access(&self) -> u32 {
        match self.plan.overlay {
            Overlay::Virtual => WRITE_ONCE,
            Overlay::None if self.plan.blocks <= 2048 => OVERWRITABLE,
            _ => READ_ONLY,
        }
    }

    /// Completes the descriptor of the first partition (3/10.5), and records its bitmap.
    fn first_partition(&self, fields: Fields) -> Fields {
        let blocks = self.plan.blocks;
        let fields = fields.u16(22, PARTITION_NUMBER).u32(184, self.access());
        let fields = fields.u32(188, self.start).u32(192, blocks);
        if self.access() != OVERWRITABLE {
            return fields;
        }
        let mut free = vec![0u8; blocks as usize / 8];
        for block in blocks - self.free_blocks()..blocks {
            free[block as usize / 8] |= 1 << (block % 8);
        }
        let bitmap = Fields::tagged(264, 24).u32(16, blocks).u32(20, blocks / 8);
        self.write_sector(self.start, &[self.seal(bitmap, 0), free].concat());
        fields.u32(64, 24 + blocks / 8)
    }

    fn free_blocks(&self) -> u32 {
        match self.access() {
            OVERWRITABLE => self.plan.blocks - self.next_block[usize::from(self.data_partition())],
            _ => 0,
        }
    }

    /// 3/10.10. It is closed, unless a VAT stands in for it.
    fn integrity(&self) -> Fields {
        let maps = self.maps().len();
        let closed = self.plan.overlay != Overlay::Virtual;
        let fields = Fields::tagged(9, 80).u32(28, closed.into()).u32(40, 1000);
        let fields = fields.u32(72, maps as u32).u32(76, 46);
        let sizes = self.plan.blocks.to_le_bytes().repeat(maps);
        let fields = fields
            .u32(80, self.free_blocks())
            .put(80 + 4 * maps, &sizes);
        fields.put(80 + 8 * maps + 40, &self.revisions())
    }
}
