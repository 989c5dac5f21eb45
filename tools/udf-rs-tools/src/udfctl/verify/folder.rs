// SPDX-License-Identifier: GPL-2.0

//! `udfctl verify --against`: the folder that a volume should equal.

use super::tally::{Fault, Tally};
use crate::common::boot_info::{has_table, GRUB_ADDRESS, TABLE};
use crate::common::holes::Comparison;
use crate::common::patterns::{Exclusions, Patterns};
use crate::common::text::escape_path;
use crate::udfctl::files::{file_type, Files, Found};
use anyhow::{anyhow, Context, Error, Result};
use rustix::fs::{makedev, FileType, OFlags};
use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use udf_core::common::stat::Kind;
use walkdir::WalkDir;

pub type Difference = (Fault, Error);

pub struct Folder {
    path: PathBuf,
    excluded: Patterns,
    /// The image, which may lie in the folder.
    image: Option<(u64, u64)>,
}

/// A regular file of the folder, which is being compared.
pub struct Original {
    path: PathBuf,
    inode: (u64, u64),
    size: u64,
    comparison: Comparison,
    difference: Option<Difference>,
}

fn inode(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

fn unreadable(path: &Path, error: impl Into<Error>) -> Difference {
    let context = format!("cannot read {}", escape_path(path));
    (Fault::Unreadable, error.into().context(context))
}

impl Folder {
    pub fn new(path: &Path, exclusions: &Exclusions, image: &Path) -> Result<Self> {
        fs::read_dir(path).with_context(|| escape_path(path))?;
        Ok(Self {
            // The folder itself may be a link.
            path: path.join(""),
            excluded: exclusions.load(Some(path))?,
            image: fs::metadata(image).ok().as_ref().map(inode),
        })
    }

    /// Whether the file at `inner`, or a directory above it, is left out.
    fn is_excluded(&self, inner: &Path, is_directory: bool) -> bool {
        let mut each = inner.ancestors().filter(|_| !self.excluded.is_empty());
        each.any(|path| {
            path.parent()
                .zip(path.file_name())
                .is_some_and(|(parent, name)| {
                    let (parent, name) = (parent.to_string_lossy(), name.to_string_lossy());
                    (self.excluded).matches(&parent, &name, is_directory || path != inner)
                })
        })
    }

    /// Reports what the folder has, and `all` of the volume lack.
    pub fn find_missing(&self, all: &[Found], tally: &mut Tally) {
        let known: HashSet<_> = all.iter().map(|it| &it.path[..]).collect();
        let walk = WalkDir::new(&self.path).min_depth(1).sort_by_file_name();
        let inner = |path: &Path| path.strip_prefix(&self.path).unwrap_or(path).to_owned();
        let is_wanted =
            |it: &walkdir::DirEntry| !self.is_excluded(&inner(it.path()), it.file_type().is_dir());
        for entry in walk.into_iter().filter_entry(is_wanted) {
            let (path, (fault, why)) = match entry {
                Ok(entry) => {
                    let path = inner(entry.path());
                    let is_image = || {
                        entry
                            .metadata()
                            .is_ok_and(|it| Some(inode(&it)) == self.image)
                    };
                    if known.contains(path.as_os_str().as_bytes()) || is_image() {
                        continue;
                    }
                    (path, (Fault::Missing, anyhow!("only the folder has it")))
                }
                Err(error) => {
                    let path = error.path().unwrap_or(&self.path).to_owned();
                    let cause = error.into_io_error().unwrap_or(ErrorKind::Other.into());
                    (inner(&path), unreadable(&path, cause))
                }
            };
            tally.fault(Some(path.as_os_str().as_bytes()), fault, &why);
        }
    }

    /// Compares all of `found` but its content, and opens its original if it has any.
    pub fn open(&self, files: &dyn Files, found: &Found) -> Result<Option<Original>, Difference> {
        let stat = &found.stat;
        let inner = Path::new(OsStr::from_bytes(&found.path));
        if self.is_excluded(inner, found.is_directory()) {
            return Ok(None);
        }
        let path = self.path.join(inner);
        let failed = |error: io::Error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => {
                (Fault::Extra, anyhow!("only the volume has it"))
            }
            _ => unreadable(&path, error),
        };
        let differs = |why: String| Err((Fault::Different, anyhow!(why)));
        let there = fs::symlink_metadata(&path).map_err(failed)?;
        if FileType::from_raw_mode(there.mode()) != file_type(stat.kind) {
            return differs("in the folder it is another type of file".into());
        }
        match stat.kind {
            Kind::Regular if there.len() != stat.size => differs(format!(
                "it has {} bytes, and {} in the folder",
                stat.size,
                there.len()
            )),
            Kind::Regular => {
                let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32;
                let file = File::options().read(true).custom_flags(flags).open(&path);
                Ok(Some(Original {
                    comparison: Comparison::new(file.map_err(failed)?),
                    inode: inode(&there),
                    size: stat.size,
                    difference: None,
                    path,
                }))
            }
            Kind::Symlink => {
                let theirs = fs::read_link(&path).map_err(failed)?;
                // UDF records no empty name, so slashes count as a path counts them.
                match files.target(found.id) {
                    Ok(own) if Path::new(OsStr::from_bytes(&own)) != theirs => {
                        differs(format!("in the folder it leads to {}", escape_path(theirs)))
                    }
                    _ => Ok(None),
                }
            }
            Kind::BlockDevice | Kind::CharacterDevice
                if there.rdev() != makedev(stat.device.0, stat.device.1) =>
            {
                differs("in the folder it is another device".into())
            }
            _ => Ok(None),
        }
    }
}

impl Original {
    pub fn is(&self, other: &Self) -> bool {
        self.inode == other.inode
    }

    /// Takes the volume's content as [`Comparison::add`] does.
    pub fn compare(&mut self, offset: u64, chunk: &[u8]) {
        if self.difference.is_some() {
            return;
        }
        let compared = if offset == 0 && has_table(chunk, self.size) {
            let unpatched = self.without_boot_information(chunk);
            unpatched.and_then(|chunk| self.comparison.add(0, &chunk))
        } else {
            self.comparison.add(offset, chunk)
        };
        self.difference = match compared {
            Ok(true) => None,
            Ok(false) => Some((Fault::Different, anyhow!("its content is not the folder's"))),
            Err(error) => Some(unreadable(&self.path, error)),
        };
    }

    /// The start of a boot loader, with the original's bytes where mastering fills in its place.
    fn without_boot_information(&self, head: &[u8]) -> io::Result<Vec<u8>> {
        let mut head = head.to_vec();
        for field in [TABLE, GRUB_ADDRESS] {
            if let Some(bytes) = head.get_mut(field.clone()) {
                (self.comparison.file).read_exact_at(bytes, field.start as u64)?;
            }
        }
        Ok(head)
    }

    pub fn difference(&self) -> Option<&Difference> {
        self.difference.as_ref()
    }
}
