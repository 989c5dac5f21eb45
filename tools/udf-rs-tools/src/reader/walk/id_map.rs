// SPDX-License-Identifier: GPL-2.0

//! The unique ID mapping stream (UDF 3.3.7.1).

use super::names::Link;
use super::Walk;
use crate::reader::node::Node;
use crate::reader::plan::{Edit, NameEdit};
use crate::reader::volume::disk::Side;
use crate::reader::Kind;
use udf_core::format::address::Address;
use udf_core::format::bytes;
use udf_core::format::id_map::{IdMapEntry, IdMapHeader};
use udf_core::format::identifier::Identifier;

/// The stream, and how well the names that were met agree with it.
pub struct IdMap {
    link: Link,
    /// The valid entries, in order.
    entries: Vec<IdMapEntry>,
    matched: usize,
    fault: Option<&'static str>,
}

impl IdMap {
    fn parse(content: &[u8]) -> Option<Vec<IdMapEntry>> {
        let count = bytes::load::<IdMapHeader>(content, 0)?.count.get() as usize;
        let len = count.checked_mul(IdMapEntry::SIZE)?;
        let table = bytes::slice(content, IdMapHeader::SIZE, len).ok()?;
        let all = table
            .chunks(IdMapEntry::SIZE)
            .filter_map(|raw| bytes::load(raw, 0));
        let none = Address::default();
        let is_used = |it: &IdMapEntry| *it != IdMapEntry::new(it.unique_id, none, none);
        let valid: Vec<_> = all.filter(is_used).collect();
        valid
            .is_sorted_by_key(|entry| entry.unique_id.get())
            .then_some(valid)
    }

    /// Looks up a name of the directory `parent`.
    pub fn tick(&mut self, fid: &Identifier, parent: Address) {
        let wanted = IdMapEntry::new(fid.icb.unique_id, parent, fid.icb.location.into());
        let id = fid.icb.unique_id.get();
        match self
            .entries
            .binary_search_by_key(&id, |entry| entry.unique_id.get())
        {
            Ok(index) if self.entries[index] == wanted => self.matched += 1,
            _ => _ = self.fault.get_or_insert("a name is missing from it"),
        }
    }
}

impl Walk<'_> {
    pub(super) fn load_id_map(&mut self, link: Link) {
        let Ok(node) = Node::load(self.disk, link.fid.icb.location.into()) else {
            return;
        };
        let content = node.content(self.disk, Side::Main).unwrap_or_default();
        let entries = IdMap::parse(&content);
        self.id_map = Some(IdMap {
            link,
            fault: entries
                .is_none()
                .then_some("it is cut short or out of order"),
            entries: entries.unwrap_or_default(),
            matched: 0,
        });
    }

    /// A map that is wrong is deleted, as the standard allows.
    pub(super) fn finish_id_map(&mut self) {
        let Some(map) = self.id_map.take() else {
            return;
        };
        let surplus = (map.matched < map.entries.len()).then_some("it has names that are gone");
        if let Some(why) = map.fault.or(surplus) {
            let icb = map.link.fid.icb.location.into();
            let own = self
                .find(icb)
                .filter(|&it| self.seen[it].path == map.link.path);
            match own.map(|index| &mut self.seen[index]) {
                Some(seen) if seen.recorded_links == 0 => seen.found_links = 0,
                Some(_) => self.plan.edit(icb, Edit::Discard),
                None => {}
            }
            self.reject(
                map.link,
                Kind::UniqueIdMap,
                "UDF 3.3.7.1",
                why,
                NameEdit::Remove,
            );
        }
    }
}
