// SPDX-License-Identifier: GPL-2.0

//! Checking all of a protected file, for fsck.

use super::body::BATCH;
use super::records::Records;
use super::state::{has_body, State};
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
    let names = tree.stream_names(node)?;
    for name in names.iter() {
        state.user_stream(tree, node, name, true)?;
    }
    let named = |all: &Records| {
        all.iter()
            .filter(|record| !record.stream.is_empty())
            .count()
    };
    if named(&state.privacy).max(named(&state.integrity)) > names.len() {
        return Err(tampered("a stream of the file has been removed"));
    }
    if has_body(node) && state.suite()?.mac.is_some() {
        let mut buffer = Vec::filled(BATCH as usize, 0)?;
        let mut offset = 0;
        while offset < node.size() {
            env::check_killed()?;
            let mut content = state.content(tree, node)?;
            content.read_as(offset, &mut buffer, false)?;
            offset = content.skip_hole(offset.saturating_add(BATCH))?;
        }
        state.content(tree, node)?.check_whole()?;
    }
    Ok(None)
}
