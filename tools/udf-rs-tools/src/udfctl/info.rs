// SPDX-License-Identifier: GPL-2.0

//! `udfctl info`

use super::iso_info;
use super::source::{Opened, Source};
use crate::common::text::{date, escape};
use crate::reader::volume::disk::{Mapping, Partition};
use crate::reader::volume::{text, Volume};
use crate::reader::Report;
use anyhow::Result;
use clap::Args;
use serde_json::{json, Value};
use std::io::{stdout, Write};
use udf_core::format::entity::{names, EntityId, Revision};
use udf_core::format::integrity::Integrity;
use udf_core::format::volume::{access, Boot, LvInfo};
use udf_core::iso9660::descriptors::DescriptorSet;
use udf_core::iso9660::Iso;

/// Describe a volume
///
/// Prints one KEY=VALUE on each line. The keys that udfinfo also prints have its names. A value
/// that the volume does not record is left out, and is null in JSON.
#[derive(Args)]
pub struct Info {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// For ISO 9660, also list the path table of each descriptor
    #[arg(long)]
    path_tables: bool,
    #[command(flatten)]
    source: Source,
}

/// Keys and values, in the order in which people read them.
type Facts = Vec<(&'static str, Value)>;

impl Info {
    pub fn run(&self) -> Result<()> {
        self.source.read(|opened| {
            self.show(match opened {
                Opened::Udf(volume, report) => {
                    [identity(&volume), state(&volume, &report)].concat()
                }
                Opened::Iso(iso) => iso9660(&iso, self.path_tables)?,
            })
        })
    }

    fn show(&self, facts: Facts) -> Result<()> {
        let mut out = stdout().lock();
        if self.json {
            return Ok(writeln!(out, "{:#}", Value::from_iter(facts))?);
        }
        let mut facts = facts.iter();
        facts.try_for_each(|(key, value)| print(&mut out, key, value))
    }
}

fn print(out: &mut dyn Write, key: &str, value: &Value) -> Result<()> {
    let mut inner =
        |name: &dyn std::fmt::Display, value| print(out, &format!("{key}.{name}"), value);
    match value {
        Value::Null => Ok(()),
        Value::Array(all) => (0..).zip(all).try_for_each(|(at, it)| inner(&at, it)),
        Value::Object(all) => all.iter().try_for_each(|(name, it)| inner(name, it)),
        Value::String(text) => Ok(writeln!(out, "{key}={}", escape(text))?),
        Value::Bool(yes) => Ok(writeln!(out, "{key}={}", if *yes { "yes" } else { "no" })?),
        Value::Number(number) => Ok(writeln!(out, "{key}={number}")?),
    }
}

fn entity(id: &EntityId) -> Value {
    String::from_utf8_lossy(id.name()).into()
}

/// The UUID as blkid prints it.
pub fn uuid(volume: &Volume) -> Option<String> {
    let uuid = volume.disk.header.primary.uuid()?;
    Some(format!("{:016x}", u64::from_be_bytes(uuid)))
}

fn identity(volume: &Volume) -> Facts {
    let header = &volume.disk.header;
    let primary = &header.primary;
    let volume_set = text(&header.primary.volume_set_id);
    let file_set = volume.file_sets.default_set().map(|(_, set)| set);
    let mut infos = header.prevailing.all::<LvInfo>().map(|(info, _)| info);
    let info = infos.find(|info| info.identifier.name() == names::LV_INFO);
    let info = |index: usize| json!(info.map(|info| text(&info.info[index])));
    vec![
        ("format", json!("udf")),
        ("bridge", json!(header.recognition.names_iso9660())),
        ("label", json!(volume.label())),
        ("uuid", json!(uuid(volume))),
        ("vid", json!(text(&primary.volume_id))),
        ("fullvsid", json!(volume_set)),
        ("fsid", json!(file_set.map(|set| text(&set.identifier)))),
        ("owner", info(0)),
        ("organization", info(1)),
        ("contact", info(2)),
        ("created", json!(date(primary.recorded.into()))),
        ("appid", entity(&primary.application)),
        ("impid", entity(&primary.implementation)),
        ("domain", entity(&header.logical.domain)),
        ("revision", json!(header.revision().to_string())),
    ]
}

fn state(volume: &Volume, report: &Report) -> Facts {
    let disk = &volume.disk;
    let file_counts = volume.file_counts();
    let medium = &disk.medium;
    let header = &disk.header;
    let revisions = file_counts.unwrap_or(volume.integrity.summary.file_counts);
    let vat = disk
        .vat()
        .map(|(_, vat)| (vat, &disk.partitions[usize::from(vat.host.0)]));
    let direct = disk.partitions.iter().zip(&volume.integrity.free);
    let direct = direct.filter(|(own, _)| own.is_direct());
    let known = |free| (free != Integrity::UNKNOWN && !volume.is_open()).then_some(u64::from(free));
    let free: Option<u64> = match vat {
        Some((vat, host)) => Some(host.len.saturating_sub(vat.next).into()),
        None => direct.map(|(_, &free)| known(free)).sum(),
    };
    let vat_block = vat.map(|(vat, host)| host.start().plus(vat.node.at.block.0).0);
    let boot = header.recognition.boot.iter().map(|(_, it)| boot(it));
    let integrity = if volume.is_open() { "opened" } else { "closed" };
    vec![
        (
            "udfrev",
            json!(Revision(revisions.min_read.get()).to_string()),
        ),
        (
            "udfwriterev",
            json!(Revision(revisions.min_write.get()).to_string()),
        ),
        ("blocksize", json!(medium.block_size.get())),
        ("blocks", json!(medium.end.0)),
        ("freeblocks", json!(free)),
        ("numfiles", json!(file_counts.map(|it| it.files.get()))),
        ("numdirs", json!(file_counts.map(|it| it.directories.get()))),
        ("startblock", json!(medium.start.0)),
        ("vatblock", json!(vat_block)),
        ("integrity", json!(integrity)),
        (
            "writeprotect",
            json!(header.logical.domain.is_write_protected()),
        ),
        ("damaged", json!(report.damage().next().is_some())),
        (
            "filesets",
            volume.file_sets.prevailing.keys().copied().collect(),
        ),
        (
            "partitions",
            disk.partitions.iter().map(partition).collect(),
        ),
        ("boot", boot.collect()),
    ]
}

fn partition(own: &Partition) -> Value {
    let mut facts = match &own.mapping {
        Mapping::Physical => json!({"kind": "physical"}),
        Mapping::Virtual(_) => json!({"kind": "virtual"}),
        Mapping::Metadata(it) => json!({"kind": "metadata", "duplicated": it.is_duplicated()}),
        Mapping::Sparable(it) => {
            json!({"kind": "sparable", "packet": it.packet, "spared": it.moved.len()})
        }
    };
    facts["blocks"] = own.len.into();
    if own.is_direct() {
        facts["start"] = own.start().0.into();
        facts["accesstype"] = json!(match own.descriptor.access.get() {
            access::PSEUDO_OVERWRITABLE => "pseudo-overwritable",
            access::READ_ONLY => "readonly",
            access::WRITE_ONCE => "writeonce",
            access::REWRITABLE => "rewritable",
            access::OVERWRITABLE => "overwritable",
            _ => "unknown",
        });
    }
    facts
}

fn boot(boot: &Boot) -> Value {
    json!({
        "architecture": entity(&boot.architecture),
        "id": entity(&boot.identifier),
        "sector": boot.location.get(),
        "bytes": boot.len.get(),
        "load": format!("{:#x}", boot.load_address.get()),
        "start": format!("{:#x}", boot.start_address.get()),
        "created": date(boot.created.into()),
        // 2/9.4.12
        "erased": boot.flags.get() & 1 != 0,
    })
}

fn iso9660(iso: &Iso, with_paths: bool) -> Result<Facts> {
    let set = DescriptorSet::read(iso.device(), iso.options())?;
    let main = set.main()?.descriptor;
    let descriptors = set
        .0
        .iter()
        .map(|it| iso_info::describe(iso, it, with_paths));
    Ok(vec![
        ("format", json!("iso9660")),
        ("label", json!(String::from_utf8_lossy(&iso.label()))),
        (
            "system",
            json!(String::from_utf8_lossy(&main.system).trim_end()),
        ),
        ("blocksize", json!(iso.block_size().get())),
        ("blocks", json!(iso.blocks())),
        ("volume", json!(main.sequence_number.little.get())),
        ("volumes", json!(main.set_size.little.get())),
        ("highsierra", json!(main.is_high_sierra())),
        ("rockridge", json!(iso.uses_rock_ridge())),
        ("joliet", json!(set.joliet().is_some())),
        (
            "enhanced",
            json!(set.0.iter().any(|it| it.descriptor.is_enhanced())),
        ),
        ("descriptor", descriptors.collect::<Result<_>>()?),
    ])
}
