// SPDX-License-Identifier: GPL-2.0

//! Opening the device, choosing the side of its volume, and starting to write it if that can be.

use super::options::{Options, Side};
use super::{Format, Mounted};
use crate::common::cli;
use crate::common::device::{self, Access};
use crate::common::growing;
use crate::common::partitions::Choice;
use crate::common::view::View;
use crate::drive;
use crate::reader::secure::unlock_partition;
use crate::secure::keys::{KeySource, Lent};
use crate::secure::offline::Lender;
use anyhow::{bail, Context, Result};
use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;
use udf_core::env::{self, Device};
use udf_core::format::error::Error;
use udf_core::iso9660::Iso;
use udf_core::tree::Tree;
use udf_core::volume::discover::recognition;
use udf_core::volume::Volume;

/// A volume that is ready to be served.
pub struct Opened {
    pub(super) mounted: Mounted,
    /// What keeps other programs from the device. A drive is claimed by the handle that writes it.
    pub(super) claim: Option<File>,
    pub(super) partition_key: Option<Lent>,
}

struct Request<'a> {
    path: &'a Path,
    partition: Choice,
    options: &'a Options,
    key: &'static KeySource,
}

/// Opens the volume at `path`. Unless `options` insist, one that cannot be written is only read.
pub fn open(
    path: &Path,
    partition: Choice,
    options: &Options,
    key: &'static KeySource,
) -> Result<Opened> {
    let request = Request {
        path,
        partition,
        options,
        key,
    };
    if options.is_read_only == Some(true) {
        return request.open(Access::Read);
    }
    match request.open(Access::Exclusive) {
        Err(error) if options.is_read_only.is_none() && forbids_only_writing(&error) => {
            let opened = request.open(Access::Read)?;
            if matches!(opened.mounted.format, Format::Udf(_)) {
                cli::warn("udfctl", &format!("mounted read-only: {error:#}"));
            }
            Ok(opened)
        }
        opened => opened,
    }
}

fn forbids_only_writing(error: &anyhow::Error) -> bool {
    use ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
    let kind = error.downcast_ref().map(std::io::Error::kind);
    matches!(kind, Some(PermissionDenied | ReadOnlyFilesystem))
        || matches!(error.downcast_ref(), Some(Error::ReadOnly(_)))
}

impl Request<'_> {
    fn open(&self, access: Access) -> Result<Opened> {
        let is_drive = drive::is_drive(self.path);
        let claim = (!is_drive).then(|| device::claim(self.path, access));
        let claim = claim.transpose()?;
        let device = self.device(access)?;
        let partition_key = unlock_partition(&*device, None, self.key)?;
        let format = self.format(device, access)?;
        if access == Access::Exclusive {
            start_writing(&format)?;
        }
        let mounted = Mounted::new(format, self.options.clone(), Lender::new(self.key));
        Ok(Opened {
            mounted: mounted.context("its root directory cannot be read; see udfctl extract")?,
            claim,
            partition_key,
        })
    }

    fn device(&self, access: Access) -> Result<Device> {
        let device = if access == Access::Read || drive::is_drive(self.path) {
            self.partition
                .apply(device::open_image(self.path, access)?)?
        } else {
            let file = File::options().read(true).write(true).open(self.path)?;
            if device::is_write_protected(&file) {
                bail!(Error::ReadOnly("the device is write-protected"));
            }
            growing::open(file, self.partition)?
        };
        Ok(Box::new(View::new(device).reporting()))
    }

    /// UDF comes first: the ISO 9660 side of a bridge disc may hold only a note.
    fn format(&self, device: Device, access: Access) -> Result<Format> {
        let Options { side, udf, iso, .. } = self.options;
        let side = match side {
            Some(side) => *side,
            None if recognition::probe(&device, udf)? => Side::Udf,
            None if Iso::probe(&device, iso)? => Side::Iso,
            None => bail!(
                "no UDF or ISO 9660 volume was found; blkid -p tells what it holds, and udfctl \
                 extract --scan looks for files"
            ),
        };
        if side == Side::Iso {
            return self.iso(device);
        }
        let cause = match self.udf(device) {
            Err(cause) => cause,
            format => return format,
        };
        let is_lasting = cause.downcast_ref().is_some_and(|cause: &Error| {
            cause.is_absent_or_damaged() || matches!(cause, Error::Unsupported(_) | Error::TooBig)
        });
        if !is_lasting {
            return Err(cause);
        }
        let other = self.options.side.is_none().then(|| self.device(access));
        let Some(Ok(iso)) = other.map(|device| self.iso(device?)) else {
            bail!("{cause}; copy the files out with udfctl extract, then run fsck.udf_rs");
        };
        if access == Access::Read {
            let message = "the UDF side is unusable, so the ISO 9660 side is shown";
            cli::warn("udfctl", &format!("{message}: {cause}"));
        }
        Ok(iso)
    }

    fn members(&self) -> impl Iterator<Item = Result<Device>> + '_ {
        let paths = self.options.members.iter();
        paths.map(|path| device::open_image(path, Access::Read))
    }

    fn udf(&self, device: Device) -> Result<Format> {
        let mut members = env::Vec::new();
        for member in self.members() {
            members.push(member?)?;
        }
        let tree = Tree::new(Volume::open_set(device, members, &self.options.udf)?, None)?;
        tree.set_policy(self.options.policy);
        if self.options.side.is_none() && tree.volume().recognised().bridge {
            tree.check_root()?;
        }
        Ok(Format::Udf(tree))
    }

    fn iso(&self, device: Device) -> Result<Format> {
        let mut iso = Iso::open(device, self.options.iso.clone(), None)?;
        for member in self.members() {
            iso.add_member(member?)?;
        }
        Ok(Format::Iso(iso.into()))
    }
}

fn start_writing(format: &Format) -> Result<(), Error> {
    let Format::Udf(tree) = format else {
        return Err(Error::ReadOnly("it is ISO 9660"));
    };
    let started = tree.start_writing(&|at, repair| repair(&tree.open(at)?));
    started.map_err(|cause| match cause {
        // What is damaged matters only to a writer, so the volume can still be read.
        Error::Damaged(_) | Error::PastEnd(_) | Error::Unsupported(_) => {
            tree.volume().report(format_args!("{cause}"));
            Error::ReadOnly("it could not be made safe to write; run fsck")
        }
        _ => cause,
    })
}
