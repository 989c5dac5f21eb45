// SPDX-License-Identifier: GPL-2.0

//! ICB hierarchies of any shape (4/8.10), for the strategies that UDF does not use.
//!
//! A strategy only says how a hierarchy grows. Every entry counts the direct entries recorded
//! before it, so the current one can be found without knowing the strategy.

use super::icb;
use crate::env::{self, Vec};
use crate::format::address::Address;
use crate::format::bytes::{self, clamp_u32};
use crate::format::entry::{Entry, IcbTag, IndirectEntry};
use crate::format::error::{Result, Structure};
use crate::format::tag::{id, Descriptor, Tag};
use crate::volume::Volume;

/// The most entries of one hierarchy.
const MAX_ENTRIES: u32 = 1 << 16;

enum Slot {
    /// A version of the file, and how many came before it.
    Direct { prior: u32, unique_id: u64 },
    /// The start and the length of another ICB.
    Indirect(Address, u32),
    /// A terminal entry, or nothing.
    End,
}

/// Leaves the newest direct entry below `root` in `block`, and returns its address.
/// `visit` is shown the start and the length of each ICB.
#[inline(never)]
pub fn find_newest(
    volume: &Volume,
    root: Address,
    block: &mut [u8],
    visit: &mut dyn FnMut(Address, u32) -> Result,
) -> Result<Address> {
    let damaged = |why| Structure::FileEntry.damaged(root.block, why);
    read_slot(volume, root, block)?;
    let tag: IcbTag = bytes::load(block, Tag::SIZE).unwrap_or_default();
    let root_len = u32::from(tag.max_entries.get().max(1));
    visit(root, root_len)?;

    // The unread rest of each ICB on the way down.
    let mut pending = Vec::from_slice(&[(root, root_len)])?;
    let mut newest: Option<(u32, u64, Address)> = None;
    // Brent's method: a loop comes back to the ICB seen at the last power of two.
    let mut landmark = root;
    let mut descents = 0u32;
    for _ in 0..MAX_ENTRIES {
        let Some((at, len)) = pending.pop() else {
            let (.., at) = newest.ok_or(damaged("its ICB hierarchy has no direct entry"))?;
            return read_slot(volume, at, block).map(|_| at);
        };
        env::check_killed()?;
        let slot = read_slot(volume, at, block)?;
        if len > 1 && !matches!(slot, Slot::End) {
            pending.push((at.plus(1), len.saturating_sub(1)))?;
        }
        match (slot, newest) {
            (Slot::Direct { unique_id, .. }, Some((_, known, _))) if unique_id != known => {
                return Err(damaged("its ICB hierarchy holds another file"));
            }
            (Slot::Direct { prior, .. }, Some((highest, ..))) if prior < highest => {}
            (Slot::Direct { prior, unique_id }, _) => newest = Some((prior, unique_id, at)),
            (Slot::Indirect(next, _), _) if next == landmark => break,
            (Slot::Indirect(next, len), _) => {
                descents = descents.saturating_add(1);
                if descents.is_power_of_two() {
                    landmark = next;
                }
                visit(next, len)?;
                pending.push((next, len))?;
            }
            (Slot::End, _) => {}
        }
    }
    Err(damaged("its ICB hierarchy forms a loop or never ends"))
}

/// Whether the block `at` holds an indirect entry.
pub fn is_indirect(volume: &Volume, at: Address, block: &mut [u8]) -> Result<bool> {
    Ok(matches!(read_slot(volume, at, block)?, Slot::Indirect(..)))
}

fn read_slot(volume: &Volume, at: Address, block: &mut [u8]) -> Result<Slot> {
    let slot = volume.read_checked(at, block, |bytes| {
        if bytes::load::<Tag>(bytes, 0).is_some_and(|tag| tag.id.get() == id::INDIRECT_ENTRY) {
            let next = IndirectEntry::parse(bytes, at.block.0)?.next;
            let len = clamp_u32(volume.block_size().blocks_for(next.byte_len()));
            let indirect = |next| Slot::Indirect(next, len);
            return Ok(next.address().map_or(Slot::End, indirect));
        }
        Entry::parse(bytes, at.block.0).map(|view| Slot::Direct {
            prior: view.entry.icb.prior_entries.get(),
            unique_id: view.entry.unique_id.get(),
        })
    });
    Ok(icb::if_recorded(volume, slot)?.unwrap_or(Slot::End))
}
