// SPDX-License-Identifier: GPL-2.0

//! Giving a whole folder another key or other algorithms, in an order that can be cut off
//! anywhere and taken up again.

use anyhow::{ensure, Result};
use udf_core::format::bytes;
use udf_core::format::key_table::KeySlot;
use udf_core::format::secure::KeyId;
use udf_core::secure::control::KeyStatus;
use udf_core::secure::{Policy, Seal};

/// The key of a file.
#[derive(Clone)]
pub struct FileKey {
    pub status: KeyStatus,
    pub slots: Vec<KeySlot>,
}

impl FileKey {
    /// From the answer to the request for it.
    pub fn parse(answer: &[u8]) -> Self {
        let slots = answer
            .get(KeyStatus::SIZE..)
            .unwrap_or(&[])
            .chunks(KeySlot::SIZE);
        Self {
            status: bytes::load(answer, 0).unwrap_or_default(),
            slots: slots.filter_map(|slot| bytes::load(slot, 0)).collect(),
        }
    }

    /// Whether it is a user's key, as in version 0.1.0.
    pub fn is_old(&self) -> bool {
        self.status.is_old != 0
    }

    /// Whether its seal has one of the `flags`.
    pub fn has(&self, flags: u8) -> bool {
        self.status.flags & flags != 0
    }

    /// The users' keys that open it.
    pub fn users(&self) -> Vec<KeyId> {
        if self.is_old() {
            return vec![self.status.key];
        }
        self.slots.iter().map(|slot| slot.user).collect()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Directory,
    File,
    /// A link, a device, a pipe or a socket.
    Special,
}

/// One name in the folder, or the folder itself.
pub struct Member<H> {
    pub handle: H,
    /// Tells the names of one file from those of another.
    pub file: u64,
    /// The index of its directory, which comes before it.
    pub parent: Option<usize>,
    pub shape: Shape,
    pub policy: Policy,
    pub key: Option<FileKey>,
}

/// The key that the folder is to have.
#[derive(Clone, Copy)]
pub enum Goal {
    /// This folder key.
    Known(KeyId),
    /// A new one, which this user's key opens.
    New(KeyId),
}

/// Where the folder is.
pub trait Folder {
    type Handle;

    /// Gives the file `policy`. Returns the key that it has then.
    fn set(&self, handle: &Self::Handle, policy: &Policy) -> Result<KeyId>;

    /// Is told why a file was left as it is.
    fn fail(&self, error: anyhow::Error);

    /// Runs when only the folder itself is left.
    fn before_top(&self, _top: &Self::Handle) -> Result<()> {
        Ok(())
    }
}

/// The key of a change of key that was cut off.
pub fn unfinished<H>(members: &[Member<H>]) -> Option<KeyId> {
    let top = members.first()?.key.as_ref()?;
    let mut keys = members.iter().filter_map(|member| member.key.as_ref());
    let found = if top.is_old() {
        keys.find(|key| key.has(Seal::IN_OLD_FOLDER))
    } else {
        Some(top).filter(|top| top.has(Seal::CHANGING))
    };
    found.map(|key| key.status.key)
}

/// What `wish` makes of the policy of each member, and no less than any directory of it asks for.
fn targets<H>(members: &[Member<H>], wish: &dyn Fn(Policy) -> Policy) -> Vec<Policy> {
    let mut all: Vec<Policy> = Vec::new();
    let mut strongest = std::collections::HashMap::new();
    for member in members {
        let mut policy = wish(member.policy);
        let above = member.parent.map_or(policy, |index| all[index]);
        policy.cipher = policy.cipher.max(above.cipher);
        policy.mac = policy.mac.max(above.mac);
        let most = strongest.entry(member.file).or_insert(policy);
        (most.cipher, most.mac) = (most.cipher.max(policy.cipher), most.mac.max(policy.mac));
        all.push(policy);
    }
    let target = |member: &Member<H>| match member.shape {
        Shape::Special => Policy {
            mac: strongest[&member.file].mac,
            ..Policy::default()
        },
        _ => strongest[&member.file],
    };
    members.iter().map(target).collect()
}

/// Gives each of `members` the key of `goal`, and what `wish` makes of its policy.
/// A file that fails does not stop the rest.
pub fn apply<F: Folder>(
    folder: &F,
    members: &[Member<F::Handle>],
    mut goal: Goal,
    wish: &dyn Fn(Policy) -> Policy,
) -> Result<()> {
    let targets = targets(members, wish);
    let mut failures = 0;
    let mut set = |goal: &mut Goal, member: &Member<_>, mut policy: Policy| {
        let is_keyed = policy.cipher | policy.mac != 0;
        (policy.key, policy.flags) = match *goal {
            _ if !is_keyed => (KeyId::default(), 0),
            Goal::Known(key) => (key, 0),
            Goal::New(user) => (user, Policy::NEW_KEY),
        };
        match folder.set(&member.handle, &policy) {
            Ok(key) if is_keyed => *goal = Goal::Known(key),
            Ok(_) => {}
            Err(error) => {
                failures += 1;
                folder.fail(error);
            }
        }
        failures
    };
    let each = || members.iter().zip(&targets);
    let is_current = |member: &Member<_>| member.key.as_ref().is_some_and(|key| !key.is_old());
    // A directory that has a key takes both the new and the former before its files change.
    for (member, target) in each().filter(|it| it.0.shape == Shape::Directory && is_current(it.0)) {
        let own = member.policy;
        let kept = |own: u8, wanted| if own == 0 { 0 } else { wanted };
        let policy = Policy {
            cipher: kept(own.cipher, target.cipher),
            mac: kept(own.mac, target.mac),
            ..own
        };
        if policy != own || !matches!(goal, Goal::Known(key) if key == own.key) {
            let failures = set(&mut goal, member, policy);
            ensure!(
                failures == 0 || member.parent.is_some(),
                "its key cannot be changed"
            );
        }
    }
    let mut failed = 0;
    for (member, target) in each().rev() {
        if member.parent.is_none() {
            folder.before_top(&member.handle)?;
        }
        if member.shape != Shape::Special || target.mac != 0 {
            failed = set(&mut goal, member, *target);
        }
    }
    let is_ahead = |member: &Member<_>| {
        let above = member.parent.and_then(|index| members[index].key.as_ref());
        above.is_some_and(FileKey::is_old)
            || member
                .key
                .as_ref()
                .is_some_and(|key| key.has(Seal::IN_OLD_FOLDER))
    };
    // Now that their directories are upgraded, the files stop accepting old ones.
    for (member, target) in each().filter(|it| is_ahead(it.0) && it.1.cipher | it.1.mac != 0) {
        if failed == 0 {
            failed = set(&mut goal, member, *target);
        }
    }
    ensure!(failed == 0, "{failed} failed");
    Ok(())
}
