// SPDX-License-Identifier: GPL-2.0

//! What a caller learns about a file, whichever format holds it.

use crate::format::address::DeviceOffset;
use crate::format::time::Time;

/// The POSIX type of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Kind {
    Regular,
    Directory,
    Symlink,
    BlockDevice,
    CharacterDevice,
    Fifo,
    Socket,
}

/// The attributes of a file as recorded, before any mount option applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    /// The type.
    pub kind: Kind,
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u16,
    /// The owner, if the file has one.
    pub uid: Option<u32>,
    /// The group, if the file has one.
    pub gid: Option<u32>,
    /// The POSIX link count.
    pub links: u32,
    /// The size in bytes. For a symbolic link, the length of its target.
    pub size: u64,
    /// The bytes of the volume that the content takes.
    pub allocated: u64,
    /// The major and minor number of a device node.
    pub device: (u32, u32),
    /// The last access.
    pub accessed: Time,
    /// The last change of content.
    pub modified: Time,
    /// The last change of attributes.
    pub changed: Time,
    /// The creation, if it is recorded.
    pub created: Option<Time>,
    /// Tells apart files that have had the same inode number.
    pub generation: u32,
}

/// One name of a directory listing.
#[derive(Clone, Copy, Debug)]
pub struct Listed<'a> {
    /// The host name.
    pub name: &'a [u8],
    /// The inode number.
    pub inode: u64,
    /// The type, where the directory records it.
    pub kind: Option<Kind>,
    /// The position at which a listing gives this name first. Below 2^32.
    pub position: u64,
    /// The position at which a listing continues after this name.
    pub next: u64,
}

/// Where a range of a file's content is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// Nowhere: it reads as zeros.
    Hole,
    /// Space is reserved for it and not yet chosen.
    Delayed,
    /// Allocated here and not recorded: it reads as zeros.
    Unwritten(DeviceOffset),
    /// Recorded here, byte for byte.
    Device(DeviceOffset),
    /// Inside the file's entry.
    Embedded,
    /// It must be decoded, so only the filesystem's `read` can produce it.
    Encoded,
}

/// A range of a file's content that lies in one place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// The first byte in the file: a multiple of the block size.
    pub offset: u64,
    /// The length: a multiple of the block size, and not zero.
    pub len: u64,
    /// Where that first byte is.
    pub place: Place,
}
