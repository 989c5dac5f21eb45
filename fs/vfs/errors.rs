// SPDX-License-Identifier: GPL-2.0

//! What becomes of the core's errors: their numbers, the log, and the policy of `errors=`.

use super::options::OnError;
use super::{Mounted, SuperBlock};
use crate::format::error::{self as portable, Error as Cause, Refusal};
use crate::linux;
use crate::linux::prelude::*;
use crate::tree::Tree;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering};

/// The faults of the medium that operations have met since the mount.
#[derive(Default)]
pub(super) struct Faults {
    pub(super) io: AtomicU32,
    pub(super) damage: AtomicU32,
    /// A change met one: what has been accepted is still written, and nothing new is.
    stopping: AtomicBool,
}

impl Faults {
    fn count(&self, cause: Cause) {
        let counter = match cause {
            Cause::Io(_) | Cause::Unrecorded(_) | Cause::PastEnd(_) => &self.io,
            Cause::Damaged { .. } => &self.damage,
            _ => return,
        };
        counter.fetch_add(1, Ordering::Relaxed);
    }
}

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        match cause {
            Cause::NoMemory => ENOMEM,
            Cause::Interrupted => EINTR,
            Cause::Io(_) | Cause::Unrecorded(_) | Cause::PastEnd(_) => EIO,
            Cause::Unrecognised(_) | Cause::Invalid(_) => EINVAL,
            Cause::Damaged { .. } => EUCLEAN,
            Cause::MissingVolume(_) => ENXIO,
            Cause::Unsupported(_) => EOPNOTSUPP,
            Cause::ReadOnly(_) => EROFS,
            Cause::NoSpace => ENOSPC,
            Cause::NotFound => ENOENT,
            Cause::NoAttribute => ENODATA,
            Cause::Exists => EEXIST,
            Cause::NotEmpty => ENOTEMPTY,
            Cause::NameTooLong => ENAMETOOLONG,
            Cause::TooManyLinks => EMLINK,
            Cause::TooBig => EFBIG,
            Cause::Protected(Refusal::NoKey, _) => ENOKEY,
            Cause::Protected(Refusal::WrongKey, _) => EKEYREJECTED,
            Cause::Protected(Refusal::Tampered, _) => EBADMSG,
            Cause::Protected(Refusal::Denied, _) => EACCES,
            Cause::Protected(Refusal::Weaker, _) => EXDEV,
        }
    }
}

impl Mounted {
    /// The outcome of reading. An error that its number does not explain is logged.
    pub(super) fn read<T>(&self, result: portable::Result<T>) -> Result<T> {
        result.map_err(|cause| self.log(cause))
    }

    #[cold]
    fn log(&self, cause: Cause) -> Error {
        let is_obscure = match cause {
            Cause::MissingVolume(_) | Cause::Unsupported(_) => true,
            _ => cause.calls_for_copy(),
        };
        self.faults.count(cause);
        if is_obscure {
            self.device().report(format_args!("{cause}"));
        }
        cause.into()
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.faults.stopping.load(Ordering::Relaxed)
    }

    pub(super) fn has_failed(&self) -> bool {
        self.tree().is_ok_and(Tree::has_failed)
    }

    /// Fails once an error has stopped changes. The VFS does not know of that.
    pub(super) fn check_running(&self) -> Result {
        match self.is_stopping() || self.has_failed() {
            true => Err(EROFS),
            false => Ok(()),
        }
    }
}

impl SuperBlock {
    /// The outcome of writing. A fault of the medium sets off the policy of `errors=`.
    pub(super) fn wrote<T>(&self, result: portable::Result<T>) -> Result<T> {
        result.map_err(|cause| self.react(cause))
    }

    #[cold]
    fn react(&self, cause: Cause) -> Error {
        let mounted = self.data();
        let has_failed = mounted.has_failed();
        if !has_failed && !cause.calls_for_copy() {
            return mounted.log(cause);
        }
        let policy = mounted.tunable.read().on_error;
        if policy == OnError::Panic {
            linux::halt(format_args!("{cause}"));
        }
        // The core has said why it failed, and no policy can make it go on.
        if has_failed {
            mounted.faults.count(cause);
            return cause.into();
        }
        if policy == OnError::RemountReadOnly
            && !mounted.faults.stopping.swap(true, Ordering::Relaxed)
        {
            self.start_timer(0);
        }
        mounted.log(cause)
    }
}
