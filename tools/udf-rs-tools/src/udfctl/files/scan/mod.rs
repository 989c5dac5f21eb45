// SPDX-License-Identifier: GPL-2.0

//! The files that a scan of the raw sectors finds.
//!
//! The volume's own hierarchy is shown as it is, or that of the volume that the entries imply if
//! the descriptors are gone. Every other entry appears below `lost+found`. Each is read through a
//! volume that is made up to reach it, so that it is parsed as any other file is.

mod family;
mod geometry;
mod sweep;

use super::udf::{LOST, NO_ROOT};
use super::{byte_ranges, Attributes, Copied, Files, Footprint, Id, Member, Output};
use super::{UdfFiles, Vault, Walker};
use crate::common::overlay::Overlay;
use crate::common::progress::Progress;
use crate::reader::claims::{self, address, key, Claims};
use crate::reader::node::Node;
use crate::reader::space::Record;
use crate::reader::volume::disk::{Disk, Side};
use crate::reader::volume::Volume;
use crate::reader::{directory, system, Report};
use anyhow::{anyhow, ensure, Result};
use family::{Identity, Reached};
use geometry::{address_in, Space};
use rangemap::RangeSet;
use std::collections::{HashMap, HashSet};
use std::ops::Range;
use sweep::Sweep;
use udf_core::common::stat::{Kind, Stat};
use udf_core::device::BlockDevice;
use udf_core::format::address::{Address, BlockSize};

/// An ID has the number of its volume from this bit on.
const SITE_SHIFT: u32 = 52;
/// Marks a directory that still exists, as the holder of what it has lost.
const SHADOW: Id = 1 << 51;
const MOST_SITES: usize = 1024;
/// How much of each end of a device tells whether it has held a volume.
const GLANCE: u64 = 8 << 20;

pub struct Scanned<'a> {
    /// The main volume, and those that are made up.
    sites: Vec<UdfFiles<'a>>,
    /// The members of `lost+found` and of each directory below it.
    lost: HashMap<Id, Vec<Member>>,
    /// The directories that a name still leads to.
    directories: HashSet<Id>,
    /// What later use of the volume has done to a file.
    losses: HashMap<Id, Loss>,
}

#[derive(Default)]
struct Loss {
    /// The bytes of the file whose blocks hold a file that exists.
    taken: RangeSet<u64>,
    /// How many more something else has had, and may have overwritten.
    doubtful: u64,
}

/// The files that a name leads to.
#[derive(Default)]
pub struct Live {
    files: HashMap<Identity, Id>,
    /// The parent and the name of each directory but the root.
    directories: HashMap<Id, (Id, Vec<u8>)>,
    /// The bytes of the device that hold the content of files.
    content: RangeSet<u64>,
    /// Those of entries, directories and the volume's own structures.
    structures: RangeSet<u64>,
}

fn recorded_len(device: &dyn BlockDevice) -> u64 {
    device.recorded_end().map_or(device.size(), |end| end.0)
}

/// Whether either end of `device` has the entry of a file.
pub fn has_traces(device: &dyn BlockDevice) -> bool {
    let end = recorded_len(device);
    let ends = [
        0..end.min(GLANCE),
        end.saturating_sub(GLANCE) / 512 * 512..end,
    ];
    ends.into_iter().any(|bytes| {
        let read = |at, buffer: &mut [u8]| device.read(at, buffer);
        !Sweep::run(&read, bytes, &mut Progress::default())
            .hits
            .is_empty()
    })
}

/// The root that the file set names, or else the directory that is its own parent.
fn find_root(volume: &Volume, sweep: &Sweep) -> Option<Address> {
    let disk = &volume.disk;
    let load = |at| Node::load(disk, at).ok().filter(Node::is_directory);
    let named = volume.file_sets.default_set();
    let named = named.map(|(_, set)| set.root.location.into());
    named.filter(|&at| load(at).is_some()).or_else(|| {
        let directories = sweep.hits.iter().filter(|hit| hit.is_directory());
        let mut all = directories.filter_map(|hit| address_in(disk, hit));
        all.find(|&at| load(at).and_then(|node| directory::parent(disk, &node)) == Some(at))
    })
}

/// Where each part of the content of `node` lies: its offset in the file, and its bytes.
fn placements(disk: &Disk, node: &Node) -> Vec<(u64, Range<u64>)> {
    let mut all = Vec::new();
    for (mut offset, extent) in node.recorded(disk) {
        for bytes in byte_ranges(disk, extent.at, disk.blocks(&extent), Side::Main) {
            let len = (bytes.end - bytes.start).min(node.size().saturating_sub(offset));
            all.extend((len > 0).then_some((offset, bytes.start..bytes.start + len)));
            offset += len;
        }
    }
    all
}

impl Live {
    fn of(files: &UdfFiles) -> Self {
        let mut this = Self::default();
        let mut paths = HashMap::from([(Vec::new(), files.root())]);
        // What is wrong with these files is told when they are copied.
        let mut walker = Walker::new(files, &|_| {});
        if let Ok(root) = walker.find("/".as_ref()) {
            this.add(files, root.id, &root.stat);
            let _ = walker.descend(&root, |_, found| {
                this.add(files, found.id, &found.stat);
                if found.is_directory() {
                    let above = found.path.len().saturating_sub(found.name().len() + 1);
                    let place = (paths[&found.path[..above]], found.name().to_vec());
                    if found.id != root.id {
                        this.directories.entry(found.id).or_insert(place);
                    }
                    paths.insert(found.path.clone(), found.id);
                }
                Ok(())
            });
        }
        let (disk, mut claims) = (files.disk(), Claims::default());
        if !files.volume.structures.is_empty() {
            system::claim(&files.volume, &mut claims);
            Record::read_all(disk, &mut claims, &mut Report::default());
        }
        let is_hole = |name| name == "hole in the metadata file";
        for (keys, _) in claims.system.iter().filter(|it| !is_hole(it.1)) {
            let count = (keys.end - keys.start) as u32;
            let bytes = byte_ranges(disk, address(keys.start), count, Side::Main);
            this.structures.extend(bytes);
        }
        let size = disk.medium.block_size;
        let spans = files.volume.structures.iter().map(|(span, _)| span);
        let bytes = spans.map(|span| size.bytes(span.start)..size.bytes(span.end));
        this.structures.extend(bytes);
        this
    }

    fn add(&mut self, files: &UdfFiles, id: Id, stat: &Stat) {
        let at = address(id);
        if let Some(space) = Space::of(files.disk(), at.partition) {
            self.files.insert((space, at.block.0, stat.generation), id);
        }
        let mut parts = vec![(Vec::new(), id)];
        let _ = files.streams(id, &mut parts);
        for footprint in parts.iter().filter_map(|it| files.footprint(it.1).ok()) {
            self.structures.extend(footprint.entry);
            match stat.kind {
                Kind::Directory => self.structures.extend(footprint.content),
                _ => self.content.extend(footprint.content),
            }
        }
    }
}

impl<'a> Scanned<'a> {
    /// Scans `device`, which reads through `overlay`. `volume` is the one that its descriptors
    /// lead to, with its `vault`.
    pub fn new(
        (device, overlay): (&'a dyn BlockDevice, &Overlay),
        (volume, vault): (Option<Volume<'a>>, Vault<'a>),
        has_streams: bool,
        progress: &mut Progress,
    ) -> Result<Self> {
        let medium = volume.as_ref().map(|volume| &volume.disk.medium);
        medium.and_then(|it| it.locked).map_or(Ok(()), Err)?;
        let read = |at, buffer: &mut [u8]| match medium.and_then(|it| it.secure.as_ref()) {
            Some(secure) => secure.read(device, at, buffer),
            None => device.read(at, buffer),
        };
        let sweep = Sweep::run(&read, 0..recorded_len(device), progress);
        ensure!(
            volume.is_some() || !sweep.hits.is_empty(),
            "the scan has found no entry of a UDF file; photorec finds files by their content"
        );
        sweep.restore(overlay);
        let closed = vault.closed();
        let (volume, vault) = match volume.or_else(|| geometry::guess(device, &sweep)) {
            Some(volume) if !volume.structures.is_empty() => (volume, vault),
            Some(volume) => (volume, vault.closed()),
            None => (
                geometry::bare(device, BlockSize::OPTICAL, None),
                vault.closed(),
            ),
        };
        let root = find_root(&volume, &sweep);
        let mut main = UdfFiles::over(volume, root, has_streams);
        main.vault = Some(vault);
        let live = Live::of(&main);

        // What lies inside a file is that of an image which the file holds.
        let hits = sweep
            .hits
            .iter()
            .filter(|it| !live.content.contains(&it.offset));
        let (mut all, mut others) = (Vec::new(), Vec::new());
        for hit in hits {
            let at = address_in(main.disk(), hit);
            match at.and_then(|at| Some((Space::of(main.disk(), at.partition)?, key(at)))) {
                Some((space, id)) => all.push(Reached { hit, space, id }),
                None => others.push(hit),
            }
        }
        let made_up = geometry::sites(main.disk(), &sweep, &others, MOST_SITES);
        let mut sites = vec![main];
        for site in made_up {
            let (space, number) = (site.space, (sites.len() as u64) << SITE_SHIFT);
            let reached = |(hit, at)| Reached {
                hit,
                space,
                id: number | key(at),
            };
            all.extend(site.entries.into_iter().map(reached));
            let mut files = UdfFiles::over(site.volume, None, has_streams);
            files.vault = Some(closed.closed());
            sites.push(files);
        }
        all.retain(|it| it.hit.is_file);
        all.sort_by_key(|it| (it.hit.changed.seconds, it.hit.changed.nanos, it.hit.offset));
        let mut this = Self {
            sites,
            lost: HashMap::new(),
            directories: live
                .directories
                .keys()
                .copied()
                .chain(root.map(key))
                .collect(),
            losses: HashMap::new(),
        };
        let strays = this.choose_strays(&all, &live);
        this.lost = family::arrange(&this, &sweep, &live, (&all, &strays));
        Ok(this)
    }

    /// The last version of each file of `all` that is not `live`. Notes what each has lost.
    fn choose_strays<'b>(&mut self, all: &[Reached<'b>], live: &Live) -> Vec<Reached<'b>> {
        let mut seen: HashSet<_> = live.files.keys().copied().collect();
        let mut later: HashMap<Space, RangeSet<u64>> = HashMap::new();
        let mut strays = Vec::new();
        for stray in all.iter().rev() {
            let (site, id) = self.site(stray.id);
            let disk = site.disk();
            let node = site.node(id).ok().filter(|it| it.history.is_empty());
            // The last version of a file on WORM media is not at the file's address.
            let is_in_use = disk.is_worm() && live.structures.contains(&stray.hit.offset);
            let Some(node) = node.filter(|_| !is_in_use && seen.insert(stray.identity())) else {
                continue;
            };
            strays.push(*stray);
            if node.is_directory() || disk.vat().is_some() {
                continue;
            }
            let later = later.entry(stray.space).or_default();
            let mut loss = Loss::default();
            for (offset, bytes) in placements(disk, &node) {
                let in_file = |at| offset + at - bytes.start;
                let taken = claims::within(&live.content, &bytes);
                loss.taken
                    .extend(taken.map(|it| in_file(it.start)..in_file(it.end)));
                let others = [&live.structures, later].map(|set| claims::within(set, &bytes));
                let lens = others.into_iter().flatten().map(|it| it.end - it.start);
                loss.doubtful += lens.sum::<u64>();
                later.insert(bytes);
            }
            if loss.doubtful > 0 || !loss.taken.is_empty() {
                self.losses.insert(stray.id, loss);
            }
        }
        strays.reverse();
        strays
    }

    /// The volume of the file `id`, and its ID there.
    fn site(&self, id: Id) -> (&UdfFiles<'a>, Id) {
        match id {
            LOST | NO_ROOT => (&self.sites[0], id),
            _ => (&self.sites[(id >> SITE_SHIFT) as usize], id & (SHADOW - 1)),
        }
    }

    /// Has `list` add to `members` what the volume of `id` knows by its own IDs.
    fn adopt(
        &self,
        id: Id,
        members: &mut Vec<Member>,
        list: impl FnOnce(&UdfFiles, Id, &mut Vec<Member>) -> Result<()>,
    ) -> Result<()> {
        let (site, own) = self.site(id);
        let mut found = Vec::new();
        let listed = list(site, own, &mut found);
        let number = id & !(SHADOW | own);
        members.extend(found.into_iter().map(|(name, id)| (name, id | number)));
        listed
    }
}

impl Files for Scanned<'_> {
    fn root(&self) -> Id {
        self.sites[0].root()
    }

    fn stat(&self, id: Id) -> Result<Stat> {
        let (site, id) = self.site(id);
        site.stat(id)
    }

    fn list(&self, directory: Id, members: &mut Vec<Member>) -> Result<()> {
        let mut listed = Ok(());
        if let Some(lost) = self.lost.get(&directory) {
            members.extend_from_slice(lost);
            let owners = lost
                .iter()
                .filter(|it| self.sites[0].streams && it.1 & SHADOW == 0);
            for (name, id) in owners {
                let add = |site: &UdfFiles, id, found: &mut _| {
                    site.add_streams(&(name.clone(), id), found)
                };
                listed = listed.and(self.adopt(*id, members, add));
            }
        } else if self.directories.contains(&directory) {
            listed = self.sites[0].list(directory, members);
        }
        if directory == self.root() && self.lost.contains_key(&LOST) {
            members.push((b"lost+found".into(), LOST));
        }
        listed
    }

    fn target(&self, link: Id) -> Result<Vec<u8>> {
        let (site, id) = self.site(link);
        site.target(id)
    }

    fn copy(&self, id: Id, out: Output) -> Result<Copied> {
        let (site, own) = self.site(id);
        let Some(loss) = self.losses.get(&id) else {
            return site.copy(own, out);
        };
        let _ = site.copy(own, &mut |offset, chunk| {
            let span = offset..offset + chunk.len() as u64;
            let part =
                |it: &Range<u64>| &chunk[(it.start - offset) as usize..(it.end - offset) as usize];
            loss.taken
                .gaps(&span)
                .try_for_each(|it| out(it.start, part(&it)))
        })?;
        let taken: u64 = loss.taken.iter().map(|it| it.end - it.start).sum();
        Ok(Copied::Partial(match taken {
            0 => anyhow!("{} of its bytes may have been overwritten", loss.doubtful),
            _ => anyhow!("another file has taken the place of {taken} of its bytes"),
        }))
    }

    fn footprint(&self, id: Id) -> Result<Footprint> {
        let (site, id) = self.site(id);
        site.footprint(id)
    }

    fn attributes(&self, id: Id) -> Result<Attributes> {
        let (site, id) = self.site(id);
        site.attributes(id)
    }

    fn streams(&self, id: Id, members: &mut Vec<Member>) -> Result<()> {
        self.adopt(id, members, |site, id, found| site.streams(id, found))
    }
}
