// SPDX-License-Identifier: GPL-2.0

//! The headers of packed data (Secure UDF 6.4). Only the tools use them.

use super::bytes::{recorded, Le16, Le32, Le64};
use super::crc::crc_itu_t;
use super::entry::IcbTag;
use super::time::Timestamp;

recorded! {
    /// What each header starts with (S 6.4.2).
    pub struct PackageTag [16] {
        crc: Le16,
        crc_len: Le16,
        id: Le16,
        version: Le16,
        reserved: [u8; 8],
    }

    /// What both kinds of header repeat of a file entry.
    pub struct PackedEntry [88] {
        icb: IcbTag,
        uid: Le32,
        gid: Le32,
        permissions: Le32,
        size: Le64,
        accessed: Timestamp,
        modified: Timestamp,
        created: Timestamp,
        changed: Timestamp,
    }

    /// Describes the default stream (S 6.4.3).
    pub struct MainHeader [512] {
        tag: PackageTag,
        block_len: Le16,
        padding: [u8; 2],
        streams: Le32,
        key_id: Le32,
        mac: [u8; 8],
        file: PackedEntry,
        flags: Le32,
        integrity_key_id: Le32,
        integrity_mac: [u8; 8],
        log_strategy: Le32,
        attributes_len: Le32,
        reserved: [u8; 364],
    }

    /// Describes any other stream (S 6.4.4).
    pub struct SubHeader [512] {
        tag: PackageTag,
        file: PackedEntry,
        flags: Le32,
        name_len: Le16,
        name: [u8; 402],
    }

    /// Ends the data (S 6.4.5).
    pub struct Trailer [512] {
        tag: PackageTag,
        crc: Le16,
        padding: [u8; 2],
        crc_len: Le64,
        user: Le32,
        time: Timestamp,
        mac: [u8; 8],
        reserved: [u8; 460],
    }
}

#[allow(missing_docs)]
impl PackageTag {
    #[allow(dead_code, reason = "for the tools")]
    pub const MAIN: u16 = 1;
    #[allow(dead_code, reason = "for the tools")]
    pub const SUB: u16 = 2;
    #[allow(dead_code, reason = "for the tools")]
    pub const TRAILER: u16 = 3;
    #[allow(dead_code, reason = "for the tools")]
    const VERSION: u16 = 0x0101;

    /// The tag of a header of kind `id` that goes on with `rest`.
    #[allow(dead_code, reason = "for the tools")]
    pub fn of(id: u16, rest: &[u8]) -> Self {
        Self {
            crc: crc_itu_t(0, rest).into(),
            crc_len: (rest.len() as u16).into(),
            id: id.into(),
            version: Self::VERSION.into(),
            reserved: [0; 8],
        }
    }
}

/// Flags (S 6.4.3.15).
#[allow(missing_docs)]
impl MainHeader {
    #[allow(dead_code, reason = "for the tools")]
    pub const SECURE: u32 = 1 << 1;
    #[allow(dead_code, reason = "for the tools")]
    pub const INTEGRITY: u32 = 1 << 3;
    #[allow(dead_code, reason = "for the tools")]
    pub const LOGGING: u32 = 1 << 4;
    #[allow(dead_code, reason = "for the tools")]
    pub const HAS_STREAMS: u32 = 1 << 9;
}

impl SubHeader {
    /// The flag of a system stream.
    #[allow(dead_code, reason = "for the tools")]
    pub const SYSTEM: u32 = 1;
}
