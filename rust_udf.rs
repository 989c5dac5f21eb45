// SPDX-License-Identifier: GPL-2.0

//! UDF and ISO 9660 file system.

use kernel::prelude::*;
use linux::filesystem::{Registration, Type};

#[allow(unreachable_pub)]
#[path = "fs/linux/mod.rs"]
mod linux;
// The core is also a library for the tools, which use parts that the module does not.
#[allow(dead_code, unreachable_pub, unused_imports)]
#[path = "fs/core.rs"]
mod portable;
#[path = "fs/vfs/mod.rs"]
mod vfs;

use linux::env;
use portable::*;

module! {
    type: UdfModule,
    name: "udf_rs",
    description: "UDF and ISO 9660 file system",
    license: "GPL",
    alias: ["fs-udf_rs"],
}

static TYPE: Type<vfs::UdfFs> = Type::new();

struct UdfModule {
    _registration: Registration<vfs::UdfFs>,
}

impl kernel::Module for UdfModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        env::init();
        let _registration = TYPE.register(c"udf_rs", module)?;
        Ok(Self { _registration })
    }
}
