// SPDX-License-Identifier: GPL-2.0

//! What Windows and macOS are known to refuse in a volume for a disk.

use super::layout::MAX_SECTORS;
use super::media::Media;
use super::recipe::{Destination, Recipe};
use crate::common::text::human_size;
use udf_core::format::address::BlockSize;
use udf_core::format::entity::Revision;

/// Windows is reported to mount a volume read-only if its space bitmap has as many blocks as it
/// can have. This count stays below that with blocks of any size.
const MOST_SHARED_BLOCKS: u64 = MAX_SECTORS - (1 << 16);

/// The warnings about a volume of `blocks` blocks. With `is_filled` an image may be meant for a disc.
pub fn warnings(
    recipe: &Recipe,
    destination: &Destination,
    blocks: u64,
    is_filled: bool,
) -> Vec<String> {
    let size = recipe.block_size.get();
    let is_for_disc = is_filled && recipe.block_size == BlockSize::OPTICAL;
    let mut all = Vec::new();
    if destination.size.is_some_and(is_beyond_udf) && blocks == MOST_SHARED_BLOCKS {
        let advice = match size {
            4096 => "",
            _ => "; --blocksize 4096 allows 16 TiB, but on smaller sectors only Linux mounts that",
        };
        all.push(format!(
            "no block size covers all of this disk, so only its first {} are used{advice}",
            human_size(recipe.block_size.bytes(blocks))
        ));
    }
    if recipe.media != Media::Hd {
        return all;
    }
    match destination.sector_size {
        Some(sector) if sector != size => all.push(format!(
            "Windows and macOS refuse blocks of {size} bytes on sectors of {sector}: \
             leave out --blocksize to share the disk"
        )),
        None if size != 512 && !is_for_disc => all.push(format!(
            "Windows and macOS mount this image only from a device with sectors of {size} bytes, \
             and most disks have 512"
        )),
        _ => {}
    }
    if blocks > MOST_SHARED_BLOCKS {
        all.push(format!(
            "Windows may mount a volume of this size read-only: \
             give the block count {MOST_SHARED_BLOCKS} to share the disk"
        ));
    }
    if recipe.revision > Revision::V2_50 {
        all.push(
            "Windows and macOS do not write UDF 2.60: give --udfrev 2.01 to share the disk".into(),
        );
    }
    all
}

/// The blocks of `size` to use of a disk of `bytes`. Where no choice uses it all, none is asked for.
pub fn usable_blocks(size: BlockSize, bytes: u64) -> u64 {
    if is_beyond_udf(bytes) {
        MOST_SHARED_BLOCKS
    } else {
        size.blocks_in(bytes)
    }
}

fn is_beyond_udf(bytes: u64) -> bool {
    BlockSize::ALL
        .iter()
        .all(|size| size.blocks_in(bytes) > MAX_SECTORS)
}

/// The refusal of `blocks` blocks of `size`, which are more than UDF has numbers for.
pub fn too_large(size: BlockSize, blocks: u64) -> String {
    let fits = |larger: &BlockSize| larger.bytes(MAX_SECTORS) >= size.bytes(blocks);
    let whole = match BlockSize::ALL.into_iter().filter(fits).max() {
        Some(larger) => format!(
            "--blocksize {} uses all of it, but on smaller sectors only Linux mounts that",
            larger.get()
        ),
        None => "no block size covers all of it".into(),
    };
    format!(
        "UDF holds at most 2^32 blocks, which is {} at this block size. To share the disk with \
         Windows and macOS, give the block count {MOST_SHARED_BLOCKS}, which leaves the rest \
         unused; {whole}",
        human_size(size.bytes(MAX_SECTORS))
    )
}
