// SPDX-License-Identifier: GPL-2.0

//! The core's surroundings in the kernel. `tools/core/src/env/` gives the same on the host.
//!
//! C header: [`include/linux/sched/mm.h`](srctree/include/linux/sched/mm.h)

pub mod atomic;
mod collections;
#[cfg_attr(not(CONFIG_UDF_RS_FS_SECURE), path = "no_crypto.rs")]
pub mod crypto;
mod heap;
mod node_cache;
mod sync;

pub(super) use crate::format::time::Time;
pub use collections::{Map, MapRoom, Vec};
pub(super) use node_cache::NodeCache;
pub use sync::{Arc, Mutex, MutexGuard, NodeLock, Rank, ReadGuard, RwLock, WriteGuard};

use super::{bindings, zeroed};
use crate::device::BlockDevice;
use crate::format::error::{Error, Result};
use atomic::{AtomicBool, AtomicUsize, Ordering};
use heap::Heap;
use kernel::alloc::{flags, kbox::Box, Flags};
use kernel::ptr::project;

/// The device that holds a volume.
pub type Device = Boxed<dyn BlockDevice>;

/// An owned value on the heap.
pub type Boxed<T> = Box<T, Heap>;

static NAME_KEY: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

/// Chooses the key of [`hash_name`]. It is called once, before anything is mounted.
pub(crate) fn init() {
    for word in &NAME_KEY {
        // SAFETY: It has no preconditions.
        let random = unsafe { bindings::get_random_u64() };
        word.store(random as usize, Ordering::Relaxed);
    }
}

/// Its address is the `journal_info` of a task inside [`uninterrupted`].
static UNINTERRUPTED: u8 = 0;

/// The field in which a task carries the state of the file system that it is running.
fn journal_info() -> *mut *const u8 {
    // SAFETY: It has no preconditions.
    let task = unsafe { bindings::get_current() };
    project!(mut task, .journal_info).cast()
}

/// Runs `work`, whose failure would cost others their data, as if its task could not be killed.
///
/// Like a transaction of any file system, it is a scope in which reclaim enters none.
pub fn uninterrupted<R>(work: impl FnOnce() -> R) -> R {
    without_fs_reclaim(|| {
        let field = journal_info();
        // SAFETY: Only this task uses the field, and it enters no other file system in this scope.
        let outer = unsafe { field.replace(&UNINTERRUPTED) };
        let result = work();
        // SAFETY: Only this task uses the field, which gets its old value back.
        unsafe { field.write(outer) };
        result
    })
}

pub(super) fn is_uninterrupted() -> bool {
    // SAFETY: Only this task uses the field.
    core::ptr::eq(unsafe { journal_info().read() }, &UNINTERRUPTED)
}

/// Runs `work` without letting reclaim into a file system: eviction takes the core's locks.
fn without_fs_reclaim<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: The scope ends in this function, so in the same task.
    let outer = unsafe { bindings::memalloc_nofs_save() };
    let result = work();
    // SAFETY: This ends the innermost scope.
    unsafe { bindings::memalloc_nofs_restore(outer) };
    result
}

fn is_killed() -> bool {
    // SAFETY: It only reads the signals of the current task.
    unsafe { bindings::current_is_killed() }
}

/// The flags of the core's allocations. [`Heap`] and [`allocate`] take `__GFP_FS` out of them.
fn gfp() -> Flags {
    flags::GFP_KERNEL | flags::__GFP_NOWARN
}

/// Makes an allocation of the kernel crate's that has no choice of allocator.
fn allocate<T, E>(allocation: impl FnOnce(Flags) -> Result<T, E>) -> Result<T> {
    without_fs_reclaim(|| allocation(gfp())).map_err(|_| Error::NoMemory)
}

/// Repeats `step` for some seconds while `is_short` says that it failed for lack of memory.
pub(super) fn persevere<T, E>(
    mut step: impl FnMut() -> Result<T, E>,
    is_short: impl Fn(&E) -> bool,
) -> Result<T, E> {
    // Each wait takes 20 ms.
    let mut waits = 0..500;
    loop {
        let result = step();
        if !result.as_ref().is_err_and(&is_short) || waits.next().is_none() {
            return result;
        }
        // SAFETY: The task may sleep, as it must to allocate.
        unsafe { bindings::memalloc_retry_wait(bindings::GFP_NOWAIT) };
    }
}

/// Like [`allocate`], for a small object. Inside [`uninterrupted`] it waits for the memory.
fn allocate_object<T, E>(allocation: impl Fn(Flags) -> Result<T, E>) -> Result<T> {
    persevere(|| allocate(&allocation), |_| is_uninterrupted())
}

/// Moves `value` to the heap.
pub fn boxed<T>(value: T) -> Result<Boxed<T>> {
    let room = persevere(|| Boxed::new_uninit(gfp()), |_| is_uninterrupted());
    Ok(room.map_err(|_| Error::NoMemory)?.write(value))
}

/// A hash of `name` under a secret key.
pub fn hash_name(name: &[u8]) -> u32 {
    let key = bindings::hsiphash_key_t {
        key: NAME_KEY.each_ref().map(|word| word.load(Ordering::Relaxed)),
    };
    // SAFETY: The pointer and the length are those of a slice, and the key outlives the call.
    unsafe { bindings::hsiphash(name.as_ptr().cast(), name.len(), &key) }
}

/// The current time.
pub fn now() -> Time {
    let mut time = bindings::timespec64::default();
    // SAFETY: `time` is valid for writing.
    unsafe { bindings::ktime_get_coarse_real_ts64(&mut time) };
    time.into()
}

/// Reports a broken invariant of the core with a backtrace, as `WARN_ONCE` does.
#[cold]
pub fn warn_once(what: &'static str) {
    static WARNED: AtomicBool = AtomicBool::new(false);
    if !WARNED.swap(true, Ordering::Relaxed) {
        kernel::pr_warn!("{what}\n");
        // `warn_on!` includes generated source, which a distribution's headers lack.
        // SAFETY: It has no preconditions.
        unsafe { bindings::warn() };
    }
}

/// Lets a long loop yield.
pub fn cond_resched() {
    // SAFETY: The core runs only in tasks that may sleep.
    unsafe { bindings::cond_resched() };
}

/// Lets a long loop yield, and fails if its caller has been killed outside [`uninterrupted`].
pub fn check_killed() -> Result {
    cond_resched();
    if is_killed() && !is_uninterrupted() {
        Err(Error::Interrupted)
    } else {
        Ok(())
    }
}

/// Inflates the zlib stream `input` into `output`. `None` if it is damaged or too long.
pub fn inflate(input: &[u8], output: &mut [u8]) -> Result<Option<usize>> {
    // SAFETY: It has no preconditions.
    let size = unsafe { bindings::zlib_inflate_workspacesize() } as usize;
    let mut workspace = Vec::filled(size.div_ceil(size_of::<u64>()), 0u64)?;
    let mut stream = bindings::z_stream {
        next_in: input.as_ptr(),
        avail_in: input.len(),
        next_out: output.as_mut_ptr(),
        avail_out: output.len(),
        workspace: workspace.as_mut_ptr().cast(),
        ..zeroed!()
    };
    // SAFETY: The stream has a workspace of the size that zlib asked for, and owns nothing else.
    if unsafe { bindings::zlib_inflateInit2(&mut stream, bindings::MAX_WBITS as i32) } != 0 {
        return Ok(None);
    }
    // SAFETY: The stream is initialised, and describes two slices that outlive it.
    let status = unsafe { bindings::zlib_inflate(&mut stream, bindings::Z_FINISH as i32) };
    let ended = status == bindings::Z_STREAM_END as i32;
    Ok(ended.then_some(stream.total_out))
}

impl From<bindings::timespec64> for Time {
    fn from(time: bindings::timespec64) -> Self {
        Self {
            seconds: time.tv_sec,
            nanos: time.tv_nsec as u32,
        }
    }
}

impl From<Time> for bindings::timespec64 {
    fn from(time: Time) -> Self {
        Self {
            tv_sec: time.seconds,
            tv_nsec: time.nanos as isize,
        }
    }
}
