// SPDX-License-Identifier: GPL-2.0

//! The last step of a repair on Secure UDF: the table of keys, and the seals that damage or the
//! repair itself has broken. A file that merely differs from its MAC is left as it is.

use super::{Place, Report};
use crate::secure::keys::KeySource;
use crate::secure::offline::{entries, is_directory, lacks_key, Entry, Lender};
use udf_core::env::{self, now};
use udf_core::format::entry::file_type;
use udf_core::format::error::{Error, Result};
use udf_core::format::key_table::{KeyTable, MAGIC, MAX_LEN};
use udf_core::secure::{check_name, rescue, unlock, Level};
use udf_core::tree::{NodeRef, Protection, Tree};

const LOST_AND_FOUND: &[u8] = b"lost+found";

struct Mender<'a> {
    tree: &'a Tree,
    entries: Vec<Entry>,
    lender: Lender<'a>,
    /// What nothing vouches for, and what could not be mended.
    report: Report,
}

/// Mends `tree`, which is open for writing, as far as the keys of `source` reach.
pub fn mend(tree: &Tree, source: &KeySource) -> anyhow::Result<Report> {
    let copies = restore_keys(tree)?;
    let mut mender = Mender {
        tree,
        entries: entries(tree)?,
        lender: Lender::new(source),
        report: Report::default(),
    };
    for entry in &mender.entries {
        let node = tree.open(entry.at)?;
        if node.protection() != Protection::None {
            mender.lender.lend_for(tree, &node)?;
        }
    }
    // A copy would keep a passphrase working after its slot is erased.
    for &index in &copies {
        mender.attempt(index, |mender| mender.delete(index))?;
    }
    mender.entries = entries(tree)?;
    mender.reseal_all()?;
    mender.vouch_for_lost()?;
    Ok(mender.report)
}

fn lost_and_found(entries: &[Entry]) -> Option<usize> {
    entries
        .iter()
        .position(|it| it.parent == Some(0) && it.name == LOST_AND_FOUND)
}

/// Records both copies of the table of keys again, with the slots of any copy that has gone to
/// `lost+found`. Returns where those are among the [`entries`].
fn restore_keys(tree: &Tree) -> Result<Vec<usize>> {
    let entries = entries(tree)?;
    let home = lost_and_found(&entries);
    let mut copies = Vec::new();
    let mut indexes = Vec::new();
    for (index, entry) in entries
        .iter()
        .enumerate()
        .filter(|it| home.is_some() && it.1.parent == home)
    {
        let node = tree.open(entry.at)?;
        let is_plain = node.protection() == Protection::None
            && node.entry().icb.file_type == file_type::REGULAR;
        if is_plain && node.size() <= MAX_LEN {
            let mut content = env::Vec::filled(node.size() as usize, 0)?;
            tree.read(&node, 0, &mut content)?;
            if content.starts_with(&MAGIC) {
                copies.push(content);
                indexes.push(index);
            }
        }
    }
    if !copies.is_empty() || tree.key_table()?.is_degraded {
        let found = KeyTable::parse(&copies)?;
        tree.update_key_table(&mut |table| table.add(found.slots()))?;
        tree.commit()?;
    }
    Ok(indexes)
}

impl Mender<'_> {
    fn open(&self, index: usize) -> Result<NodeRef> {
        self.tree.open(self.entries[index].at)
    }

    fn note(&mut self, index: usize, message: impl std::fmt::Display) {
        let entry = &self.entries[index];
        let place = Place {
            path: Some(entry.path.clone()),
            ..entry.at.into()
        };
        self.report.note(place, "Secure UDF 5.4", message);
    }

    /// Runs `work` for one file. Only a failure of the whole volume stops the rest.
    fn attempt(&mut self, index: usize, work: impl FnOnce(&mut Self) -> Result) -> Result {
        match work(self) {
            Err(error) if self.tree.has_failed() => return Err(error),
            Err(error) if !lacks_key(&error) => {
                self.note(index, format!("it is not sealed again: {error}"))
            }
            _ => {}
        }
        if self.tree.has_changes() {
            self.tree.commit()?;
        }
        Ok(())
    }

    fn delete(&self, index: usize) -> Result {
        let entry = &self.entries[index];
        let directory = self.open(entry.parent.unwrap_or(0))?;
        let node = self.open(index)?;
        unlock(self.tree, &directory)?;
        self.tree.unlink(&directory, &entry.name, &node, now())?;
        self.tree.release(&node);
        Ok(())
    }

    fn level(&self, index: usize) -> Option<Level> {
        rescue::level(self.tree, &*self.open(index).ok()?).ok()?
    }

    /// The key for a directory that has lost its seal: its parent's, or that of what it holds,
    /// or else a new one.
    fn fallback(&self, index: usize, below: Option<Level>) -> Result<Option<Level>> {
        let node = self.open(index)?;
        if !is_directory(&node) || rescue::claimed_level(self.tree, &node)?.is_some() {
            return Ok(None);
        }
        let above = self.entries[index]
            .parent
            .and_then(|parent| self.level(parent));
        if above.or(below).is_some() || unlock(self.tree, &node).is_ok() {
            return Ok(above.or(below));
        }
        let users: Vec<_> = self
            .tree
            .key_table()?
            .slots()
            .iter()
            .map(|slot| slot.user)
            .collect();
        let _ = self.lender.lend(&users);
        let key = self
            .lender
            .first()
            .map(|user| rescue::new_key(self.tree, &user));
        Ok(key.transpose()?.map(|key| Level {
            key,
            cipher: 0,
            mac: 0,
            is_old: false,
        }))
    }

    /// A directory comes after its files.
    fn reseal_all(&mut self) -> Result {
        let mut below = vec![None; self.entries.len()];
        let mut resealed = Vec::new();
        for index in (0..self.entries.len()).rev() {
            self.attempt(index, |this| {
                let tree = this.tree;
                if this.open(index)?.protection() == Protection::None {
                    return Ok(());
                }
                let fallback = this.fallback(index, below[index])?;
                let node = this.open(index)?;
                if rescue::reseal(tree, &node, fallback)? {
                    resealed.push(index);
                    let what = if is_directory(&node) { "names, " } else { "" };
                    this.note(index, format!("sealed again: nothing vouches for its {what}owner, permissions, attributes and log"));
                }
                if is_directory(&node) {
                    if let count @ 1.. = rescue::missing_names(tree, &node, true)? {
                        this.note(index, format!("sealed again without {count} names that are gone"));
                    }
                }
                Ok(())
            })?;
            if let Some(parent) = self.entries[index].parent {
                below[parent] = self.level(index).or(below[parent]).or(below[index]);
            }
        }
        for index in resealed {
            self.attempt(index, |this| this.admit(index, true).map(drop))?;
        }
        Ok(())
    }

    fn admit(&self, index: usize, only_known: bool) -> Result<bool> {
        let entry = &self.entries[index];
        let admit = |parent| rescue::admit(self.tree, &self.open(parent)?, &entry.name, only_known);
        entry.parent.map_or(Ok(false), admit)
    }

    /// Whether its directory has a key, and accepts its name.
    fn is_vouched_for(&self, index: usize) -> Result<bool> {
        let entry = &self.entries[index];
        let parent = entry.parent.ok_or(Error::NotFound)?;
        let member = self.open(index)?;
        let checked = check_name(self.tree, &self.open(parent)?, &entry.name, Some(&member));
        Ok(self.level(parent).is_some() && checked.is_ok())
    }

    /// Gives `lost+found` and what the repair has put there the protection that they must have.
    fn vouch_for_lost(&mut self) -> Result {
        let Some(home) = lost_and_found(&self.entries) else {
            return Ok(());
        };
        let Some((model, level)) = [home, 0]
            .into_iter()
            .find_map(|it| Some((it, self.level(it)?)))
        else {
            return Ok(());
        };
        let policy = rescue::policy(self.tree, &*self.open(model)?)?;
        let mut is_lost = vec![false; self.entries.len()];
        for (index, entry) in self.entries.iter().enumerate() {
            let is_below =
                |parent| parent == home || is_lost[parent] && self.level(parent).is_none();
            is_lost[index] = index == home || entry.parent.is_some_and(is_below);
        }
        for index in (0..is_lost.len()).rev().filter(|&index| is_lost[index]) {
            self.attempt(index, |this| {
                if this.is_vouched_for(index)? {
                    return Ok(());
                }
                let node = this.open(index)?;
                let has_seal = rescue::claimed_level(this.tree, &node)?.is_some();
                if !has_seal {
                    rescue::adopt(this.tree, &node, &policy, Some(level))?;
                    this.tree.commit()?;
                }
                this.admit(index, false)?;
                let what = if has_seal || index == home {
                    "its name"
                } else {
                    "its name or its content"
                };
                this.note(
                    index,
                    format!("sealed as it was found: nothing vouches for {what}"),
                );
                Ok(())
            })?;
        }
        Ok(())
    }
}
