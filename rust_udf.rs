// SPDX-License-Identifier: GPL-2.0

//! UDF and ISO 9660 file system.

use kernel::prelude::*;

#[path = "fs/linux/mod.rs"]
mod linux;

module! {
    type: UdfModule,
    name: "udf_rs",
    description: "UDF and ISO 9660 file system",
    license: "GPL",
}

struct UdfModule;

impl kernel::Module for UdfModule {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        Ok(Self)
    }
}
