// SPDX-License-Identifier: GPL-2.0

//! The context of a mount or a remount: its options and its log.

use super::inode::InodeRef;
use super::parameter::{self, Parameter};
use super::super_block::{NewSuperBlock, SuperBlock};
use crate::linux::{bindings, from_status, zeroed, Driver, FileSystem};
use core::fmt;
use kernel::error::{from_result, to_result};
use kernel::prelude::*;

/// How a file system is mounted and remounted.
pub(crate) trait Operations: FileSystem {
    /// The parsed options.
    type Options: Send + 'static;
    /// Every option.
    const PARAMETERS: &'static [Parameter<Self::Options>];

    /// The options before any is parsed: the defaults, or on a remount those of `mounted`.
    fn initial_options(mounted: Option<&SuperBlock<Self>>) -> Result<Self::Options>;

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
        // SAFETY: The context is valid, and `%pA` takes `fmt::Arguments`.
        unsafe {
            let log = (*self.raw).log;
            let format = c"%pA".as_char_ptr();
            if !log.log.is_null() {
                bindings::logfc(log.log, log.prefix, b'e', format, &raw const message);
            }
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
    // SAFETY: The context is ours alone. It has a root only for a remount, and then keeps that
    // superblock alive.
    from_result(|| unsafe {
        let root = (*fc).root;
        let mounted = (!root.is_null()).then(|| SuperBlock::from_raw((*root).d_sb));
        let options = KBox::new(T::initial_options(mounted)?, GFP_KERNEL)?;
        (*fc).fs_private = KBox::into_raw(options).cast();
        (*fc).ops = operations;
        Ok(0)
    })
}

// The kernel calls the following one at a time, for a context that `init::<T>` has set up. So
// `fs_private` is a box of `T::Options` that nothing else is using.

/// # Safety
///
/// The kernel calls this as `free`, as said above.
unsafe extern "C" fn free<T: Driver>(fc: *mut bindings::fs_context) {
    // SAFETY: This is the last use of the box.
    drop(unsafe { KBox::from_raw((*fc).fs_private.cast::<T::Options>()) });
}

/// # Safety
///
/// The kernel calls this as `parse_param`, as said above.
unsafe extern "C" fn parse_param<T: Driver>(
    fc: *mut bindings::fs_context,
    parameter: *mut bindings::fs_parameter,
) -> c_int {
    // SAFETY: See above.
    from_status(unsafe {
        parameter::apply::<T>(&mut *(*fc).fs_private.cast(), &raw mut (*fc).log, parameter)
    })
}

/// # Safety
///
/// The kernel calls this as `get_tree`, as said above.
unsafe extern "C" fn get_tree<T: Driver>(fc: *mut bindings::fs_context) -> c_int {
    let mut device = 0;
    // SAFETY: See above. A source is a C string.
    let found = unsafe {
        let is_drive = !(*fc).source.is_null()
            && bindings::lookup_bdev((*fc).source, &mut device) == 0
            && device >> bindings::MINORBITS == bindings::SCSI_CDROM_MAJOR;
        if is_drive && (*fc).sb_flags as usize & bindings::SB_RDONLY == 0 {
            get_tree_on_drive::<T>(fc, device)
        } else {
            to_result(bindings::get_tree_bdev(fc, Some(fill_super::<T>)))
        }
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
    let fc = unsafe { &mut *raw };
    // SAFETY: The root is referenced.
    let sb = unsafe { (*fc.root).d_sb };
    // SAFETY: The superblock is locked. A new one gets the flag after `get_tree`.
    if unsafe { (*sb).s_flags } & bindings::SB_BORN == 0 {
        return Ok(());
    }
    let root = fc.root;
    let flags = fc.sb_flags as usize;
    // SAFETY: `init` has made the options.
    let options = unsafe { &*fc.fs_private.cast() };
    // SAFETY: The superblock is mounted, and is of the context's type.
    let mounted = unsafe { SuperBlock::from_raw(sb) };
    T::share(mounted, options, &Context { raw, flags }).inspect_err(|_| {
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
    // SAFETY: The superblock comes locked and referenced. Both go to the context with its root,
    // or are given up.
    unsafe {
        let sb = kernel::error::from_err_ptr(bindings::sget_dev(fc.cast(), device))?;
        let set_up = || {
            if !(*sb).s_root.is_null() {
                let is_writable = (*sb).s_flags & bindings::SB_RDONLY == 0;
                return is_writable.then_some(()).ok_or(EBUSY);
            }
            let for_reading = bindings::SB_RDONLY as c_int;
            to_result(bindings::setup_bdev_super(sb, for_reading, fc))?;
            if bindings::bdev_read_only((*sb).s_bdev) {
                return Err(EACCES);
            }
            to_result(fill_super::<T>(sb, fc))?;
            (*sb).s_flags |= bindings::SB_ACTIVE;
            Ok(())
        };
        set_up().inspect_err(|_| bindings::deactivate_locked_super(sb))?;
        (*fc).root = bindings::dget((*sb).s_root);
    }
    Ok(())
}

/// # Safety
///
/// The kernel calls this as `fill_super`, as said above.
unsafe extern "C" fn fill_super<T: Driver>(
    sb: *mut bindings::super_block,
    raw: *mut bindings::fs_context,
) -> c_int {
    // SAFETY: See above. The superblock is new, has its device, and is locked until this returns.
    // `d_make_root` takes over the inode's reference even if it fails.
    from_result(|| unsafe {
        let flags = (*raw).sb_flags as usize;
        let options = &mut *(*raw).fs_private.cast();
        let root = T::mount(
            NewSuperBlock::from_raw(sb),
            options,
            &Context { raw, flags },
        )?;
        (*sb).s_root = bindings::d_make_root(root.into_raw());
        (!(*sb).s_root.is_null()).then_some(0).ok_or(ENOMEM)
    })
}

/// # Safety
///
/// The kernel calls this as `reconfigure`, as said above.
unsafe extern "C" fn reconfigure<T: Driver>(raw: *mut bindings::fs_context) -> c_int {
    // SAFETY: See above. The context's root keeps the superblock alive, and `s_umount` is held.
    from_result(|| unsafe {
        let sb = (*(*raw).root).d_sb;
        let mask = (*raw).sb_flags_mask as usize;
        let flags = (*sb).s_flags & !mask | (*raw).sb_flags as usize & mask;
        let context = Context { raw, flags };
        // A volume that can no longer be written must still be able to become read-only.
        match to_result(bindings::sync_filesystem(sb)) {
            Err(error) if !context.is_read_only() => return Err(error),
            _ => T::remount(
                SuperBlock::from_raw(sb),
                &*(*raw).fs_private.cast(),
                &context,
            )?,
        }
        // Support for ACLs is not the caller's to switch.
        (*raw).sb_flags_mask &= !(bindings::SB_POSIXACL as u32);
        Ok(0)
    })
}
