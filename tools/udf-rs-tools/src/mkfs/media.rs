// SPDX-License-Identifier: GPL-2.0

//! What UDF chapter 6 asks for on each kind of medium.

use udf_core::format::entity::Revision;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[value(rename_all = "lower")]
pub enum Media {
    /// Hard disk or flash drive
    Hd,
    /// Magneto-optical disc
    Mo,
    /// Write-once disc that is recorded in any order
    Worm,
    /// CD-ROM
    #[value(alias = "cdrom", alias = "cd-rom")]
    Cd,
    /// CD-R
    #[value(alias = "cd-r")]
    CdR,
    /// CD-RW
    #[value(alias = "cd-rw")]
    CdRw,
    /// DVD-ROM
    #[value(alias = "dvdrom", alias = "dvd-rom")]
    Dvd,
    /// DVD-R
    #[value(alias = "dvd-r")]
    DvdR,
    /// DVD-RW
    #[value(alias = "dvd-rw")]
    DvdRw,
    /// DVD+R
    #[value(name = "dvd+r")]
    DvdPlusR,
    /// DVD+RW
    #[value(name = "dvd+rw")]
    DvdPlusRw,
    /// DVD-RAM
    #[value(alias = "dvd-ram")]
    DvdRam,
    /// BD-ROM
    #[value(alias = "bd", alias = "bd-rom")]
    BdRom,
    /// BD-R
    #[value(alias = "bd-r")]
    BdR,
    /// BD-RE
    #[value(alias = "bd-re")]
    BdRe,
}

/// How a medium is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recording {
    /// Once, as a whole.
    Mastered,
    /// In place.
    Overwrite,
    /// In place, with the host replacing bad packets.
    Spared,
    /// In place, after an erase pass.
    Erased,
    /// Each sector once, in any order.
    Worm,
    /// Each sector once, in order, with a VAT.
    Sequential,
    /// In order, with the drive redirecting overwrites.
    PseudoOverwrite,
}

/// The defaults for a medium.
pub struct Profile {
    pub recording: Recording,
    pub revision: Revision,
    /// The blocks in a fixed packet or an ECC block.
    pub packet: u64,
    /// The usual sizes of a blank disc in bytes, smallest first.
    pub capacities: &'static [u64],
}

impl Media {
    pub fn profile(self) -> Profile {
        use Recording::*;
        const CD: &[u64] = &[359_844 * 2048];
        const DVD: &[u64] = &[2_295_104 * 2048, 4_171_712 * 2048];
        const BD: &[u64] = &[12_219_392 * 2048, 24_438_784 * 2048, 48_878_592 * 2048];
        let (recording, revision, packet, capacities) = match self {
            Self::Hd => (Overwrite, Revision::V2_01, 1, &[][..]),
            Self::Mo => (Erased, Revision::V2_01, 1, &[][..]),
            Self::Worm => (Worm, Revision::V2_01, 1, &[][..]),
            // UDF 6.10
            Self::Cd => (Mastered, Revision::V2_01, 32, CD),
            Self::CdR => (Sequential, Revision::V2_01, 32, CD),
            Self::CdRw => (Spared, Revision::V2_01, 32, CD),
            // UDF 6.9, 6.12
            Self::Dvd => (Mastered, Revision::V2_01, 16, DVD),
            Self::DvdR => (Sequential, Revision::V2_00, 16, DVD),
            Self::DvdRw => (Spared, Revision::V2_00, 16, DVD),
            Self::DvdRam => (Overwrite, Revision::V2_00, 16, DVD),
            // UDF 6.13
            Self::DvdPlusR => (Sequential, Revision::V2_01, 16, DVD),
            Self::DvdPlusRw => (Spared, Revision::V2_01, 16, DVD),
            // UDF 6.16
            Self::BdRom => (Mastered, Revision::V2_50, 32, BD),
            Self::BdR => (Sequential, Revision::V2_50, 32, BD),
            Self::BdRe => (Overwrite, Revision::V2_50, 32, BD),
        };
        Profile {
            recording,
            revision,
            packet,
            capacities,
        }
    }

    pub fn is_blu_ray(self) -> bool {
        matches!(self, Self::BdRom | Self::BdR | Self::BdRe)
    }
}
