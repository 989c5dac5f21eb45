// SPDX-License-Identifier: GPL-2.0

//! The protected files of a volume, read through the core with the user's key.

use super::{Copied, Member, Output};
use crate::common::overlay::Overlay;
use crate::reader::claims::address;
use crate::reader::node::Node;
use crate::reader::secure::options_for;
use crate::reader::survey::Survey;
use crate::reader::volume::disk::Side;
use crate::secure::keys::KeySource;
use crate::secure::offline::{lacks_key, Lender};
use anyhow::{anyhow, bail, ensure, Context, Result};
use std::cell::OnceCell;
use udf_core::env;
use udf_core::format::address::Address;
use udf_core::format::error::{Error, Refusal};
use udf_core::format::key_table::{KeyTable, MAGIC, MAX_LEN};
use udf_core::format::secure::function;
use udf_core::format::tag::Descriptor;
use udf_core::secure::check_name;
use udf_core::secure::rescue::{self, Rescued};
use udf_core::tree::{Tree, UNIT};
use udf_core::volume::{Options, Volume};

const CHUNK: u64 = 64 << 10;
/// What follows a name that its directory does not vouch for.
const UNVERIFIED: &[u8] = b".udfctl-unverified";

pub struct Vault<'a> {
    device: Overlay,
    start: Option<u64>,
    source: &'a KeySource,
    lender: Lender<'a>,
    tree: OnceCell<Option<Box<Tree>>>,
    /// The volume with what a search finds of it, for when its keys are out of reach.
    mended: OnceCell<Option<Box<Tree>>>,
}

fn open(device: &Overlay, options: &Options) -> Option<Box<Tree>> {
    Tree::new(Volume::open(Box::new(device.clone()), options).ok()?, None).ok()
}

impl<'a> Vault<'a> {
    /// The session at byte `start` of `device`. Nothing is read before it is needed.
    pub fn new(device: Overlay, start: Option<u64>, source: &'a KeySource) -> Self {
        Self {
            device,
            start,
            source,
            lender: Lender::new(source),
            tree: OnceCell::new(),
            mended: OnceCell::new(),
        }
    }

    /// One that opens nothing, for a volume that the core would not find.
    pub fn closed(&self) -> Self {
        Self {
            device: self.device.clone(),
            start: self.start,
            lender: Lender::new(self.source),
            source: self.source,
            tree: None.into(),
            mended: None.into(),
        }
    }

    fn options(&self) -> Option<Options> {
        options_for(&self.device, self.start)
    }

    /// Restores the volume's own structures in memory, and looks for the table of keys among the
    /// files without a name.
    fn mend(&self) -> Option<Box<Tree>> {
        let copy = Overlay::forgiving(Box::new(self.device.clone()));
        let survey = Survey::open(&copy, self.start).ok()?;
        let disk = &survey.volume.disk;
        disk.medium.lift_budget();
        for (sector, bytes) in &survey.volume.patches {
            disk.medium.write(*sector, bytes).ok()?;
        }
        let sets = survey.plan.file_sets.iter();
        for (&at, set) in sets.filter(|(_, set)| set.root.address().is_some()) {
            let mut block = disk.medium.buffer(1);
            set.encode(&[], disk.header.stamp, at.block.0, &mut block)
                .ok()?;
            disk.overwrite(at, &block).ok()?;
        }
        let copies = survey.plan.orphans.iter().filter_map(|orphan| {
            let node = Node::load(disk, orphan.icb.location.into()).ok();
            let node = node.filter(|node| node.size() <= MAX_LEN)?;
            let content = node.content(disk, Side::Main).ok();
            env::Vec::from_slice(&content.filter(|it| it.starts_with(&MAGIC))?).ok()
        });
        let mut table = KeyTable::parse(&copies.collect::<Vec<_>>()).ok()?;
        let tree = open(&copy, &self.options()?)?;
        if let Ok(recorded) = tree.key_table() {
            table.add(recorded.slots()).ok()?;
        }
        tree.assume_key_table(table).ok().map(|()| tree)
    }

    /// A tree with the key of the file at `at`, and the keys that it needs if none is given.
    fn tree_for(&self, at: Address) -> Result<(&Tree, Option<String>)> {
        let mended = || self.mended.get_or_init(|| self.mend()).as_deref();
        let tree = self
            .tree
            .get_or_init(|| open(&self.device, &self.options()?));
        let mut tree = tree
            .as_deref()
            .or_else(mended)
            .context("it is protected by Secure UDF, on a volume that udf_rs cannot open")?;
        let needs = |tree: &Tree| self.lender.lend_for(tree, &*tree.open(at)?);
        let mut needed = needs(tree)?;
        if needed.as_ref().is_some_and(Vec::is_empty) {
            tree = mended().unwrap_or(tree);
            needed = needs(tree)?;
        }
        let why = needed.map(|users| match users.first() {
            Some(id) => format!(
                "it is protected by Secure UDF, and needs the passphrase or key file of key {id}"
            ),
            None => "the volume has lost every slot of its key".into(),
        });
        Ok((tree, why))
    }

    fn rescue(&self, at: Address) -> Result<(&Tree, Rescued)> {
        match self.tree_for(at)? {
            (_, Some(why)) => bail!(why),
            (tree, None) => Ok((tree, Rescued::open(tree, tree.open(at)?)?)),
        }
    }

    /// Fails if the key is given, and the seal of the file at `at` does not match.
    pub fn check(&self, at: Address) -> Result<()> {
        if !self.lender.has_source() {
            return Ok(());
        }
        match self.tree_for(at)? {
            (tree, None) if rescue::claimed_level(tree, &*tree.open(at)?)?.is_some() => {
                Ok(self.rescue(at)?.1.doubt.map_or(Ok(()), Err)?)
            }
            _ => Ok(()),
        }
    }

    /// The value of the user stream `name` of the file at `at`.
    pub fn stream(&self, at: Address, name: &[u8]) -> Result<Vec<u8>> {
        let (tree, file) = self.rescue(at)?;
        file.doubt.map_or(Ok(()), Err)?;
        Ok(file.stream(tree, name)?.to_vec())
    }

    /// Hands `out` the content of the file at `at`. `plain` does that if it is recorded as any
    /// file's. What no MAC vouches for makes the copy a partial one.
    pub fn copy(
        &self,
        at: Address,
        out: Output,
        plain: impl FnOnce(Output) -> Result<Copied>,
    ) -> Result<Copied> {
        let (tree, mut file) = self.rescue(at)?;
        let partial = |why: Error| Copied::Partial(anyhow!(why).context("nothing vouches for it"));
        let node = tree.open(at)?;
        if file.is_plain() {
            let copied = plain(out)?;
            let had_mac = tree.required_functions(&node)? & function::INTEGRITY != 0;
            return Ok(file.doubt.filter(|_| had_mac).map_or(copied, partial));
        }
        let size = node.size();
        let mut doubt = file.doubt;
        let mut buffer = vec![0; CHUNK as usize];
        let mut offset = 0;
        while offset < size {
            let end = size.min(offset + CHUNK);
            let chunk = &mut buffer[..(end - offset) as usize];
            match file.read(tree, offset, chunk) {
                Ok(()) => out(offset, chunk)?,
                Err(error) => {
                    doubt.get_or_insert(error);
                    copy_unchecked(tree, &mut file, offset..end, out)?;
                }
            }
            offset += CHUNK;
            offset = file.skip_hole(tree, offset).unwrap_or(offset);
        }
        Ok(doubt.map_or(Copied::Whole, partial))
    }

    /// With the key, marks those `members` of the directory at `at` that it does not vouch for,
    /// and fails if there are any or if names are gone.
    pub fn check_names(&self, at: Address, members: &mut [Member]) -> Result<()> {
        if !self.lender.has_source() {
            return Ok(());
        }
        let (tree, None) = self.tree_for(at)? else {
            return Ok(());
        };
        let directory = tree.open(at)?;
        let missing = match rescue::missing_names(tree, &directory, false) {
            Err(error) if lacks_key(&error) => return Ok(()),
            missing => missing.context("nothing vouches for the names in it")?,
        };
        let mut strangers = 0;
        for (name, id) in members {
            let Ok(member) = tree.open(address(*id)) else {
                continue;
            };
            // A file that is damaged says so itself.
            let is_sound = rescue::level(tree, &member).is_ok();
            let checked = check_name(tree, &directory, name, Some(&member));
            if is_sound && matches!(checked, Err(Error::Protected(Refusal::Tampered, _))) {
                name.extend(UNVERIFIED);
                strangers += 1;
            }
        }
        tree.drop_unpinned();
        ensure!(
            strangers == 0,
            "it does not vouch for {strangers} of its names, which are marked"
        );
        ensure!(
            missing == 0,
            "{missing} names that it has vouched for are gone"
        );
        Ok(())
    }
}

/// Hands `out` the units in `range` that can be read at all.
fn copy_unchecked(
    tree: &Tree,
    file: &mut Rescued,
    range: std::ops::Range<u64>,
    out: Output,
) -> Result<()> {
    let mut unit = [0; UNIT as usize];
    let mut offset = range.start;
    while offset < range.end {
        if file.read_unchecked(tree, offset, &mut unit).is_ok() {
            out(offset, &unit[..UNIT.min(range.end - offset) as usize])?;
        }
        offset += UNIT;
    }
    Ok(())
}
