// SPDX-License-Identifier: GPL-2.0

//! Host tests of the portable core.

#![forbid(unsafe_code)]

mod ecma167;
mod iso9660;
mod optical;
mod read_errors;
mod secure;
mod tiered;
mod udf;
mod writing;
