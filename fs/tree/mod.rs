// SPDX-License-Identifier: GPL-2.0

//! The tree.

pub mod name_index;
pub mod stat;
