// SPDX-License-Identifier: GPL-2.0

//! Directories under `/sys/fs`.

use super::{bindings, zeroed, FileSystem};
use core::fmt::{self, Write};
use core::ptr::NonNull;
use kernel::error::to_result;
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

/// Writes the value of one file, without its newline.
pub(crate) type Show<D> = fn(&D, &mut dyn Write) -> fmt::Result;

/// What sysfs shows of a mounted volume.
pub(crate) trait Operations: FileSystem {
    /// The name and the content of each file.
    const FILES: &'static [(&'static CStr, Show<Self::Data>)];
}

/// A directory.
///
/// # Invariants
///
/// This is the reference that made the object.
pub(crate) struct Directory(NonNull<bindings::kobject>);

// SAFETY: A kobject has its own locking, and any task may remove it.
unsafe impl Send for Directory {}
// SAFETY: As above.
unsafe impl Sync for Directory {}

impl Directory {
    /// Makes `/sys/fs/NAME`.
    pub(crate) fn new(name: &CStr) -> Result<Self> {
        // SAFETY: `fs_kobj` is set once, at boot, and is never freed.
        unsafe { Self::inside(bindings::fs_kobj, name) }
    }

    /// # Safety
    ///
    /// `parent` is alive.
    unsafe fn inside(parent: *mut bindings::kobject, name: &CStr) -> Result<Self> {
        // SAFETY: The name is copied, and the new object takes a reference to its parent.
        let object = unsafe { bindings::kobject_create_and_add(name.as_char_ptr(), parent) };
        NonNull::new(object).map(Self).ok_or(ENOMEM)
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // SAFETY: The reference is ours. Deleting the object waits for readers of its files.
        unsafe {
            bindings::kobject_del(self.0.as_ptr());
            bindings::kobject_put(self.0.as_ptr());
        }
    }
}

#[repr(C)]
struct Attribute<D> {
    raw: bindings::kobj_attribute,
    data: *const D,
    show: Show<D>,
}

/// The directory of one volume.
pub(super) struct Entry<T: FileSystem> {
    /// First, so that it is gone before the attributes are.
    _directory: Directory,
    _attributes: KVec<Attribute<T::Data>>,
}

impl<T: Operations> Entry<T> {
    /// # Safety
    ///
    /// `data` is valid until the entry is dropped, which it must be.
    pub(super) unsafe fn new(
        parent: &Directory,
        name: &CStr,
        data: *const T::Data,
    ) -> Result<Self> {
        let mut attributes = KVec::with_capacity(T::FILES.len(), GFP_KERNEL)?;
        for &(name, show) in T::FILES {
            let mut raw: bindings::kobj_attribute = zeroed!();
            raw.attr.name = name.as_char_ptr();
            raw.attr.mode = 0o444;
            #[cfg(LINUX_7_2)]
            let methods = &mut raw;
            #[cfg(not(LINUX_7_2))]
            let methods = &mut raw.__bindgen_anon_1;
            methods.show = Some(read::<T::Data>);
            attributes.push(Attribute { raw, data, show }, GFP_KERNEL)?;
        }
        // SAFETY: The parent is borrowed. The attributes stay where they are on the heap until
        // the directory has gone.
        unsafe {
            let directory = Directory::inside(parent.0.as_ptr(), name)?;
            for attribute in &mut attributes {
                bindings::sysfs_attr_init(&mut attribute.raw.attr);
                to_result(bindings::sysfs_create_file(
                    directory.0.as_ptr(),
                    &attribute.raw.attr,
                ))?;
            }
            Ok(Self {
                _directory: directory,
                _attributes: attributes,
            })
        }
    }
}

/// The unwritten rest of a buffer.
struct Cursor<'a>(&'a mut [u8]);

impl Write for Cursor<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let (written, rest) = core::mem::take(&mut self.0)
            .split_at_mut_checked(text.len())
            .ok_or(fmt::Error)?;
        written.copy_from_slice(text.as_bytes());
        self.0 = rest;
        Ok(())
    }
}

/// # Safety
///
/// The kernel calls this as `show` for the first field of an [`Attribute<D>`], with a zeroed page.
unsafe extern "C" fn read<D>(
    _object: *mut bindings::kobject,
    raw: *mut bindings::kobj_attribute,
    page: *mut c_char,
) -> isize {
    const ROOM: usize = PAGE_SIZE - 1;
    // SAFETY: The attribute and its data outlive the file, and the page is ours to fill.
    let (show, data, mut cursor) = unsafe {
        let attribute = &*raw.cast::<Attribute<D>>();
        (
            attribute.show,
            &*attribute.data,
            Cursor(core::slice::from_raw_parts_mut(page, ROOM)),
        )
    };
    let shown = show(data, &mut cursor).and_then(|()| cursor.write_char('\n'));
    super::from_count(shown.map(|()| ROOM - cursor.0.len()).map_err(Error::from))
}
