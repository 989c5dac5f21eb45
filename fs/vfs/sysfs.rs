// SPDX-License-Identifier: GPL-2.0

//! The files of `/sys/fs/udf_rs/DEVICE`. `Documentation/ABI` describes them.

use super::{Format, Mounted, UdfFs};
use crate::env::atomic::Ordering::Relaxed;
use crate::format::partition_map::Spare;
use crate::format::volume::access;
use crate::linux::fs::sysfs::{self, Show};
use crate::volume::partition::Partition;
use core::fmt::{self, Write};
use kernel::prelude::*;

impl sysfs::Operations for UdfFs {
    const FILES: &'static [(&'static CStr, Show<Mounted>)] = &[
        (c"revision", revision),
        (c"layout", layout),
        (c"state", |mounted, out| out.write_str(state(mounted))),
        (c"spares_left", spares_left),
        (c"errors_io", |mounted, out| {
            write!(out, "{}", mounted.faults.io.load(Relaxed))
        }),
        (c"errors_damage", |mounted, out| {
            write!(out, "{}", mounted.faults.damage.load(Relaxed))
        }),
    ];
}

fn partitions(mounted: &Mounted) -> &[Partition] {
    mounted
        .tree()
        .map_or(&[], |tree| tree.volume().partitions())
}

fn revision(mounted: &Mounted, out: &mut dyn Write) -> fmt::Result {
    match &mounted.format {
        Format::Udf(tree) => write!(out, "{}", tree.volume().revision()),
        Format::Iso(_) => out.write_str("iso9660"),
    }
}

fn layout(mounted: &Mounted, out: &mut dyn Write) -> fmt::Result {
    if let Format::Iso(iso) = &mounted.format {
        return out.write_str(match (iso.uses_rock_ridge(), iso.uses_joliet()) {
            (true, _) => "rock-ridge",
            (_, true) => "joliet",
            _ => "plain",
        });
    }
    let has = |test: fn(&Partition) -> bool| partitions(mounted).iter().any(test);
    let is_sparable = has(|partition| matches!(partition, Partition::Sparable(_)));
    let has_metadata = has(|partition| matches!(partition, Partition::Metadata(_)));
    out.write_str(
        if has(|partition| matches!(partition, Partition::Virtual(_))) {
            "vat"
        } else if has(|partition| {
            partition
                .descriptor()
                .is_some_and(|d| d.access.get() == access::PSEUDO_OVERWRITABLE)
        }) {
            "pseudo-overwrite"
        } else {
            match (has_metadata, is_sparable) {
                (true, true) => "metadata-sparable",
                (true, false) => "metadata",
                (false, true) => "sparable",
                (false, false) => "plain",
            }
        },
    )
}

fn state(mounted: &Mounted) -> &'static str {
    match mounted.tree() {
        Ok(tree) if tree.has_failed() || mounted.is_stopping() => "failed",
        Ok(tree) if tree.is_writable() => {
            if tree.has_changes() || tree.volume().integrity().open {
                "open"
            } else {
                "closed"
            }
        }
        _ => "read-only",
    }
}

fn spares_left(mounted: &Mounted, out: &mut dyn Write) -> fmt::Result {
    let count = |partition: &Partition| match partition {
        Partition::Sparable(sparable) => {
            let table = sparable.table.read();
            table
                .spares
                .iter()
                .filter(|spare| spare.original.get() == Spare::AVAILABLE)
                .count()
        }
        _ => 0,
    };
    write!(
        out,
        "{}",
        partitions(mounted).iter().map(count).sum::<usize>()
    )
}
