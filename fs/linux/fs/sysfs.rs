// SPDX-License-Identifier: GPL-2.0

//! Directories under `/sys/fs`.
//!
//! C header: [`include/linux/kobject.h`](srctree/include/linux/kobject.h)

use crate::linux::{bindings, zeroed, FileSystem};
use core::fmt::{self, Write};
use core::ptr::NonNull;
use kernel::error::to_result;
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;
use kernel::str::CString;
use kernel::sync::{new_mutex, Mutex};

/// Writes the value of one file, without its newline.
pub(crate) type Show<D> = fn(&D, &mut dyn Write) -> fmt::Result;

/// What sysfs shows of a mounted volume.
pub(crate) trait Operations: FileSystem {
    /// The name and the content of each file.
    const FILES: &'static [(&'static CStr, Show<Self::Data>)];
}

/// The directory of a driver, with one for each volume in it.
pub(crate) struct Directory {
    volumes: Pin<KBox<Mutex<Volumes>>>,
    object: Object,
}

#[derive(Default)]
struct Volumes {
    objects: KVec<Object>,
    /// How many have had to give up their names.
    renamed: u64,
}

impl Directory {
    /// Makes `/sys/fs/NAME`.
    pub(crate) fn new(name: &CStr) -> Result<Self> {
        // SAFETY: The pointer is set once, at boot.
        let parent = unsafe { bindings::fs_kobj };
        Ok(Self {
            volumes: KBox::pin_init(new_mutex!(Volumes::default()), GFP_KERNEL)?,
            // SAFETY: `fs_kobj` is never freed.
            object: unsafe { Object::inside(parent, name) }?,
        })
    }

    /// Makes `/sys/fs/NAME` lead here, unless that is its own name.
    pub(super) fn alias(&self, name: &'static CStr) -> Result<Option<Alias>> {
        if self.object.name() == name {
            return Ok(None);
        }
        // SAFETY: The pointer is set once, at boot.
        let parent = unsafe { bindings::fs_kobj };
        let target = self.object.0.as_ptr();
        // SAFETY: Both objects are alive, and the name is a C string.
        to_result(unsafe { bindings::sysfs_create_link(parent, target, name.as_char_ptr()) })?;
        Ok(Some(Alias(name)))
    }
}

/// A link in `/sys/fs`.
pub(super) struct Alias(&'static CStr);

impl Drop for Alias {
    fn drop(&mut self) {
        // SAFETY: The pointer is set once, at boot.
        let parent = unsafe { bindings::fs_kobj };
        // SAFETY: `fs_kobj` is never freed, and the name is a C string.
        unsafe { bindings::sysfs_remove_link(parent, self.0.as_char_ptr()) };
    }
}

impl Volumes {
    /// Frees `name`. A card that was pulled out may still be mounted when it comes back under it.
    fn vacate(&mut self, name: &CStr) -> Result {
        let Some(old) = self.objects.iter_mut().find(|old| old.name() == name) else {
            return Ok(());
        };
        self.renamed += 1;
        let new = CString::try_from_fmt(fmt!("{name}~{}", self.renamed))?;
        // SAFETY: The object is ours, and the name is a C string.
        to_result(unsafe { bindings::kobject_rename(old.0.as_ptr(), new.as_char_ptr()) })
    }
}

/// A directory.
///
/// # Invariants
///
/// This is the reference that made the object.
struct Object(NonNull<bindings::kobject>);

// SAFETY: A kobject has its own locking, and any task may remove it.
unsafe impl Send for Object {}
// SAFETY: Only an exclusive borrow renames it.
unsafe impl Sync for Object {}

impl Object {
    fn name(&self) -> &CStr {
        // SAFETY: The object is alive.
        let name = unsafe { (*self.0.as_ptr()).name };
        // SAFETY: It is a C string, which lasts until the object is renamed.
        unsafe { CStr::from_char_ptr(name) }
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

impl Drop for Object {
    fn drop(&mut self) {
        // SAFETY: The object is ours. Deleting it waits for the readers of its files.
        unsafe { bindings::kobject_del(self.0.as_ptr()) };
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { bindings::kobject_put(self.0.as_ptr()) };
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
    /// It owns the object.
    parent: NonNull<Directory>,
    object: NonNull<bindings::kobject>,
    _attributes: KVec<Attribute<T::Data>>,
}

impl<T: Operations> Entry<T> {
    /// # Safety
    ///
    /// `parent` and `data` are valid until the entry is dropped, which it must be.
    pub(in crate::linux) unsafe fn new(
        parent: &Directory,
        name: &CStr,
        data: *const T::Data,
    ) -> Result<Self> {
        let mut attributes = KVec::with_capacity(T::FILES.len(), GFP_KERNEL)?;
        for &(name, show) in T::FILES {
            let mut raw: bindings::kobj_attribute = zeroed!();
            raw.attr.name = name.as_char_ptr();
            raw.attr.mode = 0o444;
            #[cfg(not(HAS_SHOW_CONST))]
            let methods = &mut raw;
            #[cfg(HAS_SHOW_CONST)]
            let methods = &mut raw.__bindgen_anon_1;
            methods.show = Some(read::<T::Data>);
            attributes.push(Attribute { raw, data, show }, GFP_KERNEL)?;
        }
        let mut volumes = parent.volumes.lock();
        volumes.vacate(name)?;
        // SAFETY: The parent is borrowed.
        let directory = unsafe { Object::inside(parent.object.0.as_ptr(), name) }?;
        let object = directory.0;
        for attribute in &mut attributes {
            let raw = &mut attribute.raw.attr;
            // SAFETY: The attribute is ours alone.
            unsafe { bindings::sysfs_attr_init(raw) };
            // SAFETY: The attribute stays where it is on the heap until the directory has gone.
            to_result(unsafe { bindings::sysfs_create_file(object.as_ptr(), raw) })?;
        }
        volumes.objects.push(directory, GFP_KERNEL)?;
        Ok(Self {
            parent: NonNull::from(parent),
            object,
            _attributes: attributes,
        })
    }
}

impl<T: FileSystem> Drop for Entry<T> {
    fn drop(&mut self) {
        // SAFETY: The caller of `new` keeps the parent alive.
        let mut volumes = unsafe { self.parent.as_ref() }.volumes.lock();
        volumes.objects.retain(|other| other.0 != self.object);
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
    // SAFETY: The attribute outlives its file.
    let Attribute { show, data, .. } = unsafe { &*raw.cast::<Attribute<D>>() };
    // SAFETY: The data outlives the directory of its volume.
    let data = unsafe { &**data };
    // SAFETY: The page is initialised, and is ours to fill.
    let mut cursor = Cursor(unsafe { core::slice::from_raw_parts_mut(page, ROOM) });
    let shown = show(data, &mut cursor).and_then(|()| cursor.write_char('\n'));
    crate::linux::from_count(shown.map(|()| ROOM - cursor.0.len()).map_err(Error::from))
}
