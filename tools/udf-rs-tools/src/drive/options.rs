// SPDX-License-Identifier: GPL-2.0

//! The options of each command that records a disc.

use clap::Args;

#[derive(Clone, Debug, Default, PartialEq, Args)]
#[command(next_help_heading = "Discs in a drive")]
pub struct DiscOptions {
    /// Format a DVD-RW only as far as it is written, and a DVD-RAM without looking for defects
    #[arg(long)]
    pub quick: bool,
    /// Record at this multiple of the medium's base speed, or the next lower that the drive has
    #[arg(long, value_name = "FACTOR", value_parser = speed)]
    pub speed: Option<f64>,
    /// Format a blank BD-R with a spare area, to which the drive moves bad clusters
    #[arg(long)]
    pub spares: bool,
    /// Where the second layer of a mastered DVD+R DL starts [default: the middle of the volume]
    #[arg(long, value_name = "SECTOR")]
    pub layer_break: Option<u32>,
    /// Do not read the disc back
    #[arg(long)]
    pub no_verify: bool,
}

fn speed(text: &str) -> Result<f64, &'static str> {
    let factor = text.trim_end_matches('x').parse().ok();
    let factor = factor.filter(|factor| (1.0..=100.0).contains(factor));
    factor.ok_or("it must be a number from 1 to 100, such as 2.4")
}
