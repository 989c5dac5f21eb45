// SPDX-License-Identifier: GPL-2.0

//! Checking all of a protected file, for fsck.

use super::body::BATCH;
use super::proof::Proof;
use super::state::{has_body, is_directory, State};
use super::tampered;
use crate::env::{self, Vec};
use crate::format::error::{Error, Refusal, Result};
use crate::format::secure::KeyId;
use crate::tree::{Node, Tree};

/// Checks the security streams of `node`, and every MAC if the caller has its key. If not,
/// that key is returned. The node stays locked.
#[allow(dead_code, reason = "for the tools")]
pub fn verify(tree: &Tree, node: &Node) -> Result<Option<KeyId>> {
    let mut state = State::load(tree, node)?;
    // The files below it would stay out of reach.
    state
        .lost_rules
        .filter(|_| is_directory(node))
        .map_or(Ok(()), Err)?;
    let opened = state.open_seal(tree, node);
    if let Some(log) = &state.log {
        log.verify(tree, state.keys.as_deref().map(|keys| &keys.log))?;
    }
    match (opened, &state.seal) {
        (Err(Error::Protected(Refusal::NoKey, _)), Some(seal)) => return Ok(Some(seal.source.key)),
        (Ok(()), None) => return Ok(None),
        (opened, _) => opened?,
    }
    // Nothing is handed out, so a licence does not stand in the way.
    state.licenses = 0;
    for name in tree.stream_names(node)?.iter() {
        state.user_stream(tree, node, name, true)?;
    }
    state.check_stream_names(tree, node)?;
    state.verify_content(tree, node).map(|()| None)
}

impl State {
    /// Reads all of the default stream, if it has a MAC.
    pub(super) fn verify_content(&mut self, tree: &Tree, node: &Node) -> Result {
        if !has_body(node) || self.suite()?.mac.is_none() {
            return Ok(());
        } else if matches!(self.body.proof, Proof::None) {
            return Err(tampered("the MAC of the file's content is lost"));
        }
        let mut buffer = Vec::filled(BATCH as usize, 0)?;
        let mut offset = 0;
        while offset < node.size() {
            env::check_killed()?;
            let mut content = self.content(tree, node)?;
            content.read_as(offset, &mut buffer, false)?;
            offset = content.skip_hole(offset.saturating_add(BATCH))?;
        }
        self.content(tree, node)?.check_whole()
    }
}
