// SPDX-License-Identifier: GPL-2.0

//! The operations on a whole mounted volume.

use super::{commit, options, Format, Inode, Object, SuperBlock, UdfFs};
use crate::env::atomic::Ordering;
use crate::format::name::NAME_MAX;
use crate::linux::fs::super_block::UmountGuard;
use crate::linux::fs::super_operations::{self, Kstatfs, OptionLine};
use crate::tree::Tree;
use kernel::prelude::*;

impl super_operations::Operations for UdfFs {
    fn dirty_inode(inode: &Inode) {
        let Ok(Object::Udf(tree, node)) = inode.object() else {
            return;
        };
        // A disc that is written once has no access times, and would record each file twice.
        let is_stamped = !node.is_changed() && !tree.is_write_once();
        // The VFS cannot be refused here. A change of more than times is refused by itself.
        if inode.record(Default::default()).is_ok() && is_stamped {
            inode.super_block().limit_stamped(tree);
        }
    }

    /// Neither keys nor plaintext stay for longer than they must.
    fn is_transient(inode: &Inode) -> bool {
        inode.node().is_ok_and(|node| node.is_encoded())
    }

    fn evict_inode(inode: &Inode) {
        inode.withdraw_index();
        inode.forget_rewrite();
        if let Ok(Object::Udf(tree, node)) = inode.object() {
            tree.release(node);
            if inode.links() == 0 {
                inode.super_block().touch();
            }
        }
    }

    fn nr_cached_objects(sb: &SuperBlock) -> usize {
        sb.data().large_indexes.weight()
    }

    fn free_cached_objects(sb: &SuperBlock, count: usize) -> usize {
        sb.data().large_indexes.scan(count)
    }

    fn sync_fs(sb: &SuperBlock) -> Result {
        sb.make_durable(Tree::commit)
    }

    fn freeze_fs(sb: &SuperBlock) -> Result {
        sb.make_durable(|tree| tree.close().map(drop))
    }

    fn shutdown(sb: &SuperBlock) {
        sb.data().faults.is_gone.store(true, Ordering::Relaxed);
        sb.data().stop_at_once();
    }

    fn put_super(sb: &SuperBlock) {
        // The error is logged, and there is nobody to return it to.
        let _ = sb.make_durable(Tree::stop_writing);
    }

    fn tick(sb: &UmountGuard<'_, Self>) {
        commit::tick(sb);
    }

    fn statfs(sb: &SuperBlock) -> Kstatfs {
        match &sb.data().format {
            Format::Udf(tree) => {
                let capacity = tree.capacity();
                let file_counts = tree.volume().integrity().file_counts;
                Kstatfs {
                    blocks: capacity.blocks,
                    free: capacity.free,
                    available: capacity.available,
                    free_files: capacity.entries,
                    files: u64::from(file_counts.files.get())
                        + u64::from(file_counts.directories.get()),
                    // The compression ID takes one byte.
                    name_max: NAME_MAX as u16 - 1,
                }
            }
            Format::Iso(iso) => Kstatfs {
                blocks: iso.blocks(),
                name_max: NAME_MAX as u16,
                ..Kstatfs::default()
            },
        }
    }

    fn show_options(sb: &SuperBlock, line: &OptionLine<'_>) {
        let tunable = *sb.data().tunable.read();
        options::show(&sb.data().fixed, &tunable, line);
        if sb.data().has_failed() {
            line.add(format_args!("emergency_ro"));
        }
    }
}
