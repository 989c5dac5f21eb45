// SPDX-License-Identifier: GPL-2.0

//! The user streams of a private or tamper-evident file. Each is encoded as a whole.

use super::records::MAX_LEN;
use super::state::{read_whole, State};
use super::suite::{integrity_record, parse_integrity, PADDING};
use super::tampered;
use crate::env::{crypto, Vec};
use crate::format::error::{Error, Result};
use crate::format::secure::{stream, Encspec};
use crate::tree::{Node, ProtectedTxn, StreamKind, Tree, MAX_ENCODED_STREAM};
use zerocopy::IntoBytes;

/// More than the record of a stream with the longest name.
const RECORD_ROOM: u64 = 512;
const MAX_RECORDED: u64 = MAX_ENCODED_STREAM + PADDING as u64;

impl State {
    /// The checked value of the stream `name`. Without `decrypt`, as it is recorded.
    #[inline(never)]
    pub(super) fn user_stream(
        &self,
        tree: &Tree,
        node: &Node,
        name: &[u8],
        decrypt: bool,
    ) -> Result<Option<Vec<u8>>> {
        self.check_usable()?;
        let Ok(recorded_name) = tree.recorded_name(name) else {
            return Ok(None);
        };
        let private = self.privacy.find(&recorded_name);
        let mac = self.integrity.find(&recorded_name);
        let Some(stream) = tree.find_stream(node, name, StreamKind::User)? else {
            let removed = tampered("a stream of the file has been removed");
            return private.or(mac).map_or(Ok(None), |_| Err(removed));
        };
        let bytes = read_whole(tree, &stream, MAX_RECORDED)?;
        let Some(keys) = &self.keys else {
            return Ok(Some(bytes));
        };
        if (private.is_some(), mac.is_some())
            != (keys.suite.cipher.is_some(), keys.suite.mac.is_some())
        {
            return Err(tampered("a stream has been added to the file"));
        }
        if let Some((_, expected)) = mac.map(|record| parse_integrity(&record, 0)).transpose()? {
            if !crypto::equal(&keys.stream_mac(stream.entry().modified, &bytes)?, expected) {
                return Err(tampered("a stream of the file does not match its MAC"));
            }
        }
        if decrypt {
            keys.decrypt_stream(&recorded_name, bytes).map(Some)
        } else {
            Ok(Some(bytes))
        }
    }

    /// Fails unless there are as many user streams as records of them. Reading one checks its name.
    pub(super) fn check_stream_names(&self, tree: &Tree, node: &Node) -> Result {
        let Some(keys) = &self.keys else {
            return Ok(());
        };
        let records = keys.suite.mac.map_or(&self.privacy, |_| &self.integrity);
        let named = records.iter().filter(|record| !record.stream.is_empty());
        let agrees = named.count() == tree.stream_names(node)?.len();
        let altered = tampered("a stream of the file has been removed or added");
        agrees.then_some(()).ok_or(altered)
    }

    /// Sets or removes the stream `name`.
    #[inline(never)]
    pub(super) fn set_user_stream(
        &mut self,
        txn: &ProtectedTxn<'_>,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result {
        self.check_usable()?;
        let tree = txn.tree;
        let Some(value) = value else {
            let recorded_name = recorded_name_on_heap(tree, name)?;
            txn.remove_stream(name)?;
            let forget = |records: &mut super::records::Records| records.set(&recorded_name, None);
            return tree.or_fail(|| forget(&mut self.privacy).and(forget(&mut self.integrity)));
        };
        let longest = self
            .privacy
            .as_bytes()
            .len()
            .max(self.integrity.as_bytes().len()) as u64;
        if value.len() as u64 > MAX_ENCODED_STREAM {
            return Err(Error::TooBig);
        } else if longest.saturating_add(RECORD_ROOM) > MAX_LEN {
            return Err(Error::NoSpace);
        }
        txn.check_room((value.len() as u64).saturating_add(longest))?;
        // A directory has none of these until it has a stream.
        let suite = self.suite()?;
        for (algorithm, name) in [
            (suite.cipher, stream::PRIVACY),
            (suite.mac, stream::INTEGRITY),
        ] {
            if algorithm.is_some() {
                txn.open_stream(name, StreamKind::System)?;
            }
        }
        txn.open_stream(name, StreamKind::User)?;
        tree.or_fail(|| self.store_user_stream(txn, name, value, false))
    }

    /// Encodes `value` into the stream `name`. With `wipe`, what that held is erased.
    #[inline(never)]
    pub(super) fn store_user_stream(
        &mut self,
        txn: &ProtectedTxn<'_>,
        name: &[u8],
        value: &[u8],
        wipe: bool,
    ) -> Result {
        let mut stream = txn.open_stream(name, StreamKind::User)?;
        let Some(keys) = &self.keys else {
            return txn.replace_stream((name, &mut stream), value, wipe);
        };
        let recorded_name = recorded_name_on_heap(txn.tree, name)?;
        let bytes = keys.encrypt_stream(&recorded_name, value)?;
        txn.replace_stream((name, &mut stream), &bytes, wipe)?;
        if let Some(cipher) = keys.suite.cipher {
            self.privacy.set(
                &recorded_name,
                Some(cipher.encspec(Encspec::SIZE).as_bytes()),
            )?;
        }
        if let Some(algorithm) = keys.suite.mac {
            let mac = keys.stream_mac(stream.entry().modified, &bytes)?;
            self.integrity
                .set(&recorded_name, Some(&integrity_record(algorithm, &mac)?))?;
        }
        Ok(())
    }
}

/// The compiler's copies of a name take 1 KiB, which must not stay on the stack during a change.
#[inline(never)]
fn recorded_name_on_heap(tree: &Tree, name: &[u8]) -> Result<Vec<u8>> {
    let mut recorded = Vec::new();
    recorded.extend_from_slice(&tree.recorded_name(name)?)?;
    Ok(recorded)
}
