// SPDX-License-Identifier: GPL-2.0

//! Streams the content of files onto the volume.

use super::plan::Plan;
use super::progress::Progress;
use super::sink::Output;
use super::source::{Kind, NodeId, Opener, Source};
use crate::common::holes::next_data;
use crate::common::xattr;
use anyhow::{anyhow, ensure, Context, Result};
use rustix::buffer::spare_capacity;
use rustix::fs::fgetxattr;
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
        let sizes = source
            .nodes
            .iter()
            .filter(|node| node.annex().share.is_none())
            .map(|node| match (&node.kind, &node.annex().runs) {
                (_, Some(runs)) => runs.iter().map(|run| run.end - run.start).sum(),
                (&Kind::File(size), _) => size,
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

    /// Copies a file without the holes that the volume records as such.
    pub fn copy(&mut self, node: NodeId, len: u64, out: &mut Output) -> Result<()> {
        let mut copy = || {
            let file = self.opener.open(node)?;
            let mut report = |bytes| self.progress.add(bytes);
            let Some(runs) = &self.source.nodes[node].annex().runs else {
                return copy_file(&file, len, out, report);
            };
            for run in runs {
                copy_range(&file, run.clone(), out, &mut report)?;
            }
            check_len(&file, len)
        };
        copy().with_context(|| self.source.path(node))
    }

    /// Copies a long stream from the file in the folder that has it.
    pub fn copy_stream(&mut self, node: NodeId, len: u64, out: &mut Output) -> Result<()> {
        let source = self.source;
        let stream = &self.source.nodes[node];
        let mut copy = || {
            let (owner, link) = stream.owner.zip(stream.link).context("not a stream")?;
            let file = self.opener.open(owner)?;
            let get = |window: &[u8]| {
                let mut value = Vec::with_capacity(xattr::VALUE_MAX);
                fgetxattr(&file, window, spare_capacity(&mut value))?;
                Ok(value)
            };
            let end = out.position() + len;
            let copied = xattr::read_stream(get, source.links[link].name.as_bytes(), |part| {
                ensure!(out.position() + part.len() as u64 <= end, CHANGED);
                out.write(part)
            })?;
            ensure!(copied == len, CHANGED);
            Ok(())
        };
        copy().with_context(|| source.path(node))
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
        let data = if len < SPARSE_MIN {
            at..len
        } else {
            next_data(file, at, len)
        };
        out.zeros(data.start - at)?;
        report(data.start - at);
        at = data.end;
        copy_range(file, data, out, &mut report)?;
    }
    check_len(file, len)
}

fn copy_range(
    file: &File,
    range: Range<u64>,
    out: &mut Output,
    mut report: impl FnMut(u64),
) -> Result<()> {
    for start in range.clone().step_by(STEP as usize) {
        let step = STEP.min(range.end - start);
        let copied = out.try_copy(file, start, step)?;
        out.produce(step - copied, |part, done| {
            read_at(file, part, start + copied + done)
        })?;
        report(step);
    }
    Ok(())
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
