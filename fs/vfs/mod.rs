// SPDX-License-Identifier: GPL-2.0

//! The file system as Linux sees it: one set of operations over both formats.

#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]
#![forbid(unsafe_code)]

mod charset;
mod commit;
mod device;
mod directory;
mod drive;
mod errors;
mod file;
mod inode;
mod ioctl;
mod mapping;
mod mount;
mod open;
mod options;
mod permissions;
mod read_around;
mod refusal;
mod resize;
mod rewrite;
mod secure;
mod share;
mod shrinker;
mod sysfs;
mod volume;
mod xattr;

use crate::env::{Arc, Boxed, Device, RwLock};
use crate::iso9660::{self, Iso};
use crate::linux::{self, FileSystem};
use crate::tree::{NodeRef, Tree};
use kernel::prelude::*;

type Inode = linux::fs::inode::Inode<UdfFs>;
type InodeRef<'a> = linux::fs::inode::InodeRef<'a, UdfFs>;
type Locked = linux::fs::inode::Locked<UdfFs>;
type SuperBlock = linux::fs::super_block::SuperBlock<UdfFs>;

/// The type of file system.
pub(crate) struct UdfFs;

impl FileSystem for UdfFs {
    type Data = Mounted;
    type InodeData = Node;
}

impl linux::Driver for UdfFs {}

/// One mounted volume.
pub(crate) struct Mounted {
    format: Format,
    fixed: options::Fixed,
    tunable: RwLock<options::Tunable>,
    activity: commit::Activity,
    large_indexes: shrinker::LargeIndexes,
    rewrites: rewrite::Rewrites,
    faults: Arc<errors::Faults>,
    reporter: linux::fs::fserror::Reporter,
    secrets: secure::Secrets,
}

/// The side of the volume that is mounted.
enum Format {
    Udf(Boxed<Tree>),
    Iso(Boxed<Iso>),
}

/// What an inode stands for.
#[derive(Clone)]
pub(crate) enum Node {
    Udf(NodeRef),
    Iso(Arc<iso9660::Node>),
}

/// A file together with the volume that holds it.
#[derive(Clone, Copy)]
enum Object<'a> {
    Udf(&'a Tree, &'a NodeRef),
    Iso(&'a Iso, &'a iso9660::Node),
}

impl Format {
    fn device(&self) -> &Device {
        match self {
            Self::Udf(tree) => tree.volume().medium().device(),
            Self::Iso(iso) => iso.device(),
        }
    }
}

impl Mounted {
    fn device(&self) -> &Device {
        self.format.device()
    }

    /// The UDF tree, for a change. ISO 9660 is never changed.
    fn tree(&self) -> Result<&Tree> {
        match &self.format {
            Format::Udf(tree) => Ok(tree),
            Format::Iso(_) => Err(EROFS),
        }
    }

    fn object<'a>(&'a self, node: &'a Node) -> Result<Object<'a>> {
        match (&self.format, node) {
            (Format::Udf(tree), Node::Udf(node)) => Ok(Object::Udf(tree, node)),
            (Format::Iso(iso), Node::Iso(node)) => Ok(Object::Iso(iso, node)),
            _ => Err(EINVAL),
        }
    }
}

impl Inode {
    fn mounted(&self) -> &Mounted {
        self.super_block().data()
    }

    fn object(&self) -> Result<Object<'_>> {
        self.mounted().object(self.data())
    }

    /// The UDF node, for a change.
    fn node(&self) -> Result<&NodeRef> {
        match self.data() {
            Node::Udf(node) => Ok(node),
            Node::Iso(_) => Err(EROFS),
        }
    }
}
