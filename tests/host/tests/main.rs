// SPDX-License-Identifier: GPL-2.0

//! Host tests of the portable core.

#![forbid(unsafe_code)]

mod iso9660;
