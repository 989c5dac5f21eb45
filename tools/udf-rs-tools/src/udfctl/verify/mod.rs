// SPDX-License-Identifier: GPL-2.0

//! `udfctl verify`

mod folder;
mod tally;

use super::files::{Copied, Extras, Files, Found, Id, Recorded, Walker};
use super::source::Source;
use crate::common::checksum_table::{ChecksumTable, Key};
use crate::common::cli;
use crate::common::device::{self, Access};
use crate::common::digest::Digester;
use crate::common::patterns::Exclusions;
use crate::common::progress::Progress;
use anyhow::{anyhow, Error, Result};
use clap::{ArgGroup, Args, ValueHint};
use folder::{Folder, Original};
use rustix::fs::{fadvise, Advice};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::{stderr, IsTerminal};
use std::path::PathBuf;
use tally::{Fault, Tally, Verdict};
use udf_core::common::stat::Kind;
use udf_core::iso9660::layout::SECTOR;

/// Read every file, and check it against its checksum
///
/// Names each file that is wrong or unreadable, and says how many have no checksum. mkfs.udf_rs
/// --from records the checksums. A file that has been written since then has none, which is no
/// fault. The exit status is 1 if there is a fault.
///
/// A file that Secure UDF protects needs its key. fsck.udf_rs checks the volume's own structures.
#[derive(Args)]
#[command(group(ArgGroup::new("tree")))]
pub struct Verify {
    /// Also compare the names, types, content and link targets with those in this folder
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath, group = "tree")]
    against: Option<PathBuf>,
    #[command(flatten)]
    exclusions: Exclusions,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Print only the faults
    #[arg(short, long, conflicts_with = "json")]
    quiet: bool,
    /// Show progress even if standard error is not a terminal
    #[arg(long, conflicts_with = "quiet")]
    progress: bool,
    #[command(flatten)]
    source: Source,
}

impl Verify {
    pub fn run(&self) -> Result<()> {
        let path = &self.source.device;
        let folder = self.against.as_deref();
        let folder = folder.map(|it| Folder::new(it, &self.exclusions, path));
        let folder = folder.transpose()?;
        let is_in_use = device::is_in_use(path);
        if is_in_use {
            rustix::fs::sync();
        }
        let device = self.source.open_device()?;
        // It is the medium that is in question, and not what the kernel remembers of it.
        if let Ok(file) = device::open(path, Access::Read) {
            let _ = fadvise(file, 0, None, Advice::DontNeed);
        }
        let progress = if self.progress || (!self.quiet && stderr().is_terminal()) {
            Progress::shown()
        } else {
            Progress::default()
        };
        let mut tally = Tally::new(progress, self.json, self.quiet);
        let mut is_open = false;
        let read = self
            .source
            .read_files(device, Extras::default(), |files, _| {
                is_open = true;
                if self.source.has_fallen_back() {
                    tally.fault(
                        None,
                        Fault::Unreadable,
                        &anyhow!("the UDF side is unusable"),
                    );
                }
                check(&*files, folder.as_ref(), &mut tally);
                Ok(())
            });
        match read {
            Err(error) if !is_open => return Err(error),
            Err(error) => tally.fault(None, Fault::Unreadable, &error),
            Ok(()) => {}
        }
        if is_in_use && tally.has_faults() {
            let message = "the volume is in use, and a file that is being written may look wrong";
            cli::warn("udfctl", message);
        }
        tally.finish()
    }
}

fn check(files: &dyn Files, folder: Option<&Folder>, tally: &mut Tally) {
    let table = files.checksum_table().unwrap_or_else(|error| {
        tally.fault(None, Fault::Unreadable, &error);
        None
    });
    let (mut all, is_whole) = list(files, tally);
    if let Some(folder) = folder {
        folder.find_missing(&all, tally);
    }
    // The order of the entries is that of the content, and a file's names come together.
    all.sort_by_key(|found| found.id);
    let each_file = || all.chunk_by(|one, other| one.id == other.id);
    let sizes = each_file().map(|names| names[0].stat);
    let sizes = sizes.filter(|it| it.kind == Kind::Regular);
    let total = sizes.fold(0u64, |sum, it| sum.saturating_add(it.size));
    tally.progress.start_as(total, "verified");
    let mut checker = Checker {
        files,
        folder,
        unseen: table.iter().flat_map(|it| it.0.keys().copied()).collect(),
        table,
        tally,
    };
    each_file().for_each(|names| checker.check_file(names));
    // A directory of ISO 9660 has no CRC, and zeros in it only hide names.
    if is_whole && !checker.unseen.is_empty() {
        let count = checker.unseen.len();
        let why = anyhow!("no directory names {count} of the files that were recorded");
        tally.fault(None, Fault::Missing, &why);
    }
}

/// All that has a name, and whether nothing was in the way.
fn list(files: &dyn Files, tally: &mut Tally) -> (Vec<Found>, bool) {
    let tally = RefCell::new(tally);
    // The walker names the file in the outermost context.
    let report = |error: &Error| {
        let causes = Vec::from_iter(error.chain().skip(1).map(ToString::to_string));
        let why = anyhow!(causes.join(": "));
        (tally.borrow_mut()).fault_at(Some(error.to_string()), Fault::Unreadable, &why);
    };
    let mut walker = Walker::new(files, &report);
    let mut all = Vec::new();
    let root = walker.find("".as_ref());
    if let Some(root) = walker.check(b"", root) {
        let walked = walker.descend(&root, |_, found| {
            all.push(found.clone());
            Ok(())
        });
        walker.check(b"", walked);
        all.push(root);
    }
    (all, walker.finish().is_ok())
}

struct Checker<'a> {
    files: &'a dyn Files,
    folder: Option<&'a Folder>,
    table: Option<ChecksumTable>,
    /// The rows of the table that no file has needed yet.
    unseen: BTreeSet<Key>,
    tally: &'a mut Tally,
}

impl Checker<'_> {
    /// Reads a file once, or once for each of its `names` that is another file in the folder.
    fn check_file(&mut self, names: &[Found]) {
        let mut last: Option<(Verdict, Option<Original>)> = None;
        for found in names {
            let original = self.folder.and_then(|folder| {
                let opened = folder.open(self.files, found);
                opened.unwrap_or_else(|(fault, why)| {
                    self.tally.fault(Some(&found.path), fault, &why);
                    None
                })
            });
            let is_same = |(_, earlier): &(_, Option<Original>)| {
                (original.as_ref())
                    .is_none_or(|it| earlier.as_ref().is_some_and(|other| it.is(other)))
            };
            let (verdict, compared) = last.take().filter(is_same).unwrap_or_else(|| {
                let mut original = original;
                let read = self.read(found, original.as_mut());
                (read.unwrap_or_else(Verdict::Unreadable), original)
            });
            self.tally.count(found, &verdict);
            if let Some((fault, why)) = compared.as_ref().and_then(Original::difference) {
                // One fault is enough for one file.
                if !verdict.is_fault() {
                    self.tally.fault(Some(&found.path), *fault, why);
                }
            }
            last = Some((verdict, compared));
        }
    }

    fn read(&mut self, found: &Found, original: Option<&mut Original>) -> Result<Verdict> {
        let verdict = match found.stat.kind {
            Kind::Regular => self.read_content(found, original)?,
            Kind::Symlink => self.files.target(found.id).map(|_| Verdict::Unchecked)?,
            _ => Verdict::Unchecked,
        };
        self.files.attributes(found.id)?;
        let mut streams = Vec::new();
        self.files.streams(found.id, &mut streams)?;
        for (_, stream) in streams {
            let copied = self.files.copy(stream, &mut |_, _| Ok(()));
            let whole = copied.and_then(Copied::into_whole);
            whole.map_err(|why| why.context("one of its streams"))?;
        }
        Ok(verdict)
    }

    fn read_content(
        &mut self,
        found: &Found,
        mut original: Option<&mut Original>,
    ) -> Result<Verdict> {
        let size = found.stat.size;
        let recorded = self.recorded(found.id, size);
        let mut digester = Digester::default();
        let mut done = 0;
        let progress = &mut self.tally.progress;
        let copied = self.files.copy(found.id, &mut |offset, chunk| {
            let chunk = &chunk[..size.saturating_sub(offset).min(chunk.len() as u64) as usize];
            digester.add(offset, chunk);
            if let Some(original) = &mut original {
                original.compare(offset, chunk);
            }
            let end = size.min(offset + chunk.len() as u64).max(done);
            progress.add(end - std::mem::replace(&mut done, end));
            Ok(())
        });
        progress.add(size - done);
        copied?.into_whole()?;
        if let Some(original) = original {
            original.compare(size, &[]);
        }
        Ok(match recorded? {
            Some(it) if it.digest == digester.finish(size) => Verdict::Verified,
            Some(it) if it.is_binding => Verdict::Wrong,
            Some(it) if it.has_time => Verdict::InDoubt,
            _ => Verdict::Unchecked,
        })
    }

    fn recorded(&mut self, id: Id, size: u64) -> Result<Option<Recorded>> {
        let Some(table) = &self.table else {
            return self.files.checksum(id);
        };
        let content = self.files.footprint(id)?.content;
        let key = (
            content.first().map_or(0, |it| it.start / SECTOR) as u32,
            size,
        );
        self.unseen.remove(&key);
        // The table has every file, so one that it lacks has a wrong address or size.
        let digest = table.0.get(&key).copied().unwrap_or_default();
        Ok(Some(Recorded {
            digest,
            has_time: true,
            is_binding: true,
        }))
    }
}
