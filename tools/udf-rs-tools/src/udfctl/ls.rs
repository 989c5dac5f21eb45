// SPDX-License-Identifier: GPL-2.0

//! `udfctl ls`

use super::files::{narrowed, Extras, Found, Walker, STDERR};
use super::source::Source;
use crate::common::acl;
use crate::common::text::{date, escape};
use anyhow::Result;
use clap::Args;
use std::ffi::OsString;
use std::io::{stdout, BufWriter, Write};
use udf_core::common::stat::Kind;

/// List files without mounting
///
/// Prints one path on each line, with control characters escaped. Hidden files are listed too.
/// Damage and read errors are reported on standard error, and the listing goes on.
#[derive(Args)]
pub struct Ls {
    /// Show the mode, owner, group, size and time (UTC) too
    ///
    /// A + marks a file with an ACL. Its mode shows what the whole group and all others may do,
    /// not the ACL's mask. A ? marks one whose attributes cannot be read.
    #[arg(short, long)]
    long: bool,
    /// List everything below the directory
    #[arg(short = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    extras: Extras,
    #[command(flatten)]
    source: Source,
    /// A file or directory on the volume
    #[arg(default_value = "/")]
    path: OsString,
}

impl Ls {
    pub fn run(&self) -> Result<()> {
        let device = self.source.open_device()?;
        self.source.read_files(device, self.extras, |files, _| {
            let mut walker = Walker::new(&*files, STDERR);
            let mut out = BufWriter::new(stdout().lock());
            let mut show = |walker: &mut Walker, found: &Found| {
                Ok(writeln!(out, "{}", self.line(walker, found))?)
            };
            let top = walker.find(&self.path)?;
            if !top.is_directory() {
                show(&mut walker, &top)?;
            } else if self.recursive {
                walker.descend(&top, show)?;
            } else {
                for found in walker.enter(&top) {
                    show(&mut walker, &found)?;
                }
            }
            out.flush()?;
            walker.finish()
        })
    }

    fn line(&self, walker: &mut Walker, found: &Found) -> String {
        let stat = &found.stat;
        let mut path = format!("/{}", escape(&found.path));
        if !self.long {
            return path;
        }
        if stat.kind == Kind::Symlink {
            let target = walker.check(&found.path, walker.files.target(found.id));
            path = format!("{path} -> {}", escape(target.unwrap_or_default()));
        }
        let [uid, gid] = [stat.uid, stat.gid].map(|id| id.map_or("-".into(), |id| id.to_string()));
        let size = match (stat.kind, stat.device) {
            (Kind::BlockDevice | Kind::CharacterDevice, (major, minor)) => {
                format!("{major},{minor}")
            }
            _ => stat.size.to_string(),
        };
        let time = date(stat.modified);
        let mode = match walker.check(&found.path, walker.files.attributes(found.id)) {
            None => mode(stat.kind, stat.mode) + "?",
            Some(all) if all.keys().any(|name| acl::is_acl(name)) => {
                mode(stat.kind, narrowed(stat.mode, &all)) + "+"
            }
            Some(_) => mode(stat.kind, stat.mode),
        };
        format!("{mode} {uid:>5} {gid:>5} {size:>12} {time} {path}")
    }
}

/// The type and permissions as ls(1) shows them.
fn mode(kind: Kind, mode: u16) -> String {
    let mut text = String::from(match kind {
        Kind::Regular => '-',
        Kind::Directory => 'd',
        Kind::Symlink => 'l',
        Kind::BlockDevice => 'b',
        Kind::CharacterDevice => 'c',
        Kind::Fifo => 'p',
        Kind::Socket => 's',
    });
    for (class, execute) in [(2, b"-xSs"), (1, b"-xSs"), (0, b"-xTt")] {
        let bits = mode >> (3 * class);
        let special = mode >> (9 + class) & 1;
        text.push(if bits & 4 != 0 { 'r' } else { '-' });
        text.push(if bits & 2 != 0 { 'w' } else { '-' });
        text.push(execute[usize::from(special << 1 | bits & 1)].into());
    }
    text
}
