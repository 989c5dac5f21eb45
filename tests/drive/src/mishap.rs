// SPDX-License-Identifier: GPL-2.0

//! What can befall a command on its way to a drive and back, and when it does.

use anyhow::{bail, Context, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    /// The drive records its cache, and forgets its settings and the lock of its tray.
    Reset,
    /// The same, as after a suspend. Part of the cache is lost, and the disc counts as new.
    PowerCycle,
    /// The drive tells of an event that changes nothing.
    Attention,
    /// The command does not arrive.
    LinkError,
    /// The command is run, and its status does not come back.
    LostStatus,
    /// The transfer ends half way, with good status and a residue.
    Residue,
    /// The drive is not ready for the command yet.
    Busy,
}

impl Mishap {
    /// Each of them, with the name that `mishap` takes.
    pub const ALL: [(&str, Self); 7] = [
        ("reset", Self::Reset),
        ("power-cycle", Self::PowerCycle),
        ("attention", Self::Attention),
        ("link-error", Self::LinkError),
        ("lost-status", Self::LostStatus),
        ("residue", Self::Residue),
        ("busy", Self::Busy),
    ];
}

/// A mishap that is still to come.
pub struct Plan {
    mishap: Mishap,
    /// Only commands with this operation code count.
    code: Option<u8>,
    /// The commands that it spares first.
    after: u32,
    /// The commands that it then befalls.
    pub times: u32,
}

impl Plan {
    /// Parses `NAME [on CODE] [after COUNT] [times COUNT]`.
    pub fn parse(name: &str, options: &[&str]) -> Result<Self> {
        let found = Mishap::ALL.iter().find(|(known, _)| *known == name);
        let mut plan = Self {
            mishap: found.context("no such mishap")?.1,
            code: None,
            after: 0,
            times: 1,
        };
        for option in options.chunks(2) {
            match option {
                ["on", code] => plan.code = Some(u8::from_str_radix(code, 16)?),
                ["after", count] => plan.after = count.parse()?,
                ["times", count] => plan.times = count.parse()?,
                _ => bail!("cannot understand {option:?}"),
            }
        }
        Ok(plan)
    }

    /// What befalls the next command, whose operation code is `code`.
    pub fn next(&mut self, code: u8) -> Option<Mishap> {
        if self.code.is_some_and(|wanted| wanted != code) {
            return None;
        }
        if self.after > 0 {
            self.after -= 1;
            return None;
        }
        self.times = self.times.checked_sub(1)?;
        Some(self.mishap)
    }
}
