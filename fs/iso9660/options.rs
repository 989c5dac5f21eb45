// SPDX-License-Identifier: GPL-2.0

//! The mount options that concern the reader. Those named after isofs's mean the same.

/// How identifiers without Rock Ridge or Joliet become names (`map=`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NameMap {
    /// Lower case, without version 1, and with a dot before any other version.
    Normal,
    /// As recorded.
    Off,
    /// As `Normal`, with the file types of RISC OS.
    Acorn,
}

/// How a look-up compares names (`check=`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    /// Byte for byte.
    Strict,
    /// ASCII letters match in either case.
    Relaxed,
}

/// The descriptor whose directory hierarchy is shown (`descriptor=`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hierarchy {
    /// The primary descriptor.
    Primary,
    /// The supplementary descriptor with this ordinal, from 1. Enhanced ones are not counted.
    Supplementary(u32),
    /// The enhanced descriptor of ISO 9660:1999.
    Enhanced,
}

/// The choices of one mount. The default is that of a mount without options.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// Ignores Rock Ridge.
    pub norock: bool,
    /// Ignores Joliet.
    pub nojoliet: bool,
    /// By default Rock Ridge, else Joliet, else the primary hierarchy.
    pub descriptor: Option<Hierarchy>,
    /// By default `Normal`, or `Off` in an enhanced hierarchy.
    pub map: Option<NameMap>,
    /// By default `Relaxed` with Joliet, and `Strict` without.
    pub check: Option<Check>,
    /// Leaves out hidden files.
    pub hide: bool,
    /// Shows associated files. `unhide` is its older name.
    pub showassoc: bool,
    /// Ignores the top byte of each file's length.
    pub cruft: bool,
    /// Shows zisofs files as recorded.
    pub nocompress: bool,
    /// Refuses a volume whose blocks are smaller than this.
    pub block: Option<u32>,
    /// The session, counted from 0. By default the last.
    pub session: Option<u32>,
    /// The 2048-byte sector at which the session starts. It overrides `session`.
    pub sbsector: Option<u32>,
    /// Applies `mode` and `dmode` even where the volume records permissions.
    pub overriderockperm: bool,
    /// The permissions of files that have none recorded.
    pub mode: Option<u16>,
    /// The permissions of directories that have none recorded.
    pub dmode: Option<u16>,
    /// The owner of every file.
    pub uid: Option<u32>,
    /// The group of every file.
    pub gid: Option<u32>,
}
