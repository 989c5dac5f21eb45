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
/// No drive gives this code. It marks what the host has found out by itself.
const HOST: u8 = 0xff;

/// A sense key, with its additional sense code and that code's qualifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense(pub u8, pub u8, pub u8);

impl Sense {
    /// Stands for a command that did not reach the drive, or got no answer.
    pub const NO_ANSWER: Self = Self(ABORTED, 0, 0);
    /// The disc is no longer the one that was opened.
    pub const DISC_CHANGED: Self = Self(UNIT_ATTENTION, 0x28, 0);
    /// The drive has been busy for minutes.
    pub const STILL_BUSY: Self = Self(NOT_READY, 4, 7);
    /// The command got no answer in its time.
    pub const TIMED_OUT: Self = Self(ABORTED, HOST, 1);
    /// The drive has been removed, or cannot be sent commands.
    pub const UNREACHABLE: Self = Self(ABORTED, HOST, 2);
    /// The caller was killed while it waited.
    pub const INTERRUPTED: Self = Self(ABORTED, HOST, 3);
    /// Writes that the drive had accepted may not be on the disc.
    pub const LOST: Self = Self(ABORTED, HOST, 4);
    /// The command had good status, and moved too few bytes.
    pub const CUT_SHORT: Self = Self(ABORTED, HOST, 5);
    /// The buffer is too scattered for one command, which has not been sent.
    pub const TOO_LONG: Self = Self(ABORTED, HOST, 6);
    pub(super) const RESET: Self = Self(UNIT_ATTENTION, 0x29, 0);
    pub(super) const OUT_OF_SEQUENCE: Self = Self(ILLEGAL_REQUEST, 0x2c, 0);
    pub(super) const UNREADABLE: Self = Self(MEDIUM_ERROR, 0x11, 0);

    /// This as a deferred error: whatever it says, a write that had been accepted has failed.
    pub fn deferred(self) -> Self {
        if self.0 == RECOVERED || self.is_write_error() {
            self
        } else {
            Self(MEDIUM_ERROR, 0x0c, 0)
        }
    }

    /// The outcome of a command that ended with this. An error that the drive got over is none.
    #[allow(dead_code, reason = "for the tools")]
    pub fn into_outcome(self) -> super::Outcome {
        (self.0 == RECOVERED).then_some(()).ok_or(self)
    }

    /// The drive is spinning up, formatting, closing or emptying its cache.
    pub fn is_busy(self) -> bool {
        matches!(self, Self(NOT_READY, 4, 1 | 4 | 7 | 8))
    }

    /// The command failed, which says nothing about what the drive or the disc can do.
    pub fn is_failure(self) -> bool {
        matches!(self.0, MEDIUM_ERROR | HARDWARE_ERROR | ABORTED) || self == Self::STILL_BUSY
    }

    /// The drive tells of an event, such as a reset, instead of running the command.
    pub fn is_attention(self) -> bool {
        self.0 == UNIT_ATTENTION
    }

    /// The link has failed the command, which may or may not have been run.
    pub(super) fn is_passing(self) -> bool {
        match self {
            Self::TIMED_OUT | Self::CUT_SHORT => true,
            Self(ABORTED, code, _) => code != HOST,
            // Communication, a timeout, parity, and the phases of the bus.
            Self(HARDWARE_ERROR, 0x08 | 0x3e | 0x47..=0x4b, _) => true,
            _ => false,
        }
    }

    /// The drive has got to the disc, and this is its verdict.
    pub(super) fn is_about_disc(self) -> bool {
        !self.is_passing() && !matches!(self.0, NOT_READY | UNIT_ATTENTION | ABORTED)
    }

    /// The drive does not do that, or not there.
    pub(super) fn is_refusal(self) -> bool {
        self.0 == ILLEGAL_REQUEST
    }

    /// The disc is not formatted, or not in a way that the drive knows.
    pub(super) fn is_wrong_format(self) -> bool {
        matches!(self, Self(NOT_READY | MEDIUM_ERROR, 0x30 | 0x31, _))
    }

    /// The drive has forgotten its settings, and perhaps its cache.
    pub(super) fn is_reset(self) -> bool {
        matches!(self, Self(UNIT_ATTENTION, 0x29 | 0x2f, _))
    }

    /// The drive has loaded a disc, which may be the same one.
    pub(super) fn is_disc_change(self) -> bool {
        matches!(self, Self(UNIT_ATTENTION, 0x28 | 0x3a, _))
    }

    /// Someone else has changed a mode page.
    pub(super) fn is_change_of_settings(self) -> bool {
        matches!(self, Self(UNIT_ATTENTION, 0x2a, _))
    }

    /// The drive has no disc, or has not found it yet.
    pub(super) fn is_empty(self) -> bool {
        matches!(self, Self(NOT_READY, 0x3a, _))
    }

    /// A write has failed. A drive tells that to whichever command comes next.
    pub(super) fn is_write_error(self) -> bool {
        matches!(self, Self(MEDIUM_ERROR, 0x0c, _))
    }

    /// The drive does not accept a field of the data that came with the command.
    pub fn is_refused_parameter(self) -> bool {
        matches!(self, Self(ILLEGAL_REQUEST, 0x26, _))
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
            Self::NO_ANSWER | Self::TIMED_OUT => return f.write_str("the drive does not answer"),
            Self::UNREACHABLE => return f.write_str("the drive cannot be reached"),
            Self::INTERRUPTED => return f.write_str("interrupted"),
            Self::LOST => {
                return f.write_str("the drive was interrupted, and may have lost writes")
            }
            Self::CUT_SHORT => return f.write_str("the drive keeps cutting the transfer short"),
            _ if self.is_passing() => "the link to the drive keeps failing",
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
