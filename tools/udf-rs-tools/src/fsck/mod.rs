// SPDX-License-Identifier: GPL-2.0

//! Checks and repairs a volume.
//!
//! ```text
//! let report = fsck::check(&device)?;
//! assert!(report.is_clean(), "{report}");          // after an unmount
//! assert!(report.damage().count() == 0, "{report}"); // after a power cut
//! ```

pub mod cli;
pub mod iso;
mod repair;
mod reseal;
pub mod secure;
pub mod undo;

pub use crate::reader::{Finding, Kind, Place, Report, Severity};
pub use repair::{repair, Outcome};

use crate::reader::survey::Survey;
use crate::reader::watch::Watch;
use udf_core::device::BlockDevice;
use udf_core::format::error::Result;

/// Checks the UDF volume on `device` and writes nothing. It fails if there is none to check,
/// and at the first read that the device fails.
pub fn check(device: &dyn BlockDevice) -> Result<Report> {
    check_session(device, None)
}

/// [`check`] for the session that starts at byte `start`, or else the last.
pub fn check_session(device: &dyn BlockDevice, start: Option<u64>) -> Result<Report> {
    let watch = Watch::default();
    let device = watch.over(device);
    let report = Survey::open(&device, start).map(|survey| survey.report);
    watch.verdict(report)
}
