// SPDX-License-Identifier: GPL-2.0

//! An optical drive, driven by the SCSI multimedia commands (MMC).

mod cache;
mod disc;
mod exchange;
mod format;
mod identity;
mod parameters;
mod profile;
mod sense;
mod state;
mod status;

pub use disc::Disc;
#[allow(unused_imports, reason = "for the tools")]
pub use format::{Capacities, Format, FormatType};
#[allow(unused_imports, reason = "for the tools")]
pub use parameters::WriteParameters;
pub use profile::{Family, Profile};
pub use sense::Sense;
#[allow(unused_imports, reason = "for the tools")]
pub use status::{Background, DiscInfo, Method, Session, Status, Track};

use crate::env::atomic::{AtomicU32, Ordering};
use crate::env::{self, Arc, Boxed, Rank, RwLock};
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::Result;
use core::fmt;
use exchange::{Exchange, LONGEST_READ, LONGEST_WRITE, SAFE_TRANSFER};
use identity::{Identity, Witness};
use state::State;

/// The user data of one sector, in bytes.
pub const SECTOR_LEN: usize = 2048;

/// A drive that has not finished a request after this many seconds has stalled.
const STALL_SECONDS: u32 = 2;

/// Operation codes.
mod op {
    pub(super) const TEST_UNIT_READY: u8 = 0x00;
    pub(super) const FORMAT_UNIT: u8 = 0x04;
    pub(super) const PREVENT_REMOVAL: u8 = 0x1e;
    pub(super) const READ_FORMAT_CAPACITIES: u8 = 0x23;
    pub(super) const READ_CAPACITY: u8 = 0x25;
    pub(super) const READ: u8 = 0x28;
    pub(super) const WRITE: u8 = 0x2a;
    pub(super) const SYNCHRONIZE_CACHE: u8 = 0x35;
    pub(super) const READ_TOC: u8 = 0x43;
    pub(super) const GET_CONFIGURATION: u8 = 0x46;
    pub(super) const READ_DISC_INFORMATION: u8 = 0x51;
    pub(super) const READ_TRACK_INFORMATION: u8 = 0x52;
    pub(super) const RESERVE_TRACK: u8 = 0x53;
    pub(super) const MODE_SELECT: u8 = 0x55;
    pub(super) const MODE_SENSE: u8 = 0x5a;
    pub(super) const CLOSE: u8 = 0x5b;
    pub(super) const BLANK: u8 = 0xa1;
    pub(super) const SET_STREAMING: u8 = 0xb6;
    pub(super) const SET_CD_SPEED: u8 = 0xbb;
}

/// How a command ended.
pub type Outcome<T = ()> = core::result::Result<T, Sense>;

/// What travels with a command.
pub enum Data<'a> {
    /// Nothing.
    None,
    /// The drive fills this buffer, or the start of it.
    In(&'a mut [u8]),
    /// The drive takes these bytes.
    Out(&'a [u8]),
}

/// The way to a drive.
pub trait Transport: Send + Sync {
    /// Sends one command, once, and waits up to `seconds` for it. Returns the residue: how many
    /// bytes of `data` were not moved.
    fn send(&self, command: &[u8], data: Data<'_>, seconds: u32) -> Outcome<usize>;

    /// The most bytes that one command can carry.
    fn longest_transfer(&self) -> usize {
        SAFE_TRANSFER
    }

    /// The most that a read may ask for. Beyond the above, it may get [`Sense::TOO_LONG`].
    fn longest_read(&self) -> usize {
        self.longest_transfer()
    }

    /// Waits some 20 ms for a busy drive.
    fn pause(&self);

    /// A number that changes when the system resumes, and when anyone is told of a reset or of a
    /// new disc.
    fn events(&self) -> u64 {
        0
    }

    /// Keeps the system from acting on the eject button, or lets it again.
    fn ignore_button(&self, _is_ignored: bool) {}

    /// Logs something that the user should know.
    fn report(&self, _message: fmt::Arguments<'_>) {}

    /// Tells a tracer of `event`.
    fn trace(&self, _event: super::Event) {}
}

/// A drive. Its commands ride out what passes, and no wait for it is unbounded.
#[derive(Clone)]
pub struct Drive {
    transport: Arc<Boxed<dyn Transport>>,
    /// `None` for the commands that recover from a reset.
    shared: Option<Arc<Shared>>,
}

/// What the clones of a [`Drive`] have in common.
struct Shared {
    /// Held for each request.
    state: RwLock<State>,
    /// The second in which the running request began, or 0.
    busy_since: AtomicU32,
}

/// A ten-byte command with its flags, address and length in the usual places.
pub fn command(code: u8, flags: u8, address: u32, len: usize) -> [u8; 10] {
    let [a, b, c, d] = address.to_be_bytes();
    let [high, low] = u16::try_from(len).unwrap_or(u16::MAX).to_be_bytes();
    [code, flags, a, b, c, d, 0, high, low, 0]
}

impl Drive {
    /// The drive behind `transport`.
    pub fn new(transport: Boxed<dyn Transport>) -> Result<Self> {
        let shared = Shared {
            state: RwLock::new(Rank::Leaf, State::kept())?,
            busy_since: AtomicU32::new(0),
        };
        Ok(Self {
            transport: Arc::new(transport)?,
            shared: Some(Arc::new(shared)?),
        })
    }

    /// Runs a command other than a write.
    pub fn run(&self, command: &[u8], data: Data<'_>) -> Outcome {
        self.exchange(|exchange| exchange.run(command, data))
    }

    /// Waits for the drive, and lets it tell of the resets and disc changes before now.
    pub fn wait_until_ready(&self) -> Outcome {
        let test = || self.test_unit_ready();
        let mut outcomes = (0..8).map(|_| test());
        let settled = outcomes.find(|outcome| !outcome.is_err_and(Sense::is_attention));
        settled.unwrap_or_else(test)
    }

    /// Like [`Self::status`], and starts again if a disc is loaded meanwhile.
    pub fn settled_status(&self) -> Outcome<Option<Status>> {
        match self.status() {
            Err(sense) if sense.is_attention() => self.status(),
            outcome => outcome,
        }
    }

    /// Reads whole sectors. With `from_disc`, the drive may not answer from its cache.
    pub fn read(&self, mut sector: u32, mut buffer: &mut [u8], from_disc: bool) -> Outcome {
        const FORCE_UNIT_ACCESS: u8 = 1 << 3;
        let flags = if from_disc { FORCE_UNIT_ACCESS } else { 0 };
        while !buffer.is_empty() {
            let part = bytes::take_mut(&mut buffer, LONGEST_READ as u64);
            let count = part.len() / SECTOR_LEN;
            self.exchange(|exchange| exchange.read(sector, part, flags))?;
            sector = sector.saturating_add(clamp_u32(count));
        }
        Ok(())
    }

    /// Writes whole sectors to the drive's cache. A failure may be that of an earlier write.
    pub fn write(&self, mut sector: u32, mut bytes: &[u8]) -> Outcome {
        while !bytes.is_empty() {
            let part = bytes::take(&mut bytes, LONGEST_WRITE as u64);
            let count = part.len() / SECTOR_LEN;
            self.exchange(|exchange| exchange.write(sector, part))?;
            sector = sector.saturating_add(clamp_u32(count));
        }
        Ok(())
    }

    /// Has the drive record all that is in its cache.
    pub fn flush(&self) -> Outcome {
        self.run(&command(op::SYNCHRONIZE_CACHE, 0, 0, 0), Data::None)
    }

    /// Splits an open track of a BD-R, so that a new one starts at `sector`.
    pub fn split_track(&self, sector: u32) -> Outcome {
        const BY_ADDRESS: u8 = 1;
        let command = command(op::RESERVE_TRACK, BY_ADDRESS, sector, 0);
        self.run(&command, Data::None)
    }

    /// Starts the closing `function` of CLOSE TRACK/SESSION, and does not wait for it.
    pub fn start_closing(&self, function: u8, track: u16) -> Outcome {
        const IMMEDIATE: u8 = 1;
        let [high, low] = track.to_be_bytes();
        let address = u32::from_be_bytes([function, 0, high, low]);
        self.run(&command(op::CLOSE, IMMEDIATE, address, 0), Data::None)
    }

    /// Keeps the tray shut, also against udev, or leaves that to the kernel again.
    pub fn hold_tray(&self, is_held: bool) {
        self.transport.ignore_button(is_held);
        if is_held {
            // The kernel has locked it. This has the lock restored after a reset.
            let _ = self.run(&[op::PREVENT_REMOVAL, 0, 0, 0, 1, 0], Data::None);
        }
    }

    /// Whether a pause between two writes leaves the next writable address where it is.
    pub fn is_underrun_free(&self) -> bool {
        self.with_state(|state| state.is_underrun_free()) == Ok(true)
    }

    /// Waits for the running request if that has stalled. Unlike the locks that its sender
    /// holds, this lets a killed caller go.
    pub fn wait_if_stalled(&self) -> Result {
        let Some(shared) = &self.shared else {
            return Ok(());
        };
        let since = shared.busy_since.load(Ordering::Relaxed);
        if since != 0 && seconds().wrapping_sub(since) >= STALL_SECONDS {
            shared.state.write_killable()?;
        }
        Ok(())
    }

    /// From now on, commands reach only the disc that `status` describes, or else any again.
    fn bind_to(&self, status: Option<&Status>) -> Outcome {
        self.with_state(|state| state.identity = status.map(Identity::new))
    }

    /// Notes what tells that disc from others. Returns whether more is wanted.
    fn add_witness(&self, witness: Witness) -> bool {
        let add = |state: &mut State| state.identity.as_mut().is_some_and(|it| it.add(witness));
        self.with_state(add) != Ok(false)
    }

    fn test_unit_ready(&self) -> Outcome {
        self.run(&[op::TEST_UNIT_READY, 0, 0, 0, 0, 0], Data::None)
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.transport.report(message);
    }

    fn exchange(&self, request: impl FnOnce(&mut Exchange<'_>) -> Outcome) -> Outcome {
        let bare = Self {
            transport: self.transport.clone(),
            shared: None,
        };
        self.with_state(|state| request(&mut Exchange::new(bare, state)))?
    }

    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> Outcome<T> {
        let Some(shared) = &self.shared else {
            return Ok(work(&mut State::default()));
        };
        let locked = shared.state.write_killable();
        let mut state = locked.map_err(|_| Sense::INTERRUPTED)?;
        shared.busy_since.store(seconds(), Ordering::Relaxed);
        let result = work(&mut state);
        shared.busy_since.store(0, Ordering::Relaxed);
        Ok(result)
    }
}

fn seconds() -> u32 {
    env::now().seconds as u32
}
