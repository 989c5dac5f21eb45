// SPDX-License-Identifier: GPL-2.0

//! The owner and the mode that a file shows: those that it records, as the mount options bind them.
//!
//! An inode always holds what is shown, and its node what is recorded.

use super::options::Tunable;
use super::{Locked, Mounted, Object, SuperBlock};
use crate::common::stat::{Kind, Stat};
use crate::format::error::Result as CoreResult;
use crate::secure;
use crate::tree::{Protection, Update};
use kernel::prelude::*;

/// Setuid, setgid and sticky.
const SPECIAL: u16 = 0o7000;

impl Object<'_> {
    fn is_protected(self) -> bool {
        matches!(self, Self::Udf(_, node) if node.protection() != Protection::None)
    }
}

impl Tunable {
    /// The mode that `object` shows if it is of `kind` and records `mode`.
    fn shown_mode(&self, object: Object<'_>, kind: Kind, mode: u16) -> u16 {
        let choose = |file, directory| {
            if kind == Kind::Directory {
                directory
            } else {
                file
            }
        };
        let given = choose(self.mode, self.dmode);
        let mode = match (object, kind) {
            (Object::Udf(..), Kind::Symlink) => return 0o777,
            (Object::Iso(..), Kind::Symlink) => return mode,
            // No mount option may give anybody more than a protected file does.
            _ if object.is_protected() => mode & given.map_or(mode, |given| given | SPECIAL),
            (Object::Udf(..), _) => given.unwrap_or(mode),
            // The reader has applied the options that it was opened with.
            (Object::Iso(iso, _), Kind::Regular | Kind::Directory) => {
                let first = iso.options();
                let applies = !iso.uses_rock_ridge() || first.overriderockperm;
                let is_new = given != choose(first.mode, first.dmode);
                given.filter(|_| applies && is_new).unwrap_or(mode)
            }
            (Object::Iso(..), _) => mode,
        };
        let is_directory = kind == Kind::Directory;
        mode & !if is_directory { self.dmask } else { self.fmask }
    }
}

impl Mounted {
    /// Turns the recorded `stat` of `object` into the one that is shown.
    #[inline(always)]
    pub(super) fn apply_options(&self, object: Object<'_>, stat: &mut Stat) -> CoreResult {
        let options = *self.tunable.read();
        match object {
            Object::Udf(tree, node) if object.is_protected() => {
                stat.mode = secure::mode(tree, node)?
            }
            _ => (stat.uid, stat.gid) = (options.uid.or(stat.uid), options.gid.or(stat.gid)),
        }
        stat.mode = options.shown_mode(object, stat.kind, stat.mode);
        Ok(())
    }
}

impl SuperBlock {
    /// Puts `new` in force, also for the files that are in memory.
    pub(super) fn set_options(&self, new: Tunable) {
        let old = core::mem::replace(&mut *self.data().tunable.write(), new);
        let binding = |it: &Tunable| (it.uid, it.gid, it.fmask, it.dmask, it.mode, it.dmode);
        if binding(&old) != binding(&new) {
            self.for_each_inode(|inode| inode.lock().follow_options(&new));
        }
    }
}

impl Locked {
    /// Shows the file as one that records `mode`.
    pub(super) fn show_mode(&self, mode: u16) -> Result {
        let options = *self.mounted().tunable.read();
        let kind = if self.is_directory() {
            Kind::Directory
        } else {
            Kind::Regular
        };
        self.set_mode(options.shown_mode(self.object()?, kind, mode));
        Ok(())
    }

    /// Records and shows the `mode` that the VFS has made of the shown one and a new ACL.
    pub(super) fn set_permissions(&self, mode: u16) -> Result {
        let recorded = self.node()?.entry().mode();
        let mode = mode | recorded & SPECIAL & !self.mode();
        self.show_mode(mode)?;
        if mode == recorded {
            return Ok(());
        }
        self.set_changed(self.now());
        self.record(Update {
            mode: Some(mode),
            ..Update::default()
        })
    }

    fn follow_options(&self, options: &Tunable) {
        let Ok(object) = self.object() else {
            return;
        };
        if !object.is_protected() {
            self.set_owner(options.uid, options.gid);
        }
        let mounted = self.mounted();
        let shown = object.stat().and_then(|mut stat| {
            mounted.apply_options(object, &mut stat)?;
            Ok(stat.mode)
        });
        match mounted.read(shown) {
            Ok(mode) => self.set_mode(mode),
            // What cannot be read now is still bound by the options.
            Err(_) => _ = self.show_mode(self.mode()),
        }
    }
}
