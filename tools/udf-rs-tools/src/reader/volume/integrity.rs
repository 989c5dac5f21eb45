// SPDX-License-Identifier: GPL-2.0

//! The logical volume integrity sequence (3/8.8.2, UDF 2.2.6).

use super::disk::Disk;
use super::header::Header;
use super::medium::{Fault, Medium, Patch};
use super::sequence::Recorded;
use std::collections::HashSet;
use std::ops::Range;
use udf_core::env::now;
use udf_core::format::address::Sector;
use udf_core::format::bytes::{self, Le32};
use udf_core::format::entity::{EntityId, Revision};
use udf_core::format::error::Result;
use udf_core::format::integrity::{FileCounts, Integrity, Summary, FIRST_UNIQUE_ID};
use udf_core::format::tag::{Descriptor, Stamp};
use zerocopy::IntoBytes;

/// The prevailing integrity descriptor.
#[derive(Clone)]
pub struct Record {
    pub sector: Sector,
    pub fixed: Integrity,
    /// The free blocks of each partition.
    pub free: Vec<u32>,
    /// The size of each partition.
    pub sizes: Vec<u32>,
    pub summary: Summary,
    private: Vec<u8>,
}

/// What a walk of the sequence finds.
pub struct Sequence {
    /// The last descriptor, or where a new one belongs and why there is none.
    pub last: Result<Record, (Sector, &'static str)>,
    pub spans: Vec<Range<u64>>,
}

impl Sequence {
    pub fn read(medium: &Medium, header: &Header) -> Self {
        let mut span = medium.span(header.logical.integrity);
        let mut this = Self {
            last: Err((Sector(span.start), "there is none")),
            spans: vec![span.clone()],
        };
        let mut visited = HashSet::new();
        while let Some(sector) = span.next().map(Sector) {
            let recorded = match Recorded::read(medium, sector) {
                Ok(recorded) => recorded,
                Err(Fault::Damaged(_)) if this.last.is_ok() => break,
                // One that cannot be read may be a later descriptor, which says "open".
                Err(fault) => {
                    this.last = Err((sector, fault.why()));
                    break;
                }
            };
            let Some(fixed) = recorded.get::<Integrity>() else {
                break;
            };
            this.last = Record::parse(fixed, &recorded, header).map_err(|why| (sector, why));
            span.start = sector.0 + medium.block_size.blocks_in(recorded.bytes.len() as u64);
            if fixed.next.len.get() != 0 {
                if !visited.insert(sector) {
                    this.last = Err((sector, "the sequence loops"));
                    break;
                }
                span = medium.span(fixed.next);
                this.spans.push(span.clone());
            }
        }
        this
    }
}

impl Record {
    fn parse(fixed: Integrity, raw: &Recorded, header: &Header) -> Result<Self, &'static str> {
        let count = fixed.partitions.get() as usize;
        if count != header.logical.map_count.get() as usize {
            return Err("its tables do not match the partition maps");
        }
        let all = raw.bytes.get(..fixed.total_len()).ok_or("it is too long")?;
        let summary = bytes::load(all, fixed.summary_offset()).ok_or("it is cut short")?;
        let value = |at| bytes::load::<Le32>(all, at).map_or(0, Le32::get);
        Ok(Self {
            sector: raw.sector,
            fixed,
            free: (0..count).map(|at| value(fixed.free_offset(at))).collect(),
            sizes: (0..count).map(|at| value(fixed.size_offset(at))).collect(),
            summary,
            private: all[fixed.summary_offset() + Summary::SIZE..].to_vec(),
        })
    }

    /// An open descriptor that knows nothing yet.
    pub fn new(sector: Sector, header: &Header) -> Self {
        let unknown = vec![Integrity::UNKNOWN; header.logical.map_count.get() as usize];
        let revision = header.revision();
        Self {
            sector,
            fixed: Integrity {
                next_unique_id: FIRST_UNIQUE_ID.into(),
                ..Integrity::default()
            },
            free: unknown.clone(),
            sizes: unknown,
            summary: Summary {
                implementation: EntityId::ours(),
                file_counts: FileCounts {
                    min_read: revision.min(Revision::V2_50).0.into(),
                    min_write: revision.0.into(),
                    max_write: revision.0.into(),
                    ..FileCounts::default()
                },
            },
            private: Vec::new(),
        }
    }

    /// The same, with what is known of the partitions. Under a VAT it is never closed, and so never
    /// learns more (UDF 2.2.6.2, 2.2.6.3).
    pub fn rebuilt(sector: Sector, disk: &Disk) -> Self {
        let mut this = Self::new(sector, &disk.header);
        if let Some((_, vat)) = disk.vat() {
            let host = usize::from(vat.host.0);
            this.sizes[host] = disk.partitions[host].len;
            this.free[host] = this.sizes[host].saturating_sub(vat.next);
        }
        this
    }

    pub fn is_open(&self) -> bool {
        self.fixed.state.get() != Integrity::CLOSED
    }

    /// The descriptor as recorded now, in `state`.
    pub fn encode(&self, state: u32, medium: &Medium, stamp: Stamp) -> Result<Patch> {
        let tables = self.free.iter().chain(&self.sizes);
        let mut tail: Vec<u8> = tables.flat_map(|value| value.to_le_bytes()).collect();
        tail.extend(self.summary.as_bytes());
        tail.extend(&self.private);
        let fixed = Integrity {
            recorded: now().into(),
            state: state.into(),
            partitions: (self.free.len() as u32).into(),
            implementation_use_len: ((Summary::SIZE + self.private.len()) as u32).into(),
            ..self.fixed
        };
        let mut out = medium.buffer(Integrity::SIZE + tail.len());
        fixed.encode(&tail, stamp, self.sector.0 as u32, &mut out)?;
        Ok((self.sector, out))
    }
}
