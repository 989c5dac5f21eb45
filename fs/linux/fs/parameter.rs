// SPDX-License-Identifier: GPL-2.0

//! Mount options, as a table for the kernel's parser.
//!
//! C header: [`include/linux/fs_parser.h`](srctree/include/linux/fs_parser.h)

use super::context::Operations;
use crate::linux::{bindings, zeroed};
use kernel::prelude::*;

const MAX_PARAMETERS: usize = 64;

/// What form an option has, and what it does to the options `O`.
pub(crate) enum Handler<O> {
    /// `name`.
    Flag(fn(&mut O)),
    /// `name=number`, in decimal, or in octal or hexadecimal as in C.
    Number(fn(&mut O, u32) -> Result),
    /// `name=text`.
    Text(fn(&mut O, &CStr) -> Result),
}

/// The name of an option, and its handler.
pub(crate) type Parameter<O> = (&'static CStr, Handler<O>);

/// The kernel's form of `T::PARAMETERS`.
pub(super) fn specifications<T: Operations>() -> *const bindings::fs_parameter_spec {
    let table: &'static [_; MAX_PARAMETERS] = const {
        &{
            // The last one stays zero, and ends the table.
            assert!(T::PARAMETERS.len() < MAX_PARAMETERS);
            let mut table: [bindings::fs_parameter_spec; MAX_PARAMETERS] = zeroed!();
            let mut index = 0;
            while index < T::PARAMETERS.len() {
                let (name, handler) = &T::PARAMETERS[index];
                table[index].name = name.to_bytes_with_nul().as_ptr();
                table[index].opt = index as u8;
                table[index].type_ = match handler {
                    Handler::Flag(_) => None,
                    Handler::Number(_) => Some(bindings::fs_param_is_u32),
                    Handler::Text(_) => Some(bindings::fs_param_is_string),
                };
                index += 1;
            }
            table
        }
    };
    table.as_ptr()
}

/// Applies one option to `options`. A refusal is logged.
///
/// # Safety
///
/// `log` and `parameter` are what the kernel passed to `parse_param`.
pub(super) unsafe fn apply<T: Operations>(
    options: &mut T::Options,
    log: *mut bindings::p_log,
    parameter: *mut bindings::fs_parameter,
) -> Result {
    let mut parsed = bindings::fs_parse_result::default();
    // SAFETY: The caller's pointers are valid, and the table is terminated.
    let index = unsafe { bindings::__fs_parse(log, specifications::<T>(), parameter, &mut parsed) };
    let (name, handler) = T::PARAMETERS
        .get(crate::linux::to_count(index as isize)?)
        .ok_or(EINVAL)?;
    let result = match handler {
        Handler::Flag(handle) => {
            handle(options);
            Ok(())
        }
        // SAFETY: `fs_param_is_u32` has stored the number.
        Handler::Number(handle) => handle(options, unsafe { parsed.__bindgen_anon_1.uint_32 }),
        Handler::Text(handle) => {
            // SAFETY: The parameter is valid during the call.
            let value = unsafe { &(*parameter).__bindgen_anon_1 };
            // SAFETY: `fs_param_is_string` has checked that the value is a string.
            let text = unsafe { value.string };
            // SAFETY: It is a C string, which lasts as long as the parameter.
            handle(options, unsafe { CStr::from_char_ptr(text) })
        }
    };
    if result.is_err() {
        // The value is not repeated: it could hold anything.
        let format = c"Bad value for '%s'".as_char_ptr();
        let name = name.as_char_ptr();
        // SAFETY: The log is valid during the call.
        let log = unsafe { *log };
        // SAFETY: `%s` takes a C string.
        unsafe { bindings::logfc(log.log, log.prefix, b'e', format, name) };
    }
    result
}

/// The caller's user or group `id`, as the file system sees it.
pub(crate) fn map_id(id: u32, is_group: bool) -> Result<u32> {
    // SAFETY: It only reads the credentials of the current task.
    let namespace = unsafe { bindings::current_user_ns() };
    let mapped = if is_group {
        // SAFETY: The task's credentials keep their namespace alive.
        unsafe { bindings::make_kgid(namespace, id) }.val
    } else {
        // SAFETY: The task's credentials keep their namespace alive.
        unsafe { bindings::make_kuid(namespace, id) }.val
    };
    (mapped != u32::MAX).then_some(mapped).ok_or(EINVAL)
}
