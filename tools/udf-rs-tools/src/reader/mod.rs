// SPDX-License-Identifier: GPL-2.0

//! A reader that reports damage and gets round it, for fsck and udfctl.
//!
//! Of the driver it uses only the recorded format. Its walk and its accounting are its own, so
//! that a check is an independent witness of what the driver wrote.

pub(crate) mod attributes;
pub(crate) mod bits;
pub(crate) mod claims;
pub(crate) mod directory;
mod finding;
pub(crate) mod mark;
pub(crate) mod node;
pub(crate) mod plan;
pub(crate) mod secure;
pub(crate) mod space;
pub(crate) mod survey;
pub(crate) mod system;
pub(crate) mod volume;
mod walk;
pub mod watch;

pub use finding::{Finding, Kind, Place, Report, Severity};

use udf_core::device::BlockDevice;
use udf_core::format::address::{BlockSize, DeviceOffset};
use udf_core::format::volume::RECOGNITION_OFFSET;
use udf_core::iso9660::high_sierra;
use volume::medium::Medium;
use volume::{anchor, recognition};

/// Stands for a clause where the standard allows something that a common reader does not.
pub(crate) const INTERCHANGE: &str = "interchange";

/// What a device holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// UDF, or nothing that is known.
    Udf,
    Iso9660,
    Bridge,
}

impl Format {
    /// The format of the session at byte `start`.
    pub fn of(device: &dyn BlockDevice, start: Option<u64>) -> Self {
        let medium = Medium::new(device, BlockSize::OPTICAL, start.unwrap_or(0));
        let sequence = recognition::Sequence::read(&medium);
        let has_anchor = || {
            [anchor::leading, anchor::intermediate]
                .iter()
                .any(|it| !it(&medium).is_empty())
        };
        let first = DeviceOffset(start.unwrap_or(0)).plus(RECOGNITION_OFFSET);
        if let Ok(Some(_)) = high_sierra::read_descriptor(device, first) {
            Self::Iso9660
        } else if !sequence.names_iso9660() {
            Self::Udf
        } else if sequence.is_extended() || has_anchor() {
            Self::Bridge
        } else {
            Self::Iso9660
        }
    }
}
