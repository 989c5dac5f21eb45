// SPDX-License-Identifier: GPL-2.0

//! What ECMA-167 allows and UDF does not is read, and never changed.
//!
//! Of a file's versions (4/14.4.2) the highest has the plain name, and the others `name;N`.

use super::{Node, NodeState};
use crate::format::entry::{icb_flag, STRATEGY_LINKED, STRATEGY_SINGLE};
use crate::format::error::{Error, Result};
use crate::format::name::Name;
use core::fmt::Write;

/// Marks an alias that is a version number.
const VERSION_ALIAS: u64 = 1 << 63;

/// The alias of an older version.
pub fn version_alias(version: u16) -> u64 {
    VERSION_ALIAS | u64::from(version)
}

/// `name` with its version, if `alias` is one and the two fit.
pub fn with_version(mut name: Name, alias: u64) -> Option<Name> {
    let version = alias.checked_sub(VERSION_ALIAS)?;
    write!(name, ";{version}").ok().map(|()| name)
}

impl NodeState {
    /// Whether it is a directory in which a name may have several versions (4/14.6.8).
    pub fn has_versions(&self) -> bool {
        self.is_directory() && self.entry.icb.has(icb_flag::MULTI_VERSION)
    }

    /// Fails if it has a name and no links. Nobody knows then when its last name goes.
    pub fn check_counted(&self) -> Result {
        // Streams and the like have one owner, whatever their count says.
        let is_named =
            self.has_name && self.kind().is_ok() && !self.entry.icb.has(icb_flag::STREAM);
        if is_named && self.entry.links.get() == 0 {
            return Err(Error::ReadOnly("the file's link count is zero; run fsck"));
        }
        Ok(())
    }

    /// Fails unless the file is one that UDF describes.
    pub fn check_changeable(&self, node: &Node) -> Result {
        let is_udf = match self.entry.icb.strategy.get() {
            STRATEGY_SINGLE => self.entry_at == node.address(),
            strategy => strategy == STRATEGY_LINKED,
        };
        match (is_udf, self.has_versions()) {
            (false, _) => Err(Error::Unsupported("changing a file of ICB strategy 0 to 3")),
            (_, true) => Err(Error::Unsupported(
                "changing a directory with file versions",
            )),
            _ => Ok(()),
        }
    }
}
