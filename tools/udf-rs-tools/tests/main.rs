// SPDX-License-Identifier: GPL-2.0

//! The integration tests of all the tools, in one program so that they link once.

#![forbid(unsafe_code)]

mod extract;
mod fsck;
mod install;
mod mkfs;
mod partitions;
mod rescue;
mod resize;
mod sharing;
mod support;
mod udfctl;
mod verify;
