// SPDX-License-Identifier: GPL-2.0

//! What the VFS asks of a mounted volume.
//!
//! C header: [`include/linux/fs/super_types.h`](srctree/include/linux/fs/super_types.h)

use super::inode::Inode;
use super::inode_cache;
use super::super_block::{SuperBlock, UmountGuard};
use crate::env::uninterrupted;
use crate::linux::{bindings, from_status, zeroed, Driver, FileSystem};
use kernel::prelude::*;
use kernel::ptr::project;
use kernel::seq_file::SeqFile;

/// The size and fill of a volume.
#[derive(Default)]
pub(crate) struct Kstatfs {
    /// All the blocks.
    pub(crate) blocks: u64,
    /// The unused ones.
    pub(crate) free: u64,
    /// Those that new files can have.
    pub(crate) available: u64,
    /// The files that exist.
    pub(crate) files: u64,
    /// How many more can be made.
    pub(crate) free_files: u64,
    /// The longest name, in bytes.
    pub(crate) name_max: u16,
}

/// The operations on a whole volume.
pub(crate) trait Operations: FileSystem {
    /// The VFS has changed the times of `inode`.
    fn dirty_inode(inode: &Inode<Self>);

    /// Whether `inode` should leave memory with its last user, if its cached content is clean.
    /// It may not sleep.
    fn is_transient(inode: &Inode<Self>) -> bool;

    /// The inode is leaving memory. Its cached content has gone. This may run in reclaim, and on
    /// a frozen volume.
    fn evict_inode(inode: &Inode<Self>);

    /// How much could be freed, in objects of about an inode's size. It may not sleep.
    fn nr_cached_objects(sb: &SuperBlock<Self>) -> usize;

    /// Memory is short: considers `count` of those objects, and returns how many it freed.
    fn free_cached_objects(sb: &SuperBlock<Self>, count: usize) -> usize;

    /// Makes all durable that has been written.
    fn sync_fs(sb: &SuperBlock<Self>) -> Result;

    /// Leaves the medium consistent. Nothing is changing.
    fn freeze_fs(sb: &SuperBlock<Self>) -> Result;

    /// The device has gone. The volume may be frozen.
    fn shutdown(sb: &SuperBlock<Self>);

    /// The last inode has gone.
    fn put_super(sb: &SuperBlock<Self>);

    /// The timer of [`SuperBlock::start_timer`] has expired.
    fn tick(sb: &UmountGuard<'_, Self>);

    /// Answers `statfs`. Each available block counts as a file that could be made.
    fn statfs(sb: &SuperBlock<Self>) -> Kstatfs;

    /// Adds the options to a line of `/proc/mounts`.
    fn show_options(sb: &SuperBlock<Self>, line: &OptionLine<'_>);
}

/// A line of `/proc/mounts`.
pub(crate) struct OptionLine<'a>(&'a SeqFile, *mut bindings::seq_file);

impl OptionLine<'_> {
    /// Adds an option that needs no escaping.
    pub(crate) fn add(&self, option: core::fmt::Arguments<'_>) {
        self.0.call_printf(format_args!(",{option}"));
    }

    /// Adds an option whose value may be any text.
    pub(crate) fn add_text(&self, name: &str, value: &CStr) {
        self.add(format_args!("{name}="));
        let value = value.as_char_ptr();
        let special = c", \t\n\\".as_char_ptr();
        // SAFETY: The file is being shown, and both arguments are C strings.
        unsafe { bindings::seq_escape(self.1, value, special) };
    }
}

pub(in crate::linux) fn table<T: Driver>() -> &'static bindings::super_operations {
    const {
        &bindings::super_operations {
            alloc_inode: Some(inode_cache::allocate::<T>),
            destroy_inode: Some(inode_cache::destroy::<T>),
            free_inode: Some(inode_cache::free::<T>),
            dirty_inode: Some(dirty_inode::<T>),
            drop_inode: Some(drop_inode::<T>),
            evict_inode: Some(evict_inode::<T>),
            nr_cached_objects: Some(nr_cached_objects::<T>),
            free_cached_objects: Some(free_cached_objects::<T>),
            put_super: Some(put_super::<T>),
            sync_fs: Some(sync_fs::<T>),
            freeze_fs: Some(freeze_fs::<T>),
            statfs: Some(statfs::<T>),
            show_options: Some(show_options::<T>),
            shutdown: Some(shutdown::<T>),
            report_error: Some(crate::linux::mm::iomap::report_error::<T>),
            ..zeroed!()
        }
    }
}

/// # Safety
///
/// The kernel calls this as `dirty_inode` for a volume of type `T`.
unsafe extern "C" fn dirty_inode<T: Driver>(inode: *mut bindings::inode, _flags: c_int) {
    // SAFETY: The inode is of type `T`, and the caller keeps it alive.
    if let Some(inode) = unsafe { Inode::try_from_raw(inode) } {
        T::dirty_inode(inode);
    }
}

/// A dirty inode stays. Its last user may be reclaim, in which iomap drops what it should write.
///
/// # Safety
///
/// The kernel calls this as `drop_inode` for a volume of type `T`.
unsafe extern "C" fn drop_inode<T: Driver>(raw: *mut bindings::inode) -> c_int {
    // SAFETY: The inode is of type `T`, and the caller keeps it alive.
    let is_gone = unsafe { bindings::inode_generic_drop(raw) } != 0;
    // SAFETY: The inode is of type `T`, and the caller keeps it alive.
    let inode = unsafe { Inode::<T>::try_from_raw(raw) };
    (is_gone || inode.is_some_and(|inode| T::is_transient(inode) && inode.is_clean())).into()
}

/// # Safety
///
/// The kernel calls this as `evict_inode` for a volume of type `T`.
unsafe extern "C" fn evict_inode<T: Driver>(raw: *mut bindings::inode) {
    // SAFETY: Nobody else can reach the inode any more.
    unsafe { bindings::truncate_inode_pages_final(project!(mut raw, .i_data)) };
    // SAFETY: The inode is of type `T`, and is destroyed only after this call.
    if let Some(inode) = unsafe { Inode::try_from_raw(raw) } {
        uninterrupted(|| T::evict_inode(inode));
    }
    // SAFETY: The inode is being evicted, and has no cached content.
    unsafe { bindings::clear_inode(raw) };
}

/// # Safety
///
/// The kernel calls this as `nr_cached_objects` for a volume of type `T`.
unsafe extern "C" fn nr_cached_objects<T: Driver>(
    sb: *mut bindings::super_block,
    _control: *mut bindings::shrink_control,
) -> c_long {
    // SAFETY: The shrinker is unregistered before the superblock is killed.
    T::nr_cached_objects(unsafe { SuperBlock::from_raw(sb) }) as c_long
}

/// # Safety
///
/// The kernel calls this as `free_cached_objects` for a volume of type `T`.
unsafe extern "C" fn free_cached_objects<T: Driver>(
    sb: *mut bindings::super_block,
    control: *mut bindings::shrink_control,
) -> c_long {
    // SAFETY: The request is valid during the call.
    let count = unsafe { (*control).nr_to_scan };
    // SAFETY: The superblock is of type `T`, and the caller keeps it alive.
    T::free_cached_objects(unsafe { SuperBlock::from_raw(sb) }, count) as c_long
}

/// # Safety
///
/// The kernel calls this as `put_super` for a volume of type `T`.
unsafe extern "C" fn put_super<T: Driver>(sb: *mut bindings::super_block) {
    // SAFETY: The superblock is of type `T`, and the caller keeps it alive.
    T::put_super(unsafe { SuperBlock::from_raw(sb) });
}

/// # Safety
///
/// The kernel calls this as `sync_fs` for a volume of type `T`.
unsafe extern "C" fn sync_fs<T: Driver>(sb: *mut bindings::super_block, wait: c_int) -> c_int {
    match wait {
        // A second call follows once the content of the files is written.
        0 => 0,
        // SAFETY: The superblock is of type `T`, and the caller keeps it alive.
        _ => from_status(T::sync_fs(unsafe { SuperBlock::from_raw(sb) })),
    }
}

/// # Safety
///
/// The kernel calls this as `freeze_fs` for a volume of type `T`.
unsafe extern "C" fn freeze_fs<T: Driver>(sb: *mut bindings::super_block) -> c_int {
    // SAFETY: The superblock is of type `T`, and the caller keeps it alive.
    from_status(T::freeze_fs(unsafe { SuperBlock::from_raw(sb) }))
}

/// # Safety
///
/// The kernel calls this as `shutdown` for a volume of type `T`.
unsafe extern "C" fn shutdown<T: Driver>(sb: *mut bindings::super_block) {
    // SAFETY: The superblock is of type `T`, and the caller keeps it alive.
    T::shutdown(unsafe { SuperBlock::from_raw(sb) });
}

/// # Safety
///
/// The kernel calls this as `statfs` for a volume of type `T`.
unsafe extern "C" fn statfs<T: Driver>(
    dentry: *mut bindings::dentry,
    out: *mut kernel::bindings::kstatfs,
) -> c_int {
    // SAFETY: The caller holds the dentry, which is of type `T`.
    let sb = unsafe { SuperBlock::from_dentry(dentry) };
    // SAFETY: `out` is ours to fill.
    let out = unsafe { &mut *out.cast::<bindings::kstatfs>() };
    let counts = T::statfs(sb);
    // SAFETY: The field is constant once the superblock is set up.
    out.f_type = unsafe { (*sb.as_raw()).s_magic } as isize;
    // SAFETY: The field is constant once the superblock is set up.
    out.f_bsize = unsafe { (*sb.as_raw()).s_blocksize } as isize;
    out.f_blocks = counts.blocks;
    out.f_bfree = counts.free;
    out.f_bavail = counts.available;
    out.f_files = counts.files.saturating_add(counts.free_files);
    out.f_ffree = counts.free_files;
    out.f_namelen = counts.name_max as isize;
    // SAFETY: The field is constant.
    let device = unsafe { (*sb.as_raw()).s_dev };
    // SAFETY: It only rearranges the bits.
    out.f_fsid.val = [unsafe { bindings::new_encode_dev(device) } as c_int, 0];
    0
}

/// # Safety
///
/// The kernel calls this as `show_options` for a volume of type `T`.
unsafe extern "C" fn show_options<T: Driver>(
    file: *mut bindings::seq_file,
    root: *mut bindings::dentry,
) -> c_int {
    // SAFETY: The caller holds the dentry, which is of type `T`.
    let sb = unsafe { SuperBlock::from_dentry(root) };
    // SAFETY: Only this task is writing to the file.
    T::show_options(sb, &OptionLine(unsafe { SeqFile::from_raw(file) }, file));
    0
}
