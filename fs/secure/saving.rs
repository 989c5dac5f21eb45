// SPDX-License-Identifier: GPL-2.0

//! Keeping a private file private when it is saved, in a directory that is not.
//!
//! Editors either rename a new file over the old one, or move the old one away and make a new one
//! under its name. The first is refused, and in the second the new file inherits from the old.

use super::file::peek;
use super::policy::{self, Policy};
use super::seal::Level;
use super::state::has_body;
use super::Caller;
use crate::env::{self, Mutex, Rank, Vec};
use crate::format::address::Address;
use crate::format::error::{Error, Refusal, Result};
use crate::tree::{Named, Node, NodeRef, Protection, Tree};
use crate::volume::partition::keys::Digest;

/// How long a name is remembered, and how many are.
const SECONDS: i64 = 60;
const MAX_NAMES: usize = 256;

/// `EXDEV` would make `mv` delete the private file, and copy the other in clear.
const IN_CLEAR: Error = Error::Protected(
    Refusal::Exposed,
    "a file that is not as private cannot take the place of a private one",
);

/// A name that a private file has just lost.
#[derive(Clone, Copy)]
struct Vacancy {
    directory: Address,
    name: Digest,
    uid: u32,
    until: i64,
    policy: Policy,
    level: Level,
}

/// The names that private files have just lost.
pub struct Vacancies(Mutex<Vec<Vacancy>>);

/// The protection of `node`, if it is a private regular file.
fn private(tree: &Tree, node: &Node) -> Result<Option<(Policy, Level)>> {
    if node.protection() != Protection::Encoded || !has_body(node) {
        return Ok(None);
    }
    peek(tree, node, |state| {
        let seal = state.seal.as_ref().filter(|seal| seal.cipher != 0);
        let seal = seal.filter(|_| !state.discarded);
        Ok(seal.map(|seal| (state.policy(), seal.level())))
    })
}

/// Fails if `node` is a regular file with a weaker cipher than `level`, or none.
fn check_as_private(tree: &Tree, node: &Node, level: &Level) -> Result {
    let cipher = private(tree, node)?.map_or(0, |(_, own)| own.cipher);
    let is_exposed = has_body(node) && cipher < level.cipher;
    (!is_exposed).then_some(()).ok_or(IN_CLEAR)
}

/// Fails if `node` would put in clear what was private under the name of `displaced`.
/// Both are unlocked.
#[inline(never)]
pub fn check_replacement(tree: &Tree, node: &Node, displaced: &Node) -> Result {
    private(tree, displaced)?.map_or(Ok(()), |(_, level)| check_as_private(tree, node, &level))
}

impl Vacancies {
    /// None yet.
    pub fn new() -> Result<Self> {
        Mutex::new(Rank::Leaf, Vec::new()).map(Self)
    }

    /// Notes that `node`, which is unlocked, is about to lose its name at `place`.
    #[inline(never)]
    pub fn note(&self, tree: &Tree, place: Named<'_>, node: &Node, caller: &dyn Caller) -> Result {
        let Some((policy, level)) = private(tree, node)? else {
            return Ok(());
        };
        let inherited = super::members::claimed(tree, place.directory)?;
        if inherited.is_some_and(|seal| seal.cipher >= level.cipher) {
            return Ok(());
        }
        let vacancy = Vacancy {
            directory: place.directory.address(),
            name: tree.name_digest(place.name)?,
            uid: caller.uid(),
            until: env::now().seconds.saturating_add(SECONDS),
            policy,
            level,
        };
        let mut all = self.0.lock();
        let excess = all.len().saturating_add(1).saturating_sub(MAX_NAMES);
        all.remove(0, excess);
        all.push(vacancy)
    }

    /// Fails unless `node` may have the name at `place`. If it `is_new`, and so has nothing in
    /// it, it gets the protection of the file that had the name.
    #[inline(never)]
    pub fn fill(
        &self,
        tree: &Tree,
        place: Named<'_>,
        (node, is_new): (&NodeRef, bool),
        caller: &dyn Caller,
    ) -> Result {
        let mut all = self.0.lock();
        if all.is_empty() {
            return Ok(());
        }
        let now = env::now().seconds;
        all.retain(|it| it.until > now);
        // A name that cannot be recorded is refused later.
        let name = tree.name_digest(place.name).unwrap_or_default();
        let sought = (place.directory.address(), name, caller.uid());
        let mut newest_first = all.iter().rev();
        let found = newest_first.find(|it| (it.directory, it.name, it.uid) == sought);
        let Some(vacancy) = found.copied() else {
            return Ok(());
        };
        drop(all);
        match check_as_private(tree, node, &vacancy.level) {
            Err(IN_CLEAR) if is_new => {
                policy::pass_on(tree, node, caller, &vacancy.policy, Some(vacancy.level))
            }
            checked => checked,
        }
    }
}
