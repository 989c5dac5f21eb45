// SPDX-License-Identifier: GPL-2.0

//! `udfctl ls`

use super::files::{narrowed, Extras, Found, Walker, STDERR};
use super::source::Source;
use crate::common::acl;
use crate::common::text::{date, escape};
use crate::reader::claims::within;
use anyhow::{ensure, Result};
use clap::Args;
use rangemap::RangeSet;
use serde_json::{json, Value};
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
    /// List only the files below the directory that are damaged, or that a bad area of
    /// --ddrescue-map touches
    #[arg(long, conflicts_with = "long")]
    damaged: bool,
    /// Print JSON: the files with their attributes, and the paths of those that are damaged
    #[arg(long, conflicts_with = "long")]
    json: bool,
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
        let bad = self.source.bad_areas()?;
        self.source.read_files(device, self.extras, |files, _| {
            let mut walker = Walker::new(&*files, STDERR);
            let mut out = BufWriter::new(stdout().lock());
            let mut rows = Vec::new();
            let mut show = |walker: &mut Walker, found: &Found| {
                if self.damaged || bad.is_some() {
                    let checked = check_blocks(walker, found, bad);
                    walker.check(&found.path, checked);
                }
                match (self.damaged, self.json) {
                    (true, _) => {}
                    (false, true) => rows.push(row(walker, found)),
                    (false, false) => writeln!(out, "{}", self.line(walker, found))?,
                }
                Ok(())
            };
            let top = walker.find(&self.path)?;
            if !top.is_directory() {
                show(&mut walker, &top)?;
            } else if self.recursive || self.damaged {
                walker.descend(&top, show)?;
            } else {
                for found in walker.enter(&top) {
                    show(&mut walker, &found)?;
                }
            }
            if self.json {
                let damaged = Value::from_iter(walker.failed.iter().map(|path| text(path)));
                writeln!(out, "{:#}", json!({ "files": rows, "damaged": damaged }))?;
            } else if self.damaged {
                for path in &walker.failed {
                    writeln!(out, "/{}", escape(path))?;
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

/// Fails if the blocks of `found` cannot be told, or if any lies in `bad`.
fn check_blocks(walker: &Walker, found: &Found, bad: Option<&RangeSet<u64>>) -> Result<()> {
    let content = walker.files.footprint(found.id)?.content;
    let touched = bad
        .into_iter()
        .flat_map(|bad| content.iter().flat_map(|it| within(bad, it)));
    let len: u64 = touched.map(|it| it.end - it.start).sum();
    ensure!(len == 0, "{len} bytes of its blocks have not been copied");
    Ok(())
}

fn text(path: &[u8]) -> String {
    format!("/{}", String::from_utf8_lossy(path))
}

fn row(walker: &mut Walker, found: &Found) -> Value {
    let stat = &found.stat;
    let target = (stat.kind == Kind::Symlink).then(|| walker.files.target(found.id));
    let target = target.and_then(|target| walker.check(&found.path, target));
    json!({
        "path": text(&found.path),
        "mode": mode(stat.kind, stat.mode),
        "uid": stat.uid,
        "gid": stat.gid,
        "size": stat.size,
        "modified": date(stat.modified),
        "target": target.as_deref().map(String::from_utf8_lossy),
    })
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
