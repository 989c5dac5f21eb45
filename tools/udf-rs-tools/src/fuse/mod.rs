// SPDX-License-Identifier: GPL-2.0

//! A volume served through FUSE, for systems that cannot load the module.
//!
//! This is a second front end of the core, beside `fs/vfs/`, and only translates. The kernel has
//! checked permissions and types before a request arrives. One lock lets one request at a time at
//! the volume, which is more than the tree asks of its callers.

mod attributes;
mod commit;
mod content;
mod failure;
mod names;
mod open;
mod options;
mod requests;
mod secure;
mod session;
mod xattr;

pub use open::open;
pub use options::Options;
pub use session::{detach, Server};

use crate::secure::offline::Lender;
use failure::Result;
use fuser::Errno;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use udf_core::common::stat::Kind;
use udf_core::env::Arc;
use udf_core::iso9660::{self, Iso};
use udf_core::secure::Vacancies;
use udf_core::tree::{NodeRef, Protection, Tree};

/// The number that FUSE gives to the root directory.
const ROOT: u64 = 1;

/// The side of the volume that is mounted.
enum Format {
    Udf(Box<Tree>),
    Iso(Box<Iso>),
}

enum Node {
    Udf(NodeRef),
    Iso(Arc<iso9660::Node>),
}

/// A file together with the volume that holds it.
#[derive(Clone, Copy)]
enum Object<'a> {
    Udf(&'a Tree, &'a NodeRef),
    Iso(&'a Iso, &'a iso9660::Node),
}

/// A file that the kernel knows.
struct Inode {
    number: u64,
    node: Node,
    kind: Kind,
    /// The references that the kernel has yet to forget.
    lookups: Cell<u64>,
    pending: RefCell<content::Pending>,
}

/// One mounted volume.
pub struct Mounted {
    format: Format,
    options: Options,
    inodes: HashMap<u64, Inode>,
    activity: commit::Activity,
    /// Who has made the request that is being served.
    caller: secure::Credentials,
    lender: Lender<'static>,
    vacancies: Vacancies,
}

impl Inode {
    /// The UDF node, for a change.
    fn node(&self) -> Result<&NodeRef> {
        match &self.node {
            Node::Udf(node) => Ok(node),
            Node::Iso(_) => Err(Errno::EROFS.into()),
        }
    }

    fn is_protected(&self) -> bool {
        let node = self.node();
        node.is_ok_and(|node| node.protection() != Protection::None)
    }
}

impl Mounted {
    fn new(format: Format, options: Options, lender: Lender<'static>) -> Result<Self> {
        let mut this = Self {
            format,
            options,
            inodes: HashMap::new(),
            activity: Default::default(),
            caller: Default::default(),
            lender,
            vacancies: Vacancies::new()?,
        };
        if this.load(ROOT)?.kind != Kind::Directory {
            return Err(Errno::ENOTDIR.into());
        }
        Ok(this)
    }

    /// The UDF tree, for a change. ISO 9660 is never changed.
    fn tree(&self) -> Result<&Tree> {
        match &self.format {
            Format::Udf(tree) => Ok(tree),
            Format::Iso(_) => Err(Errno::EROFS.into()),
        }
    }

    pub fn is_writable(&self) -> bool {
        self.tree().is_ok_and(Tree::is_writable)
    }

    fn object<'a>(&'a self, inode: &'a Inode) -> Result<Object<'a>> {
        match (&self.format, &inode.node) {
            (Format::Udf(tree), Node::Udf(node)) => Ok(Object::Udf(tree, node)),
            (Format::Iso(iso), Node::Iso(node)) => Ok(Object::Iso(iso, node)),
            _ => Err(Errno::EINVAL.into()),
        }
    }

    /// Turns the core's inode number into FUSE's, or back. The root and number 1 trade places.
    fn renumber(&self, number: u64) -> u64 {
        let root = match &self.format {
            Format::Udf(tree) => tree.inode_number(tree.volume().root()),
            Format::Iso(iso) => iso.root(),
        };
        match number {
            _ if number == root => ROOT,
            ROOT => root,
            _ => number,
        }
    }

    fn inode(&self, number: u64) -> Result<&Inode> {
        self.inodes.get(&number).ok_or(Errno::ESTALE.into())
    }

    /// The inode `number`, which a directory leads to. It stays until [`Self::forget`].
    fn load(&mut self, number: u64) -> Result<&Inode> {
        if !self.inodes.contains_key(&number) {
            let own = self.renumber(number);
            let (kind, node) = match &self.format {
                Format::Udf(tree) => {
                    let node = tree.open(tree.address(own)?)?;
                    (tree.stat(&node)?.kind, Node::Udf(node))
                }
                Format::Iso(iso) => {
                    let node = iso.shared_node(own)?;
                    (iso.stat(&node).kind, Node::Iso(node))
                }
            };
            self.remember(number, node, kind);
            self.lend_key(self.inode(number)?);
        }
        self.inode(number)
    }

    fn remember(&mut self, number: u64, node: Node, kind: Kind) {
        let inode = Inode {
            number,
            node,
            kind,
            lookups: Cell::new(0),
            pending: RefCell::default(),
        };
        self.inodes.insert(number, inode);
    }

    /// Drops `count` of the kernel's references, and with the last one the inode.
    fn forget(&mut self, number: u64, count: u64) {
        let Ok(inode) = self.inode(number) else {
            return;
        };
        inode.lookups.set(inode.lookups.get().saturating_sub(count));
        if inode.lookups.get() > 0 || number == ROOT {
            return;
        }
        if let Ok(Object::Udf(tree, node)) = self.object(inode) {
            if node.links() == 0 {
                self.touch();
            } else {
                // A failure stops the tree, and so reaches the next call.
                let _ = self.write_file(inode);
            }
            tree.release(node);
        }
        self.inodes.remove(&number);
    }
}
