// SPDX-License-Identifier: GPL-2.0

//! The list of non-allocatable space of a sparable partition (UDF 3.3.7.2; UDF 1.50, 2.3.13).

use crate::format::error::{Error, Result};
use crate::format::file_set::{NON_ALLOCATABLE_FILES, NON_ALLOCATABLE_STREAM};
use crate::tree::dir::lookup;
use crate::tree::Tree;

impl Tree {
    /// Keeps the listed blocks from being allocated, even if the bitmap calls them free.
    pub(super) fn withhold_defects(&self) -> Result {
        let (directory, name) = match self.volume().hierarchy().system_streams {
            _ if !self.volume().is_spared() => return Ok(()),
            Some(streams) => (streams, NON_ALLOCATABLE_STREAM),
            None => (self.volume().root(), NON_ALLOCATABLE_FILES[0]),
        };
        let extents = self.open(directory).and_then(|directory| {
            let found = lookup::find_in(&self.store, &directory, name)?;
            let list = self.open(found.ok_or(Error::NotFound)?.target())?;
            let view = self.store.view(&list)?;
            view.content()?.extents.all().to_vec()
        });
        match extents {
            Ok(all) => all
                .iter()
                .try_for_each(|e| self.volume().withhold(e.at, e.len)),
            // The bitmap still has them, and sparing catches any that it has not.
            Err(Error::NotFound | Error::Damaged { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }
}
