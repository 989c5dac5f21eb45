// SPDX-License-Identifier: GPL-2.0

//! Prints a tree as sorted lines of `PATH FIELD=VALUE...`, for comparing with `diff`.
//!
//! A file that gives an error is shown as `PATH unreadable`. A listing that contradicts
//! `stat` is fatal, unless the field `listed` is taken away.

use crate::directory::{self, Entry};
use anyhow::{bail, ensure, Context, Result};
use crc::{Crc, Table, CRC_32_ISO_HDLC};
use rustix::fs::{statx, AtFlags, FileType, Statx, StatxFlags, StatxTimestamp, CWD};
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

const DEFAULT_FIELDS: &[&str] = &[
    "type", "mode", "uid", "gid", "links", "size", "dirsize", "blocks", "atime", "mtime", "ctime",
    "device", "target", "same", "crc", "listed",
];
const OTHER_FIELDS: &[&str] = &["btime"];

static CRC32: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISO_HDLC);

struct Dump<'a> {
    fields: Vec<&'a str>,
    /// The first path that was seen for each inode.
    paths: HashMap<u64, String>,
    buffer: Vec<u8>,
    output: BufWriter<io::StdoutLock<'static>>,
}

/// `changes` adds fields to the default ones (`+btime`) or takes them away (`-atime`).
pub fn dump(root: &Path, changes: &[String]) -> Result<()> {
    let mut fields = DEFAULT_FIELDS.to_vec();
    for change in changes {
        match change.split_at_checked(1) {
            Some(("+", name)) if OTHER_FIELDS.contains(&name) => fields.push(name),
            Some(("-", name)) if DEFAULT_FIELDS.contains(&name) => fields.retain(|&f| f != name),
            _ => bail!("{change}: the fields are -{DEFAULT_FIELDS:?} and +{OTHER_FIELDS:?}"),
        }
    }
    let mut dump = Dump {
        fields,
        paths: HashMap::new(),
        buffer: vec![0; 128 << 10],
        output: BufWriter::new(io::stdout().lock()),
    };
    stat(root).with_context(|| root.display().to_string())?;
    dump.visit(root, ".", None)?;
    Ok(dump.output.flush()?)
}

fn stat(path: &Path) -> io::Result<Statx> {
    let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
    Ok(statx(CWD, path, AtFlags::SYMLINK_NOFOLLOW, wanted)?)
}

fn kind(stat: &Statx) -> FileType {
    FileType::from_raw_mode(stat.stx_mode.into())
}

fn time(stamp: StatxTimestamp) -> String {
    format!("{}.{:09}", stamp.tv_sec, stamp.tv_nsec)
}

/// Percent-encodes all but printable ASCII.
fn escape(name: &[u8]) -> String {
    let byte = |&byte: &u8| match byte {
        b'!'..=b'~' if byte != b'%' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    name.iter().map(byte).collect()
}

impl Dump<'_> {
    fn visit(&mut self, path: &Path, shown: &str, listed: Option<&Entry>) -> Result<()> {
        let (stat, line, mut entries) = match self.examine(path, shown) {
            Ok(found) => found,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                bail!("{shown} is listed but cannot be opened")
            }
            Err(error) => {
                eprintln!("{shown}: {error}");
                return Ok(writeln!(self.output, "{shown} unreadable")?);
            }
        };
        writeln!(self.output, "{line}")?;

        if let Some(entry) = listed.filter(|_| self.fields.contains(&"listed")) {
            ensure!(
                entry.inode == stat.stx_ino
                    && [FileType::Unknown, kind(&stat)].contains(&entry.kind),
                "{shown} is listed as {entry:?} but is inode {}",
                stat.stx_ino
            );
        }
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        if let Some(pair) = entries.windows(2).find(|pair| pair[0].name == pair[1].name) {
            bail!("{shown} lists {:?} twice", pair[0].name);
        }
        let count = entries.len();
        entries.retain(|entry| entry.name != "." && entry.name != "..");
        ensure!(
            kind(&stat) != FileType::Directory || entries.len() + 2 == count,
            "{shown} lacks . or .."
        );
        for entry in &entries {
            let shown = format!("{shown}/{}", escape(entry.name.as_bytes()));
            self.visit(&path.join(&entry.name), &shown, Some(entry))?;
        }
        Ok(())
    }

    fn examine(&mut self, path: &Path, shown: &str) -> io::Result<(Statx, String, Vec<Entry>)> {
        let stat = stat(path)?;
        let mut line = shown.to_owned();
        for field in self.fields.clone() {
            if let Some(value) = self.value(field, path, &stat)? {
                line += &format!(" {field}={value}");
            }
        }
        self.paths.entry(stat.stx_ino).or_insert(shown.into());
        let entries = match kind(&stat) {
            FileType::Directory => directory::list(path)?,
            _ => Vec::new(),
        };
        Ok((stat, line, entries))
    }

    fn value(&mut self, field: &str, path: &Path, stat: &Statx) -> io::Result<Option<String>> {
        use FileType::{BlockDevice, CharacterDevice, Directory, RegularFile, Symlink};
        let has_birth = stat.stx_mask & StatxFlags::BTIME.bits() != 0;
        Ok(Some(match (field, kind(stat)) {
            ("type", kind) => format!("{kind:?}"),
            ("mode", _) => format!("{:04o}", stat.stx_mode & 0o7777),
            ("uid", _) => stat.stx_uid.to_string(),
            ("gid", _) => stat.stx_gid.to_string(),
            ("links", _) => stat.stx_nlink.to_string(),
            ("size", RegularFile | Symlink) | ("dirsize", Directory) => stat.stx_size.to_string(),
            ("blocks", _) => stat.stx_blocks.to_string(),
            ("atime", _) => time(stat.stx_atime),
            ("mtime", _) => time(stat.stx_mtime),
            ("ctime", _) => time(stat.stx_ctime),
            ("btime", _) if has_birth => time(stat.stx_btime),
            ("device", BlockDevice | CharacterDevice) => {
                format!("{}:{}", stat.stx_rdev_major, stat.stx_rdev_minor)
            }
            ("target", Symlink) => escape(fs::read_link(path)?.as_os_str().as_bytes()),
            ("same", _) => return Ok(self.paths.get(&stat.stx_ino).cloned()),
            ("crc", RegularFile) => format!("{:08x}", self.checksum(path, stat.stx_size)?),
            _ => return Ok(None),
        }))
    }

    fn checksum(&mut self, path: &Path, size: u64) -> io::Result<u32> {
        let mut file = File::open(path)?;
        let mut digest = CRC32.digest();
        let mut total = 0;
        while let len @ 1.. = file.read(&mut self.buffer)? {
            digest.update(&self.buffer[..len]);
            total += len as u64;
        }
        if total != size {
            return Err(io::Error::other(format!("read {total} of {size} bytes")));
        }
        Ok(digest.finalize())
    }
}
