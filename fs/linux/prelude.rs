// SPDX-License-Identifier: GPL-2.0

//! The kernel's prelude, with the error codes that it lacks in Linux 7.2.

pub(crate) use kernel::prelude::*;

macro_rules! error_codes {
    ($($name:ident)*) => {$(
        #[cfg(LINUX_7_2)]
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
