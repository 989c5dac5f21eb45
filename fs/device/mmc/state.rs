// SPDX-License-Identifier: GPL-2.0

//! What a drive forgets when it is reset, and how it gets that back.

use super::exchange::code_of;
use super::identity::{Identity, Witness};
use super::{op, Data, Drive, Outcome, Sense, SECTOR_LEN};
use crate::env::Vec;
use crate::format::bytes::clamp_u32;

/// In pauses: closing or formatting a disc may keep a drive busy for ten minutes.
const PATIENCE: u32 = 30_000;
/// Three minutes, while a volume is in use.
const VOLUME_PATIENCE: u32 = 9000;
/// One second, for a drive that has outlasted that and not answered since.
const STUCK_PATIENCE: u32 = 50;
/// Five seconds, in which a drive that has just been reset may not have found its disc.
const LOADING_PAUSES: u32 = 250;
/// A drive queues no more attentions than this.
const MAX_ATTENTIONS: u32 = 8;
/// Where MODE SELECT has its page.
const PAGE: usize = 8;

/// A command whose effect lasts until a reset.
struct Setting {
    command: Vec<u8>,
    data: Vec<u8>,
}

/// The writes that the drive has accepted since the last flush.
struct Unflushed {
    last: Witness,
    /// Whether each began where the one before had ended.
    is_one_run: bool,
}

/// What is known of a drive from the commands so far.
#[derive(Default)]
pub(super) struct State {
    /// Whether the rest is kept from one request to the next. If not, attentions are errors.
    is_kept: bool,
    /// The disc that must stay in the drive.
    pub(super) identity: Option<Identity>,
    /// Another disc has been found. No command is sent any more.
    is_gone: bool,
    /// The drive may have been reset, or its disc changed.
    is_in_doubt: bool,
    /// The transport's count of events, as of the last command.
    events: Option<u64>,
    settings: Vec<Setting>,
    has_lost_settings: bool,
    unflushed: Option<Unflushed>,
    /// A write has been sent since the last flush, whatever became of it.
    pub(super) needs_flush: bool,
    /// Recovery has ended a recording, so the next writable address may have moved.
    pub(super) was_interrupted: bool,
    /// Why accepted writes are lost. Writes fail with it up to the next flush, which does too.
    lost: Option<Sense>,
    pub(super) is_stuck: bool,
    /// Only short transfers get through.
    pub(super) is_bridge_weak: bool,
}

impl State {
    pub(super) fn kept() -> Self {
        Self {
            is_kept: true,
            ..Self::default()
        }
    }

    /// For how many pauses a busy drive is waited for.
    pub(super) fn patience(&self) -> u32 {
        match self.identity {
            None if self.is_kept => PATIENCE,
            Some(_) if self.is_stuck => STUCK_PATIENCE,
            _ => VOLUME_PATIENCE,
        }
    }

    /// Whether the drive has been told to go on without a link after its cache has run empty.
    pub(super) fn is_underrun_free(&self) -> bool {
        const UNDERRUN_FREE: u8 = 1 << 6;
        self.settings.iter().any(|setting| {
            let page = setting.data.get(PAGE..).unwrap_or(&[]);
            code_of(&setting.command) == op::MODE_SELECT
                && matches!(page, [5, _, flags, ..] if flags & UNDERRUN_FREE != 0)
        })
    }

    pub(super) fn has_missed_event(&self, drive: &Drive) -> bool {
        let now = || drive.transport.events();
        self.events.is_some_and(|seen| seen != now())
    }

    /// Makes sure that the next command finds the disc and the settings that the last one left.
    pub(super) fn settle(&mut self, drive: &Drive) -> Outcome {
        if !self.is_kept {
            return Ok(());
        } else if self.is_gone {
            return Err(Sense::DISC_CHANGED);
        }
        self.is_in_doubt |= self.has_missed_event(drive);
        self.events.get_or_insert_with(|| drive.transport.events());
        if self.is_in_doubt {
            self.recover(drive)?;
        }
        // A drive takes no settings in the middle of a recording.
        if self.has_lost_settings && !self.needs_flush {
            self.restore_settings(drive)?;
        }
        Ok(())
    }

    /// Fails unless a command that ended with `sense` may succeed another time.
    pub(super) fn note_failure(&mut self, sense: Sense) -> Outcome {
        if sense.is_passing() {
            // The kernel resets a drive that does not answer, and may swallow the attention.
            self.is_in_doubt |= sense == Sense::TIMED_OUT;
        } else if !self.is_kept || self.is_gone {
            return Err(sense);
        } else if sense.is_disc_change() && self.identity.is_none() {
            self.forget_disc();
            return Err(sense);
        } else if sense.is_reset() || sense.is_disc_change() {
            self.is_in_doubt = true;
        } else if sense == Sense::OUT_OF_SEQUENCE && self.unflushed.is_some() {
            // Another program has read the disc, and the drive wants a flush.
            self.is_in_doubt = true;
        } else if sense.is_attention() {
            self.has_lost_settings |= sense.is_change_of_settings();
        } else {
            self.is_in_doubt |= sense.is_empty() && self.identity.is_some();
            return Err(sense);
        }
        Ok(())
    }

    /// Takes note of a command that has succeeded.
    pub(super) fn note_done(&mut self, command: &[u8], data: &Data<'_>) -> Outcome {
        match code_of(command) {
            op::PREVENT_REMOVAL | op::MODE_SELECT | op::SET_STREAMING | op::SET_CD_SPEED => {
                let data = if let Data::Out(data) = data {
                    *data
                } else {
                    &[]
                };
                self.remember(command, data).map_err(|_| Sense::NO_ANSWER)
            }
            op::FORMAT_UNIT | op::CLOSE | op::BLANK => {
                (self.unflushed, self.needs_flush) = (None, false);
                self.was_interrupted = false;
                self.identity.iter_mut().for_each(Identity::forget_end);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Takes note of a write that the drive may have run.
    pub(super) fn note_sent(&mut self, first: u32, bytes: &[u8]) {
        self.needs_flush = true;
        if let Some(identity) = &mut self.identity {
            identity.note_write(first, bytes);
        }
    }

    /// Takes note of a write that the drive has accepted.
    pub(super) fn note_written(&mut self, first: u32, bytes: &[u8]) {
        let Some((index, last)) = bytes.chunks(SECTOR_LEN).enumerate().next_back() else {
            return;
        };
        let follows =
            |it: &Unflushed| it.is_one_run && it.last.sector.checked_add(1) == Some(first);
        self.unflushed = Some(Unflushed {
            is_one_run: self.unflushed.as_ref().is_none_or(follows),
            last: Witness::new(first.saturating_add(clamp_u32(index)), 0, last),
        });
    }

    /// Takes note of a flush that has emptied the cache. Returns what became of the writes.
    pub(super) fn note_flushed(&mut self, outcome: Outcome) -> Outcome {
        let last = self.unflushed.take().map(|unflushed| unflushed.last);
        self.needs_flush = false;
        self.lost.take().map_or(outcome, Err)?;
        if let Some(identity) = &mut self.identity {
            identity.note_flush(last);
        }
        Ok(())
    }

    pub(super) fn check_not_lost(&self) -> Outcome {
        self.lost.map_or(Ok(()), Err)
    }

    /// Keeps a failed write from a reader of a volume, for the next flush. Others get it at once.
    pub(super) fn keep_for_writer(&mut self, sense: Sense) -> Outcome {
        self.lost = Some(self.identity.as_ref().map(|_| sense).ok_or(sense)?);
        Ok(())
    }

    /// Finds out what a reset, a resume or an opened tray has changed.
    fn recover(&mut self, drive: &Drive) -> Outcome {
        self.has_lost_settings = true;
        let ready = self.wait_for_disc(drive);
        self.events = Some(drive.transport.events());
        if self.identity.is_none() && self.unflushed.is_none() {
            self.is_in_doubt = false;
        }
        ready?;
        let mut flushed = Ok(());
        if self.needs_flush {
            flushed = drive.flush();
            if flushed.is_err_and(|sense| !sense.is_about_disc()) {
                return flushed;
            }
        }
        if let Some(identity) = &self.identity {
            if !identity.is_in(drive)? {
                self.is_gone = true;
                let sense = Sense::DISC_CHANGED;
                drive.report(format_args!("{sense}; unmount the volume"));
                return Err(sense);
            }
            drive.report(format_args!(
                "the drive was interrupted, and still has the same disc"
            ));
        }
        if let Some(unflushed) = &self.unflushed {
            if flushed.is_err() || !unflushed.is_recorded(drive)? {
                self.lost = Some(flushed.err().unwrap_or(Sense::LOST));
            }
        }
        self.was_interrupted |= self.needs_flush;
        (self.unflushed, self.needs_flush) = (None, false);
        self.is_in_doubt = false;
        Ok(())
    }

    /// Lets the drive tell all its attentions, and find its disc.
    fn wait_for_disc(&mut self, drive: &Drive) -> Outcome {
        let mut attentions = 0..MAX_ATTENTIONS;
        let mut pauses = 0..LOADING_PAUSES;
        let is_known = self.identity.is_some();
        loop {
            match drive.test_unit_ready() {
                Err(sense) if sense.is_disc_change() && !is_known => return Err(sense),
                Err(sense) if sense.is_attention() && attentions.next().is_some() => {}
                Err(sense) if sense.is_empty() && is_known && !self.is_stuck => {
                    self.is_stuck = pauses.next().is_none();
                    drive.pause(1)?;
                }
                outcome => return outcome,
            }
        }
    }

    fn forget_disc(&mut self) {
        self.lost = self.unflushed.take().map(|_| Sense::LOST).or(self.lost);
        (self.needs_flush, self.was_interrupted, self.is_in_doubt) = (false, false, false);
        self.settings
            .retain(|it| code_of(&it.command) == op::PREVENT_REMOVAL);
    }

    fn remember(&mut self, command: &[u8], data: &[u8]) -> crate::format::error::Result {
        let code = code_of(command);
        let is_replaced = |old: &Setting| {
            code_of(&old.command) == code
                && (code != op::MODE_SELECT || old.data.get(PAGE) == data.get(PAGE))
        };
        self.settings.retain(|old| !is_replaced(old));
        self.settings.push(Setting {
            command: Vec::from_slice(command)?,
            data: Vec::from_slice(data)?,
        })
    }

    fn restore_settings(&mut self, drive: &Drive) -> Outcome {
        for Setting { command, data } in self.settings.iter() {
            let data = if data.is_empty() {
                Data::None
            } else {
                Data::Out(data)
            };
            match drive.run(command, data) {
                Err(sense) if !sense.is_about_disc() => return Err(sense),
                // The disc can still be read, but must not be recorded in another mode.
                Err(sense) if code_of(command) == op::MODE_SELECT => self.lost = Some(sense),
                _ => {}
            }
        }
        self.has_lost_settings = false;
        Ok(())
    }
}

impl Unflushed {
    /// A drive appends in order, so the last sector vouches for the others. Overwrites have no
    /// order, and nothing vouches for them.
    fn is_recorded(&self, drive: &Drive) -> Outcome<bool> {
        Ok(self.is_one_run
            && !drive.can_overwrite()?
            && drive.track_at(self.last.sector)?.recorded_end > self.last.sector
            && self.last.is_in(drive)? == Some(true))
    }
}
