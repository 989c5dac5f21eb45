// SPDX-License-Identifier: GPL-2.0

//! Weighs the kernel's allocations.

use anyhow::{bail, Context, Result};
use rustix::fs::{fadvise, Advice};
use std::fs::{self, File};

const PAGE: i64 = 4096;
const STEADY: u64 = 8192;

/// Bytes in live slab objects, in allocations too large for a slab, and in vmalloc.
pub fn in_use(device: &str) -> Result<i64> {
    // Cached blocks of the device carry buffer heads, which belong to the page cache.
    fadvise(File::open(device)?, 0, None, Advice::DontNeed)?;
    let mut earlier = weigh()?;
    for _ in 0..20 {
        let now = weigh()?;
        if now.abs_diff(earlier) < STEADY {
            return Ok(now);
        }
        earlier = now;
    }
    bail!("it does not settle")
}

fn weigh() -> Result<i64> {
    // Much is freed only after an RCU grace period.
    fs::write("/sys/module/rcutree/parameters/do_rcu_barrier", "1")?;
    // Free objects that a CPU keeps at hand would count as live.
    for cache in fs::read_dir("/sys/kernel/slab")? {
        let cache = cache?;
        if cache.file_type()?.is_dir() {
            fs::write(cache.path().join("shrink"), "1")?;
        }
    }
    fs::write("/proc/sys/vm/stat_refresh", "1")?;

    let mut unused = 0;
    for line in fs::read_to_string("/proc/slabinfo")?.lines().skip(2) {
        let field = |index| number(line, index);
        let live = field(1)?;
        let size = field(3)?;
        let pages = field(5)?;
        let slabs = field(14)?;
        unused += slabs * pages * PAGE - live * size;
    }
    let summary = fs::read_to_string("/proc/meminfo")?;
    let bytes = |name| -> Result<i64> {
        let line = summary.lines().find(|line| line.starts_with(name));
        Ok(number(line.context(name)?, 1)? * 1024)
    };
    Ok(bytes("Slab:")? - unused + bytes("VmallocUsed:")?)
}

fn number(line: &str, index: usize) -> Result<i64> {
    let word = line.split_whitespace().nth(index);
    Ok(word.context("a line is too short")?.parse()?)
}
