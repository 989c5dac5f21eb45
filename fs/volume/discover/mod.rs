// SPDX-License-Identifier: GPL-2.0

//! Finding a volume on its device: the session, the descriptors and the file set.
//!
//! Most of these are recorded more than once, and the last copy that is sound prevails. A copy
//! that is damaged is stepped over. One that cannot be read may be the last, so the volume is
//! then read-only.

mod blank_room;
pub mod container;
pub mod file_set;
pub mod recognition;
pub mod sequence;
pub(super) mod set;
