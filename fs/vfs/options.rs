// SPDX-License-Identifier: GPL-2.0

//! Mount options. Those of the C drivers `udf` and `isofs` keep their meanings.

use crate::format::address::BlockSize;
use crate::iso9660::{self, Check, Hierarchy, NameMap};
use crate::linux::fs::parameter::Handler::{Flag, Number, Text};
use crate::linux::fs::parameter::{map_id, Parameter};
use crate::linux::fs::super_operations::OptionLine;
use crate::tree::policy;
use crate::volume::{self, recording::Verify};
use kernel::prelude::*;
use kernel::str::CString;

/// The most other members of a volume set.
const MAX_MEMBERS: usize = 64;

/// Every option.
#[derive(Default)]
pub(crate) struct Options {
    pub(super) fixed: Fixed,
    pub(super) tunable: Tunable,
}

/// The options that a remount ignores.
#[derive(Default)]
pub(super) struct Fixed {
    pub(super) side: Option<Side>,
    pub(super) udf: volume::Options,
    pub(super) iso: iso9660::Options,
    /// `None` is UTF-8.
    pub(super) charset: Option<CString>,
    /// The other members of a volume set.
    pub(super) members: KVec<CString>,
}

/// The options that a remount can change.
#[derive(Clone, Copy, Default)]
pub(super) struct Tunable {
    pub(super) uid: Option<u32>,
    pub(super) gid: Option<u32>,
    /// The permissions that no file shows, and those that no directory does.
    pub(super) fmask: u16,
    pub(super) dmask: u16,
    pub(super) mode: Option<u16>,
    pub(super) dmode: Option<u16>,
    /// Bits of [`policy`].
    pub(super) policy: u8,
    /// `unhide` was given. As for isofs, that also shows associated files.
    pub(super) unhide: bool,
    /// New names must be ones that Windows allows.
    pub(super) windows_names: bool,
    pub(super) no_acl: bool,
    /// A volume that was left open is not written.
    pub(super) no_recovery: bool,
    pub(super) on_error: OnError,
    pub(super) verify: Verify,
}

/// The side of a bridge disc.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Udf,
    Iso,
}

/// What follows when a change meets a fault of the medium.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum OnError {
    #[default]
    RemountReadOnly,
    Continue,
    Panic,
}

/// The words of an option. Where two mean the same, the first is shown.
type Words<T> = &'static [(&'static str, T)];

const SIDES: Words<Side> = &[("udf", Side::Udf), ("iso9660", Side::Iso)];
const ERRORS: Words<OnError> = &[
    ("remount-ro", OnError::RemountReadOnly),
    ("continue", OnError::Continue),
    ("panic", OnError::Panic),
];
const VERIFY: Words<Verify> = &[
    ("metadata", Verify::Metadata),
    ("all", Verify::All),
    ("none", Verify::None),
];
const MAPS: Words<NameMap> = &[
    ("n", NameMap::Normal),
    ("o", NameMap::Off),
    ("a", NameMap::Acorn),
    ("normal", NameMap::Normal),
    ("off", NameMap::Off),
    ("acorn", NameMap::Acorn),
];
const CHECKS: Words<Check> = &[
    ("r", Check::Relaxed),
    ("s", Check::Strict),
    ("relaxed", Check::Relaxed),
    ("strict", Check::Strict),
];
const DESCRIPTORS: Words<Hierarchy> = &[
    ("primary", Hierarchy::Primary),
    ("enhanced", Hierarchy::Enhanced),
];

#[rustfmt::skip]
pub(super) const PARAMETERS: &[Parameter<Options>] = &[
    // Both formats
    (c"format", Text(|o, text| set(&mut o.fixed.side, word(SIDES, text)?))),
    (c"device", Text(add_member)),
    (c"session", Number(|o, n| set(&mut o.fixed.udf.session, n))),
    (c"iocharset", Text(set_charset)),
    (c"utf8", Flag(|o| o.fixed.charset = None)),
    (c"uid", Text(|o, text| set_owner(&mut o.tunable, text, false))),
    (c"gid", Text(|o, text| set_owner(&mut o.tunable, text, true))),
    (c"umask", Number(|o, n| set_mask(&mut o.tunable.fmask, n).and(set_mask(&mut o.tunable.dmask, n)))),
    (c"fmask", Number(|o, n| set_mask(&mut o.tunable.fmask, n))),
    (c"dmask", Number(|o, n| set_mask(&mut o.tunable.dmask, n))),
    (c"mode", Number(|o, n| set(&mut o.tunable.mode, n as u16 & 0o777))),
    (c"dmode", Number(|o, n| set(&mut o.tunable.dmode, n as u16 & 0o777))),
    (c"hide", Flag(|o| o.tunable.policy |= policy::HIDE)),
    (c"unhide", Flag(unhide)),
    // UDF
    (c"errors", Text(|o, text| word(ERRORS, text).map(|what| o.tunable.on_error = what))),
    (c"bs", Number(|o, n| set(&mut o.fixed.udf.block_size, BlockSize::new(n).ok_or(EINVAL)?))),
    (c"novrs", Flag(|o| o.fixed.udf.skip_recognition = true)),
    (c"lastblock", Number(|o, n| set_unless_zero(&mut o.fixed.udf.last_sector, n))),
    (c"anchor", Number(|o, n| set_unless_zero(&mut o.fixed.udf.anchor, n))),
    (c"filesetnum", Number(|o, n| set(&mut o.fixed.udf.file_set, n))),
    (c"vat", Number(|o, n| set(&mut o.fixed.udf.generation, n))),
    (c"rollback", Flag(|o| o.fixed.udf.roll_back = true)),
    (c"verify", Text(|o, text| word(VERIFY, text).map(|what| o.tunable.verify = what))),
    (c"nostrict", Flag(|o| o.tunable.policy |= policy::KEEP_DELETED_ICB)),
    (c"undelete", Flag(|o| o.tunable.policy |= policy::UNDELETE)),
    (c"windows_names", Flag(|o| o.tunable.windows_names = true)),
    (c"acl", Flag(|o| o.tunable.no_acl = false)),
    (c"noacl", Flag(|o| o.tunable.no_acl = true)),
    (c"norecovery", Flag(|o| o.tunable.no_recovery = true)),
    (c"discard", Flag(|o| o.tunable.policy |= policy::DISCARD)),
    (c"nodiscard", Flag(|o| o.tunable.policy &= !policy::DISCARD)),
    (c"adinicb", Flag(|o| o.tunable.policy &= !policy::NO_EMBEDDING)),
    (c"noadinicb", Flag(|o| o.tunable.policy |= policy::NO_EMBEDDING)),
    (c"shortad", Flag(|o| o.tunable.policy |= policy::SHORT_DESCRIPTORS)),
    (c"longad", Flag(|o| o.tunable.policy &= !policy::SHORT_DESCRIPTORS)),
    // ISO 9660
    (c"norock", Flag(|o| o.fixed.iso.norock = true)),
    (c"nojoliet", Flag(|o| o.fixed.iso.nojoliet = true)),
    (c"showassoc", Flag(|o| o.fixed.iso.showassoc = true)),
    (c"cruft", Flag(|o| o.fixed.iso.cruft = true)),
    (c"nocompress", Flag(|o| o.fixed.iso.nocompress = true)),
    (c"overriderockperm", Flag(|o| o.fixed.iso.overriderockperm = true)),
    (c"map", Text(|o, text| set(&mut o.fixed.iso.map, word(MAPS, text)?))),
    (c"check", Text(|o, text| set(&mut o.fixed.iso.check, word(CHECKS, text)?))),
    (c"sbsector", Number(|o, n| set(&mut o.fixed.iso.sbsector, n))),
    (c"block", Number(set_iso_block)),
    (c"descriptor", Text(set_descriptor)),
    // Always in force, as on ext4
    (c"user_xattr", Flag(|_| {})),
    // Only shown, but mount(8) repeats it in a remount
    (c"emergency_ro", Flag(|_| {})),
    // Accepted and ignored, as by the C drivers
    (c"volume", Number(|_, _| Ok(()))),
    (c"partition", Number(|_, _| Ok(()))),
    (c"fileset", Number(|_, _| Ok(()))),
    (c"rootdir", Number(|_, _| Ok(()))),
    (c"conv", Text(|_, _| Ok(()))),
];

fn set<T>(field: &mut Option<T>, value: T) -> Result {
    *field = Some(value);
    Ok(())
}

fn set_unless_zero(field: &mut Option<u32>, value: u32) -> Result {
    *field = (value != 0).then_some(value);
    Ok(())
}

fn word<T: Copy>(words: Words<T>, text: &CStr) -> Result<T> {
    let found = words
        .iter()
        .find(|(word, _)| word.as_bytes() == text.to_bytes());
    found.map(|&(_, value)| value).ok_or(EINVAL)
}

fn decimal(text: &CStr) -> Result<u32> {
    text.to_str()?.parse().map_err(|_| EINVAL)
}

fn add_member(options: &mut Options, path: &CStr) -> Result {
    let members = &mut options.fixed.members;
    if members.len() < MAX_MEMBERS {
        Ok(members.push(path.try_into()?, GFP_KERNEL)?)
    } else {
        Err(EINVAL)
    }
}

fn set_charset(options: &mut Options, name: &CStr) -> Result {
    options.fixed.charset = (name != c"utf8").then(|| name.try_into()).transpose()?;
    Ok(())
}

fn set_owner(options: &mut Tunable, text: &CStr, is_group: bool) -> Result {
    let (id, forget) = if is_group {
        (&mut options.gid, policy::FORGET_GID)
    } else {
        (&mut options.uid, policy::FORGET_UID)
    };
    match text.to_bytes() {
        b"forget" => options.policy |= forget,
        // A number does all that this once did.
        b"ignore" => {}
        _ => *id = Some(map_id(decimal(text)?, is_group)?),
    }
    Ok(())
}

fn unhide(options: &mut Options) {
    options.tunable.policy &= !policy::HIDE;
    options.tunable.unhide = true;
}

fn set_mask(field: &mut u16, mask: u32) -> Result {
    *field = mask as u16 & 0o7777;
    Ok(())
}

fn set_iso_block(options: &mut Options, size: u32) -> Result {
    match size {
        512 | 1024 | 2048 => set(&mut options.fixed.iso.block, size),
        _ => Err(EINVAL),
    }
}

fn set_descriptor(options: &mut Options, text: &CStr) -> Result {
    let hierarchy =
        word(DESCRIPTORS, text).or_else(|_| decimal(text).map(Hierarchy::Supplementary))?;
    set(&mut options.fixed.iso.descriptor, hierarchy)
}

impl Options {
    /// What the ISO 9660 reader is given.
    pub(super) fn for_iso(&self) -> iso9660::Options {
        let Tunable {
            uid,
            gid,
            mode,
            dmode,
            ..
        } = self.tunable;
        iso9660::Options {
            hide: self.tunable.has(policy::HIDE),
            showassoc: self.fixed.iso.showassoc || self.tunable.unhide,
            session: self.fixed.udf.session,
            uid,
            gid,
            mode,
            dmode,
            ..self.fixed.iso.clone()
        }
    }
}

impl Tunable {
    pub(super) fn has(&self, bit: u8) -> bool {
        self.policy & bit != 0
    }
}

/// Adds to `line` the options that differ from the defaults, in a form that can be given again.
pub(super) fn show(fixed: &Fixed, tunable: &Tunable, line: &OptionLine<'_>) {
    let udf = &fixed.udf;
    let iso = &fixed.iso;
    let flags = [
        ("novrs", udf.skip_recognition),
        ("rollback", udf.roll_back),
        ("nostrict", tunable.has(policy::KEEP_DELETED_ICB)),
        ("unhide", tunable.unhide),
        ("hide", tunable.has(policy::HIDE)),
        ("undelete", tunable.has(policy::UNDELETE)),
        ("windows_names", tunable.windows_names),
        ("noacl", tunable.no_acl),
        ("norecovery", tunable.no_recovery),
        ("discard", tunable.has(policy::DISCARD)),
        ("noadinicb", tunable.has(policy::NO_EMBEDDING)),
        ("shortad", tunable.has(policy::SHORT_DESCRIPTORS)),
        ("uid=forget", tunable.has(policy::FORGET_UID)),
        ("gid=forget", tunable.has(policy::FORGET_GID)),
        ("norock", iso.norock),
        ("nojoliet", iso.nojoliet),
        ("cruft", iso.cruft),
        ("nocompress", iso.nocompress),
        ("overriderockperm", iso.overriderockperm),
        ("showassoc", iso.showassoc),
    ];
    for (name, _) in flags.into_iter().filter(|&(_, is_set)| is_set) {
        line.add(format_args!("{name}"));
    }
    let supplementary = match iso.descriptor {
        Some(Hierarchy::Supplementary(ordinal)) => Some(ordinal),
        _ => None,
    };
    let numbers = [
        ("bs", udf.block_size.map(BlockSize::get)),
        ("uid", tunable.uid),
        ("gid", tunable.gid),
        ("session", udf.session),
        ("lastblock", udf.last_sector),
        ("anchor", udf.anchor),
        ("filesetnum", udf.file_set),
        ("vat", udf.generation),
        ("sbsector", iso.sbsector),
        ("block", iso.block),
        ("descriptor", supplementary),
    ];
    for (name, number) in numbers
        .into_iter()
        .filter_map(|(name, number)| Some((name, number?)))
    {
        line.add(format_args!("{name}={number}"));
    }
    let is_one_mask = tunable.fmask == tunable.dmask;
    let mask = |mask, is_shown: bool| (is_shown && mask != 0).then_some(mask);
    let modes = [
        ("umask", mask(tunable.fmask, is_one_mask)),
        ("fmask", mask(tunable.fmask, !is_one_mask)),
        ("dmask", mask(tunable.dmask, !is_one_mask)),
        ("mode", tunable.mode),
        ("dmode", tunable.dmode),
    ];
    for (name, mode) in modes
        .into_iter()
        .filter_map(|(name, mode)| Some((name, mode?)))
    {
        line.add(format_args!("{name}=0{mode:o}"));
    }
    let on_error = Some(tunable.on_error).filter(|&what| what != OnError::default());
    show_word(line, "format", SIDES, fixed.side);
    show_word(line, "errors", ERRORS, on_error);
    let verify = Some(tunable.verify).filter(|&what| what != Verify::default());
    show_word(line, "verify", VERIFY, verify);
    show_word(line, "check", CHECKS, iso.check);
    show_word(line, "map", MAPS, iso.map);
    show_word(line, "descriptor", DESCRIPTORS, iso.descriptor);
    for member in &fixed.members {
        line.add_text("device", member);
    }
    line.add_text("iocharset", fixed.charset.as_deref().unwrap_or(c"utf8"));
}

fn show_word<T: Copy + PartialEq>(
    line: &OptionLine<'_>,
    name: &str,
    words: Words<T>,
    value: Option<T>,
) {
    if let Some((word, _)) = words.iter().find(|&&(_, meaning)| Some(meaning) == value) {
        line.add(format_args!("{name}={word}"));
    }
}
