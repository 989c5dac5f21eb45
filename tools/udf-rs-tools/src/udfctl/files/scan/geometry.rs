// SPDX-License-Identifier: GPL-2.0

//! Working out from the entries alone where their partitions lay.
//!
//! A tag names its own block, so the entries of a physical partition agree on where that starts.
//! Those of a virtual or a metadata partition agree only in runs, and their files' data lies in
//! the physical partition whose start the entry of a VAT or of a metadata file gives away.

use super::sweep::{Hit, Sweep};
use crate::reader::volume::disk::{Disk, Mapping, Partition, Side};
use crate::reader::volume::file_set::FileSets;
use crate::reader::volume::header::Header;
use crate::reader::volume::medium::Medium;
use crate::reader::volume::metadata::Metadata;
use crate::reader::volume::sparing::Sparing;
use crate::reader::volume::vat::Vat;
use crate::reader::volume::{integrity, recognition, Volume};
use crate::reader::Report;
use std::collections::{BTreeMap, HashMap};
use udf_core::device::BlockDevice;
use udf_core::format::address::{Address, Block, BlockSize, PartitionRef, Sector};
use udf_core::format::bytes::clamp_u32;
use udf_core::format::entity::{EntityId, Revision};
use udf_core::format::entry::file_type::{METADATA, METADATA_MIRROR, UNSPECIFIED, VAT};
use udf_core::format::partition_map::MetadataMap;
use udf_core::format::tag::Stamp;
use udf_core::format::volume::{access, LogicalVolume, PartitionDescriptor};

const PHYSICAL: PartitionRef = PartitionRef(0);
/// So many guesses at a lost volume are compared.
const MOST_GUESSES: usize = 4;
/// Each run has a partition of its own, and their references have 16 bits.
const RUNS_PER_VOLUME: usize = 60_000;

/// A block size, and the byte at which block 0 lies.
type Base = (BlockSize, i64);

/// The blocks of one partition, as far as they can be told from those of another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Space {
    size: BlockSize,
    /// The first byte of the physical partition, if that is known.
    host: Option<i64>,
    /// Whether it is a virtual or a metadata partition in that.
    is_mapped: bool,
}

impl Space {
    /// That of `partition` in `disk`.
    pub fn of(disk: &Disk, partition: PartitionRef) -> Option<Self> {
        let own = disk.partition(partition).ok()?;
        let size = disk.medium.block_size;
        Some(Self {
            size,
            host: Some(size.bytes(own.start()) as i64),
            is_mapped: !own.is_direct(),
        })
    }
}

/// The address by which `disk` leads to `hit`, if it does.
pub fn address_in(disk: &Disk, hit: &Hit) -> Option<Address> {
    let leads_there = |at: Address| {
        let mut places = [Side::Main, Side::Mirror].into_iter();
        places.any(|side| {
            let sector = disk.locate(at, side).map(|(sector, _)| sector);
            sector.is_ok_and(|sector| disk.medium.block_size.bytes(sector) == hit.offset)
        })
    };
    let all = disk
        .each()
        .map(|(partition, _)| partition.at(Block(hit.block)));
    all.filter(|&at| leads_there(at)).last()
}

/// The base that most speaks for, for each of `hits`. One of `known` beats any other.
fn bases<'a>(hits: &[&'a Hit], known: &[Base]) -> BTreeMap<Base, Vec<&'a Hit>> {
    let each = |hit: &'a Hit| {
        let sizes = BlockSize::ALL.into_iter();
        sizes.filter_map(move |size| Some((size, hit.base(size)?)))
    };
    let mut votes: HashMap<Base, u64> = HashMap::new();
    for base in hits.iter().flat_map(|hit| each(hit)) {
        *votes.entry(base).or_default() += 1;
    }
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for &hit in hits {
        let best = each(hit).max_by_key(|base @ &(size, start)| {
            let usual = (size == BlockSize::OPTICAL, size.get() == 512);
            let agrees = hit.agrees_with(size);
            (known.contains(base), votes[base], start >= 0, agrees, usual)
        });
        best.inspect(|&base| groups.entry(base).or_default().push(hit));
    }
    groups
}

/// The physical partitions that have held a VAT or a metadata file, with the entries of those.
fn hosts(sweep: &Sweep) -> BTreeMap<Base, Vec<&Hit>> {
    let is_table = |hit: &&Hit| {
        matches!(
            hit.file_type,
            METADATA | METADATA_MIRROR | VAT | UNSPECIFIED
        )
    };
    let mut hosts = bases(&Vec::from_iter(sweep.hits.iter().filter(is_table)), &[]);
    hosts.retain(|&(_, start), _| start >= 0);
    hosts
}

fn partition(start: Sector, len: u64, mapping: Mapping) -> Partition {
    Partition {
        descriptor: PartitionDescriptor {
            start: clamp_u32(start.0).into(),
            access: access::OVERWRITABLE.into(),
            ..Default::default()
        },
        mapping,
        len: clamp_u32(len),
    }
}

/// A volume with one physical partition, from byte `host` to the end of the device.
pub fn bare(device: &dyn BlockDevice, size: BlockSize, host: Option<i64>) -> Volume<'_> {
    let medium = Medium::new(device, size, 0);
    let start = host.map_or(medium.end, |host| Sector(size.blocks_in(host as u64)));
    let header = Header {
        recognition: recognition::Sequence::read(&medium),
        anchor: Default::default(),
        sequences: Default::default(),
        prevailing: Default::default(),
        primary: Default::default(),
        // It may have been, and what is encrypted must not be taken for content.
        logical: LogicalVolume {
            domain: EntityId::secure_domain(Revision::V2_00, 0),
            ..Default::default()
        },
        stamp: Stamp {
            version: 3,
            serial: 0,
        },
    };
    Volume {
        integrity: integrity::Record::new(Sector(0), &header),
        file_sets: FileSets::default(),
        structures: Vec::new(),
        patches: Vec::new(),
        disk: Disk {
            partitions: vec![partition(start, medium.end.since(start), Mapping::Physical)],
            medium,
            header,
            from_mirror: Default::default(),
        },
    }
}

/// Adds the partition that the last of `tables` maps.
fn add_mapped(disk: &mut Disk, tables: &[&Hit]) -> Option<()> {
    let report = &mut Report::default();
    let last = |kind| tables.iter().rfind(|hit| hit.file_type == kind);
    let (main, mirror) = (last(METADATA), last(METADATA_MIRROR));
    let (len, mapping) = if let Some(any) = main.or(mirror) {
        let map = MetadataMap {
            file: any.block.into(),
            mirror: mirror.unwrap_or(any).block.into(),
            flags: MetadataMap::DUPLICATE,
            ..Default::default()
        };
        let metadata = Metadata::read(disk, PHYSICAL, map, report).ok()?;
        (metadata.len, Mapping::Metadata(metadata.into()))
    } else {
        disk.partitions[0].len = tables.last()?.block.saturating_add(1);
        let vat = Vat::find(disk, PHYSICAL, report).ok()?;
        (vat.entries.len() as u32, Mapping::Virtual(vat.into()))
    };
    let start = disk.partitions[0].start();
    disk.partitions.push(partition(start, len.into(), mapping));
    Some(())
}

/// The volume that accounts for the most entries, for a device that has lost its descriptors.
pub fn guess<'a>(device: &'a dyn BlockDevice, sweep: &Sweep) -> Option<Volume<'a>> {
    let mut hosts = Vec::from_iter(hosts(sweep));
    hosts.sort_by_key(|(_, tables)| std::cmp::Reverse(tables.len()));
    let mapped = hosts
        .iter()
        .take(MOST_GUESSES)
        .filter_map(|(base, tables)| {
            let mut volume = bare(device, base.0, Some(base.1));
            add_mapped(&mut volume.disk, tables).map(|()| volume)
        });
    let groups = bases(&Vec::from_iter(&sweep.hits), &[]).into_iter();
    let groups = groups.filter(|(base, hits)| base.1 >= 0 && is_mapped(sweep, hits) != Some(true));
    let plain = groups.max_by_key(|(_, hits)| hits.len());
    let plain = plain.map(|(base, _)| bare(device, base.0, Some(base.1)));
    plain.into_iter().chain(mapped).max_by_key(|volume| {
        let hits = sweep.hits.iter();
        hits.filter_map(|hit| address_in(&volume.disk, hit)).count()
    })
}

/// Whether a run of entries is of a virtual or a metadata partition, if anything tells.
fn is_mapped(sweep: &Sweep, hits: &[&Hit]) -> Option<bool> {
    let mentions = hits.iter().filter_map(|hit| sweep.mention(hit));
    let beside = hits.iter().filter(|hit| hit.has_data_beside).count() as i64;
    let votes: i64 = mentions.map(|it| if it.is_mapped { 1 } else { -1 }).sum();
    (votes != beside).then_some(votes > beside)
}

/// A volume that is made up to reach some entries, and the address of each.
pub struct Site<'a, 'b> {
    pub volume: Volume<'a>,
    pub space: Space,
    pub entries: Vec<(&'b Hit, Address)>,
}

/// Volumes that reach `hits`, which `main` does not. The largest come first.
pub fn sites<'a, 'b>(
    main: &Disk<'a>,
    sweep: &'b Sweep,
    hits: &[&'b Hit],
    most: usize,
) -> Vec<Site<'a, 'b>> {
    let mut hosts = Vec::from_iter(hosts(sweep).into_keys());
    let own = Space::of(main, PHYSICAL).and_then(|own| Some((own.size, own.host?)));
    hosts.extend(own.filter(|_| main.partitions.len() > 1));
    hosts.sort_by_key(|&(_, start)| start);
    hosts.truncate(most);
    let known = Vec::from_iter(hosts.iter().copied().chain(own));
    let mut spaces: BTreeMap<Space, Vec<&Hit>> = BTreeMap::new();
    for (base @ (size, start), run) in bases(hits, &known) {
        let fits = |&&(size, start): &&Base| {
            start <= run[0].offset as i64 && run.iter().all(|hit| hit.base(size).is_some())
        };
        let host = hosts.iter().rfind(fits);
        let is_mapped = is_mapped(sweep, &run).unwrap_or(host.is_some() && !known.contains(&base));
        let is_mapped = is_mapped || start < 0;
        let (size, host) = match host.or(own.iter().find(fits)) {
            _ if !is_mapped => (size, Some(start)),
            Some(&(size, start)) => (size, Some(start)),
            None => (size, None),
        };
        let space = Space {
            size,
            host,
            is_mapped,
        };
        spaces.entry(space).or_default().extend(run);
    }
    let mut spaces = Vec::from_iter(spaces);
    spaces.sort_by_key(|(_, hits)| std::cmp::Reverse(hits.len()));
    let device = main.medium.device;
    let each = spaces
        .into_iter()
        .flat_map(|(space, hits)| reach(device, space, hits));
    each.take(most).collect()
}

fn reach<'a, 'b>(
    device: &'a dyn BlockDevice,
    space: Space,
    mut hits: Vec<&'b Hit>,
) -> Vec<Site<'a, 'b>> {
    let size = space.size;
    let site = || Site {
        volume: bare(device, size, space.host),
        space,
        entries: Vec::new(),
    };
    if !space.is_mapped {
        let entries = hits.iter().map(|&hit| (hit, PHYSICAL.at(Block(hit.block))));
        let entries = entries.collect();
        return vec![Site { entries, ..site() }];
    }
    // A sparing table with packets of one block is a map with a default.
    let mapped = |hits: &[&Hit]| {
        let sector = |hit: &&Hit| (hit.block, clamp_u32(size.blocks_in(hit.offset)));
        let sparing = Sparing {
            packet: 1,
            moved: hits.iter().map(sector).collect(),
            spans: Vec::new(),
        };
        let start = hits[0].base(size).unwrap_or(0).max(0) as u64;
        let len = size.blocks_in(device.size());
        partition(
            Sector(size.blocks_in(start)),
            len,
            Mapping::Sparable(sparing),
        )
    };
    hits.sort_by_key(|hit| hit.offset);
    let all = hits.clone();
    hits.sort_by_key(|hit| hit.base(size));
    let runs = Vec::from_iter(hits.chunk_by(|a, b| a.base(size) == b.base(size)));
    let each = runs.chunks(RUNS_PER_VOLUME).map(|runs| {
        let mut site = site();
        let partitions = &mut site.volume.disk.partitions;
        // What an entry points to by number is the last that was recorded as that block.
        partitions.push(mapped(&all));
        for run in runs {
            let own = PartitionRef(partitions.len() as u16);
            let entries = run.iter().map(|&hit| (hit, own.at(Block(hit.block))));
            site.entries.extend(entries);
            partitions.push(mapped(run));
        }
        site
    });
    each.collect()
}
