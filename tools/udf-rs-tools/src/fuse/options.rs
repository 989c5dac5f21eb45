// SPDX-License-Identifier: GPL-2.0

//! The list after `-o`. Each word means what it does to the module.

use crate::common::text::escape;
use anyhow::{bail, Context, Result};
use fuser::MountOption;
use rustix::process::{getegid, geteuid};
use std::path::PathBuf;
use udf_core::format::address::BlockSize;
use udf_core::iso9660::{self, Check, Hierarchy, NameMap};
use udf_core::tree::policy;
use udf_core::volume;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Udf,
    Iso,
}

#[derive(Clone, Default)]
pub struct Options {
    /// `None` writes the volume if it can be written.
    pub is_read_only: Option<bool>,
    pub(super) side: Option<Side>,
    pub(super) udf: volume::Options,
    pub(super) iso: iso9660::Options,
    /// The other members of a volume set.
    pub(super) members: Vec<PathBuf>,
    pub(super) uid: Option<u32>,
    pub(super) gid: Option<u32>,
    pub(super) umask: u16,
    pub(super) mode: Option<u16>,
    pub(super) dmode: Option<u16>,
    pub(super) policy: u8,
    pub(super) windows_names: bool,
    pub(super) allows_others: bool,
    /// Those that are the kernel's to apply.
    pub(super) flags: Vec<MountOption>,
}

fn number(text: &str) -> Result<u32> {
    text.parse().ok().context("it needs a decimal number")
}

fn octal(text: &str) -> Result<u16> {
    let mode = u16::from_str_radix(text, 8).ok();
    mode.filter(|&mode| mode <= 0o7777)
        .context("it needs an octal mode, such as 0644")
}

impl Options {
    /// Root's mount is everybody's, as the module's is. Any other user could read and write the
    /// image anyway, and so owns every file.
    pub fn parse(words: &[String]) -> Result<Self> {
        let is_root = geteuid().is_root();
        let mut this = Self {
            uid: (!is_root).then(|| geteuid().as_raw()),
            gid: (!is_root).then(|| getegid().as_raw()),
            allows_others: is_root,
            ..Self::default()
        };
        for word in words.iter().map(|word| word.trim()) {
            let applied = match word.split_once('=') {
                Some((name, value)) => this.set(name, value),
                None => this.switch(word),
            };
            applied.with_context(|| format!("option {}", escape(word)))?;
        }
        this.iso.hide = this.policy & policy::HIDE != 0;
        this.iso.session = this.udf.session;
        (this.iso.mode, this.iso.dmode) = (this.mode, this.dmode);
        Ok(this)
    }

    fn switch(&mut self, name: &str) -> Result<()> {
        match name {
            "" | "defaults" | "utf8" | "noatime" => {}
            "ro" | "rw" => self.is_read_only = Some(name == "ro"),
            "allow_other" => self.allows_others = true,
            "suid" => self.flags.push(MountOption::Suid),
            "dev" => self.flags.push(MountOption::Dev),
            "noexec" => self.flags.push(MountOption::NoExec),
            "nosuid" => self.flags.retain(|it| *it != MountOption::Suid),
            "nodev" => self.flags.retain(|it| *it != MountOption::Dev),
            "exec" => self.flags.retain(|it| *it != MountOption::NoExec),
            "hide" => self.policy |= policy::HIDE,
            "unhide" => (self.policy, self.iso.showassoc) = (self.policy & !policy::HIDE, true),
            "undelete" => self.policy |= policy::UNDELETE,
            "noadinicb" => self.policy |= policy::NO_EMBEDDING,
            "shortad" => self.policy |= policy::SHORT_DESCRIPTORS,
            "windows_names" => self.windows_names = true,
            "novrs" => self.udf.skip_recognition = true,
            "rollback" => self.udf.roll_back = true,
            "norock" => self.iso.norock = true,
            "nojoliet" => self.iso.nojoliet = true,
            "showassoc" => self.iso.showassoc = true,
            "cruft" => self.iso.cruft = true,
            "nocompress" => self.iso.nocompress = true,
            "overriderockperm" => self.iso.overriderockperm = true,
            _ => bail!("it is unknown, or needs a value; udfctl mount --help lists the options"),
        }
        Ok(())
    }

    fn set(&mut self, name: &str, value: &str) -> Result<()> {
        match (name, value) {
            ("iocharset", "utf8") => {}
            ("format", "udf") => self.side = Some(Side::Udf),
            ("format", "iso9660") => self.side = Some(Side::Iso),
            ("device", _) => self.members.push(value.into()),
            ("uid", "forget") => self.policy |= policy::FORGET_UID,
            ("gid", "forget") => self.policy |= policy::FORGET_GID,
            ("uid", _) => self.uid = Some(number(value)?),
            ("gid", _) => self.gid = Some(number(value)?),
            ("umask", _) => self.umask = octal(value)?,
            ("mode", _) => self.mode = Some(octal(value)? & 0o777),
            ("dmode", _) => self.dmode = Some(octal(value)? & 0o777),
            ("session", _) => self.udf.session = Some(number(value)?),
            ("lastblock", _) => self.udf.last_sector = Some(number(value)?),
            ("anchor", _) => self.udf.anchor = Some(number(value)?),
            ("filesetnum", _) => self.udf.file_set = Some(number(value)?),
            ("vat", _) => self.udf.generation = Some(number(value)?),
            ("bs", _) => {
                let size = BlockSize::new(number(value)?);
                self.udf.block_size = Some(size.context("it is 512, 1024, 2048 or 4096")?);
            }
            ("sbsector", _) => self.iso.sbsector = Some(number(value)?),
            ("map", "n" | "normal") => self.iso.map = Some(NameMap::Normal),
            ("map", "o" | "off") => self.iso.map = Some(NameMap::Off),
            ("map", "a" | "acorn") => self.iso.map = Some(NameMap::Acorn),
            ("check", "r" | "relaxed") => self.iso.check = Some(Check::Relaxed),
            ("check", "s" | "strict") => self.iso.check = Some(Check::Strict),
            ("descriptor", _) => {
                self.iso.descriptor = Some(match value {
                    "primary" => Hierarchy::Primary,
                    "enhanced" => Hierarchy::Enhanced,
                    _ => Hierarchy::Supplementary(number(value)?),
                })
            }
            _ => bail!("it or its value is unknown; udfctl mount --help lists the options"),
        }
        Ok(())
    }
}
