// SPDX-License-Identifier: GPL-2.0

//! Little-endian fields and checked access to byte slices.

use super::error::{Error, Result};
use core::fmt;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Declares structures whose layout is that of the medium.
///
/// Every field has alignment 1, so there is no padding. Fields carry the standard's names.
macro_rules! recorded {
    ($($(#[$meta:meta])* pub struct $name:ident [$size:literal] {
        $($field:ident: $type:ty,)*
    })*) => {$(
        $(#[$meta])*
        #[derive(
            Clone,
            Copy,
            Debug,
            PartialEq,
            Eq,
            zerocopy_derive::FromBytes,
            zerocopy_derive::IntoBytes,
            zerocopy_derive::Immutable,
        )]
        #[repr(C)]
        #[allow(missing_docs)]
        pub struct $name {
            $(pub $field: $type,)*
        }

        impl $name {
            /// The recorded length in bytes.
            #[allow(dead_code)]
            pub const SIZE: usize = $size;
        }

        const _: () = assert!(core::mem::size_of::<$name>() == $name::SIZE);

        impl Default for $name {
            fn default() -> Self {
                zerocopy::FromZeros::new_zeroed()
            }
        }
    )*};
}
pub(crate) use recorded;

macro_rules! little_endian {
    ($($name:ident($int:ty, $size:literal);)*) => {$(
        #[doc = concat!("An unaligned little-endian `", stringify!($int), "` (1/7.1).")]
        #[derive(
            Clone,
            Copy,
            Default,
            PartialEq,
            Eq,
            zerocopy_derive::FromBytes,
            zerocopy_derive::IntoBytes,
            zerocopy_derive::Immutable,
        )]
        #[repr(transparent)]
        pub struct $name([u8; $size]);

        impl $name {
            /// The value.
            pub const fn get(self) -> $int {
                <$int>::from_le_bytes(self.0)
            }
        }

        impl From<$int> for $name {
            fn from(value: $int) -> Self {
                Self(value.to_le_bytes())
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.get().fmt(f)
            }
        }
    )*};
}

little_endian! {
    Le16(u16, 2);
    Le32(u32, 4);
    Le64(u64, 8);
}

/// For ranges that the caller has sized itself: a miss is a bug, and must still not panic.
const OUT_OF_RANGE: Error = Error::Invalid("a field lies outside its buffer");

/// Copies a `T` out of `bytes` at offset `at`.
pub fn load<T: FromBytes>(bytes: &[u8], at: usize) -> Option<T> {
    T::read_from_bytes(slice(bytes, at, size_of::<T>()).ok()?).ok()
}

/// Copies `value` into `bytes` at offset `at`.
pub fn store<T: IntoBytes + Immutable + ?Sized>(bytes: &mut [u8], at: usize, value: &T) -> Result {
    let value = value.as_bytes();
    slice_mut(bytes, at, value.len())?.copy_from_slice(value);
    Ok(())
}

/// The `len` bytes at offset `at`.
pub fn slice(bytes: &[u8], at: usize, len: usize) -> Result<&[u8]> {
    let rest = bytes.get(at..);
    rest.and_then(|rest| rest.get(..len)).ok_or(OUT_OF_RANGE)
}

/// The `len` bytes at offset `at`, for writing.
pub fn slice_mut(bytes: &mut [u8], at: usize, len: usize) -> Result<&mut [u8]> {
    let rest = bytes.get_mut(at..);
    rest.and_then(|rest| rest.get_mut(..len))
        .ok_or(OUT_OF_RANGE)
}

/// Takes up to `len` bytes off the front of `bytes`.
pub fn take<'a>(bytes: &mut &'a [u8], len: u64) -> &'a [u8] {
    let (front, rest) = bytes.split_at(clamp_usize(len).min(bytes.len()));
    *bytes = rest;
    front
}

/// Takes up to `len` bytes off the front of `bytes`, for writing.
#[allow(clippy::mut_mut)] // The outer reference is what lets the slice shrink.
pub fn take_mut<'a>(bytes: &mut &'a mut [u8], len: u64) -> &'a mut [u8] {
    let len = clamp_usize(len).min(bytes.len());
    let (front, rest) = core::mem::take(bytes).split_at_mut(len);
    *bytes = rest;
    front
}

/// Copies as much of `from` as fits and zeroes the rest of `to`.
pub fn copy_padded(to: &mut [u8], from: &[u8]) {
    let (head, tail) = to.split_at_mut(from.len().min(to.len()));
    head.copy_from_slice(from.split_at(head.len()).0);
    tail.fill(0);
}

/// `value`, or `u32::MAX` if it is larger.
pub fn clamp_u32(value: impl TryInto<u32>) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

/// `value`, or `usize::MAX` if it is larger.
pub fn clamp_usize(value: u64) -> usize {
    value.try_into().unwrap_or(usize::MAX)
}

/// Rounds up to a multiple of four, the alignment of identifiers and attributes.
pub fn align4(len: usize) -> usize {
    len.saturating_add(3) & !3
}
