// SPDX-License-Identifier: GPL-2.0

//! Kinds of disc, by the profile number that a drive gives them.

/// A generation of discs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Family {
    Cd,
    Dvd,
    BluRay,
}

/// A kind of disc that can be recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Profile {
    CdR,
    CdRw,
    DvdR,
    DvdRDualLayer,
    DvdRam,
    /// Formatted for restricted overwrite.
    DvdRw,
    /// Not formatted, and so recorded like a DVD-R.
    DvdRwSequential,
    DvdPlusR,
    DvdPlusRDualLayer,
    DvdPlusRw,
    BdR,
    BdRe,
}

impl Profile {
    /// `None` for pressed discs, and for the layer jump and random recording modes.
    pub(super) fn from_number(number: u16) -> Option<Self> {
        Some(match number {
            0x09 => Self::CdR,
            0x0a => Self::CdRw,
            0x11 => Self::DvdR,
            0x12 => Self::DvdRam,
            0x13 => Self::DvdRw,
            0x14 => Self::DvdRwSequential,
            0x15 => Self::DvdRDualLayer,
            0x1a | 0x2a => Self::DvdPlusRw,
            0x1b => Self::DvdPlusR,
            0x2b => Self::DvdPlusRDualLayer,
            0x41 => Self::BdR,
            0x43 => Self::BdRe,
            _ => return None,
        })
    }

    /// What is printed on the disc.
    #[allow(dead_code, reason = "for the tools")]
    pub fn name(self) -> &'static str {
        match self {
            Self::CdR => "CD-R",
            Self::CdRw => "CD-RW",
            Self::DvdR => "DVD-R",
            Self::DvdRDualLayer => "DVD-R DL",
            Self::DvdRam => "DVD-RAM",
            Self::DvdRw | Self::DvdRwSequential => "DVD-RW",
            Self::DvdPlusR => "DVD+R",
            Self::DvdPlusRDualLayer => "DVD+R DL",
            Self::DvdPlusRw => "DVD+RW",
            Self::BdR => "BD-R",
            Self::BdRe => "BD-RE",
        }
    }

    /// Its generation.
    pub fn family(self) -> Family {
        match self {
            Self::CdR | Self::CdRw => Family::Cd,
            Self::BdR | Self::BdRe => Family::BluRay,
            _ => Family::Dvd,
        }
    }

    /// The sectors of an ECC block, or of a CD's fixed packet (UDF 6.10.2.1, 6.12, 6.16).
    pub fn packet(self) -> u32 {
        match self.family() {
            Family::Dvd => 16,
            Family::Cd | Family::BluRay => 32,
        }
    }

    /// Whether a session can follow a closed one. Closing a dual-layer DVD-R finalises it.
    pub fn has_later_sessions(self) -> bool {
        self != Self::DvdRDualLayer
    }

    /// Whether the write parameters page says how it is recorded.
    pub(super) fn has_write_parameters(self) -> bool {
        matches!(
            self,
            Self::CdR | Self::CdRw | Self::DvdR | Self::DvdRDualLayer | Self::DvdRwSequential
        )
    }
}
