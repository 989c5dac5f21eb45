// SPDX-License-Identifier: GPL-2.0

//! What becomes of the core's errors: the numbers that the module gives them.

use fuser::Errno;
use rustix::io::Errno as Raw;
use std::fmt;
use udf_core::format::error::{Error, Refusal};

pub type Result<T = ()> = std::result::Result<T, Failure>;

#[derive(Clone, Copy, Debug)]
pub enum Failure {
    Core(Error),
    Request(Errno),
}

impl From<Error> for Failure {
    fn from(cause: Error) -> Self {
        Self::Core(cause)
    }
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Request(errno)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Core(cause) => cause.fmt(f),
            Self::Request(errno) => Raw::from_raw_os_error(errno.code()).fmt(f),
        }
    }
}

impl std::error::Error for Failure {}

impl Failure {
    pub fn errno(self) -> Errno {
        let cause = match self {
            Self::Core(cause) => cause,
            Self::Request(errno) => return errno,
        };
        let raw = match cause {
            Error::NoMemory => Raw::NOMEM,
            Error::Interrupted => Raw::INTR,
            Error::Io(_) | Error::Unrecorded(_) | Error::PastEnd(_) => Raw::IO,
            Error::Unrecognised(_) | Error::Invalid(_) => Raw::INVAL,
            Error::Damaged(_) => Raw::UCLEAN,
            Error::MissingVolume(_) => Raw::NXIO,
            Error::Unsupported(_) => Raw::OPNOTSUPP,
            Error::ReadOnly(_) => Raw::ROFS,
            Error::NoSpace => Raw::NOSPC,
            Error::NotFound => Raw::NOENT,
            Error::NoAttribute => Raw::NODATA,
            Error::Exists => Raw::EXIST,
            Error::NotEmpty => Raw::NOTEMPTY,
            Error::NameTooLong => Raw::NAMETOOLONG,
            Error::TooManyLinks => Raw::MLINK,
            Error::TooBig => Raw::FBIG,
            Error::Protected(Refusal::NoKey, _) => Raw::NOKEY,
            Error::Protected(Refusal::WrongKey, _) => Raw::KEYREJECTED,
            Error::Protected(Refusal::Tampered, _) => Raw::BADMSG,
            Error::Protected(Refusal::Denied, _) => Raw::ACCESS,
            Error::Protected(Refusal::Weaker, _) => Raw::XDEV,
            Error::Protected(Refusal::Exposed, _) => Raw::PERM,
        };
        Errno::from_i32(raw.raw_os_error())
    }
}
