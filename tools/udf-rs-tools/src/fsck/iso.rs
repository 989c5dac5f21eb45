// SPDX-License-Identifier: GPL-2.0

//! Checks ISO 9660: every hierarchy through the driver's reader, and what that reader ignores.

use super::{Kind, Place, Report};
use crate::common::text::escape;
use anyhow::Result;
use rangemap::RangeSet;
use std::collections::{BTreeSet, HashSet};
use std::fmt::Display;
use udf_core::common::stat::Kind as FileKind;
use udf_core::env::Device;
use udf_core::format::address::{DeviceOffset, Sector};
use udf_core::format::bytes;
use udf_core::format::error::Error;
use udf_core::iso9660::descriptors::{Described, DescriptorSet};
use udf_core::iso9660::high_sierra::DESCRIPTOR_SKIP;
use udf_core::iso9660::layout::{Both32, PathRecord, RecordHead, VolumeDescriptor, SECTOR};
use udf_core::iso9660::{Hierarchy, Iso, Node, Options};

/// Paths longer than this are shown by their end.
const SHOWN_PATH: usize = 1024;

/// Checks the session at `sbsector`, or the last, of the device to which each call of `reopen`
/// gives a new handle. Read errors are findings here, so the handles must be under a watch.
pub fn check_device(reopen: &dyn Fn() -> Result<Device>, sbsector: Option<u32>) -> Result<Report> {
    let device = reopen()?;
    let open = |options| anyhow::Ok(Iso::open(reopen()?, options, None)?);
    let base = Options {
        sbsector,
        ..Options::default()
    };
    let set = DescriptorSet::read(&device, &base)?;
    let mut checker = Checker::default();
    checker.descriptors(&device, set.main()?);
    // As it mounts by default, and then each hierarchy as ECMA-119 alone sees it.
    match open(base.clone()) {
        Ok(iso) => _ = checker.walk(&iso, true),
        Err(error) => checker.fault(Sector(set.main()?.sector), "ECMA-119 6.8", error),
    }
    let supplementary = (1..=set.0.len() as u32).map(Hierarchy::Supplementary);
    for hierarchy in [Hierarchy::Primary, Hierarchy::Enhanced]
        .into_iter()
        .chain(supplementary)
    {
        let Some(described) = set.find(hierarchy) else {
            continue;
        };
        let options = Options {
            descriptor: Some(hierarchy),
            norock: true,
            showassoc: true,
            ..base.clone()
        };
        match open(options) {
            Ok(iso) => {
                let directories = checker.walk(&iso, false);
                if !described.descriptor.is_high_sierra() {
                    checker.path_tables(&iso, described, directories);
                }
            }
            Err(error) => checker.fault(Sector(described.sector), "ECMA-119 6.8", error),
        }
    }
    Ok(checker.report)
}

#[derive(Default)]
struct Checker {
    report: Report,
    /// What has been said of each sector, as the hierarchies overlap.
    said: HashSet<(Option<u64>, String)>,
}

fn read(device: &Device, at: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len.min(device.size().saturating_sub(at) as usize)];
    let read = device.read(DeviceOffset(at), &mut bytes);
    read.map_or(Vec::new(), |()| bytes)
}

fn record(iso: &Iso, at: u64) -> RecordHead {
    bytes::load(&read(iso.device(), at, RecordHead::SIZE), 0).unwrap_or_default()
}

fn agrees(number: Both32) -> bool {
    number.get() == u32::from_be_bytes(number.big)
}

impl Checker {
    fn fault(&mut self, place: impl Into<Place>, clause: &'static str, message: impl Display) {
        let place = place.into();
        if self.said.insert((place.sector, message.to_string())) {
            self.report.fault(Kind::Iso9660, place, clause, message);
        }
    }

    fn descriptors(&mut self, device: &Device, main: &Described) {
        let descriptor = &main.descriptor;
        let place = Sector(main.sector);
        let size = u64::from(descriptor.blocks.get()) * u64::from(descriptor.block_size.get());
        if size > device.size() {
            let message = format!("the volume has {size} bytes, the device {}", device.size());
            self.report
                .fault(Kind::Truncated, place, "ECMA-119 8.4.8", message);
        }
        if !agrees(descriptor.blocks) || !agrees(descriptor.path_table_size) {
            self.fault(
                place,
                "ECMA-119 7.3.3",
                "a number differs between its byte orders",
            );
        }
        let skip = u64::from(if descriptor.is_high_sierra() {
            DESCRIPTOR_SKIP
        } else {
            0
        });
        let heads = (main.sector..).map(|sector| read(device, sector * SECTOR + skip, 6));
        let mut members = heads.take_while(|head| head.ends_with(&descriptor.standard));
        if !members.any(|head| head[0] == VolumeDescriptor::TERMINATOR) {
            self.fault(
                place,
                "ECMA-119 6.7.1",
                "the descriptor set has no terminator",
            );
        }
    }

    /// Returns the first block of each directory.
    fn walk(&mut self, iso: &Iso, is_default: bool) -> BTreeSet<u64> {
        let mut directories = BTreeSet::new();
        let mut taken = RangeSet::new();
        let mut pending = vec![(iso.root(), iso.root(), String::new())];
        while let Some((inode, parent, path)) = pending.pop() {
            let place = Place {
                path: Some(if path.is_empty() {
                    "/".into()
                } else {
                    path.clone()
                }),
                ..Sector(inode / SECTOR).into()
            };
            let node = match iso.node(inode) {
                Ok(node) => node,
                Err(error) => {
                    self.fault(place, "ECMA-119 9.1", error);
                    continue;
                }
            };
            let stat = iso.stat(&node);
            let head = record(iso, inode);
            if !agrees(head.extent) || !agrees(head.data_length) {
                let message = "a number differs between its byte orders";
                self.report.note(place.clone(), "ECMA-119 7.3.3", message);
            }
            if stat.kind != FileKind::Directory {
                self.report.files += u64::from(is_default);
                if let Err(error) = read_through(iso, &node) {
                    self.fault(place, "ECMA-119 6.5", error);
                }
                continue;
            }
            let span = inode..inode + stat.size.max(1);
            if taken.overlaps(&span) {
                self.fault(
                    place,
                    "ECMA-119 6.8.2",
                    "the directory loops or overlaps another",
                );
                continue;
            }
            taken.insert(span);
            directories.insert(head.extent.get().into());
            self.report.directories += u64::from(is_default);
            let above = record(iso, inode + u64::from(head.length)).data_block();
            if !iso.uses_rock_ridge() && iso.block_size().bytes(above) != parent {
                // xorriso 1.5 gives each Joliet directory as its own parent. Readers cope.
                let message = "the parent's record is wrong";
                self.report.note(place.clone(), "ECMA-119 6.8.2.2", message);
            }
            let start =
                (path.len().saturating_sub(SHOWN_PATH)..).find(|&at| path.is_char_boundary(at));
            let base = &path[start.unwrap_or(0)..];
            let listed = iso.list(&node, 0, &mut |member| {
                pending.push((
                    member.inode,
                    inode,
                    format!("{base}/{}", escape(member.name)),
                ));
                true
            });
            if let Err(error) = listed {
                self.fault(place, "ECMA-119 6.8.1", error);
            }
        }
        directories
    }

    fn path_tables(&mut self, iso: &Iso, described: &Described, directories: BTreeSet<u64>) {
        let descriptor = &described.descriptor;
        let type_m = u32::from_be_bytes(descriptor.other_path_tables[1]);
        for (block, name) in [(descriptor.path_table.get(), "L"), (type_m, "M")] {
            let at = iso.block_size().bytes(block);
            let len = descriptor.path_table_size.get().min(64 << 20) as usize;
            let table = read(iso.device(), at, len);
            let mut listed = BTreeSet::new();
            let mut offset = 0;
            while let Some(record) =
                bytes::load::<PathRecord>(&table, offset).filter(|r| r.identifier_length != 0)
            {
                let extent = record.extent.get();
                listed.insert(u64::from(if name == "M" {
                    extent.swap_bytes()
                } else {
                    extent
                }));
                offset +=
                    PathRecord::SIZE + usize::from(record.identifier_length).next_multiple_of(2);
            }
            if listed != directories {
                let message = format!("the type {name} path table does not match the directories");
                self.fault(Sector(at / SECTOR), "ECMA-119 6.9", message);
            }
        }
    }
}

/// Reads what shows whether a file is whole: its last byte, or all if it must be decoded.
fn read_through(iso: &Iso, node: &Node) -> Result<(), Error> {
    let stat = iso.stat(node);
    match stat.kind {
        FileKind::Symlink => iso.read_link(node).map(drop),
        FileKind::Regular if stat.size > 0 => {
            iso.read(node, stat.size - 1, &mut [0])?;
            if node.is_encoded() {
                let mut chunk = vec![0; stat.size.min(1 << 20) as usize];
                for offset in (0..stat.size).step_by(chunk.len()) {
                    iso.read(node, offset, &mut chunk)?;
                }
            }
            Ok(())
        }
        _ => Ok(()),
    }
}
