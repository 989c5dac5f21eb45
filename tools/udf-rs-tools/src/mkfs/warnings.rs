// SPDX-License-Identifier: GPL-2.0

//! What the folder has and the volume cannot hold.

use std::collections::BTreeMap;

/// For each message, the first file that it concerns and the number of others.
#[derive(Default)]
pub struct Warnings(BTreeMap<String, (String, u64)>);

impl Warnings {
    pub fn add(&mut self, message: impl Into<String>, path: impl FnOnce() -> String) {
        let entry = self.0.entry(message.into());
        entry
            .and_modify(|it| it.1 += 1)
            .or_insert_with(|| (path(), 0));
    }

    pub fn lines(&self) -> impl Iterator<Item = String> + '_ {
        self.0.iter().map(|(message, (path, others))| match others {
            0 => format!("{path}: {message}"),
            _ => format!("{path} and {others} more: {message}"),
        })
    }
}
