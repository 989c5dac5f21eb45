// SPDX-License-Identifier: GPL-2.0

//! Checks and repairs a volume.
//!
//! ```text
//! let report = fsck::check(&device)?;
//! assert!(report.is_clean(), "{report}");          // after an unmount
//! assert!(report.damage().count() == 0, "{report}"); // after a power cut
//! ```

pub(crate) mod claims;
pub mod cli;
mod finding;
mod foreign;
pub(crate) mod growing;
pub mod iso;
pub(crate) mod plan;
mod repair;
pub mod secure;
pub(crate) mod space;
pub(crate) mod survey;
mod system;
pub(crate) mod tree;
pub mod undo;
pub(crate) mod volume;
pub mod watch;

pub use finding::{Finding, Kind, Place, Report, Severity};
pub use repair::{repair, Outcome};

use survey::Survey;
use udf_core::device::BlockDevice;
use udf_core::format::error::Result;
use volume::Volume;
use watch::Watch;

/// Checks the UDF volume on `device` and writes nothing. It fails if there is none to check,
/// and at the first read that the device fails.
pub fn check(device: &dyn BlockDevice) -> Result<Report> {
    check_session(device, None)
}

/// [`check`] for the session that starts at byte `start`, or else the last.
pub fn check_session(device: &dyn BlockDevice, start: Option<u64>) -> Result<Report> {
    let watch = Watch::default();
    let device = watch.over(device);
    let report = survey(&device, start, false).map(|survey| survey.report);
    watch.verdict(report)
}

pub(crate) fn survey(
    device: &dyn BlockDevice,
    start: Option<u64>,
    lost_names: bool,
) -> Result<Survey<'_>> {
    let (volume, report) = Volume::open(device, start)?;
    Survey::run(volume, report, lost_names)
}
