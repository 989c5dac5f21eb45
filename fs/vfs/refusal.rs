// SPDX-License-Identifier: GPL-2.0

//! A mount that is refused: the reason, what helps, and the number that mount(8) acts on.

use crate::format::error::{Error as CoreError, Refusal, Structure};
use crate::linux::fs::context::Context;
use core::fmt;
use kernel::prelude::*;

/// Says why a request is refused, to its maker and in `log`.
pub(super) fn refuse(
    cause: CoreError,
    context: &Context,
    log: &dyn Fn(fmt::Arguments<'_>),
) -> Error {
    if !(context.is_silent() && matches!(cause, CoreError::Unrecognised(_))) {
        let advice = advice(cause);
        context.explain(format_args!("{cause}{advice}"));
        log(format_args!("{cause}{advice}"));
    }
    match cause {
        // It tries again read-only.
        CoreError::ReadOnly(_) => EACCES,
        // It goes on to the next type.
        CoreError::Damaged { .. }
        | CoreError::PastEnd(_)
        | CoreError::Unsupported(_)
        | CoreError::MissingVolume(_)
        | CoreError::TooBig => EINVAL,
        _ => cause.into(),
    }
}

/// The option or the command that helps. The causes that get none name it themselves.
fn advice(cause: CoreError) -> &'static str {
    match cause {
        CoreError::Damaged(damage) => match damage.what {
            Structure::Anchor => "; try anchor= or lastblock=, or udfctl extract",
            Structure::IsoVolume | Structure::IsoRecord | Structure::RockRidge => {
                "; try norock, nojoliet or descriptor=, and see fsck.udf_rs -n"
            }
            _ => "; copy the files out with udfctl extract, then run fsck.udf_rs",
        },
        CoreError::Io(_) | CoreError::Unrecorded(_) => {
            "; copy the medium with ddrescue, or try format=iso9660 if it is a bridge disc"
        }
        CoreError::PastEnd(_) | CoreError::Unsupported(_) | CoreError::TooBig => {
            "; udfctl extract may still find files"
        }
        CoreError::Unrecognised(_) => {
            "; blkid -p tells what it holds, and novrs accepts UDF that lacks its signature"
        }
        CoreError::ReadOnly(_) => "; mount it with ro",
        CoreError::Protected(Refusal::NoKey | Refusal::WrongKey, _) => "; see udfctl key add",
        _ => "",
    }
}
