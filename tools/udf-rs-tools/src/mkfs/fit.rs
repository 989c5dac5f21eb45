// SPDX-License-Identifier: GPL-2.0

//! `--fit`: the medium that a volume must not outgrow.

use super::media::Media;
use crate::common::text::human_size;
use anyhow::{ensure, Context, Result};
use clap::ValueEnum;

/// The discs that are not the usual one of their media type, with their sectors.
const OTHER_DISCS: [(&str, Media, u64); 5] = [
    ("cd-650", Media::Cd, 333_000),
    ("dvd-dl", Media::Dvd, 4_171_712),
    ("bd-dl", Media::BdRom, 24_438_784),
    ("bd-tl", Media::BdRom, 48_878_592),
    ("bd-ql", Media::BdRom, 62_500_864),
];

#[derive(Clone, Debug)]
pub struct Capacity {
    name: String,
    bytes: u64,
    /// The media type that goes with it, if it is a disc.
    pub media: Option<Media>,
}

/// A size such as `700M` or `4.5GiB` in powers of 1024, or such as `8GB` in powers of 1000.
fn size(text: &str) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let mut letters = unit.chars();
    let power = match letters.next() {
        None | Some('b') if letters.as_str().is_empty() => 0,
        letter => "kmgt".find(letter?)? + 1,
    };
    let base: f64 = match letters.as_str() {
        "" | "ib" => 1024.0,
        "b" => 1000.0,
        _ => return None,
    };
    let bytes = number.trim().parse::<f64>().ok()? * base.powi(power as i32);
    (bytes >= 1.0).then_some(bytes as u64)
}

impl Capacity {
    pub fn parse(text: &str) -> Result<Self> {
        let name = text.to_ascii_lowercase();
        let by_type = Media::from_str(&name, false).ok().and_then(|media| {
            let bytes = match media {
                // These are formatted with spares.
                Media::DvdRam => 2_236_704 * 2048,
                Media::BdRe => 11_826_176 * 2048,
                _ => *media.profile().capacities.first()?,
            };
            Some((Some(media), bytes))
        });
        let disc = OTHER_DISCS.iter().find(|disc| disc.0 == name);
        let disc = disc.map(|&(_, media, sectors)| (Some(media), sectors * 2048));
        let (media, bytes) = (by_type.or(disc).or_else(|| Some((None, size(&name)?)))).context(
            "it must be cd, cd-650, dvd, dvd-dl, bd, bd-dl, bd-tl, bd-ql, the media type of a \
             disc, or a size such as 8GB or 700MiB",
        )?;
        let name = text.into();
        Ok(Self { name, bytes, media })
    }

    pub fn check(&self, bytes: u64) -> Result<()> {
        ensure!(
            bytes <= self.bytes,
            "the volume does not fit {}: it has {bytes} bytes ({}), which is {} more than {} ({})",
            self.name,
            human_size(bytes),
            human_size(bytes - self.bytes),
            self.bytes,
            human_size(self.bytes)
        );
        Ok(())
    }
}
