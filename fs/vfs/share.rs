// SPDX-License-Identifier: GPL-2.0

//! A second mount of a mounted volume.
//!
//! It gets the tree of the first, whatever its own options say. So it must have chosen the same
//! files under the same names, and asked for no other owner or permissions.

use super::options::{Options, Side};
use super::{Format, Mounted};
use crate::tree::policy;

impl Mounted {
    /// The side that is mounted.
    pub(super) fn side(&self) -> Side {
        match self.format {
            Format::Udf(_) => Side::Udf,
            Format::Iso(_) => Side::Iso,
        }
    }
}

/// The name of an option in which `mounted` is not what a mount of `side` with `options` would be.
pub(super) fn conflict(mounted: &Mounted, side: Side, options: &Options) -> Option<&'static str> {
    let fixed = &mounted.fixed;
    let tunable = *mounted.tunable.read();
    let asked = &options.tunable;
    let members = options.fixed.members.iter().map(|path| path.to_bytes());
    let same_members = members.eq(fixed.members.iter().map(|path| path.to_bytes()));
    let both = [
        ("format", side != mounted.side()),
        ("session", options.fixed.udf.session != fixed.udf.session),
        (
            "iocharset",
            options.fixed.charset.as_deref() != fixed.charset.as_deref(),
        ),
        ("device", !options.fixed.members.is_empty() && !same_members),
        ("hide", asked.has(policy::HIDE) != tunable.has(policy::HIDE)),
        ("uid", overrides(asked.uid, tunable.uid)),
        ("gid", overrides(asked.gid, tunable.gid)),
        ("mode", overrides(asked.mode, tunable.mode)),
        ("dmode", overrides(asked.dmode, tunable.dmode)),
        (
            "umask or fmask",
            asked.fmask != 0 && asked.fmask != tunable.fmask,
        ),
        (
            "umask or dmask",
            asked.dmask != 0 && asked.dmask != tunable.dmask,
        ),
    ];
    first(&both).or_else(|| match &mounted.format {
        Format::Udf(tree) => {
            let new = &options.fixed.udf;
            let old = &fixed.udf;
            first(&[
                (
                    "bs",
                    overrides(new.block_size, Some(tree.volume().block_size())),
                ),
                (
                    "windows_names",
                    asked.windows_names && !tunable.windows_names,
                ),
                ("noacl", asked.no_acl != tunable.no_acl),
                ("lastblock", new.last_sector != old.last_sector),
                ("anchor", new.anchor != old.anchor),
                ("filesetnum", new.file_set != old.file_set),
                ("vat", new.generation != old.generation),
                (
                    "undelete",
                    asked.has(policy::UNDELETE) != tunable.has(policy::UNDELETE),
                ),
            ])
        }
        Format::Iso(iso) => {
            let new = options.for_iso();
            let old = iso.options();
            first(&[
                ("norock", new.norock != old.norock),
                ("nojoliet", new.nojoliet != old.nojoliet),
                ("descriptor", new.descriptor != old.descriptor),
                ("map", new.map != old.map),
                ("check", new.check != old.check),
                ("showassoc", new.showassoc != old.showassoc),
                ("cruft", new.cruft != old.cruft),
                ("nocompress", new.nocompress != old.nocompress),
                ("sbsector", new.sbsector != old.sbsector),
                (
                    "overriderockperm",
                    new.overriderockperm && !old.overriderockperm,
                ),
            ])
        }
    })
}

/// Whether an option is given, and is not the one in force.
fn overrides<T: PartialEq>(asked: Option<T>, in_force: Option<T>) -> bool {
    asked.is_some() && asked != in_force
}

fn first(options: &[(&'static str, bool)]) -> Option<&'static str> {
    options
        .iter()
        .find_map(|&(name, differs)| differs.then_some(name))
}
