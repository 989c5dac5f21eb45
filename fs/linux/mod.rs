// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over the C kernel.

mod bindings;
