// SPDX-License-Identifier: GPL-2.0

//! Finds descriptors in an image by their tags alone, and changes them.
//!
//! Where a structure has a mirror, the edits by name change both copies.

use super::Scratch;
use udf_core::format::allocation::{Allocation, LongAd};
use udf_core::format::bytes;
use udf_core::format::entry::{file_type, Entry};
use udf_core::format::file_set::FileSet;
use udf_core::format::identifier::Identifier;
use udf_core::format::tag::{id, Tag};
use zerocopy::{FromBytes, Immutable, IntoBytes};

#[derive(Clone)]
pub struct Image {
    pub bytes: Vec<u8>,
    pub block: usize,
}

/// An entry that is being changed.
pub struct Parts {
    pub entry: Entry,
    pub attributes: Vec<u8>,
    pub descriptors: Vec<u8>,
}

impl Parts {
    pub fn first_extent(&self) -> Allocation {
        let taken = self
            .entry
            .form()
            .take(&mut &self.descriptors[..], Default::default());
        taken.unwrap().unwrap()
    }

    pub fn set_extents(&mut self, extents: &[Allocation]) {
        let form = self.entry.form();
        self.descriptors = vec![0; extents.len() * form.descriptor_len()];
        for (index, extent) in extents.iter().enumerate() {
            let at = index * form.descriptor_len();
            form.store(&mut self.descriptors, at, extent).unwrap();
        }
    }
}

impl Image {
    /// Formats `v.img` from `src`.
    pub fn make(scratch: &Scratch, options: &str) -> Self {
        let facts = scratch.facts(&format!(
            "rm -f v.img; mkfs.udf_rs --from src v.img {options}"
        ));
        let block = facts["blocksize"].parse().unwrap();
        let mut bytes = scratch.read("v.img");
        if let Some(last) = facts.get("vatblock") {
            bytes.truncate((last.parse::<usize>().unwrap() + 1) * block);
        }
        Self { bytes, block }
    }

    fn tags(&self) -> impl Iterator<Item = (usize, Tag)> + '_ {
        let sectors = (0..self.bytes.len()).step_by(self.block);
        sectors.filter_map(|at| Some((at, Tag::verify(&self.bytes[at..], None).ok()?)))
    }

    /// The offsets of the sectors that start with a sound descriptor.
    pub fn descriptors(&self) -> Vec<usize> {
        self.tags().map(|(at, _)| at).collect()
    }

    /// Those of them with the tag `id`.
    pub fn find(&self, id: u16) -> Vec<usize> {
        let found = self.tags().filter(|(_, tag)| tag.id.get() == id);
        found.map(|(at, _)| at).collect()
    }

    pub fn get<T: FromBytes>(&self, at: usize) -> T {
        bytes::load(&self.bytes, at).unwrap()
    }

    /// Changes the descriptor at `at`, and makes its tag right again.
    pub fn edit<T: FromBytes + IntoBytes + Immutable>(
        &mut self,
        at: usize,
        edit: impl FnOnce(&mut T),
    ) {
        let tag = self.get::<Tag>(at);
        let mut value = self.get(at);
        edit(&mut value);
        bytes::store(&mut self.bytes, at, &value).unwrap();
        self.reseal(at, tag);
    }

    pub fn reseal(&mut self, at: usize, tag: Tag) {
        let covered = &mut self.bytes[at..][..Tag::SIZE + usize::from(tag.crc_len.get())];
        let sealed = tag
            .stamp()
            .write_tag(covered, tag.id.get(), tag.location.get());
        sealed.unwrap();
    }

    pub fn wipe(&mut self, sectors: impl IntoIterator<Item = usize>) {
        for at in sectors {
            self.bytes[at..][..self.block].fill(0);
        }
    }

    /// The offsets of the identifiers of an ASCII `name`.
    pub fn names(&self, name: &str) -> Vec<usize> {
        let wanted = [&[8], name.as_bytes()].concat();
        let is_named = |&at: &usize| {
            self.bytes[at..at + 2] == id::FILE_IDENTIFIER.to_le_bytes()
                && Identifier::parse(&self.bytes[at..]).is_ok_and(|it| it.1 == wanted)
        };
        let found: Vec<_> = (0..self.bytes.len()).step_by(4).filter(is_named).collect();
        assert!(!found.is_empty(), "there is no {name}");
        found
    }

    /// What points to the entry of `name`, or of the root for `/`.
    pub fn icb(&self, name: &str) -> LongAd {
        match name {
            "/" => self.get::<FileSet>(self.find(id::FILE_SET)[0]).root,
            _ => self.get::<Identifier>(self.names(name)[0]).icb,
        }
    }

    fn entries_where(&self, wanted: impl Fn(&Entry) -> bool) -> Vec<usize> {
        let found = self.tags().filter(|(at, tag)| {
            let view = Entry::parse(&self.bytes[*at..][..self.block], tag.location.get());
            view.is_ok_and(|view| wanted(&view.entry))
        });
        found.map(|(at, _)| at).collect()
    }

    pub fn entries_at(&self, icb: LongAd) -> Vec<usize> {
        self.entries_where(|entry| {
            let kind = entry.icb.file_type;
            let is_file = (1..file_type::VAT).contains(&kind) || kind == file_type::REAL_TIME;
            is_file && entry.tag.location == icb.location.block
        })
    }

    pub fn entries(&self, name: &str) -> Vec<usize> {
        self.entries_at(self.icb(name))
    }

    pub fn entries_of_type(&self, file_type: u8) -> Vec<usize> {
        self.entries_where(|entry| entry.icb.file_type == file_type)
    }

    pub fn parts(&self, at: usize) -> Parts {
        let view = Entry::split(&self.bytes[at..][..self.block], 0).unwrap();
        Parts {
            entry: view.entry,
            attributes: view.attributes.to_vec(),
            descriptors: view.descriptors.to_vec(),
        }
    }

    pub fn edit_entries(&mut self, sectors: Vec<usize>, edit: impl Fn(&mut Parts)) {
        assert!(!sectors.is_empty());
        for at in sectors {
            let mut it = self.parts(at);
            edit(&mut it);
            let tag = it.entry.tag;
            let out = &mut self.bytes[at..][..self.block];
            let stamp = tag.stamp();
            let location = tag.location.get();
            let encoded = (it.entry).encode(&it.attributes, &it.descriptors, stamp, location, out);
            encoded.unwrap();
        }
    }

    pub fn edit_entry(&mut self, name: &str, edit: impl Fn(&mut Parts)) {
        self.edit_entries(self.entries(name), edit);
    }

    /// Changes the bytes of each identifier of `name`, and seals it and the entry that embeds it.
    fn change_name(&mut self, name: &str, change: impl Fn(&mut [u8])) {
        for at in self.names(name) {
            let tag = self.get::<Tag>(at);
            let sector = at - at % self.block;
            let outer = Entry::parse(
                &self.bytes[sector..][..self.block],
                self.get::<Tag>(sector).location.get(),
            );
            let outer = outer.ok().map(|view| view.entry.tag);
            change(&mut self.bytes[at..]);
            self.reseal(at, tag);
            outer.inspect(|&tag| self.reseal(sector, tag));
        }
    }

    pub fn edit_name(&mut self, name: &str, edit: impl Fn(&mut Identifier)) {
        self.change_name(name, |raw| {
            let mut fid = bytes::load(raw, 0).unwrap();
            edit(&mut fid);
            bytes::store(raw, 0, &fid).unwrap();
        });
    }

    /// Replaces the recorded form of `name`, with its compression ID, by as many other bytes.
    pub fn rename(&mut self, name: &str, recorded: &[u8]) {
        assert_eq!(recorded.len(), name.len() + 1);
        self.change_name(name, |raw| {
            let at = bytes::load::<Identifier>(raw, 0).unwrap().name_offset();
            raw[at..][..recorded.len()].copy_from_slice(recorded);
        });
    }
}
