// SPDX-License-Identifier: GPL-2.0

//! UDF and ISO 9660 file system.

// A panic in the kernel is a crash, and every value in the core may come from the medium.
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unreachable,
    clippy::unwrap_used
)]
// Only `linux` lifts this.
#![deny(unsafe_code)]
// The core is also the tools' library, in which its items are public.
#![allow(unreachable_pub)]

use kernel::prelude::*;
use linux::env;
use linux::fs::filesystem::{Registration, Shared, Type};

#[path = "fs/common/mod.rs"]
mod common;
#[path = "fs/device/mod.rs"]
mod device;
#[path = "fs/format/mod.rs"]
mod format;
#[path = "fs/iso9660/mod.rs"]
mod iso9660;
#[path = "fs/secure/mod.rs"]
mod secure;
#[path = "fs/tree/mod.rs"]
mod tree;
#[path = "fs/volume/mod.rs"]
mod volume;

#[allow(clippy::restriction, unsafe_code)]
#[path = "fs/linux/mod.rs"]
mod linux;
#[allow(clippy::restriction)]
#[path = "fs/vfs/mod.rs"]
mod vfs;

module! {
    type: UdfModule,
    name: "udf_rs",
    description: "UDF and ISO 9660 file system",
    license: "GPL",
    alias: ["fs-udf_rs"],
    params: {
        drop_in: u8 {
            default: 0,
            description: "also serves the type udf (1), iso9660 (2) or both (3), in place of the C drivers",
        },
    },
}

static OWN_TYPE: Type<vfs::UdfFs> = Type::new();
static UDF_TYPE: Type<vfs::UdfFs> = Type::new();
static ISO_TYPE: Type<vfs::UdfFs> = Type::new();

struct UdfModule {
    _own: Registration<vfs::UdfFs>,
    _drop_ins: [Option<Registration<vfs::UdfFs>>; 2],
}

impl kernel::Module for UdfModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        env::init();
        let shared = Shared::new(c"udf_rs")?;
        let own = OWN_TYPE.register(c"udf_rs", shared.clone(), module)?;
        let drop_in = |bit: u8, kind: &'static Type<_>, name: &'static CStr| {
            // Some kernels give a reference, and others the value.
            let is_wanted = module_parameters::drop_in.value() & bit != 0;
            let registered = is_wanted.then(|| kind.register(name, shared.clone(), module))?;
            let warn = |_: &Error| pr_warn!("drop_in: another driver has the type {name}\n");
            registered.inspect_err(warn).ok()
        };
        Ok(Self {
            _own: own,
            _drop_ins: [
                drop_in(1, &UDF_TYPE, c"udf"),
                drop_in(2, &ISO_TYPE, c"iso9660"),
            ],
        })
    }
}
