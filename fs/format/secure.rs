// SPDX-License-Identifier: GPL-2.0

//! The structures of Secure UDF 1.00, cited as "S" and a clause, and those that udf_rs adds
//! where it leaves a choice. Documentation/filesystems/udf_rs/on-disk.rst fixes the latter.

use super::attribute::{attribute_type, records, AttributeHeader, AttributeSpace, UseAttribute};
use super::bytes::{self, recorded, Le16, Le32, Le64};
use super::checksum::is_checksum;
use super::entity::{names, EntityId, Revision};
use super::error::{Error, Result};
use super::tag::Stamp;
use super::time::Timestamp;
use crate::env::Vec;
use core::fmt;
use zerocopy::IntoBytes;

/// The revision of Secure UDF, as a domain's suffix has it (S 3.1.3).
pub const SECURE_REVISION: u16 = 0x0100;
/// The domain flag of a volume that holds Secure UDF structures.
pub const DOMAIN_FLAG: u8 = 1 << 2;

/// The names of the system streams.
#[allow(missing_docs)]
pub mod stream {
    pub const USERS: &[u8] = b"*UDF_UserID";
    pub const ACCESS: &[u8] = b"*UDF_AccessControl";
    pub const PRIVACY: &[u8] = b"*UDF_DataPrivacy";
    pub const INTEGRITY: &[u8] = b"*UDF_DataIntegrity";
    pub const LOG: &[u8] = b"*UDF_AccessLog";
    pub const LICENSE: &[u8] = b"*UDF_License";
    /// Copies of the standard differ on the underscore in two names.
    pub const ACCESS_SPACED: &[u8] = b"*UDF AccessControl";
    pub const LICENSE_SPACED: &[u8] = b"*UDF License";
    /// What the names of this implementation's own streams start with.
    pub const OURS: &[u8] = b"*udf_rs ";
    pub const SEAL: &[u8] = b"*udf_rs Seal";
    pub const TAGS: &[u8] = b"*udf_rs Tags";
    pub const NAMES: &[u8] = b"*udf_rs Names";

    /// A file that has one of these is protected, whatever its requirement attribute says.
    pub const PROTECTIVE: [&[u8]; 5] = [PRIVACY, INTEGRITY, SEAL, LICENSE, LICENSE_SPACED];
}

/// The functions that a file may require (S 5.1.1.2).
#[allow(missing_docs)]
pub mod function {
    pub const ACCESS_CONTROL: u32 = 1;
    pub const PRIVACY: u32 = 1 << 1;
    pub const INTEGRITY: u32 = 1 << 2;
    pub const LOGGING: u32 = 1 << 3;
    pub const KNOWN: u32 = 0xf;
    /// Stands for the bits that do not fit, and for an attribute that is cut short.
    pub const UNKNOWN: u32 = 1 << 31;
}

/// The length of a user's key, and of those that follow from it.
pub const KEY_LEN: usize = 32;

/// What the description of a key in the kernel's keyring has before a colon and its [`KeyId`].
#[allow(dead_code, reason = "for the tools, in a module without Secure UDF")]
pub const KEY_PREFIX: &str = "udf_rs";

/// The type of ID that is a POSIX user or group (S 5.5.10.5).
pub const POSIX_ID: u32 = 1;

recorded! {
    /// What every security stream starts with (S 4.1.1, 5.2 to 5.6).
    pub struct StreamHeader [128] {
        implementation: EntityId,
        kind: Le32,
        count: Le32,
        specific: [u8; 88],
    }

    /// The fields that the access log has in [`StreamHeader::specific`] (S 5.5).
    pub struct LogHeader [32] {
        file_strategy: Le32,
        directory_strategy: Le32,
        max_size: Le64,
        head: Le64,
        tail: Le64,
    }

    /// An access log record, up to its action dependent area (S 5.5.10).
    pub struct LogRecord [44] {
        len: Le32,
        sequence: Le64,
        time: Timestamp,
        padding: [u8; 4],
        action: Le32,
        id_type: Le32,
        id: Le32,
        detail_len: Le32,
    }

    /// What follows the stream name in an access control record (S 5.2.5).
    pub struct AccessRule [16] {
        kind: Le32,
        permissions: Le32,
        id_type: Le32,
        id: Le32,
    }

    /// An encryption specification, up to its key (S 3.3.2.1).
    pub struct Encspec [24] {
        kind: Le16,
        len: Le16,
        algorithm: Le32,
        algorithm_subtype: Le32,
        key_type: Le32,
        key_subtype: Le32,
        user_id_type: Le32,
    }

    /// Names a key: the salt of its passphrase, and a value that only the key gives.
    pub struct KeyId [24] {
        salt: [u8; 16],
        check: [u8; 8],
    }

    /// What the keys of one file or partition are derived from.
    pub struct KeySource [40] {
        key: KeyId,
        nonce: [u8; 16],
    }

    /// The start of the implementation use of a secure partition's descriptor (S 3.3.2).
    pub struct PartitionKey [64] {
        encspec: Encspec,
        source: KeySource,
    }

    /// What follows a [`PartitionKey`]. Version 0.1.0 left it zero.
    pub struct PartitionState [28] {
        version: Le32,
        next_key: KeyId,
    }

    /// The requirement attribute as it is written here (S 5.1.1).
    pub struct Requirement [56] {
        header: UseAttribute,
        checksum: Le16,
        len: Le16,
        functions: Le32,
    }
}

impl PartitionState {
    /// The version in which the partition has a key of its own, which slots hold.
    pub const WRAPPED: u32 = 2;
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_bytes()
            .iter()
            .try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// Which way a cipher works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Direction {
    Encrypt,
    Decrypt,
}

/// What an [`Encspec`] can name. The numbers are those of a seal and of a policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Algorithm {
    Des = 1,
    TripleDes = 2,
    Aes256Xts = 3,
    HmacSha256 = 4,
}

const UNKNOWN_ALGORITHM: Error = Error::Unsupported("an unknown Secure UDF algorithm");

impl Algorithm {
    /// Every one.
    pub const ALL: [Self; 4] = [
        Self::Des,
        Self::TripleDes,
        Self::Aes256Xts,
        Self::HmacSha256,
    ];
    /// The sub type of both the algorithm and the key that stands for this format: `udfr`.
    const SUBTYPE: u32 = u32::from_le_bytes(*b"udfr");
    const USER_KEY: u32 = 4;

    /// The number of `algorithm`, or 0 for none.
    pub fn code(algorithm: Option<Self>) -> u8 {
        algorithm.map_or(0, |algorithm| algorithm as u8)
    }

    /// The reverse of [`Self::code`].
    pub fn from_code(code: u8) -> Result<Option<Self>> {
        match Self::ALL.into_iter().find(|&known| known as u8 == code) {
            None if code != 0 => Err(UNKNOWN_ALGORITHM),
            found => Ok(found),
        }
    }

    /// The length of its key.
    pub fn key_len(self) -> usize {
        match self {
            Self::Des => 8,
            Self::TripleDes => 24,
            Self::Aes256Xts => 64,
            Self::HmacSha256 => KEY_LEN,
        }
    }

    /// The specification that names it, and that is `len` bytes long.
    pub fn encspec(self, len: usize) -> Encspec {
        // Types of encspec from 64 on are left to agreement; algorithms of type 1 are not.
        let (kind, algorithm) = match self {
            Self::Des => (1, 2),
            Self::TripleDes => (1, 3),
            Self::Aes256Xts => (64, 1),
            Self::HmacSha256 => (64, 2),
        };
        Encspec {
            kind: Le16::from(kind),
            len: (len as u16).into(),
            algorithm: Le32::from(algorithm),
            algorithm_subtype: Self::SUBTYPE.into(),
            key_type: Self::USER_KEY.into(),
            key_subtype: Self::SUBTYPE.into(),
            user_id_type: POSIX_ID.into(),
        }
    }

    /// The one that `encspec` names. A MAC record has no room for the fields after the key type.
    pub fn of(encspec: &Encspec) -> Result<Self> {
        let fields = |e: &Encspec| (e.kind, e.algorithm, e.algorithm_subtype);
        let named = |known: &Self| fields(&known.encspec(0)) == fields(encspec);
        match Self::ALL.into_iter().find(named) {
            None => Err(UNKNOWN_ALGORITHM),
            Some(_) if encspec.key_type.get() != Self::USER_KEY => {
                Err(Error::Unsupported("a key that is not a user's"))
            }
            Some(algorithm) => Ok(algorithm),
        }
    }
}

impl EntityId {
    /// The Secure UDF domain with the write-protect `flags` (S 3.1).
    #[allow(dead_code, reason = "for the tools")]
    pub fn secure_domain(revision: Revision, flags: u8) -> Self {
        let [low, high] = revision.0.to_le_bytes();
        let [minor, major] = SECURE_REVISION.to_le_bytes();
        let suffix = [low, high, flags | DOMAIN_FLAG, minor, major];
        Self::new(names::SECURE_DOMAIN, &suffix)
    }

    /// Whether a domain identifier says that the volume may hold Secure UDF structures.
    pub fn is_secure_domain(&self) -> bool {
        self.is(names::SECURE_DOMAIN)
    }

    /// Whether a domain identifier is that of UDF, or of a Secure UDF that is known.
    pub fn is_known_domain(&self) -> bool {
        let secure_revision = u16::from_le_bytes([self.suffix[3], self.suffix[4]]);
        self.is(names::DOMAIN) || self.is_secure_domain() && secure_revision <= SECURE_REVISION
    }
}

fn is_requirement(record: &[u8]) -> bool {
    bytes::load::<UseAttribute>(record, 0).is_some_and(|attribute| {
        attribute.header.kind.get() == attribute_type::IMPLEMENTATION_USE
            && attribute.identifier.is(names::SECURE_REQUIREMENT)
    })
}

/// The [`function`]s that the attribute space `space` requires.
pub fn required_functions(space: &[u8]) -> u32 {
    let parse = |record: &[u8]| {
        let len: Le16 = bytes::load(record, UseAttribute::SIZE + 2)?;
        let mut field = bytes::slice(record, UseAttribute::SIZE + 4, len.get().into()).ok()?;
        let mut low = [0; 4];
        bytes::copy_padded(&mut low, bytes::take(&mut field, 4));
        let is_whole = field.iter().all(|&byte| byte == 0);
        is_whole.then_some(u32::from_le_bytes(low))
    };
    let all = records(space).flatten().map(|(_, record)| record);
    all.filter(|record| is_requirement(record))
        .fold(0, |sum, record| {
            sum | parse(record).unwrap_or(function::UNKNOWN)
        })
}

/// `space` with a requirement for exactly `functions`. Every other attribute is kept, but for the
/// checksum of a private file, with which anybody could test a guess of its content.
pub fn with_requirement(space: &[u8], functions: u32, stamp: Stamp) -> Result<Vec<u8>> {
    use attribute_type::{APPLICATION_USE, IMPLEMENTATION_USE};
    let attribute = UseAttribute {
        header: AttributeHeader::new(IMPLEMENTATION_USE, Requirement::SIZE),
        use_len: 8.into(),
        identifier: EntityId::udf(names::SECURE_REQUIREMENT, Revision::V2_01),
    };
    let requirement = Requirement {
        header: attribute,
        checksum: attribute.checksum().into(),
        len: 4.into(),
        functions: functions.into(),
    };
    let mut out = Vec::filled(AttributeSpace::SIZE, 0)?;
    let mut section = |first: u32, last: u32, extra: &[u8]| {
        let start = out.len();
        out.extend_from_slice(extra)?;
        for record in records(space) {
            let (kind, record) = record.map_err(Error::Invalid)?;
            let betrays = functions & function::PRIVACY != 0 && is_checksum(record);
            if (first..=last).contains(&kind) && !is_requirement(record) && !betrays {
                out.extend_from_slice(record)?;
            }
        }
        Ok::<_, Error>((out.len() > start).then_some(start))
    };
    let ours = (functions != 0).then_some(requirement.as_bytes());
    section(0, IMPLEMENTATION_USE - 1, &[])?;
    let implementation = section(IMPLEMENTATION_USE, APPLICATION_USE - 1, ours.unwrap_or(&[]))?;
    let application = section(APPLICATION_USE, u32::MAX, &[])?;
    if out.len() == AttributeSpace::SIZE {
        return Ok(Vec::new());
    }
    let header = AttributeSpace::new(implementation, application, out.len(), stamp)?;
    bytes::store(&mut out, 0, &header)?;
    Ok(out)
}
