// SPDX-License-Identifier: GPL-2.0

//! Protected files on a volume that is not mounted, through the core.

use super::keys::{KeySource, Lent};
use crate::common::text::escape;
use anyhow::Result;
use std::cell::RefCell;
use std::collections::HashSet;
use udf_core::env::crypto;
use udf_core::format::address::Address;
use udf_core::format::entry::file_type;
use udf_core::format::error::{Error, Refusal};
use udf_core::format::secure::KeyId;
use udf_core::secure::{rescue, Caller, Level};
use udf_core::tree::{Node, Tree};

/// The most keys that one passphrase is tried for. Each try takes long, by design.
const MOST_KEYS: usize = 64;
/// A hostile volume could otherwise make every path as long as it is deep.
const LONGEST_PATH: usize = 4096;

/// Whoever has the device.
pub struct Administrator;

impl Caller for Administrator {
    fn uid(&self) -> u32 {
        0
    }

    fn is_owner(&self) -> bool {
        true
    }

    fn is_in_group(&self, _: Option<u32>) -> bool {
        true
    }

    fn may_read(&self) -> bool {
        true
    }

    fn is_admin(&self) -> bool {
        true
    }
}

pub fn lacks_key(error: &Error) -> bool {
    matches!(error, Error::Protected(Refusal::NoKey, _))
}

/// The users' keys that open `level`.
pub fn users_of(tree: &Tree, level: &Level) -> Result<Vec<KeyId>, Error> {
    if level.is_old {
        return Ok(vec![level.key]);
    }
    Ok(tree
        .key_table()?
        .slots_of(&level.key)
        .map(|slot| slot.user)
        .collect())
}

/// Lends the core the keys that follow from what the user has given, as files ask for them.
pub struct Lender<'a> {
    source: &'a KeySource,
    lent: RefCell<Vec<Lent>>,
    tried: RefCell<HashSet<String>>,
}

impl<'a> Lender<'a> {
    pub fn new(source: &'a KeySource) -> Self {
        Self {
            source,
            lent: RefCell::default(),
            tried: RefCell::default(),
        }
    }

    /// Whether the user has given anything.
    pub fn has_source(&self) -> bool {
        self.source.is_given()
    }

    /// The first key that it has lent.
    pub fn first(&self) -> Option<KeyId> {
        self.lent.borrow().first().map(|key| key.0.id)
    }

    /// Lends one of `ids` if it can. Returns whether the core has one.
    pub fn lend(&self, ids: &[KeyId]) -> Result<bool> {
        if ids.iter().any(|&id| crypto::is_loaded(id)) {
            return Ok(true);
        }
        let mut tried = self.tried.borrow_mut();
        let is_new = |id: &KeyId| tried.len() < MOST_KEYS && tried.insert(id.to_string());
        let ids: Vec<_> = ids.iter().copied().filter(is_new).collect();
        if ids.is_empty() || !self.source.is_given() {
            return Ok(false);
        }
        let key = self.source.try_for(&ids)?;
        let is_found = key.is_some();
        self.lent.borrow_mut().extend(key.map(|key| key.lend()));
        Ok(is_found)
    }

    /// Lends a key for `node` if it can. Returns the keys that it needs if not.
    pub fn lend_for(&self, tree: &Tree, node: &Node) -> Result<Option<Vec<KeyId>>> {
        // What is wrong with a file shows when it is used.
        let Ok(Some(level)) = rescue::claimed_level(tree, node) else {
            return Ok(None);
        };
        let users = users_of(tree, &level).unwrap_or_default();
        Ok((!self.lend(&users)?).then_some(users))
    }
}

/// A name of a file.
pub struct Entry {
    pub at: Address,
    /// The index of its directory. Only the root has none.
    pub parent: Option<usize>,
    pub name: Vec<u8>,
    /// Escaped for display.
    pub path: String,
}

pub fn is_directory(node: &Node) -> bool {
    node.entry().icb.file_type == file_type::DIRECTORY
}

/// The path of `name` in the directory `folder`, for display.
pub fn join(folder: &str, name: &[u8]) -> String {
    let folder = if folder.len() < LONGEST_PATH {
        folder
    } else {
        "..."
    };
    format!("{}/{}", folder.trim_end_matches('/'), escape(name))
}

/// Every name of `tree`, hidden or not, each after its directory. Nothing is verified.
pub fn entries(tree: &Tree) -> Result<Vec<Entry>, Error> {
    let mut all = vec![Entry {
        at: tree.volume().root(),
        parent: None,
        name: Vec::new(),
        path: "/".into(),
    }];
    let mut seen = HashSet::new();
    let mut index = 0;
    while let Some(entry) = all.get(index) {
        let node = tree.open(entry.at)?;
        if is_directory(&node) && seen.insert(entry.at) {
            let folder = entry.path.clone();
            let mut names = Vec::new();
            tree.list(&node, 0, &mut |listed| {
                names.push((listed.name.to_vec(), listed.inode));
                true
            })?;
            for (name, inode) in names {
                all.push(Entry {
                    at: tree.address(inode)?,
                    parent: Some(index),
                    path: join(&folder, &name),
                    name,
                });
            }
        }
        index += 1;
    }
    Ok(all)
}
