// SPDX-License-Identifier: GPL-2.0

//! The errors of the core.
//!
//! [`Damage`] is a fact about the medium, so it may be remembered, stepped over and repaired. An
//! [`IoError`] says nothing about the medium. It goes to the caller, and the next call tries again.

use core::fmt;

/// The result of an operation on a volume.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// A recorded structure, named in error messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Structure {
    Anchor,
    DescriptorSequence,
    PrimaryVolume,
    LogicalVolume,
    Partition,
    PartitionMap,
    Integrity,
    SparingTable,
    Vat,
    MetadataFile,
    FileSet,
    FileEntry,
    Allocation,
    FileIdentifier,
    Directory,
    Attribute,
    Symlink,
    SpaceBitmap,
    SpaceTable,
    IsoVolume,
    IsoRecord,
    RockRidge,
    Zisofs,
    SecurityStream,
}

impl Structure {
    /// The error for this structure, found at `block` with the fault `why`.
    pub fn damaged(self, block: impl Into<u64>, why: &'static str) -> Error {
        Error::Damaged(Damage {
            what: self,
            block: u32::try_from(block.into()).unwrap_or(u32::MAX),
            why,
        })
    }

    /// What the standards call it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Anchor => "anchor",
            Self::DescriptorSequence => "volume descriptor sequence",
            Self::PrimaryVolume => "primary volume descriptor",
            Self::LogicalVolume => "logical volume descriptor",
            Self::Partition => "partition descriptor",
            Self::PartitionMap => "partition map",
            Self::Integrity => "integrity descriptor",
            Self::SparingTable => "sparing table",
            Self::Vat => "virtual allocation table",
            Self::MetadataFile => "metadata file",
            Self::FileSet => "file set descriptor",
            Self::FileEntry => "file entry",
            Self::Allocation => "allocation descriptor",
            Self::FileIdentifier => "file identifier",
            Self::Directory => "directory",
            Self::Attribute => "extended attribute",
            Self::Symlink => "symbolic link",
            Self::SpaceBitmap => "space bitmap",
            Self::SpaceTable => "space table",
            Self::IsoVolume => "ISO 9660 volume descriptor",
            Self::IsoRecord => "ISO 9660 directory record",
            Self::RockRidge => "Rock Ridge entry",
            Self::Zisofs => "zisofs file",
            Self::SecurityStream => "security stream",
        }
    }
}

/// Why Secure UDF stands in the way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The key is not there (`ENOKEY`).
    NoKey,
    /// What is there under the key's name is another key (`EKEYREJECTED`).
    WrongKey,
    /// A MAC does not match (`EBADMSG`).
    Tampered,
    /// The caller may not do this (`EACCES`).
    Denied,
    /// The file is less protected than the directory that it is to go into (`EXDEV`).
    Weaker,
    /// What is private would be in clear, or what should go would stay on the medium (`EPERM`).
    Exposed,
}

/// Bytes that were read, and that break the standard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damage {
    /// The structure.
    pub what: Structure,
    /// Its block, or its sector if it lies outside the partitions.
    pub block: u32,
    /// The fault.
    pub why: &'static str,
}

/// A request that the device failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoError {
    /// A transfer at this byte offset.
    Transfer(u64),
    /// A flush, or a write that it had accepted.
    WriteBack,
    /// Writes that it had accepted, and may have lost in a reset.
    Reset,
    /// A read for an earlier part of the same listing.
    Earlier,
}

/// Why an operation failed. It never holds text from the medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// An allocation failed.
    NoMemory,
    /// The caller was killed during a long operation.
    Interrupted,
    /// The device failed.
    Io(IoError),
    /// The drive says that the sector at this byte offset has never been recorded.
    Unrecorded(u64),
    /// This byte offset lies past the end of the device.
    PastEnd(u64),
    /// The device holds no volume of this kind.
    Unrecognised(&'static str),
    /// A structure breaks the standard.
    Damaged(Damage),
    /// The member of the volume set with this sequence number is needed, and was not given.
    MissingVolume(u16),
    /// The volume or the request needs this feature.
    Unsupported(&'static str),
    /// The volume cannot be written, for this reason.
    ReadOnly(&'static str),
    /// The request is wrong in this way.
    Invalid(&'static str),
    /// The file or the partition is protected, and this is the reason.
    Protected(Refusal, &'static str),
    /// The volume is full.
    NoSpace,
    /// No such name.
    NotFound,
    /// No such attribute or stream.
    NoAttribute,
    /// The name is taken.
    Exists,
    /// The directory still has entries.
    NotEmpty,
    /// The name does not fit its field.
    NameTooLong,
    /// The link count is at its limit.
    TooManyLinks,
    /// The object would pass a size limit.
    TooBig,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NoMemory => f.write_str("out of memory"),
            Self::Interrupted => f.write_str("interrupted"),
            Self::Io(IoError::Transfer(at)) => write!(f, "I/O error at byte {at} of the device"),
            Self::Io(IoError::WriteBack) => f.write_str("the device failed a write or a flush"),
            Self::Io(IoError::Reset) => f.write_str("the drive may have lost writes in a reset"),
            Self::Io(IoError::Earlier) => f.write_str("an I/O error left a listing incomplete"),
            Self::Unrecorded(at) => write!(f, "byte {at} of the disc is not recorded"),
            Self::PastEnd(at) => write!(
                f,
                "byte {at} is past the end of the device: the image is cut off"
            ),
            Self::Unrecognised(why) | Self::Invalid(why) | Self::Protected(_, why) => {
                f.write_str(why)
            }
            Self::Damaged(Damage { what, block, why }) => {
                write!(f, "damaged {} at block {block}: {why}", what.name())
            }
            Self::MissingVolume(number) => {
                write!(
                    f,
                    "volume {number} of the set is missing: name it with device="
                )
            }
            Self::Unsupported(what) => write!(f, "not supported: {what}"),
            Self::ReadOnly(why) => write!(f, "the volume is read-only: {why}"),
            Self::NoSpace => f.write_str("no space left on the volume"),
            Self::NotFound => f.write_str("no such file or directory"),
            Self::NoAttribute => f.write_str("no such attribute or stream"),
            Self::Exists => f.write_str("the name exists"),
            Self::NotEmpty => f.write_str("the directory is not empty"),
            Self::NameTooLong => f.write_str("the name is too long"),
            Self::TooManyLinks => f.write_str("too many links"),
            Self::TooBig => f.write_str("too large"),
        }
    }
}

impl Error {
    /// The error for a transfer that failed at byte `at` of the device.
    pub fn io(at: u64) -> Self {
        Self::Io(IoError::Transfer(at))
    }

    /// Itself, if it is an I/O error.
    pub fn if_io(self) -> Option<Self> {
        matches!(self, Self::Io(_)).then_some(self)
    }

    /// Whether it says nothing about the medium or the request, so that another try may succeed.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Io(_) | Self::NoMemory | Self::Interrupted)
    }

    /// Whether the device gave no bytes.
    pub fn is_unread(&self) -> bool {
        matches!(self, Self::Io(_) | Self::Unrecorded(_) | Self::PastEnd(_))
    }

    /// Whether the device has answered, and the structure is not there or not sound.
    pub fn is_absent_or_damaged(&self) -> bool {
        matches!(
            self,
            Self::Unrecorded(_) | Self::PastEnd(_) | Self::Damaged(_)
        )
    }

    /// Whether a second copy of the structure might do better.
    pub fn calls_for_copy(&self) -> bool {
        self.is_unread() || matches!(self, Self::Damaged(_))
    }

    /// The error for a structure whose `copy` has failed too. It is damaged only if both are.
    pub fn and_copy(self, copy: Self) -> Self {
        if copy.is_absent_or_damaged() {
            self
        } else {
            copy
        }
    }
}

/// The ways to go on after a fault. Neither of them lets an [`IoError`] pass.
pub trait Tolerate<T> {
    /// Moves damage to the inner result.
    fn split_damage(self) -> Result<Result<T, Damage>>;

    /// `None` if no sound structure is recorded there, which is how many sequences end.
    fn if_recorded(self) -> Result<Option<T>>;
}

impl<T> Tolerate<T> for Result<T> {
    fn split_damage(self) -> Result<Result<T, Damage>> {
        match self {
            Err(Error::Damaged(damage)) => Ok(Err(damage)),
            result => result.map(Ok),
        }
    }

    fn if_recorded(self) -> Result<Option<T>> {
        match self {
            Err(error) if error.is_absent_or_damaged() => Ok(None),
            result => result.map(Some),
        }
    }
}

impl core::error::Error for Error {}
