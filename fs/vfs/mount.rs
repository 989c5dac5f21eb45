// SPDX-License-Identifier: GPL-2.0

//! Mounting and remounting.

use super::errors::Faults;
use super::open::{choose_side, open};
use super::options::{self, Options, Side, Tunable};
use super::refusal::refuse;
use super::rewrite::Rewrites;
use super::shrinker::LargeIndexes;
use super::{device, drive, share, Format, InodeRef, Mounted, SuperBlock, UdfFs};
use crate::env::atomic::Ordering;
use crate::env::{Arc, Rank, RwLock};
use crate::format::error::{Error as CoreError, Result as CoreResult};
use crate::format::time::Timestamp;
use crate::linux::fs::context::{self, Context};
use crate::linux::fs::fserror::Reporter;
use crate::linux::fs::parameter::Parameter;
use crate::linux::fs::super_block::{NewSuperBlock, Properties};
use crate::tree::{policy, Tree, MAX_FILE_SIZE};
use kernel::prelude::*;

/// What `statfs` gives as the type: the numbers of the C drivers, which programs know.
const UDF_MAGIC: u32 = 0x1501_3346;
const ISO_MAGIC: u32 = 0x9660;

/// Gives `sb` its volume. Out of line, so that this is not on the stack while the device is read.
#[inline(never)]
fn init<'a>(
    sb: NewSuperBlock<'a, UdfFs>,
    (format, faults): (Format, Arc<Faults>),
    properties: &Properties,
    options: &mut Options,
) -> Result<&'a SuperBlock> {
    let reporter = Reporter::new()?;
    let mounted = Mounted {
        format,
        fixed: core::mem::take(&mut options.fixed),
        tunable: RwLock::new(Rank::Leaf, options.tunable)?,
        activity: Default::default(),
        large_indexes: LargeIndexes::new()?,
        rewrites: Rewrites::new()?,
        faults,
        reporter: reporter.clone(),
        secrets: super::secure::Secrets::new()?,
    };
    sb.init(mounted, properties, reporter)
}

impl context::Operations for UdfFs {
    type Options = Options;
    const PARAMETERS: &'static [Parameter<Options>] = options::PARAMETERS;

    fn initial_options(type_name: &CStr, mounted: Option<&SuperBlock>) -> Result<Options> {
        let mut options = Options {
            tunable: mounted.map_or_else(Default::default, |sb| *sb.data().tunable.read()),
            ..Options::default()
        };
        // Whoever asks for this type gets that side of a bridge disc from isofs.
        options.fixed.side = (type_name == c"iso9660").then_some(Side::Iso);
        Ok(options)
    }

    fn mount<'a>(
        sb: NewSuperBlock<'a, Self>,
        options: &mut Options,
        context: &Context,
    ) -> Result<InodeRef<'a>> {
        sb.use_smallest_buffers()?;
        let log = sb.device()?;
        let refuse = |cause| refuse(cause, context, &|message| log.log(message));
        let faults = Arc::new(Faults::default())?;
        let open_device = || {
            let share = || sb.device().map_err(|_| CoreError::NoMemory);
            match drive::open_disc(share()?)? {
                Some(disc) => Ok(disc),
                None => device::wrap(share()?, &faults),
            }
        };
        let format = open(&open_device, options, &faults).map_err(refuse)?;
        // The search for anchors reads the blank sectors of a sound disc.
        if format.device().is_drive() {
            faults.io.store(0, Ordering::Relaxed);
        }
        let (properties, root) = describe(&format);
        let sb = init(sb, (format, faults), &properties, options)?;
        if let Ok(tree) = sb.data().tree() {
            check(tree, &options.tunable).map_err(refuse)?;
            tune(sb, tree, options.tunable);
        }
        let root = sb.root(root).map_err(refuse)?;
        if !context.is_read_only() && !properties.is_read_only {
            start_writing(sb, &options.tunable).map_err(refuse)?;
        }
        Ok(root)
    }

    fn share(sb: &SuperBlock, options: &Options, context: &Context) -> Result {
        let mounted = sb.data();
        let side = match (options.fixed.side, mounted.fixed.side) {
            (Some(side), _) => side,
            (None, None) => mounted.side(),
            (None, Some(_)) => mounted.read(choose_side(mounted.device(), options))?,
        };
        let Some(name) = share::conflict(mounted, side, options) else {
            return Ok(());
        };
        let message = |say: &dyn Fn(core::fmt::Arguments<'_>)| {
            say(format_args!(
                "the volume is already mounted, and differs in the option {name}"
            ));
        };
        message(&|text| context.explain(text));
        message(&|text| mounted.device().report(text));
        Err(EBUSY)
    }

    fn remount(sb: &SuperBlock, options: &Options, context: &Context) -> Result {
        let mounted = sb.data();
        let refuse = |cause| refuse(cause, context, &|message| mounted.device().report(message));
        let Ok(tree) = mounted.tree() else {
            if !context.is_read_only() {
                return start_writing(sb, &options.tunable).map_err(refuse);
            }
            // The reader keeps the names that it was opened with.
            let Tunable { policy, unhide, .. } = *mounted.tunable.read();
            sb.set_options(Tunable {
                policy,
                unhide,
                ..options.tunable
            });
            return Ok(());
        };
        check(tree, &options.tunable).map_err(refuse)?;
        if context.is_read_only() {
            // A tree that has failed is as read-only as it will get.
            let _ = sb.wrote(tree.stop_writing());
            mounted.hold_tray(false);
        } else if options.tunable.policy & policy::UNDELETE != 0 {
            return Err(refuse(CoreError::ReadOnly("deleted files are shown")));
        } else if !tree.is_writable() {
            start_writing(sb, &options.tunable).map_err(refuse)?;
        }
        tune(sb, tree, options.tunable);
        Ok(())
    }
}

/// Fails if `options` do not suit the volume.
fn check(tree: &Tree, options: &Tunable) -> CoreResult {
    // Without its ACL, a file's group would get what the mask allows to anybody.
    if options.no_acl && tree.is_secure() {
        return Err(CoreError::Invalid(
            "noacl would lift the access control of Secure UDF",
        ));
    }
    Ok(())
}

/// Puts `options` in force.
fn tune(sb: &SuperBlock, tree: &Tree, mut options: Tunable) {
    let volume = tree.volume();
    if options.has(policy::DISCARD) && !(sb.can_discard() && volume.medium().is_direct()) {
        volume.report(format_args!("discard is ignored: this medium has none"));
        options.policy &= !policy::DISCARD;
    }
    tree.set_policy(options.policy);
    volume.set_verify(options.verify);
    sb.set_options(options);
}

/// What the VFS must know, and the inode number of the root.
fn describe(format: &Format) -> (Properties, u64) {
    let (magic, block_size, root) = match format {
        Format::Udf(tree) => (
            UDF_MAGIC,
            tree.volume().block_size(),
            tree.inode_number(tree.volume().root()),
        ),
        Format::Iso(iso) => (ISO_MAGIC, iso.block_size(), iso.root()),
    };
    let may_be_cut_off = match format {
        Format::Udf(tree) => tree.volume().is_cut_off(),
        Format::Iso(_) => true,
    };
    let properties = Properties {
        ends_inside_block: may_be_cut_off && block_size.remainder(format.device().size()) != 0,
        magic,
        block_bits: block_size.bits(),
        max_file_size: MAX_FILE_SIZE,
        seconds: Timestamp::MIN_SECONDS..=Timestamp::MAX_SECONDS,
        time_step: Timestamp::GRANULARITY_NANOS,
        // Reading must not use up a disc, or wear it.
        has_access_times: !matches!(format, Format::Udf(tree) if tree.is_paced()),
        // The files of a failing device should be within reach without a second try.
        is_read_only: matches!(format, Format::Udf(tree) if tree.volume().passed_over().is_some()),
        uuid: match format {
            Format::Udf(tree) => tree.volume().descriptors().primary.uuid(),
            Format::Iso(_) => None,
        },
        has_xattrs: matches!(format, Format::Udf(_)),
    };
    (properties, root)
}

/// Opens the tree for changes. A volume that was left open is first made safe.
fn start_writing(sb: &SuperBlock, options: &Tunable) -> CoreResult {
    let tree = sb
        .data()
        .tree()
        .map_err(|_| CoreError::ReadOnly("it is ISO 9660"))?;
    if options.no_recovery && tree.volume().integrity().open {
        return Err(CoreError::ReadOnly(
            "it was left open, and norecovery forbids making it safe to write",
        ));
    }
    sb.data().hold_tray(true);
    let started = tree.start_writing(&|at, repair| match sb.open_inode(tree.inode_number(at)) {
        Ok(inode) => {
            let node = inode.node().map_err(|_| CoreError::NotFound)?;
            repair(node).map(|()| inode.set_links(node.links()))
        }
        // The damage that is being repaired may be what keeps it from having an inode.
        Err(CoreError::Damaged { .. }) => repair(&tree.open(at)?),
        Err(cause) => Err(cause),
    });
    if started.is_err() {
        sb.data().hold_tray(false);
    }
    started.map_err(|cause| match cause {
        // What is damaged matters only to a writer, so the volume can still be read.
        CoreError::Damaged { .. } | CoreError::PastEnd(_) | CoreError::Unsupported(_) => {
            tree.volume().report(format_args!("{cause}"));
            CoreError::ReadOnly("it could not be made safe to write; run fsck")
        }
        _ => cause,
    })
}
