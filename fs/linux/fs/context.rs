// SPDX-License-Identifier: GPL-2.0

//! The context of a mount or a remount: its options and its log.
//!
//! C header: [`include/linux/fs_context.h`](srctree/include/linux/fs_context.h)

use super::inode::InodeRef;
use super::parameter::{self, Parameter};
use super::super_block::{NewSuperBlock, SuperBlock};
use crate::linux::{bindings, from_status, zeroed, Driver, FileSystem};
use core::fmt;
use kernel::error::{from_result, to_result};
use kernel::prelude::*;
use kernel::ptr::project;

/// How a file system is mounted and remounted.
pub(crate) trait Operations: FileSystem {
    /// The parsed options.
    type Options: Send + 'static;
    /// Every option.
    const PARAMETERS: &'static [Parameter<Self::Options>];

    /// The options before any is parsed: the defaults, or on a remount those of `mounted`.
    fn initial_options(
        type_name: &CStr,
        mounted: Option<&SuperBlock<Self>>,
    ) -> Result<Self::Options>;

    /// Opens the volume, and returns its root directory.
    fn mount<'a>(
        sb: NewSuperBlock<'a, Self>,
        options: &mut Self::Options,
        context: &Context,
    ) -> Result<InodeRef<'a, Self>>;

    /// May refuse one more mount of a mounted volume. Its `options` would have no effect.
    fn share(sb: &SuperBlock<Self>, options: &Self::Options, context: &Context) -> Result;

    /// Changes the options of a mounted volume, which has just been synced.
    fn remount(sb: &SuperBlock<Self>, options: &Self::Options, context: &Context) -> Result;
}

/// A request to mount or remount.
///
/// # Invariants
///
/// `raw` is a context on which this task is running an operation.
pub(crate) struct Context {
    raw: *mut bindings::fs_context,
    flags: usize,
}

impl Context {
    /// Whether the volume is to be read-only.
    pub(crate) fn is_read_only(&self) -> bool {
        self.flags & bindings::SB_RDONLY != 0
    }

    /// Whether the caller is only trying types, and wants no word about a foreign volume.
    pub(crate) fn is_silent(&self) -> bool {
        self.flags & bindings::SB_SILENT != 0
    }

    /// Tells the caller why it is refused, if it has a log of its own.
    pub(crate) fn explain(&self, message: fmt::Arguments<'_>) {
        // SAFETY: This task is running an operation on the context.
        let log = unsafe { (*self.raw).log };
        if !log.log.is_null() {
            let format = c"%pA".as_char_ptr();
            // SAFETY: The log belongs to the context, and `%pA` takes `fmt::Arguments`.
            unsafe { bindings::logfc(log.log, log.prefix, b'e', format, &raw const message) };
        }
    }
}

/// # Safety
///
/// The kernel calls this for a new context of a file system of type `T`.
pub(super) unsafe extern "C" fn init<T: Driver>(fc: *mut kernel::bindings::fs_context) -> c_int {
    let fc = fc.cast::<bindings::fs_context>();
    let operations: &'static _ = const {
        &bindings::fs_context_operations {
            free: Some(free::<T>),
            parse_param: Some(parse_param::<T>),
            get_tree: Some(get_tree::<T>),
            reconfigure: Some(reconfigure::<T>),
            ..zeroed!()
        }
    };
    // SAFETY: The context is new, and is ours alone.
    let fc = unsafe { &mut *fc };
    // SAFETY: It has a root only for a remount, and then keeps that superblock alive.
    let mounted = (!fc.root.is_null()).then(|| unsafe { SuperBlock::from_dentry(fc.root) });
    // SAFETY: The context holds its type.
    let type_name = unsafe { (*fc.fs_type).name };
    // SAFETY: The name of a type is a static C string.
    let type_name = unsafe { CStr::from_char_ptr(type_name) };
    from_result(|| {
        let options = KBox::new(T::initial_options(type_name, mounted)?, GFP_KERNEL)?;
        fc.fs_private = KBox::into_raw(options).cast();
        fc.ops = operations;
        Ok(0)
    })
}

impl Context {
    /// The context `raw`, and its options.
    ///
    /// # Safety
    ///
    /// `init::<T>` has set `raw` up, and this task is running an operation on it during `'a`.
    unsafe fn from_raw<'a, T: Driver>(
        raw: *mut bindings::fs_context,
    ) -> (Self, &'a mut T::Options) {
        // SAFETY: The kernel runs one operation on a context at a time.
        let fc = unsafe { &*raw };
        let flags = fc.sb_flags as usize;
        // SAFETY: `init` has made the options, and only the running operation uses them.
        (Self { raw, flags }, unsafe { &mut *fc.fs_private.cast() })
    }
}

/// # Safety
///
/// The kernel calls this as `free` for a context that `init::<T>` has set up.
unsafe extern "C" fn free<T: Driver>(fc: *mut bindings::fs_context) {
    // SAFETY: The context is valid until this returns.
    let options = unsafe { (*fc).fs_private };
    // SAFETY: `init` has made the box, and this is its last use.
    drop(unsafe { KBox::from_raw(options.cast::<T::Options>()) });
}

/// # Safety
///
/// The kernel calls this as `parse_param` for a context that `init::<T>` has set up.
unsafe extern "C" fn parse_param<T: Driver>(
    fc: *mut bindings::fs_context,
    parameter: *mut bindings::fs_parameter,
) -> c_int {
    // SAFETY: This is an operation on a context of type `T`.
    let (_, options) = unsafe { Context::from_raw::<T>(fc) };
    // SAFETY: The log and the parameter are the kernel's own.
    from_status(unsafe { parameter::apply::<T>(options, project!(mut fc, .log), parameter) })
}

/// # Safety
///
/// The kernel calls this as `get_tree` for a context that `init::<T>` has set up.
unsafe extern "C" fn get_tree<T: Driver>(fc: *mut bindings::fs_context) -> c_int {
    let mut device = 0;
    // SAFETY: The kernel runs one operation on a context at a time.
    let bindings::fs_context {
        source, sb_flags, ..
    } = *unsafe { &*fc };
    // SAFETY: A source is a C string.
    let is_device = !source.is_null() && unsafe { bindings::lookup_bdev(source, &mut device) } == 0;
    let is_drive = is_device && device >> bindings::MINORBITS == bindings::SCSI_CDROM_MAJOR;
    let found = if is_drive && sb_flags as usize & bindings::SB_RDONLY == 0 {
        // SAFETY: This is the context of `get_tree`.
        unsafe { get_tree_on_drive::<T>(fc, device) }
    } else {
        // SAFETY: The context is of type `T`, as `fill_super` needs.
        to_result(unsafe { bindings::get_tree_bdev(fc, Some(fill_super::<T>)) })
    };
    // SAFETY: The context has just got its root.
    from_status(found.and_then(|()| unsafe { check_shared::<T>(fc) }))
}

/// Asks `T` whether a superblock that was mounted before may serve `raw`, and gives it up if not.
///
/// # Safety
///
/// `raw` is as for `get_tree`, and has a root whose superblock it has locked.
unsafe fn check_shared<T: Driver>(raw: *mut bindings::fs_context) -> Result {
    // SAFETY: The context is ours alone.
    let root = unsafe { (*raw).root };
    // SAFETY: The root is referenced, and is of the context's type.
    let mounted = unsafe { SuperBlock::from_dentry(root) };
    let sb = mounted.as_raw();
    // SAFETY: The superblock is locked. A new one gets the flag after `get_tree`.
    if unsafe { (*sb).s_flags } & bindings::SB_BORN == 0 {
        return Ok(());
    }
    // SAFETY: This is an operation on a context of type `T`.
    let (context, options) = unsafe { Context::from_raw::<T>(raw) };
    T::share(mounted, options, &context).inspect_err(|_| {
        // SAFETY: The context is ours alone.
        unsafe { (*raw).root = core::ptr::null_mut() };
        // SAFETY: This gives up the reference that the context had.
        unsafe { bindings::dput(root) };
        // SAFETY: This gives up the context's lock and its active reference.
        unsafe { bindings::deactivate_locked_super(sb) };
    })
}

/// `get_tree_bdev` for writing on an optical drive. `sr` refuses to open most recordable discs
/// for writing, so it is opened for reading, and the file system sends its own commands.
///
/// # Safety
///
/// `fc` is as for `get_tree`.
unsafe fn get_tree_on_drive<T: Driver>(
    fc: *mut bindings::fs_context,
    device: bindings::dev_t,
) -> Result {
    // SAFETY: The context is ours alone.
    let sb = kernel::error::from_err_ptr(unsafe { bindings::sget_dev(fc.cast(), device) })?;
    // SAFETY: The superblock comes locked and referenced.
    let root = || unsafe { (*sb).s_root };
    let set_up = || {
        if !root().is_null() {
            // SAFETY: The superblock is locked.
            let is_writable = unsafe { (*sb).s_flags } & bindings::SB_RDONLY == 0;
            return is_writable.then_some(()).ok_or(EBUSY);
        }
        // SAFETY: The superblock is new, and is locked.
        to_result(unsafe { bindings::setup_bdev_super(sb, bindings::SB_RDONLY as c_int, fc) })?;
        // SAFETY: The superblock is locked.
        let device = unsafe { (*sb).s_bdev };
        // SAFETY: The superblock has just opened the device.
        if unsafe { bindings::bdev_read_only(device) } {
            return Err(EACCES);
        }
        // SAFETY: The superblock is new, is locked, and has its device.
        to_result(unsafe { fill_super::<T>(sb, fc) })?;
        // SAFETY: The superblock is locked.
        unsafe { (*sb).s_flags |= bindings::SB_ACTIVE };
        Ok(())
    };
    // SAFETY: This gives up the lock and the reference of `sget_dev`.
    set_up().inspect_err(|_| unsafe { bindings::deactivate_locked_super(sb) })?;
    // SAFETY: The superblock holds its root.
    let root = unsafe { bindings::dget(root()) };
    // SAFETY: The context is ours alone. With the root it gets the lock and the reference.
    unsafe { (*fc).root = root };
    Ok(())
}

/// # Safety
///
/// The kernel calls this as `fill_super` for a context that `init::<T>` has set up.
unsafe extern "C" fn fill_super<T: Driver>(
    sb: *mut bindings::super_block,
    raw: *mut bindings::fs_context,
) -> c_int {
    // SAFETY: This is part of an operation on a context of type `T`.
    let (context, options) = unsafe { Context::from_raw::<T>(raw) };
    // SAFETY: The superblock is new, has its device, and is locked until this returns.
    let new = unsafe { NewSuperBlock::from_raw(sb) };
    from_result(|| {
        let inode = T::mount(new, options, &context)?.into_raw();
        // SAFETY: It takes over the inode's reference, even if it fails.
        let root = unsafe { bindings::d_make_root(inode) };
        // SAFETY: The superblock is locked.
        unsafe { (*sb).s_root = root };
        (!root.is_null()).then_some(0).ok_or(ENOMEM)
    })
}

/// # Safety
///
/// The kernel calls this as `reconfigure` for a context that `init::<T>` has set up.
unsafe extern "C" fn reconfigure<T: Driver>(raw: *mut bindings::fs_context) -> c_int {
    // SAFETY: This is an operation on a context of type `T`.
    let (mut context, options) = unsafe { Context::from_raw::<T>(raw) };
    // SAFETY: The kernel runs one operation on a context at a time.
    let bindings::fs_context {
        root,
        sb_flags_mask,
        ..
    } = *unsafe { &*raw };
    // SAFETY: The context holds its root, which is of type `T`.
    let sb = unsafe { SuperBlock::from_dentry(root) };
    let mask = sb_flags_mask as usize;
    // SAFETY: `s_umount` is held.
    context.flags = unsafe { (*sb.as_raw()).s_flags } & !mask | context.flags & mask;
    from_result(|| {
        // SAFETY: `s_umount` is held.
        match to_result(unsafe { bindings::sync_filesystem(sb.as_raw()) }) {
            // A volume that can no longer be written must still be able to become read-only.
            Err(error) if !context.is_read_only() => return Err(error),
            _ => T::remount(sb, options, &context)?,
        }
        // Only the options switch ACLs, and not the caller's flags.
        let flag = bindings::SB_POSIXACL as u32;
        let value = if T::has_acls(sb) { flag } else { 0 };
        // SAFETY: The context is ours alone.
        let fc = unsafe { &mut *raw };
        fc.sb_flags_mask |= flag;
        fc.sb_flags = fc.sb_flags & !flag | value;
        Ok(0)
    })
}
