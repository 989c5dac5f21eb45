// SPDX-License-Identifier: GPL-2.0

//! The lock order.

/// The class of a lock. A thread takes locks in this order, and never two of one rank.
///
/// All of them nest inside the VFS's inode, invalidate and folio locks. None is held while user
/// memory is touched. Lockdep checks the order in the kernel, and an assertion on the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// One commit at a time.
    Commit,
    /// Shared by a change to several nodes; exclusive while a commit takes its snapshot.
    Txn,
    /// The keys, MACs and security streams of one protected file.
    Protection,
    /// The streams and attribute files of all files.
    Streams,
    /// The record of names that moved between directories since the last commit.
    RenameOrder,
    /// One file or directory.
    Node,
    /// The set of changed nodes.
    Dirty,
    /// Free space.
    Allocator,
    /// The integrity descriptor and the label.
    Integrity,
    /// The map of a virtual or metadata partition.
    PartitionMap,
    /// The sparing table and the state of the drive.
    Medium,
    /// A lock under which no other is taken.
    Leaf,
}
