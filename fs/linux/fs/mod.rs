// SPDX-License-Identifier: GPL-2.0

//! The objects of the VFS: superblocks, inodes, dentries and files.

mod acl;
pub(crate) mod context;
mod dentry;
pub(crate) mod directory;
pub(crate) mod dos_attrib;
mod export;
pub(crate) mod file;
pub(crate) mod fileattr;
pub(crate) mod filesystem;
pub(crate) mod fserror;
pub(crate) mod inode;
pub(crate) mod inode_cache;
pub(crate) mod inode_operations;
pub(crate) mod nls;
pub(crate) mod parameter;
pub(crate) mod permission;
pub(crate) mod super_block;
pub(crate) mod super_operations;
pub(crate) mod sysfs;
mod timer;
pub(crate) mod xattr;
