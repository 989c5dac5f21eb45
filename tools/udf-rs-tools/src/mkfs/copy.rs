// SPDX-License-Identifier: GPL-2.0

//! Streams the content of files onto the volume.

use super::plan::Plan;
use super::progress::Progress;
use super::sink::{Discard, Output};
use super::source::{Kind, NodeId, Opener, Source};
use crate::common::digest::{Digest, Digester};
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
    plan: &'a Plan,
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
            plan,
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
        self.note(
            node,
            self.plan.recipe.checksums.then(|| Digester::of(&bytes)),
        )?;
        Ok(bytes)
    }

    /// Copies a file without the holes that the volume records as such.
    pub fn copy(&mut self, node: NodeId, len: u64, out: &mut Output) -> Result<()> {
        let mut digester = self.plan.recipe.checksums.then(Digester::default);
        let mut copy = || {
            let mut transfer = Transfer {
                out: &mut *out,
                digester: digester.as_mut(),
                progress: self.progress,
            };
            if let Some(content) = self.plan.boot().and_then(|it| it.content(self.plan, node)) {
                return transfer.bytes(&content);
            }
            let file = self.opener.open(node)?;
            let Some(runs) = &self.source.nodes[node].annex().runs else {
                return transfer.file(&file, len);
            };
            for run in runs {
                transfer.range(&file, run.clone())?;
            }
            check_len(&file, len)
        };
        copy().with_context(|| self.source.path(node))?;
        self.note(node, digester.map(|digester| digester.finish(len)))
    }

    /// Keeps the digest of a file that has been read. A second reading must give the same.
    fn note(&self, node: NodeId, digest: Option<Digest>) -> Result<()> {
        let earlier = digest.and_then(|_| self.plan.digests[node].replace(digest));
        ensure!(
            earlier.is_none() || earlier == digest,
            "{}: the file changed while the volume was being made",
            self.source.path(node)
        );
        Ok(())
    }

    /// The digest of a regular file, which is read for it unless it has been.
    pub fn digest(&mut self, node: NodeId) -> Result<Digest> {
        match (self.plan.digests[node].get(), &self.source.nodes[node].kind) {
            (None, Kind::File(0)) => _ = self.read(node, 0)?,
            (None, &Kind::File(len)) => {
                self.copy(node, len, &mut Output::new(&mut Discard, false))?
            }
            _ => {}
        }
        self.plan.digests[node].get().context("it has no checksum")
    }

    /// Reads each file whose digest is not known yet.
    pub fn digest_all(&mut self) -> Result<()> {
        let mut sink = Discard;
        let mut out = Output::new(&mut sink, false);
        for (id, node) in self.source.nodes.iter().enumerate() {
            if let (None, &Kind::File(len @ 1..)) = (self.plan.digests[id].get(), &node.kind) {
                self.copy(id, len, &mut out)?;
            }
        }
        Ok(())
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

/// The way of one file's content.
pub struct Transfer<'a, 'b> {
    pub out: &'a mut Output<'b>,
    pub digester: Option<&'a mut Digester>,
    pub progress: &'a mut Progress,
}

impl Transfer<'_, '_> {
    /// Copies `file`, which must be `len` bytes long. Its holes stay holes in an image file.
    pub fn file(&mut self, file: &File, len: u64) -> Result<()> {
        let mut at = 0;
        while at < len {
            let data = if len < SPARSE_MIN {
                at..len
            } else {
                next_data(file, at, len)
            };
            self.out.zeros(data.start - at)?;
            self.progress.add(data.start - at);
            at = data.end;
            self.range(file, data)?;
        }
        check_len(file, len)
    }

    fn range(&mut self, file: &File, range: Range<u64>) -> Result<()> {
        for start in range.clone().step_by(STEP as usize) {
            let step = STEP.min(range.end - start);
            let copied = match self.digester {
                Some(_) => 0,
                None => self.out.try_copy(file, start, step)?,
            };
            self.out.produce(step - copied, |part, done| {
                let at = start + copied + done;
                read_at(file, part, at)?;
                self.digester.iter_mut().for_each(|it| it.add(at, part));
                Ok(())
            })?;
            self.progress.add(step);
        }
        Ok(())
    }

    fn bytes(&mut self, content: &[u8]) -> Result<()> {
        self.digester.iter_mut().for_each(|it| it.add(0, content));
        self.progress.add(content.len() as u64);
        self.out.write(content)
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
