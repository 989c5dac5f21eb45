// SPDX-License-Identifier: GPL-2.0

//! System use entries: POSIX names and attributes (RRIP 1.12, on SUSP 1.12).

use super::fields::{both32, short_date};
use crate::mkfs::source::{Kind, NodeId, Source};
use udf_core::iso9660::layout::SECTOR;
use zerocopy::IntoBytes;

/// What an `NM` or `SL` entry holds after its flags.
const PAYLOAD_MAX: usize = 250;
/// The length of a `CE` entry.
const POINTER_LEN: usize = 28;
/// The flag of a name, link or component that goes on in the next.
const CONTINUES: u8 = 1;

pub type Entry = Vec<u8>;

fn entry(signature: &[u8; 2], parts: &[&[u8]]) -> Entry {
    let body = parts.concat();
    [&signature[..], &[4 + body.len() as u8, 1], &body].concat()
}

/// What the root's first record starts with, and what it ends with.
pub fn announcement() -> [Entry; 2] {
    let texts: [&[u8]; 3] = [b"IEEE_P1282", b"POSIX FILE ATTRIBUTES", b"SEE IEEE P1282"];
    let lengths = texts.map(|text| text.len() as u8);
    [
        entry(b"SP", &[&[0xbe, 0xef, 0]]),
        entry(b"ER", &[&lengths, &[1], &texts.concat()]),
    ]
}

/// Leads from the stub of a relocated directory to the directory at `sector` (RRIP 4.1.5.1).
pub fn child_link(sector: u64) -> Entry {
    entry(b"CL", &[both32(sector).as_bytes()])
}

/// Leads from a relocated directory to its true parent at `sector`.
pub fn parent_link(sector: u64) -> Entry {
    entry(b"PL", &[both32(sector).as_bytes()])
}

/// Hides a record that is there only for the sake of relocation.
pub fn relocated() -> Entry {
    entry(b"RE", &[])
}

/// The entries that describe `id`, under `name` unless that is empty.
pub fn describe(source: &Source, id: NodeId, name: &str) -> Vec<Entry> {
    const MODIFIED_ACCESSED_CHANGED: u8 = 0b1110;
    let node = &source.nodes[id];
    let format = match node.kind {
        Kind::Directory(_) => 0o040_000,
        Kind::Symlink(_) => 0o120_000,
        Kind::Device { is_block: true, .. } => 0o060_000,
        Kind::Device { .. } => 0o020_000,
        Kind::Fifo => 0o010_000,
        Kind::Socket => 0o140_000,
        _ => 0o100_000,
    };
    // POSIX counts a directory's own dot, which UDF does not have.
    let links = u64::from(node.link_count) + u64::from(node.is_directory());
    let mode = format | u64::from(node.plain_mode());
    let attributes = [mode, links, node.uid.into(), node.gid.into(), id as u64 + 1].map(both32);
    let times = [node.modified, node.accessed, node.changed].map(short_date);
    let mut entries = vec![
        entry(b"PX", &[attributes.as_bytes()]),
        entry(b"TF", &[&[MODIFIED_ACCESSED_CHANGED], times.as_bytes()]),
    ];
    entries.extend(continued(
        b"NM",
        name.as_bytes().chunks(PAYLOAD_MAX).collect(),
    ));
    match node.kind {
        Kind::Symlink(ref target) => {
            let payloads = link_payloads(target);
            entries.extend(continued(
                b"SL",
                payloads.iter().map(|it| &it[..]).collect(),
            ));
        }
        // Readers agree on the old 16-bit form. Past it, Linux takes major and minor.
        Kind::Device { major, minor, .. } => {
            let halves = if major < 256 && minor < 256 {
                [0, major << 8 | minor]
            } else {
                [major, minor]
            };
            let halves = halves.map(|half| both32(half.into()));
            entries.push(entry(b"PN", &[halves.as_bytes()]));
        }
        _ => {}
    }
    entries
}

fn continued(signature: &[u8; 2], payloads: Vec<&[u8]>) -> Vec<Entry> {
    let flags = |index| CONTINUES * u8::from(index + 1 < payloads.len());
    let entries = payloads.iter().enumerate();
    let entries = entries.map(|(index, payload)| entry(signature, &[&[flags(index)], payload]));
    entries.collect()
}

/// The component records of `target`, in parts that fit an entry.
///
/// Readers disagree on whether a slash lies between two entries, so each entry but the last
/// ends inside a component, if only before its first byte.
fn link_payloads(target: &[u8]) -> Vec<Vec<u8>> {
    const CURRENT: u8 = 2;
    const PARENT: u8 = 4;
    const ROOT: u8 = 8;
    let mut payloads = Vec::new();
    let mut payload = Vec::new();
    let relative = target
        .strip_prefix(b"/")
        .inspect(|_| payload.extend([ROOT, 0]));
    let relative = relative.unwrap_or(target);
    let components = relative.split(|&byte| byte == b'/');
    for mut text in components.filter(|_| !relative.is_empty()) {
        // The header of this component, and room for that of the next.
        let room = |payload: &Vec<u8>| PAYLOAD_MAX.checked_sub(payload.len() + 4);
        while room(&payload).is_none_or(|room| text.len() > room) {
            let head;
            (head, text) = text.split_at(room(&payload).unwrap_or(0));
            payload.extend([CONTINUES, head.len() as u8]);
            payload.extend(head);
            payloads.push(std::mem::take(&mut payload));
        }
        let is_whole = !payload.is_empty() || payloads.is_empty();
        match text {
            b"." if is_whole => payload.extend([CURRENT, 0]),
            b".." if is_whole => payload.extend([PARENT, 0]),
            _ => payload.extend([&[0, text.len() as u8], text].concat()),
        }
    }
    payloads.push(payload);
    payloads
}

/// The continuation areas of one directory.
pub struct Continuations {
    pub sector: u64,
    pub bytes: Vec<u8>,
}

impl Continuations {
    /// A system use field of at most `room` bytes. What does not fit is chained from it.
    pub fn pack(&mut self, entries: &[Entry], room: usize) -> Vec<u8> {
        let (mut field, mut rest) = take(entries, room);
        // Where the last pointer goes: in the field, or at this offset of the areas.
        let mut pending = None;
        while !rest.is_empty() {
            let area;
            (area, rest) = take(rest, SECTOR as usize);
            let len = area.len() + if rest.is_empty() { 0 } else { POINTER_LEN };
            let at = within_sector(self.bytes.len(), len);
            let place = [
                self.sector + at as u64 / SECTOR,
                at as u64 % SECTOR,
                len as u64,
            ];
            let pointer = entry(b"CE", &[place.map(both32).as_bytes()]);
            match pending.replace(at + area.len()) {
                None => field.extend(pointer),
                Some(slot) => self.bytes[slot..][..POINTER_LEN].copy_from_slice(&pointer),
            }
            self.bytes.resize(at + len, 0);
            self.bytes[at..][..area.len()].copy_from_slice(&area);
        }
        field
    }
}

/// The first offset from `at` on where `len` bytes do not cross into the next sector.
pub fn within_sector(at: usize, len: usize) -> usize {
    if at % SECTOR as usize + len > SECTOR as usize {
        at.next_multiple_of(SECTOR as usize)
    } else {
        at
    }
}

/// All of `entries` if they fit in `room` bytes, else those that leave room for a pointer.
fn take(entries: &[Entry], room: usize) -> (Vec<u8>, &[Entry]) {
    let fits = entries.iter().map(Vec::len).sum::<usize>() <= room;
    let mut used = if fits { 0 } else { POINTER_LEN };
    let fitting = entries.iter().take_while(|entry| {
        used += entry.len();
        used <= room
    });
    let (own, rest) = entries.split_at(fitting.count());
    (own.concat(), rest)
}
