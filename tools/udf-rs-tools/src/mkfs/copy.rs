// SPDX-License-Identifier: GPL-2.0

//! Streams the content of files onto the volume.

use super::plan::Plan;
use super::progress::Progress;
use super::sink::Output;
use super::source::{Kind, NodeId, Opener, Source};
use anyhow::{anyhow, ensure, Context, Result};
use rustix::fs::{seek, SeekFrom};
use rustix::io::Errno;
use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// The most that is copied between two reports of progress.
const STEP: u64 = 16 << 20;
/// Shorter files are not searched for holes.
const SPARSE_MIN: u64 = 1 << 20;
const CHANGED: &str = "the file changed size while the volume was being made";

pub struct Copier<'a> {
    source: &'a Source,
    opener: Opener<'a>,
    progress: &'a mut Progress,
}

impl<'a> Copier<'a> {
    pub fn new(plan: &'a Plan, progress: &'a mut Progress) -> Self {
        let source = &plan.source;
        let sizes = source.nodes.iter().map(|node| match node.kind {
            Kind::File(size) => size,
            _ => 0,
        });
        progress.start(sizes.sum());
        Self {
            source,
            opener: Opener::new(source),
            progress,
        }
    }

    /// The whole of a small file.
    pub fn read(&mut self, node: NodeId, len: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len as usize];
        if len > 0 {
            let mut read = || {
                let file = self.opener.open(node)?;
                read_at(&file, &mut bytes, 0)?;
                check_len(&file, len)
            };
            read().with_context(|| self.source.path(node))?;
            self.progress.add(len);
        }
        Ok(bytes)
    }

    pub fn copy(&mut self, node: NodeId, len: u64, out: &mut Output) -> Result<()> {
        let file = self.opener.open(node).map_err(Into::into);
        file.and_then(|file| copy_file(&file, len, out, |bytes| self.progress.add(bytes)))
            .with_context(|| self.source.path(node))
    }
}

/// Copies `file`, which must be `len` bytes long. Its holes stay holes in an image file.
pub fn copy_file(
    file: &File,
    len: u64,
    out: &mut Output,
    mut report: impl FnMut(u64),
) -> Result<()> {
    let mut at = 0;
    while at < len {
        let data = next_data(file, at, len);
        out.zeros(data.start - at)?;
        report(data.start - at);
        for start in data.clone().step_by(STEP as usize) {
            let step = STEP.min(data.end - start);
            let copied = out.try_copy(file, start, step)?;
            out.produce(step - copied, |part, done| {
                read_at(file, part, start + copied + done)
            })?;
            report(step);
        }
        at = data.end;
    }
    check_len(file, len)
}

/// The first run of data from `at` on, or an empty run at `len`.
fn next_data(file: &File, at: u64, len: u64) -> Range<u64> {
    if len < SPARSE_MIN {
        return at..len;
    }
    match seek(file, SeekFrom::Data(at)) {
        Ok(start) if start >= at => {
            let end = seek(file, SeekFrom::Hole(start)).ok();
            start.min(len)..end.filter(|&end| end > start).unwrap_or(len).min(len)
        }
        Err(Errno::NXIO) => len..len,
        _ => at..len,
    }
}

fn read_at(file: &File, bytes: &mut [u8], at: u64) -> Result<()> {
    file.read_exact_at(bytes, at)
        .map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => anyhow!(CHANGED),
            _ => error.into(),
        })
}

fn check_len(file: &File, len: u64) -> Result<()> {
    ensure!(file.metadata()?.len() == len, CHANGED);
    Ok(())
}
