// SPDX-License-Identifier: GPL-2.0

//! UDF and ISO 9660 file system.

// Only `linux` lifts this. All that is outside it forbids it.
#![deny(unsafe_code)]

use kernel::prelude::*;
use kernel::sync::Arc;
use linux::filesystem::{Registration, Type};
use linux::sysfs::Directory;

#[allow(unreachable_pub, unsafe_code)]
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
    params: {
        drop_in: u8 {
            default: 0,
            description: "1 also serves the type udf, in place of the C driver",
        },
    },
}

static OWN_TYPE: Type<vfs::UdfFs> = Type::new();
static DROP_IN_TYPE: Type<vfs::UdfFs> = Type::new();

struct UdfModule {
    _own: Registration<vfs::UdfFs>,
    _drop_in: Option<Registration<vfs::UdfFs>>,
    _nodes: env::NodeCache,
}

impl kernel::Module for UdfModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        env::init();
        let directory = Arc::new(Directory::new(c"udf_rs")?, GFP_KERNEL)?;
        let own = OWN_TYPE.register(c"udf_rs", directory.clone(), module)?;
        // Linux 7.2 gives a reference, and 7.3 the value.
        let drop_in = module_parameters::drop_in.value().ne(&0).then(|| {
            let registered = DROP_IN_TYPE.register(c"udf", directory, module);
            registered.inspect_err(|_| pr_warn!("drop_in: another driver has the type udf\n"))
        });
        Ok(Self {
            _own: own,
            _drop_in: drop_in.and_then(Result::ok),
            _nodes: env::NodeCache::new(),
        })
    }
}
