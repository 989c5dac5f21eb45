// SPDX-License-Identifier: GPL-2.0

//! The earlier states of a volume that has a VAT: each table names the one before (UDF 2.2.11).

use crate::env::{self, Vec};
use crate::format::address::{Block, Sector};
use crate::format::error::{Error, Result};
use crate::format::integrity::FileCounts;
use crate::format::time::Time;
use crate::volume::partition::vat::Table;
use crate::volume::Volume;

/// One recorded state.
#[derive(Clone, Copy, Debug)]
pub struct Generation {
    /// The sector of its table's entry.
    #[allow(dead_code, reason = "for the tools")]
    pub sector: Sector,
    /// When it was recorded.
    #[allow(dead_code, reason = "for the tools")]
    pub recorded: Time,
    /// Its files and its directories, if the table says.
    #[allow(dead_code, reason = "for the tools")]
    pub counts: Option<FileCounts>,
    block: Block,
}

impl Volume {
    /// The states up to the one that is shown, oldest first. They are numbered from 1.
    pub fn generations(&self) -> Result<Vec<Generation>> {
        let vat = self.need_vat()?;
        let mut next = Some(vat.table.read().location);
        let mut all = Vec::new();
        while let Some(block) = next {
            env::check_killed()?;
            let table = match Table::read_frame(self, vat.host.at(block)) {
                Err(error) if error.is_absent_or_damaged() && !all.is_empty() => {
                    self.report(format_args!("{error}; the history starts after it"));
                    break;
                }
                result => result?.0,
            };
            all.push(Generation {
                sector: self.map(vat.host.at(block), 1)?.sector,
                recorded: table.entry.modified.into(),
                counts: table.frame.file_counts(),
                block,
            })?;
            // A table can only name one that was recorded before it, so this ends.
            next = table.frame.previous.filter(|&previous| previous < block);
        }
        all.reverse();
        Ok(all)
    }

    /// Makes state `number` the one that is shown.
    pub(in crate::volume) fn rewind(&self, number: u32) -> Result {
        let vat = self.need_vat()?;
        let all = self.generations()?;
        let chosen = number.checked_sub(1).and_then(|i| all.get(i as usize));
        let chosen = chosen.ok_or(Error::Invalid("the volume has no VAT of that number"))?;
        let table = Table::read(self, vat.host.at(chosen.block))?;
        *vat.table.write() = table;
        Ok(())
    }
}
