// SPDX-License-Identifier: GPL-2.0

//! What becomes of the core's errors: their numbers, the log, and the policy of `errors=`.

use super::options::OnError;
use super::{Mounted, SuperBlock};
use crate::env::atomic::{AtomicBool, AtomicU32, Ordering};
use crate::format::error::{Error as CoreError, IoError, Refusal, Result as CoreResult};
use crate::linux::prelude::*;
use crate::linux::{self, mm::iomap::Direction};
use crate::tree::Tree;

/// The faults of the medium that operations have met since the mount.
#[derive(Default)]
pub(super) struct Faults {
    /// The transfers that the device has failed.
    pub(super) io: AtomicU32,
    pub(super) damage: AtomicU32,
    /// A change met one: what has been accepted is still written, and nothing new is.
    stopping: AtomicBool,
    /// The device has been removed.
    pub(super) is_gone: AtomicBool,
}

impl Faults {
    /// Counts a transfer that the device has failed.
    pub(super) fn count_io(&self) {
        self.io.fetch_add(1, Ordering::Relaxed);
    }
}

impl From<CoreError> for Error {
    fn from(cause: CoreError) -> Self {
        match cause {
            CoreError::NoMemory => ENOMEM,
            CoreError::Interrupted => EINTR,
            CoreError::Io(_) | CoreError::Unrecorded(_) | CoreError::PastEnd(_) => EIO,
            CoreError::Unrecognised(_) | CoreError::Invalid(_) => EINVAL,
            CoreError::Damaged { .. } => EUCLEAN,
            CoreError::MissingVolume(_) => ENXIO,
            CoreError::Unsupported(_) => EOPNOTSUPP,
            CoreError::ReadOnly(_) => EROFS,
            CoreError::NoSpace => ENOSPC,
            CoreError::NotFound => ENOENT,
            CoreError::NoAttribute => ENODATA,
            CoreError::Exists => EEXIST,
            CoreError::NotEmpty => ENOTEMPTY,
            CoreError::NameTooLong => ENAMETOOLONG,
            CoreError::TooManyLinks => EMLINK,
            CoreError::TooBig => EFBIG,
            CoreError::Protected(Refusal::NoKey, _) => ENOKEY,
            CoreError::Protected(Refusal::WrongKey, _) => EKEYREJECTED,
            CoreError::Protected(Refusal::Tampered, _) => EBADMSG,
            CoreError::Protected(Refusal::Denied, _) => EACCES,
            CoreError::Protected(Refusal::Weaker, _) => EXDEV,
            CoreError::Protected(Refusal::Exposed, _) => EPERM,
        }
    }
}

impl Mounted {
    /// The outcome of reading. An error that its number does not explain is logged.
    pub(super) fn read<T>(&self, result: CoreResult<T>) -> Result<T> {
        result.map_err(|cause| self.log(cause))
    }

    /// Like [`Self::read`], for Secure UDF, which has logged the error with its file.
    pub(super) fn counted<T>(&self, result: CoreResult<T>) -> Result<T> {
        Ok(result.inspect_err(|&cause| self.count(cause))?)
    }

    /// Counts and logs a fault that no caller is told of.
    pub(super) fn report(&self, cause: CoreError) {
        self.count(cause);
        self.device().report(format_args!("{cause}"));
    }

    /// Counts and logs a failed transfer that the core had no part in.
    pub(super) fn report_content(&self, inode: u64, direction: Direction, offset: u64) {
        let verb = match direction {
            Direction::Read => "reading",
            Direction::Write => "writing",
        };
        self.faults.count_io();
        self.device().report(format_args!(
            "inode {inode}: I/O error {verb} from byte {offset} of the file"
        ));
    }

    fn count(&self, cause: CoreError) {
        if cause.calls_for_copy() || matches!(cause, CoreError::Protected(Refusal::Tampered, _)) {
            self.reporter.report(cause.into());
        }
        match cause {
            // Any other device has counted it, as it does the failures that the core gets over.
            CoreError::Io(_) if self.device().disc().is_none() => {}
            CoreError::Io(_) | CoreError::Unrecorded(_) | CoreError::PastEnd(_) => {
                self.faults.count_io()
            }
            CoreError::Damaged { .. } => _ = self.faults.damage.fetch_add(1, Ordering::Relaxed),
            _ => {}
        }
    }

    #[cold]
    pub(super) fn log(&self, cause: CoreError) -> Error {
        let is_obscure = match cause {
            CoreError::MissingVolume(_) | CoreError::Unsupported(_) => true,
            _ => cause.calls_for_copy(),
        };
        self.count(cause);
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

    /// Stops all writing, as a power cut would.
    pub(super) fn stop_at_once(&self) {
        if let Ok(tree) = self.tree() {
            tree.fail(CoreError::Invalid("the device has been shut down"));
        }
    }

    /// Fails once an error has stopped changes. The VFS does not know of that.
    pub(super) fn check_running(&self) -> Result {
        if self.is_stopping() || self.has_failed() {
            Err(EROFS)
        } else {
            Ok(())
        }
    }
}

impl SuperBlock {
    /// The outcome of writing. A fault of the medium sets off the policy of `errors=`.
    pub(super) fn wrote<T>(&self, result: CoreResult<T>) -> Result<T> {
        result.map_err(|cause| self.react(cause))
    }

    #[cold]
    fn react(&self, cause: CoreError) -> Error {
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
            mounted.count(cause);
            return cause.into();
        }
        // A read that failed has changed nothing, and says nothing about the medium.
        if policy == OnError::RemountReadOnly
            && !matches!(
                cause,
                CoreError::Io(IoError::Transfer(_) | IoError::Earlier)
            )
            && !mounted.faults.stopping.swap(true, Ordering::Relaxed)
        {
            self.start_timer(0);
        }
        mounted.log(cause)
    }
}
