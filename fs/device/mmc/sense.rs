// SPDX-License-Identifier: GPL-2.0

//! Why a drive refused a command.

use core::fmt;

const RECOVERED: u8 = 1;
const NOT_READY: u8 = 2;
const MEDIUM_ERROR: u8 = 3;
const HARDWARE_ERROR: u8 = 4;
const ILLEGAL_REQUEST: u8 = 5;
const UNIT_ATTENTION: u8 = 6;
const DATA_PROTECT: u8 = 7;
const BLANK_CHECK: u8 = 8;
const ABORTED: u8 = 0xb;

/// A sense key, with its additional sense code and that code's qualifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense(pub u8, pub u8, pub u8);

impl Sense {
    /// Stands for a command that did not reach the drive, or got no answer.
    pub const NO_ANSWER: Self = Self(ABORTED, 0, 0);
    /// The disc is no longer the one that was opened.
    pub const DISC_CHANGED: Self = Self(UNIT_ATTENTION, 0x28, 0);
    /// The drive has been busy for ten minutes.
    pub const STILL_BUSY: Self = Self(NOT_READY, 4, 7);

    /// The outcome of a command that ended with this. An error that the drive got over is none.
    pub fn into_outcome(self) -> super::Outcome {
        (self.0 == RECOVERED).then_some(()).ok_or(self)
    }

    /// The drive is spinning up, formatting, closing or emptying its cache.
    pub fn is_busy(self) -> bool {
        matches!(self, Self(NOT_READY, 4, 1 | 4 | 7 | 8))
    }

    /// The command failed, which says nothing about what the drive or the disc can do.
    pub fn is_failure(self) -> bool {
        matches!(self.0, MEDIUM_ERROR | HARDWARE_ERROR | ABORTED)
    }

    /// The drive tells of an event, such as a reset, instead of running the command.
    pub fn is_attention(self) -> bool {
        self.0 == UNIT_ATTENTION
    }

    /// The disc was taken out, or the drive has forgotten its cache and its settings.
    pub(super) fn ends_the_disc(self) -> bool {
        matches!(
            self,
            Self(NOT_READY, 0x3a, _) | Self(UNIT_ATTENTION, 0x28 | 0x29, _)
        )
    }

    /// A write has failed. A drive tells that to whichever command comes next.
    pub(super) fn is_write_error(self) -> bool {
        matches!(self, Self(MEDIUM_ERROR, 0x0c, _))
    }

    /// The sector was never recorded, as a search for the end of a recording must expect.
    pub fn is_blank(self) -> bool {
        matches!(
            self,
            Self(BLANK_CHECK, ..) | Self(ILLEGAL_REQUEST, 0x21 | 0x63 | 0x64, _)
        )
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match *self {
            Self::NO_ANSWER => return f.write_str("the drive does not answer"),
            Self(NOT_READY, 0x3a, _) => "the drive holds no disc",
            Self(NOT_READY, ..) => "the drive is not ready",
            Self(MEDIUM_ERROR, 0x11, _) => "the disc cannot be read there",
            Self(MEDIUM_ERROR, 0x0c, _) => "the disc cannot be written there",
            Self(MEDIUM_ERROR, ..) => "the disc is faulty",
            Self(ILLEGAL_REQUEST, 0x21, _) => "the drive does not accept the address",
            Self(ILLEGAL_REQUEST, 0x30, _) => "the disc is of the wrong kind or not formatted",
            Self(UNIT_ATTENTION, 0x28, _) => "the disc was changed",
            Self(UNIT_ATTENTION, 0x29, _) => "the drive was reset",
            Self(DATA_PROTECT, ..) => "the disc is write-protected",
            Self(BLANK_CHECK, ..) => "the sector is blank",
            _ => "the drive refuses the command",
        };
        let Self(key, code, qualifier) = self;
        write!(f, "{text} (sense {key:x}/{code:02x}/{qualifier:02x})")
    }
}

impl core::error::Error for Sense {}
