// SPDX-License-Identifier: GPL-2.0

//! Putting the entries that no name leads to back into a hierarchy.
//!
//! Every version of a directory that is left may tell of a file's name and place, and so may a
//! directory's own parent identifier. Whatever has neither goes to the top.

use super::geometry::Space;
use super::sweep::{name_in, Hit, Sweep};
use super::{Live, Scanned, LOST, SHADOW};
use crate::reader::directory::{self, numbered, Record};
use crate::udfctl::files::{Id, Member};
use std::collections::{BTreeMap, HashMap, HashSet};
use udf_core::format::address::{Block, PartitionRef};
use udf_core::format::identifier::characteristic::{DELETED, DIRECTORY};

/// Tells a file from those that have had its block: the space, the block and the unique ID.
pub type Identity = (Space, u32, u32);

/// An entry that can be loaded.
#[derive(Clone, Copy)]
pub struct Reached<'a> {
    pub hit: &'a Hit,
    pub space: Space,
    pub id: Id,
}

impl Reached<'_> {
    pub fn identity(&self) -> Identity {
        (self.space, self.hit.block, self.hit.unique_id)
    }
}

/// What has been learnt of one file.
#[derive(Default)]
struct Kin {
    parent: Option<Id>,
    name: Option<Vec<u8>>,
}

/// The files that an identifier may lead to.
#[derive(Default)]
struct Index {
    exact: HashMap<Identity, Id>,
    by_block: HashMap<(Space, u32), Id>,
}

impl Index {
    fn insert(&mut self, identity: Identity, id: Id) {
        self.exact.insert(identity, id);
        self.by_block.insert((identity.0, identity.1), id);
    }

    fn target(&self, space: Space, record: &Record) -> Option<Id> {
        let block = record.fid.icb.address()?.block.0;
        let unique_id = record.fid.icb.unique_id.get();
        let loose = || {
            self.by_block
                .get(&(space, block))
                .filter(|_| unique_id == 0)
        };
        self.exact
            .get(&(space, block, unique_id))
            .or_else(loose)
            .copied()
    }
}

/// The members of `lost+found` and of each directory below it. `strays` are the files, and `all`
/// has every version of every entry. A directory that still exists appears as its shadow.
pub fn arrange(
    files: &Scanned,
    sweep: &Sweep,
    live: &Live,
    (all, strays): (&[Reached], &[Reached]),
) -> HashMap<Id, Vec<Member>> {
    let mut index = Index::default();
    strays
        .iter()
        .for_each(|it| index.insert(it.identity(), it.id));
    live.files
        .iter()
        .for_each(|(&identity, &id)| index.insert(identity, id));
    let mut kin: HashMap<Id, Kin> = strays.iter().map(|it| (it.id, Kin::default())).collect();
    let mut deleted = HashMap::new();
    // Directories that share their blocks could otherwise take any time.
    let mut budget = files.sites[0].disk().medium.device.size().saturating_mul(4);
    for version in all.iter().filter(|it| it.hit.is_directory()) {
        let Some(left) = budget.checked_sub(version.hit.size) else {
            continue;
        };
        budget = left;
        let Some(&owner) = index.exact.get(&version.identity()) else {
            continue;
        };
        let (site, id) = files.site(version.id);
        let node = site.node(id).ok();
        let content = node.and_then(|node| directory::read(site.disk(), &node).ok());
        let content = content.unwrap_or_default();
        let mut unlinked = Vec::new();
        for record in directory::scan(&content).flatten() {
            let target = index.target(version.space, &record);
            if record.is_parent() {
                let own = kin.get_mut(&owner).filter(|it| it.name.is_none());
                own.into_iter().for_each(|own| own.parent = target);
            } else if let Some(member) = target.and_then(|id| kin.get_mut(&id)) {
                (member.parent, member.name) = (Some(owner), name_in(&record));
            } else if record.fid.has(DELETED) && record.fid.has(DIRECTORY) {
                unlinked.extend(name_in(&record));
            }
        }
        deleted.insert(owner, unlinked);
    }
    name_the_rest(&mut kin, sweep, strays, deleted);
    plant(kin, strays, live)
}

/// A deleted identifier keeps its name and loses its pointer. Where a directory has one such for
/// a subdirectory, and one subdirectory without a name, they belong together.
fn name_the_rest(
    kin: &mut HashMap<Id, Kin>,
    sweep: &Sweep,
    strays: &[Reached],
    mut deleted: HashMap<Id, Vec<Vec<u8>>>,
) {
    let mut nameless: HashMap<Id, Vec<Id>> = HashMap::new();
    for stray in strays {
        let own = kin.entry(stray.id).or_default();
        if own.name.is_none() {
            own.name = sweep.mention(stray.hit).map(|it| it.name.clone());
        }
        if let (None, Some(parent)) = (&own.name, own.parent) {
            nameless.entry(parent).or_default().push(stray.id);
        }
    }
    for (parent, members) in nameless {
        let names = deleted.remove(&parent).unwrap_or_default();
        if let ([member], [name]) = (&members[..], &names[..]) {
            kin.entry(*member).or_default().name = Some(name.clone());
        }
    }
}

fn plant(mut kin: HashMap<Id, Kin>, strays: &[Reached], live: &Live) -> HashMap<Id, Vec<Member>> {
    let is_root = |kin: &HashMap<Id, Kin>, id| kin.get(&id).is_some_and(|it| it.parent == Some(id));
    // Versions from before and after a move can make a loop, which is cut where it is met.
    let mut rooted = HashSet::new();
    for stray in strays {
        let mut path = HashSet::new();
        let mut at = stray.id;
        while !rooted.contains(&at) && !is_root(&kin, at) && path.insert(at) {
            let Some(own) = kin.get_mut(&at) else { break };
            own.parent = own.parent.filter(|parent| !path.contains(parent));
            at = own.parent.unwrap_or(at);
        }
        rooted.extend(path);
    }
    let parents: HashSet<_> = kin.values().filter_map(|it| it.parent).collect();
    let mut members: HashMap<Id, BTreeMap<Id, Vec<u8>>> = HashMap::new();
    for stray in strays.iter().filter(|it| !is_root(&kin, it.id)) {
        let own = &kin[&stray.id];
        if stray.hit.is_directory() && own.name.is_none() && !parents.contains(&stray.id) {
            continue;
        }
        let number = || numbered(PartitionRef(0).at(Block(stray.hit.block)), None).to_vec();
        let (mut id, mut name) = (stray.id, own.name.clone().unwrap_or_else(number));
        let mut parent = own.parent.filter(|&parent| !is_root(&kin, parent));
        while let Some((above, own_name)) = parent.and_then(|it| live.directories.get(&it)) {
            let shadow = parent.unwrap_or_default() | SHADOW;
            members.entry(shadow).or_default().insert(id, name);
            (id, name, parent) = (shadow, own_name.clone(), Some(*above));
        }
        let parent = parent.filter(|parent| kin.contains_key(parent));
        members
            .entry(parent.unwrap_or(LOST))
            .or_default()
            .insert(id, name);
    }
    let list = |members: BTreeMap<_, _>| members.into_iter().map(|(id, name)| (name, id)).collect();
    members
        .into_iter()
        .map(|(id, own)| (id, list(own)))
        .collect()
}
