// SPDX-License-Identifier: GPL-2.0

//! When a disc gets a commit that nobody has asked for.
//!
//! Each commit uses up a write-once disc, and wears the same few packets of a rewritable one. So
//! they come far apart, and the volume stays marked open until it is unmounted.

use crate::env::atomic::{AtomicU32, Ordering::Relaxed};
use crate::format::bytes::clamp_u32;
use crate::format::error::Result;
use crate::tree::Tree;

/// The time from one [`Tree::tick`] to the next.
pub const TICK_SECONDS: u32 = 2;

const MINUTE: u32 = 60 / TICK_SECONDS;
/// What commits may use of a write-once disc in one tick, beside half of what content uses.
/// That makes 2 MiB an hour.
const BYTES_PER_TICK: u64 = (2 << 20) / (60 * MINUTE as u64);
/// However much a commit has used, the next follows after this long.
const LONGEST_REST: u32 = 15 * MINUTE;
/// A commit stops the drive's stream, so a volume that keeps changing waits this long.
const BUSY_DELAY: u32 = MINUTE / 2;
/// On a disc that wears, changes wait for a minute. Each commit doubles that, this many times.
const MOST_DOUBLINGS: u32 = 3;
/// After this long without a commit, they wait for one minute again.
const CALM: u32 = 10 * MINUTE;

/// What one tick leaves for the next. Times are in ticks.
#[derive(Default)]
pub struct Pace {
    /// The age of the oldest change that is not committed, or 0.
    age: AtomicU32,
    /// How long the last commit still counts.
    rest: AtomicU32,
    doublings: AtomicU32,
    /// The blank blocks after the last commit.
    blank: AtomicU32,
}

impl Tree {
    /// Whether [`Self::tick`] decides when the volume is committed.
    pub fn is_paced(&self) -> bool {
        self.is_write_once() || self.volume().wears()
    }

    /// Commits if that is due, after calling `write_files`. `has_changed` covers the time since
    /// the last tick. Returns whether another is needed even if nothing changes.
    pub fn tick(&self, pace: &Pace, has_changed: bool, write_files: &dyn Fn()) -> Result<bool> {
        let mut age = pace.age.load(Relaxed);
        if age > 0 || has_changed {
            age = age.saturating_add(1);
        }
        let rest = pace.rest.load(Relaxed).saturating_sub(1);
        pace.age.store(age, Relaxed);
        pace.rest.store(rest, Relaxed);
        if self.is_write_once() {
            let is_ripe = age > 0 && !has_changed || age >= BUSY_DELAY;
            if is_ripe && rest <= self.earned_ticks(pace) {
                self.commit_and_rest(pace, write_files)?;
            }
            self.or_fail(|| self.volume().pause_idle_recording())?;
        } else if age > MINUTE << pace.doublings.load(Relaxed) {
            self.commit_and_back_off(pace, write_files)?;
        } else if age == 0 && rest == 0 {
            pace.doublings.store(0, Relaxed);
        }
        Ok(age > 0 || rest > 0)
    }

    fn commit_and_rest(&self, pace: &Pace, write_files: &dyn Fn()) -> Result {
        // An entry that is recorded before its content would have to be recorded again.
        write_files();
        let spare = self
            .earned_ticks(pace)
            .saturating_sub(pace.rest.load(Relaxed));
        let before = self.volume().blank_blocks();
        self.commit()?;
        let after = self.volume().blank_blocks();
        let rest = self
            .ticks_for(before.saturating_sub(after))
            .saturating_sub(spare);
        pace.rest.store(rest.min(LONGEST_REST), Relaxed);
        pace.blank.store(after, Relaxed);
        pace.age.store(0, Relaxed);
        Ok(())
    }

    fn commit_and_back_off(&self, pace: &Pace, write_files: &dyn Fn()) -> Result {
        write_files();
        if self.has_changes() {
            let doublings = pace.doublings.load(Relaxed).saturating_add(1);
            pace.doublings.store(doublings.min(MOST_DOUBLINGS), Relaxed);
            pace.rest.store(CALM, Relaxed);
        }
        pace.age.store(0, Relaxed);
        self.commit()
    }

    /// The rest that the content since the last commit has paid for.
    fn earned_ticks(&self, pace: &Pace) -> u32 {
        let blank = self.volume().blank_blocks();
        self.ticks_for(pace.blank.load(Relaxed).saturating_sub(blank) / 2)
    }

    fn ticks_for(&self, blocks: u32) -> u32 {
        clamp_u32(
            self.volume()
                .block_size()
                .bytes(blocks)
                .div_ceil(BYTES_PER_TICK),
        )
    }
}
