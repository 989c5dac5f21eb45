// SPDX-License-Identifier: GPL-2.0

//! What tests of the write path share: a disk in memory, a stand-in for the VFS, and a model.
//!
//! ```text
//! let disk = Disk::format("-r 2.50 -b 2048", 4 << 20);
//! let mount = Mount::new(&disk)?;
//! mount.put("file", b"content")?;
//! mount.unmount()?;
//! disk.assert_clean();
//! ```

mod disk;
pub mod edit;
mod file;
pub mod model;
mod mount;
mod power_cut;
pub mod shapes;
pub mod workload;

pub use disk::{format_file, Disk, Event};
pub use file::File;
pub use mount::Mount;
pub use power_cut::PowerCuts;

/// How many seeds a random test tries: `quick`, or fifty times as many with `LONG=1`.
pub fn seeds(quick: u64) -> std::ops::Range<u64> {
    if std::env::var_os("LONG").is_some_and(|long| long == "1") {
        0..quick * 50
    } else {
        0..quick
    }
}
