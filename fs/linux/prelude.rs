// SPDX-License-Identifier: GPL-2.0

//! The kernel's prelude, with the error codes that it lacks in older kernels.

pub(crate) use kernel::prelude::*;

macro_rules! error_codes {
    ($($name:ident)*) => {$(
        #[cfg(not(HAS_FS_ERROR_CODES))]
        #[allow(dead_code)]
        // SAFETY: An `Error` is one non-zero `i32` that holds a negated error code. The kernel
        // has no public constructor that is `const`.
        pub(crate) const $name: Error =
            unsafe { core::mem::transmute(-(super::bindings::$name as i32)) };
    )*};
}

error_codes! {
    EBADMSG EKEYEXPIRED EKEYREJECTED EKEYREVOKED EMEDIUMTYPE ENAMETOOLONG ENODATA ENOKEY ENOTEMPTY
    EOPNOTSUPP ESTALE EUCLEAN
}
