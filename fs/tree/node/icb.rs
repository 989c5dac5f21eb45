// SPDX-License-Identifier: GPL-2.0

//! ICB hierarchies: finding the entry that is current (4/8.10, UDF 6.6).

use super::icb_walk;
use crate::env;
use crate::format::address::Address;
use crate::format::entry::{Entry, IndirectEntry, STRATEGY_LINKED, STRATEGY_SINGLE};
use crate::format::error::{Error, Result, Structure, Tolerate};
use crate::format::tag::Descriptor;
use crate::volume::Volume;

/// The most versions of one file on a WORM disc.
pub const MAX_VERSIONS: u32 = 1 << 16;

/// Leaves the current entry of the hierarchy at `root` in `block`, and returns its address.
/// `visit` is shown the start and the length of each ICB.
pub fn find_entry(
    volume: &Volume,
    root: Address,
    block: &mut [u8],
    visit: &mut dyn FnMut(Address, u32) -> Result,
) -> Result<Address> {
    match strategy_at(volume, root, block) {
        Ok(STRATEGY_SINGLE) => visit(root, 1).map(|()| root),
        strategy => find_among_several(volume, (root, strategy), block, visit),
    }
}

#[inline(always)]
fn strategy_at(volume: &Volume, at: Address, block: &mut [u8]) -> Result<u16> {
    volume.read_checked(at, block, |bytes| Entry::strategy(bytes, at.block.0))
}

/// Like [`find_entry`], after the read of the `strategy` at `root`.
#[inline(never)]
fn find_among_several(
    volume: &Volume,
    (root, strategy): (Address, Result<u16>),
    block: &mut [u8],
    visit: &mut dyn FnMut(Address, u32) -> Result,
) -> Result<Address> {
    match strategy {
        Ok(STRATEGY_LINKED) => {}
        Ok(0..STRATEGY_SINGLE) => return icb_walk::find_newest(volume, root, block, visit),
        Ok(_) => return Err(Error::Unsupported("a reserved or private ICB strategy")),
        Err(Error::Damaged { .. }) if icb_walk::is_indirect(volume, root, block)? => {
            return icb_walk::find_newest(volume, root, block, visit);
        }
        Err(error) => return Err(error),
    }
    let mut current = root;
    let mut landmark = root;
    for step in 1..=MAX_VERSIONS {
        env::check_killed()?;
        visit(current, 2)?;
        let slot = current.plus(1);
        let link = volume.read_checked(slot, block, |b| IndirectEntry::parse(b, slot.block.0));
        // The list ends where the indirect entry, or the ICB that it names, is not recorded.
        let next = if_recorded(volume, link)?.and_then(|link| link.next.address());
        match next {
            Some(next) if next == landmark => break,
            Some(next) if if_recorded(volume, strategy_at(volume, next, block))?.is_some() => {
                current = next
            }
            _ => {
                next.map_or(Ok(()), |next| visit(next, 2))?;
                return strategy_at(volume, current, block).map(|_| current);
            }
        }
        if step.is_power_of_two() {
            landmark = current;
        }
    }
    Err(Structure::FileEntry.damaged(root.block, "its list of versions does not end"))
}

/// `None` for an entry of a hierarchy that has not been recorded.
pub fn if_recorded<T>(volume: &Volume, entry: Result<T>) -> Result<Option<T>> {
    match entry {
        Err(Error::Io(_)) if volume.fails_blank_reads() => Ok(None),
        entry => entry.if_recorded(),
    }
}
