// SPDX-License-Identifier: GPL-2.0

//! Tells a UDF volume from what is left of one under something newer.
//!
//! Formatting writes few sectors, and `wipefs` erases only the recognition sequence. Anchors and
//! descriptors outlive both, and a repair from them would write over the new owner's files.

use super::partitions;
use std::fmt;
use udf_core::device::BlockDevice;
use udf_core::format::address::DeviceOffset;
use udf_core::format::bytes::{self, Le32, Le64};
use udf_core::format::error::{Error, Result};
use udf_core::format::volume::{RECOGNITION_LEN, RECOGNITION_OFFSET};

/// Every signature lies within so many bytes of the start.
pub const HEAD_LEN: usize = 132 << 10;
/// The room of 16 volume structure descriptors, or of 8 on the largest sectors.
const RECOGNITION_SPAN: usize = 32 << 10;
const PARTITION_TABLE: &str = "a partition table";
const HFS: &str = "an HFS file system";
const ISO_9660: &str = "an ISO 9660 file system";

/// The offset, the magic number and the name of each.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"XFSB", "an XFS file system"),
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (0, b"hsqs", "a SquashFS file system"),
    (0, b"\xfc\x4e\x2b\xa9", "a RAID member"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (3, b"ReFS\0", "a ReFS file system"),
    (3, b"-FVE-FS-", "a BitLocker volume"),
    (32, b"NXSB", "an APFS container"),
    (54, b"FAT", "a FAT file system"),
    (82, b"FAT32", "a FAT file system"),
    (512, b"LABELONE", "an LVM physical volume"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS file system"),
    (1024, b"\xe2\xe1\xf5\xe0", "an EROFS file system"),
    (1024, b"H+\0\x04", HFS),
    (1024, b"HX\0\x05", HFS),
    (1024, b"\x02\0\0\0\0\0\x34\x34", "a NILFS2 file system"),
    (4086, b"SWAPSPACE2", "swap space"),
    (4096, b"\xfc\x4e\x2b\xa9", "a RAID member"),
    (4120, b"\xc6\x85\x73\xf6", "a bcache or bcachefs device"),
    (8182, b"SWAPSPACE2", "swap space"),
    (8192, b"OCFSV2", "an OCFS2 file system"),
    (16374, b"SWAPSPACE2", "swap space"),
    (16384, b"SKUL\xba\xbe", "a LUKS volume"),
    (16404, b"\0\0\0\x07version\0", "a ZFS pool member"),
    (32768, b"JFS1", "a JFS file system"),
    (65526, b"SWAPSPACE2", "swap space"),
    (65536, b"\x01\x16\x19\x70", "a GFS2 file system"),
    (65588, b"ReIsEr", "a ReiserFS file system"),
    (65600, b"_BHRfS_M", "a Btrfs file system"),
];

/// Something else that claims the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Foreign {
    name: &'static str,
    /// Whether UDF has its signature too, so that either may be the older.
    pub is_contested: bool,
}

impl fmt::Display for Foreign {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.name;
        if self.is_contested {
            write!(
                f,
                "it has the signatures of both UDF and {name}, so it is not repaired; \
                 if the latter is stale, erase it with wipefs --offset"
            )
        } else {
            write!(f, "it holds {name}, not UDF")?;
            if name == PARTITION_TABLE {
                f.write_str("; --partition checks a partition whose signature is gone")?;
            }
            Ok(())
        }
    }
}

impl std::error::Error for Foreign {}

impl Foreign {
    /// What claims `device` beside the session at byte `start`, or in its place.
    pub fn find(device: &dyn BlockDevice, start: Option<u64>) -> Result<Option<Self>> {
        let head = read(device, 0, HEAD_LEN)?;
        let session = start.or(device.session_start(None)?.map(|start| start.0));
        let first = session.unwrap_or(0) + RECOGNITION_OFFSET;
        let descriptors = read(device, first, RECOGNITION_SPAN)?;
        let has = |identifier: &[u8]| {
            let mut each = descriptors.chunks(RECOGNITION_LEN as usize);
            each.any(|descriptor| holds(descriptor, 1, identifier))
        };
        let has_udf = has(b"NSR0");
        let has_iso = holds(&descriptors, 1, b"CD001");
        let has_extended_area = has_udf || has(b"BEA01") || has(b"TEA01");
        // A hybrid disc shows the same files to a Macintosh.
        let name = file_system(&head).filter(|&name| !(name == HFS && has_iso && has_udf));
        let name = name.or(has_other_table(device, has_extended_area)?.then_some(PARTITION_TABLE));
        let name = name.or((has_iso && !has_extended_area).then_some(ISO_9660));
        Ok(name.map(|name| Self {
            name,
            is_contested: has_udf && has(b"BEA01"),
        }))
    }

    /// Whether it is a volume that fsck can check as what it is.
    pub fn is_iso9660(&self) -> bool {
        self.name == ISO_9660
    }
}

/// A sector that gives no bytes shows no signature. If that is an error, the watch has it.
pub(super) fn read(device: &dyn BlockDevice, at: u64, len: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    if device.read(DeviceOffset(at), &mut bytes).is_ok() {
        return Ok(bytes);
    }
    for (at, sector) in (at..).step_by(512).zip(bytes.chunks_mut(512)) {
        match device.read(DeviceOffset(at), sector) {
            Err(Error::Io(_) | Error::Unrecorded(_) | Error::PastEnd(_)) => sector.fill(0),
            result => result?,
        }
    }
    Ok(bytes)
}

pub(super) fn holds(bytes: &[u8], at: usize, magic: &[u8]) -> bool {
    bytes.get(at..).is_some_and(|rest| rest.starts_with(magic))
}

pub(super) fn le32(bytes: &[u8], at: usize) -> u32 {
    bytes::load::<Le32>(bytes, at).map_or(0, Le32::get)
}

pub(super) fn le64(bytes: &[u8], at: usize) -> u64 {
    bytes::load::<Le64>(bytes, at).map_or(0, Le64::get)
}

/// The name of what has its signature in `head`, the start of a device.
pub fn file_system(head: &[u8]) -> Option<&'static str> {
    // Two bytes of magic could be boot code, so the block size must make sense too.
    if holds(head, 1080, b"\x53\xef") && le32(head, 1048) <= 6 {
        return Some("an ext2, ext3 or ext4 file system");
    }
    let mut all = SIGNATURES.iter();
    let found = all.find(|&&(at, magic, _)| holds(head, at, magic));
    found.map(|&(_, _, name)| name)
}

/// A table is the volume's own if a partition starts with the device, as those of mkudffs do.
/// That of a hybrid image may start as late as a recognition sequence that is still there.
fn has_other_table(device: &dyn BlockDevice, has_extended_area: bool) -> Result<bool> {
    let latest = if has_extended_area {
        RECOGNITION_OFFSET
    } else {
        0
    };
    let table = partitions::list(device, 512)?;
    Ok(table.is_some_and(|all| all.iter().all(|it| it.bytes.start > latest)))
}
