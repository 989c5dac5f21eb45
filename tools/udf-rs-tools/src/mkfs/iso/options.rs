// SPDX-License-Identifier: GPL-2.0

//! What the data preparer says of an ISO 9660 volume (12.3, 12.4).

use clap::{value_parser, Args, ValueHint};
use std::path::PathBuf;
use udf_core::format::time::{Civil, Time};

#[derive(Clone, Debug, Default, PartialEq, Args)]
#[command(next_help_heading = "ISO 9660")]
pub struct IsoOptions {
    /// The level of interchange: 1 has names of 8.3, and only 3 has files of 4 GiB [default: 3]
    #[arg(long, value_name = "LEVEL", value_parser = value_parser!(u8).range(1..=3))]
    pub iso_level: Option<u8>,
    /// Leave out the second hierarchy, in which Windows finds long names
    #[arg(long)]
    pub no_joliet: bool,
    /// Leave out POSIX names, modes and owners, and all but files and directories
    #[arg(long)]
    pub no_rock_ridge: bool,
    /// The system that can act on the first 32 KiB [default: LINUX]
    #[arg(long, value_name = "TEXT", value_parser = text::<32>)]
    pub system_id: Option<String>,
    /// The set that the volume belongs to
    #[arg(long, value_name = "TEXT", value_parser = text::<128>)]
    pub volume_set: Option<String>,
    /// Who decided what is recorded
    #[arg(long, value_name = "TEXT", value_parser = text::<128>)]
    pub publisher: Option<String>,
    /// Who prepared it
    #[arg(long, value_name = "TEXT", value_parser = text::<128>)]
    pub preparer: Option<String>,
    /// The specification that the data follows [default: MKFS.UDF_RS]
    #[arg(long, value_name = "TEXT", value_parser = text::<128>)]
    pub application: Option<String>,
    /// The file in the root directory that has the copyright statement
    #[arg(long, value_name = "NAME")]
    pub copyright_file: Option<String>,
    /// The one that has the abstract
    #[arg(long, value_name = "NAME")]
    pub abstract_file: Option<String>,
    /// The one that has the bibliographic records
    #[arg(long, value_name = "NAME")]
    pub bibliographic_file: Option<String>,
    /// When the information was created, as 2030-01-31 or 2030-01-31T12:00:00Z [default: now]
    #[arg(long, value_name = "DATE", value_parser = date)]
    pub creation_date: Option<Time>,
    /// When it was last changed [default: now]
    #[arg(long, value_name = "DATE", value_parser = date)]
    pub modification_date: Option<Time>,
    /// When it becomes obsolete
    #[arg(long, value_name = "DATE", value_parser = date)]
    pub expiration_date: Option<Time>,
    /// From when it may be used
    #[arg(long, value_name = "DATE", value_parser = date)]
    pub effective_date: Option<Time>,
    /// Up to 512 bytes for the application use field of the volume descriptors
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub application_use: Option<PathBuf>,
    /// Up to 32 KiB for the start of the volume
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    #[arg(conflicts_with_all = ["bootarea", "hybrid"])]
    pub system_area: Option<PathBuf>,
}

impl IsoOptions {
    pub fn level(&self) -> u8 {
        self.iso_level.unwrap_or(3)
    }
}

fn text<const MOST: usize>(text: &str) -> Result<String, String> {
    let fits = text.chars().count() <= MOST;
    (fits.then(|| text.into())).ok_or(format!("it holds at most {MOST} characters"))
}

/// A day or a time in UTC.
fn date(text: &str) -> Result<Time, &'static str> {
    let parse = || {
        let (year, rest) = text.trim_end_matches('Z').split_once('-')?;
        let parts = rest.split(['-', 'T', ' ', ':']).map(|it| it.parse().ok());
        let (month, day, [hour, minute, second]) = match parts.collect::<Option<Vec<u8>>>()?[..] {
            [month, day] => (month, day, [0; 3]),
            [month, day, hour, minute, second] => (month, day, [hour, minute, second]),
            _ => return None,
        };
        let civil = Civil {
            year: year.parse().ok().filter(|_| year.len() == 4)?,
            month,
            day,
            hour,
            minute,
            second,
        };
        let seconds = civil.to_seconds(0);
        (Civil::from_seconds(seconds) == civil).then_some(Time { seconds, nanos: 0 })
    };
    parse().ok_or("it must be a date such as 2030-01-31, or a time such as 2030-01-31T12:00:00Z")
}
