// SPDX-License-Identifier: GPL-2.0

//! Rock Ridge (IEEE P1282) and the System Use Sharing Protocol that carries it (IEEE P1281).

use super::layout::{Both32, Dates, LongDate};
use super::records::Record;
use super::zisofs::MAX_SIZE;
use super::Iso;
use crate::common::stat::{Kind, Stat};
use crate::env::Vec;
use crate::format::address::DeviceOffset;
use crate::format::bytes::{load, Le64};
use crate::format::error::{Result, Structure};
use crate::format::time::Time;
use zerocopy::FromBytes;

/// Far more than the longest name and link target take.
const MAX_AREAS: usize = 64;
const MAX_AREA_LEN: u32 = 16 << 10;
/// The CD-ROM XA field, which comes before the entries on discs that have it.
const XA_LEN: usize = 14;
/// `PATH_MAX` without the terminator.
const MAX_TARGET_LEN: usize = 4095;

/// The entries that matter to a reader.
#[derive(Clone, Copy)]
pub(super) enum Entry<'a> {
    /// `ER`: the volume declares an extension.
    Extension,
    /// `PX`: mode, links, owner and group.
    Posix(&'a [u8]),
    /// `PN`.
    Device(u32, u32),
    /// `TF`: which times follow, and the times.
    Times(u8, &'a [u8]),
    /// `NM`: a part of the name.
    Name(&'a [u8]),
    /// `SL`: components of a link's target.
    Link(&'a [u8]),
    /// `CL`: the record stands for the directory at this block.
    Child(u32),
    /// `PL`: the directory's true parent is at this block.
    Parent(u32),
    /// `RE`: the directory belongs elsewhere.
    Relocated,
    /// `ZF` or `Z2`: the size of the inflated file, if the method is a known one.
    Zisofs(Option<u64>),
    /// `SF`.
    Sparse,
}

/// Number `index` of the 32-bit numbers in `body`.
fn number(body: &[u8], index: usize) -> Option<u32> {
    load(body, index.checked_mul(Both32::SIZE)?).map(Both32::get)
}

impl<'a> Entry<'a> {
    /// `None` for an entry that is unknown or too short.
    #[inline(always)]
    fn parse(signature: [u8; 2], body: &'a [u8]) -> Option<Self> {
        Some(match (&signature, body) {
            (b"ER", _) => Self::Extension,
            (b"PX", _) => Self::Posix(body),
            (b"PN", _) => device(number(body, 0)?, number(body, 1)?),
            (b"TF", [which, times @ ..]) => Self::Times(*which, times),
            // Other flags stand for "." and "..", which are not listed.
            (b"NM", [0 | 1, part @ ..]) => Self::Name(part),
            (b"SL", [_, components @ ..]) => Self::Link(components),
            (b"CL", _) => Self::Child(number(body, 0)?),
            (b"PL", _) => Self::Parent(number(body, 0)?),
            (b"RE", _) => Self::Relocated,
            (b"ZF" | b"Z2", _) => Self::Zisofs(inflated_size(body)),
            (b"SF", _) => Self::Sparse,
            _ => return None,
        })
    }
}

/// The size in a `ZF` entry of either version, for a file that is compressed with zlib.
fn inflated_size(body: &[u8]) -> Option<u64> {
    match body {
        [b'p', b'z', _, _, size @ ..] => number(size, 0).map(u64::from),
        [b'P', b'Z', _, _, size @ ..] => load(size, 0).map(Le64::get).filter(|&it| it <= MAX_SIZE),
        _ => None,
    }
}

/// Some writers record major and minor, others the two halves of a Linux `dev_t`.
fn device(high: u32, low: u32) -> Entry<'static> {
    match high {
        0 => Entry::Device(low >> 8 & 0xfff, low & 0xff | low >> 12 & 0xf_ff00),
        _ => Entry::Device(high, low),
    }
}

/// Takes the next entry's signature and body off `area`. Whatever is not an entry ends the
/// area, because writers pad it with more than zeros.
#[inline(always)]
fn take_entry<'a>(area: &mut &'a [u8]) -> Option<([u8; 2], &'a [u8])> {
    let (entry, rest) = area.split_at_checked((*area.get(2)?).into())?;
    let (&[first, second, ..], body) = entry.split_first_chunk::<4>()?;
    *area = rest;
    Some(([first, second], body)).filter(|(signature, _)| signature != b"ST")
}

impl Iso {
    /// If `root`, the root's own record, has Rock Ridge: the bytes before the entries of
    /// every other record.
    pub(super) fn detect_rock_ridge(&self, root: &Record<'_>) -> Result<Option<usize>> {
        // The owner that an XA field names can pass for the header of an entry.
        let starts = match root.system_use {
            [_, _, _, _, _, _, b'X', b'A', ..] => [XA_LEN, 0],
            _ => [0, XA_LEN],
        };
        for start in starts {
            let area = root.system_use.get(start..).unwrap_or_default();
            let mut found = false;
            self.walk_areas(root.at, area, |entry| {
                found |= matches!(entry, Entry::Extension | Entry::Posix(_));
                Ok(())
            })?;
            if found {
                return Ok(Some(match *area {
                    [b'S', b'P', _, _, 0xbe, 0xef, skip, ..] => start.max(skip.into()),
                    _ => start,
                }));
            }
        }
        Ok(None)
    }

    /// Visits the entries of `record`, if Rock Ridge is in use.
    #[inline(always)]
    pub(super) fn rock_ridge(
        &self,
        record: &Record<'_>,
        visit: impl FnMut(Entry<'_>) -> Result,
    ) -> Result {
        let Some(skip) = self.rock_ridge_skip else {
            return Ok(());
        };
        let area = match record.system_use {
            area @ [b'S', b'P', _, _, 0xbe, 0xef, ..] if record.at == self.root => area,
            area => area.get(skip..).unwrap_or_default(),
        };
        self.walk_areas(record.at, area, visit)
    }

    #[inline(always)]
    fn walk_areas(
        &self,
        record: DeviceOffset,
        first: &[u8],
        mut visit: impl FnMut(Entry<'_>) -> Result,
    ) -> Result {
        let mut continuation: Vec<u8>;
        let mut area = first;
        for _ in 0..MAX_AREAS {
            let mut next = None;
            while let Some((signature, body)) = take_entry(&mut area) {
                match Entry::parse(signature, body) {
                    Some(entry) => visit(entry)?,
                    None if signature == *b"CE" => next = body.first_chunk().copied(),
                    None => {}
                }
            }
            let Some(next) = next else { return Ok(()) };
            continuation = self.read_continuation(record, next)?;
            area = &continuation;
        }
        let why = "the continuation areas form a loop or never end";
        Err(self.damaged(Structure::RockRidge, record, why))
    }

    /// The area that a `CE` entry with `body` points to.
    fn read_continuation(&self, record: DeviceOffset, body: [u8; 24]) -> Result<Vec<u8>> {
        let damaged = |why| self.damaged(Structure::RockRidge, record, why);
        let [block, offset, len] = [0, 1, 2].map(|index| number(&body, index).unwrap_or(0));
        let at = self.offset_of(block).plus(offset);
        if len > MAX_AREA_LEN {
            return Err(damaged("a continuation area is too long"));
        }
        let mut area = Vec::filled(len as usize, 0)?;
        self.device.read(at, &mut area).map(|()| area)
    }

    /// The target of the symbolic link that `record` describes.
    pub(super) fn link_target(&self, record: &Record<'_>) -> Result<Vec<u8>> {
        const CONTINUES: u8 = 1;
        const CURRENT: u8 = 2;
        const PARENT: u8 = 4;
        const ROOT: u8 = 8;
        let damaged = |why| self.damaged(Structure::RockRidge, record.at, why);
        let mut target = Vec::new();
        let mut separate = false;
        self.rock_ridge(record, |entry| {
            let Entry::Link(mut components) = entry else {
                return Ok(());
            };
            while let [flags, len, ref rest @ ..] = *components {
                let (text, rest) = rest
                    .split_at_checked(len.into())
                    .ok_or_else(|| damaged("a link component is longer than its entry"))?;
                components = rest;
                if separate {
                    target.push(b'/')?;
                }
                target.extend_from_slice(match flags & !CONTINUES {
                    0 => text,
                    CURRENT => b".",
                    PARENT => b"..",
                    ROOT => b"/",
                    _ => return Err(damaged("a link component is of an unknown kind")),
                })?;
                separate = flags & (CONTINUES | ROOT) == 0;
                if target.len() > MAX_TARGET_LEN {
                    return Err(damaged("the link's target is too long"));
                }
            }
            Ok(())
        })?;
        if target.is_empty() || target.contains(&0) {
            return Err(damaged("the link's target is empty or holds a zero byte"));
        }
        Ok(target)
    }
}

/// The type that a `PX` entry gives, if it is one of POSIX's.
pub(super) fn posix_kind(body: &[u8]) -> Option<Kind> {
    Some(match number(body, 0)? >> 12 & 0o17 {
        0o01 => Kind::Fifo,
        0o02 => Kind::CharacterDevice,
        0o04 => Kind::Directory,
        0o06 => Kind::BlockDevice,
        0o10 => Kind::Regular,
        0o12 => Kind::Symlink,
        0o14 => Kind::Socket,
        _ => return None,
    })
}

/// Applies a `PX` entry, except for its type.
pub(super) fn apply_posix(stat: &mut Stat, body: &[u8]) {
    if let Some(fields) = load::<[Both32; 4]>(body, 0) {
        let [mode, links, uid, gid] = fields.map(Both32::get);
        stat.mode = (mode & 0o7777) as u16;
        stat.links = links.max(1);
        (stat.uid, stat.gid) = (Some(uid), Some(gid));
    }
}

/// Applies a `TF` entry.
#[inline(always)]
pub(super) fn apply_times(stat: &mut Stat, which: u8, mut times: &[u8], dates: &mut Dates) {
    const LONG_FORM: u8 = 0x80;
    let mut next = |bit: u8| -> Option<Time> {
        match (which & bit, which & LONG_FORM) {
            (0, _) => None,
            (_, 0) => dates.time(take_date(&mut times)?),
            _ => LongDate::time(take_date(&mut times)?),
        }
    };
    // Early writers put the time of the last change in the place of the creation.
    if let Some(created) = next(1) {
        (stat.created, stat.changed) = (Some(created), created);
    }
    for (bit, field) in [
        (2, &mut stat.modified),
        (4, &mut stat.accessed),
        (8, &mut stat.changed),
    ] {
        *field = next(bit).unwrap_or(*field);
    }
}

fn take_date<T: FromBytes>(times: &mut &[u8]) -> Option<T> {
    let (date, rest) = T::read_from_prefix(times).ok()?;
    *times = rest;
    Some(date)
}
