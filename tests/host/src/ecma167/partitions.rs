// SPDX-License-Identifier: GPL-2.0

//! The kinds of partition: their maps, their tables, and where each puts a block.

use super::builder::{Overlay, Volume};
use super::descriptors::{ARCHIVE_NUMBER, PARTITION_NUMBER, SPARES, SPARING_TABLES};
use super::fields::*;

const PACKET: u32 = 32;
/// The first block of each spared packet, and the ordinal of its spare. The originals stay blank.
const SPARED: [(u32, u32); 3] = [(32, 2), (288, 0), (352, 1)];

/// The entries of the metadata file and of its mirror, in the first partition.
pub const METADATA_ENTRIES: [u32; 2] = [1, 2];
/// The start and the length of each extent of the metadata file. They lie in reverse order.
const METADATA_EXTENTS: [(u32, u32); 2] = [(288, 32), (32, 224)];
pub(super) const METADATA_END: u32 = 320;
const METADATA_BLOCKS: u32 = 256;

impl Volume {
    /// The sector of `block` in the first partition.
    pub fn physical_sector(&self, block: u32) -> u32 {
        let in_packet = block % PACKET;
        match SPARED.iter().find(|(first, _)| *first == block - in_packet) {
            Some((_, spare)) if self.plan.sparable => self.spare(*spare) + in_packet,
            _ => self.start + block,
        }
    }

    /// The sector that a reader goes to first for the block `at`.
    pub fn sector(&self, at: Extent) -> u32 {
        if at.partition > self.entry_partition() {
            return self.start + self.plan.blocks + at.block;
        }
        let [(head, head_len), (tail, _)] = METADATA_EXTENTS;
        self.physical_sector(match self.plan.overlay {
            _ if at.partition == self.data_partition() => at.block,
            Overlay::Virtual => self.vat[at.block as usize],
            _ if at.block < head_len => head + at.block,
            _ => tail + at.block - head_len,
        })
    }

    /// The sector of the mirror's own copy of the block `at`.
    pub fn mirror_sector(&self, at: Extent) -> u32 {
        self.physical_sector(self.plan.blocks - METADATA_BLOCKS + at.block)
    }

    pub fn write(&mut self, at: Extent, bytes: &[u8]) {
        for (index, block) in (0..).zip(bytes.chunks(self.plan.block as usize)) {
            let at = at.plus(index);
            match self.plan.overlay {
                _ if at.partition != self.entry_partition() => {}
                Overlay::Virtual => {
                    let len = self.vat.len().max(at.block as usize + 1);
                    self.vat.resize(len, u32::MAX);
                    self.vat[at.block as usize] = self.allocate(0, 1).block;
                }
                Overlay::Mirrored => self.write_sector(self.mirror_sector(at), block),
                _ => {}
            }
            self.write_sector(self.sector(at), block);
        }
    }

    /// The partition maps (3/10.7, UDF 2.2.8 to 2.2.10).
    pub(super) fn maps(&self) -> Vec<Vec<u8>> {
        let physical = |member, number| {
            let fields = Fields::new(6).put(0, &[1, 6]);
            fields.u16(2, member).u16(4, number).0
        };
        let type_2 = |name| {
            let fields = Fields::new(64).put(0, &[2, 64]);
            let fields = fields.entity(4, name, self.plan.revision);
            fields.u16(36, 1).u16(38, PARTITION_NUMBER)
        };
        let members = 1..=self.plan.set[1];
        let mut maps: Vec<_> = members.map(|n| physical(n, PARTITION_NUMBER)).collect();
        if self.plan.sparable {
            let [first, second] = SPARING_TABLES.map(|sector| self.plan.session + sector);
            let fields = type_2("*UDF Sparable Partition").u16(40, PACKET as u16);
            let fields = fields.put(42, &[2]).u32(44, 96);
            maps[0] = fields.u32(48, first).u32(52, second).0;
        }
        match self.plan.overlay {
            Overlay::None => {}
            Overlay::Virtual => maps.push(type_2("*UDF Virtual Partition").0),
            overlay => {
                let [main, mirror] = METADATA_ENTRIES;
                let fields = type_2("*UDF Metadata Partition").u32(40, main);
                let fields = fields.u32(44, mirror).u32(48, u32::MAX).u32(52, PACKET);
                let flags = u8::from(overlay == Overlay::Mirrored);
                maps.push(fields.u16(56, PACKET as u16).put(58, &[flags]).0);
            }
        }
        maps.extend(self.plan.archive.then(|| physical(1, ARCHIVE_NUMBER)));
        maps
    }

    /// Records what the maps point to.
    pub(super) fn record_tables(&mut self) {
        if self.plan.sparable {
            for sector in SPARING_TABLES {
                self.record_sector(self.plan.session + sector, self.sparing_table());
            }
        }
        match self.plan.overlay {
            Overlay::None => {}
            Overlay::Virtual => drop(self.record_vat()),
            _ => self.record_metadata_files(),
        }
    }

    /// Records the present state of the virtual partition. Returns the sector of its entry.
    pub fn record_vat(&mut self) -> u32 {
        let entries: Vec<_> = self.vat.iter().flat_map(|n| n.to_le_bytes()).collect();
        let (file_type, content, attributes) = if self.plan.revision < 0x200 {
            let trailer = Fields::new(36).entity(0, "*UDF Virtual Alloc Tbl", 0x150);
            let content = [entries, trailer.u32(32, self.last_vat).0].concat();
            (0, content, self.vat_extension())
        } else {
            // The header ends with 32 bytes of implementation use.
            let header = Fields::new(184).u16(0, 184).u16(2, 32);
            let header = header.dstring(4, 128, "Renamed").u32(132, self.last_vat);
            let header = header.u32(136, 3).u32(140, 2).put(144, &self.revisions());
            (248, [header.0, entries].concat(), Vec::new())
        };
        let fields = if 176 + attributes.len() + content.len() <= self.plan.block as usize {
            entry(file_type, EMBEDDED, content.len(), &content)
        } else {
            let list = self.data(&content).short_ad();
            entry(file_type, SHORT, content.len(), &list)
        };
        let at = self.allocate(0, 1);
        self.record(
            at,
            fields
                .u16(48, 0)
                .u32(160, 1000)
                .with_attributes(&attributes),
        );
        self.last_vat = at.block;
        self.sector(at)
    }

    /// The attribute space that gives a table of UDF 1.50 a label and counts (its erratum 7.1).
    fn vat_extension(&mut self) -> Vec<u8> {
        let fields = Fields::new(184).u32(0, 146);
        let fields = fields.entity(4, "*UDF VAT LVExtension", 0x150);
        let fields = fields.u32(38, 1000).u32(46, 3).u32(50, 2);
        let record = attribute(2048, &fields.dstring(54, 128, "Renamed").0);
        let checksum = record[..48].iter().copied().map(u16::from).sum();
        self.attribute_space(&Fields(record).u16(48, checksum).0)
    }

    fn spare(&self, ordinal: u32) -> u32 {
        self.plan.session + SPARES + ordinal * PACKET
    }

    /// UDF 2.2.12, with one defective spare and one that is free.
    fn sparing_table(&self) -> Fields {
        let spares = SPARED.into_iter().chain([(0xffff_fff0, 3), (u32::MAX, 4)]);
        let entries = spares.flat_map(|(first, spare)| [first, self.spare(spare)]);
        let entries: Vec<_> = entries.flat_map(u32::to_le_bytes).collect();
        let fields = Fields::tagged(0, 56).entity(16, "*UDF Sparing Table", self.plan.revision);
        fields.u16(48, 5).u32(52, 3).put(56, &entries)
    }

    /// UDF 2.2.13.1.
    fn record_metadata_files(&mut self) {
        let own = [(self.plan.blocks - METADATA_BLOCKS, METADATA_BLOCKS)];
        let mirror = match self.plan.overlay {
            Overlay::Mirrored => &own[..],
            _ => &METADATA_EXTENTS,
        };
        let files = [(250, &METADATA_EXTENTS[..]), (251, mirror)];
        for (block, (file_type, extents)) in METADATA_ENTRIES.into_iter().zip(files) {
            let run = |start, len| {
                Extent::default()
                    .plus(start)
                    .with_len(len * self.plan.block)
            };
            let list = extents.iter().flat_map(|&(s, len)| run(s, len).short_ad());
            let size = (METADATA_BLOCKS * self.plan.block) as usize;
            let fields = entry(file_type, SHORT, size, &list.collect::<Vec<_>>());
            self.record(run(block, 1), fields.u16(48, 0).u32(64, METADATA_BLOCKS));
        }
    }
}
