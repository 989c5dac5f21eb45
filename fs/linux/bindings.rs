// SPDX-License-Identifier: GPL-2.0

//! The kernel's C bindings, plus what they lack of `bindings.h` and `helpers.c`.
//!
//! A structure that the kernel crate only declares is defined again here. The two are distinct
//! Rust types, so pointers to it need a cast where they cross into the kernel crate's types.

#![allow(
    clippy::all,
    clippy::as_underscore,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::restriction,
    dead_code,
    improper_ctypes,
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unknown_lints,
    unnecessary_transmutes,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]

pub(crate) use kernel::bindings::*;

include!(env!("UDF_RS_BINDINGS"));
