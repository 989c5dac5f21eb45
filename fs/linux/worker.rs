// SPDX-License-Identifier: GPL-2.0

//! Work that cannot be stopped half way, run so that whoever waits for it can still be killed.
//!
//! C header: [`include/linux/workqueue.h`](srctree/include/linux/workqueue.h)

use super::bindings;
use core::ptr::NonNull;
use kernel::prelude::*;
use kernel::ptr::project;
use kernel::sync::atomic::{AtomicFlag, Full};
use kernel::time::msecs_to_jiffies;
use kernel::types::Opaque;

/// A task that has been killed still gets the result of work that takes no longer than this.
const GRACE: u32 = 1000;

/// A workqueue that makes progress under memory pressure. Dropping it waits for its work.
///
/// # Invariants
///
/// The queue is ours.
pub(in crate::linux) struct Worker(NonNull<bindings::workqueue_struct>);

#[repr(C)]
struct Job<F, R> {
    work: Opaque<bindings::work_struct>,
    done: Opaque<bindings::completion>,
    /// Set by the first of the two sides to be through with it. The other frees it.
    is_left: AtomicFlag,
    task: F,
    result: Option<R>,
}

impl Worker {
    pub(in crate::linux) fn new(name: &CStr) -> Result<Self> {
        let flags = bindings::wq_flags_WQ_MEM_RECLAIM | bindings::wq_flags_WQ_PERCPU;
        // SAFETY: The name is a C string, and is copied.
        let queue = unsafe { bindings::alloc_named_workqueue(name.as_char_ptr(), flags) };
        NonNull::new(queue).map(Self).ok_or(ENOMEM)
    }

    pub(in crate::linux) fn as_raw(&self) -> *mut bindings::workqueue_struct {
        self.0.as_ptr()
    }

    /// Runs `task` once, and waits for it. If the caller is killed, this gives `EINTR` and `task`
    /// goes on. Otherwise `task` is dropped in the caller.
    ///
    /// # Safety
    ///
    /// Another task may use and drop `task` and its result, until `self` is dropped.
    pub(in crate::linux) unsafe fn run<F: FnMut() -> R, R>(&self, mut task: F) -> Result<R> {
        let flags = GFP_NOWAIT | kernel::alloc::flags::__GFP_NOWARN;
        let Ok(room) = KBox::new_uninit(flags) else {
            return Ok(task());
        };
        let job = KBox::into_raw(room.write(Job {
            work: Opaque::uninit(),
            done: Opaque::uninit(),
            is_left: AtomicFlag::new(false),
            task,
            result: None::<R>,
        }));
        let work = project!(mut job, .work).cast();
        let done = project!(mut job, .done).cast();
        // SAFETY: The completion is at its final address.
        unsafe { bindings::init_completion(done) };
        // SAFETY: The work is at its final address.
        unsafe { bindings::init_work(work, Some(run_job::<F, R>)) };
        // SAFETY: The work is initialised, and is not freed before it has run.
        unsafe { bindings::queue_work(self.as_raw(), work) };
        // SAFETY: The job is not freed before this side has left it.
        let is_done = unsafe { bindings::wait_for_completion_killable(done) } == 0
            // SAFETY: The job is not freed before this side has left it.
            || unsafe { bindings::wait_for_completion_timeout(done, msecs_to_jiffies(GRACE)) } > 0;
        if !is_done {
            // SAFETY: This side has not left the job.
            if !unsafe { &(*job).is_left }.xchg(true, Full) {
                return Err(EINTR);
            }
            // SAFETY: The worker has left first, so the job is ours. It is about to complete it.
            unsafe { bindings::wait_for_completion(done) };
        }
        // SAFETY: The worker is through with the box.
        unsafe { KBox::from_raw(job) }.result.take().ok_or(EIO)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // SAFETY: The queue is ours, and this is its last use.
        unsafe { bindings::destroy_workqueue(self.as_raw()) };
    }
}

/// # Safety
///
/// The kernel calls this as `work_func_t` for what `Worker::run::<F, R>` has queued.
unsafe extern "C" fn run_job<F: FnMut() -> R, R>(work: *mut bindings::work_struct) {
    let job = work.cast::<Job<F, R>>();
    // SAFETY: The work is the first field of a job, whose task is the worker's until it leaves.
    let result = unsafe { &mut (*job).task }();
    // SAFETY: So is the result.
    unsafe { (*job).result = Some(result) };
    // SAFETY: The job is not freed before this side has left it.
    if unsafe { &(*job).is_left }.xchg(true, Full) {
        // SAFETY: The waiter has left, so the box is ours.
        drop(unsafe { KBox::from_raw(job) });
    } else {
        // SAFETY: The waiter frees the job only after this.
        unsafe { bindings::complete(project!(mut job, .done).cast()) };
    }
}
