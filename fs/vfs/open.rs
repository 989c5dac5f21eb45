// SPDX-License-Identifier: GPL-2.0

//! Choosing the side of a volume, and opening it.

use super::errors::Faults;
use super::options::{Options, Side};
use super::{device, Format};
use crate::env::{self, Arc, Boxed, Device, Vec};
use crate::format::charset::Charset;
use crate::format::error::{Error, Result};
use crate::iso9660::Iso;
use crate::linux::block::BlockDevice;
use crate::linux::fs::nls;
use crate::tree::Tree;
use crate::volume::discover::{container, recognition};
use crate::volume::Volume;

/// Opens the volume on the device to which each call of `open_device` gives a handle.
#[inline(never)]
pub(super) fn open(
    open_device: &dyn Fn() -> Result<Device>,
    options: &Options,
    faults: &Arc<Faults>,
) -> Result<Format> {
    let device = open_device()?;
    let side = match options.fixed.side {
        Some(side) => side,
        None => choose_side(&device, options)?,
    };
    if side == Side::Iso {
        return open_iso(device, options, faults);
    }
    let cause = match open_udf(device, options, faults) {
        Err(cause) if options.fixed.side.is_none() && is_unusable(cause) => cause,
        opened => return opened,
    };
    let iso = open_iso(open_device()?, options, faults).map_err(|_| cause)?;
    iso.device().report(format_args!(
        "the UDF side is unusable, so the ISO 9660 side is shown: {cause}"
    ));
    Ok(iso)
}

/// Whether `cause` lies in the volume. An I/O error may pass, and an option may be wrong.
fn is_unusable(cause: Error) -> bool {
    cause.is_absent_or_damaged()
        || matches!(
            cause,
            Error::Unsupported(_) | Error::Unrecognised(_) | Error::TooBig
        )
}

/// UDF comes first: the ISO 9660 side of a bridge disc may hold only a note.
pub(super) fn choose_side(device: &Device, options: &Options) -> Result<Side> {
    if recognition::probe(device, &options.fixed.udf)? {
        return Ok(Side::Udf);
    }
    if Iso::probe(device, &options.for_iso())? {
        return Ok(Side::Iso);
    }
    Err(Error::Unrecognised(if container::is_raw_dump(&**device) {
        container::RAW_DUMP
    } else if container::is_partitioned(&**device) {
        "not a UDF volume but a partitioned disk: mount a partition, which losetup -P gives"
    } else {
        "not a UDF volume, nor ISO 9660: no recognition sequence"
    }))
}

#[inline(never)]
fn open_udf(device: Device, options: &Options, faults: &Arc<Faults>) -> Result<Format> {
    let volume = Volume::open_set(device, members(options, faults)?, &options.fixed.udf)?;
    let tree = Tree::new(volume, charset(options)?)?;
    tree.set_policy(options.tunable.policy);
    tree.volume().set_verify(options.tunable.verify);
    if options.fixed.side.is_none() && tree.volume().recognised().bridge {
        tree.check_root()?;
    }
    Ok(Format::Udf(tree))
}

#[inline(never)]
fn open_iso(device: Device, options: &Options, faults: &Arc<Faults>) -> Result<Format> {
    let mut members = members(options, faults)?;
    let mut iso = env::boxed(Iso::open(device, options.for_iso(), charset(options)?)?)?;
    while let Some(member) = members.pop() {
        iso.add_member(member)?;
    }
    Ok(Format::Iso(iso))
}

/// The other members of the volume set.
fn members(options: &Options, faults: &Arc<Faults>) -> Result<Vec<Device>> {
    let unusable = Error::Invalid("device= names something that is not a free block device");
    let mut members = Vec::new();
    for path in &options.fixed.members {
        let device = BlockDevice::open(path).map_err(|_| unusable)?;
        members.push(device::wrap(device, faults)?)?;
    }
    Ok(members)
}

fn charset(options: &Options) -> Result<Option<Boxed<dyn Charset>>> {
    let Some(name) = options.fixed.charset.as_deref() else {
        return Ok(None);
    };
    let unknown = Error::Invalid("iocharset= names a character set that this kernel lacks");
    let table: Boxed<dyn Charset> = env::boxed(nls::Table::load(name).ok_or(unknown)?)?;
    Ok(Some(table))
}
