// SPDX-License-Identifier: GPL-2.0

//! The volume.

pub mod device;
