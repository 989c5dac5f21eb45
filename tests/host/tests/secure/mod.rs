// SPDX-License-Identifier: GPL-2.0

//! Secure UDF in the portable core.

mod content;
mod damage;
mod formatting;
mod keys;
mod log;
mod names;
mod plaintext;
mod power_cuts;
mod tampering;

use clap::Parser;
use std::collections::BTreeMap;
use udf_core::common::stat::Kind;
use udf_core::format::error::Result;
use udf_core::format::secure::Algorithm::{self, Aes256Xts, Des, HmacSha256, TripleDes};
use udf_core::secure;
use udf_core::tree::Tree;
use udf_core::volume::{Options, Volume};
use udf_host_tests::writing::{Disk, Mount, PowerCuts};
use udf_rs_tools::fsck;

/// A cipher and a MAC of every kind, and each function alone.
const SUITES: [(Option<Algorithm>, Option<Algorithm>); 5] = [
    (Some(Aes256Xts), Some(HmacSha256)),
    (Some(Aes256Xts), None),
    (None, Some(HmacSha256)),
    (Some(Des), Some(Des)),
    (Some(TripleDes), Some(HmacSha256)),
];

fn secure_disk(mebibytes: u64) -> Disk {
    Disk::format("--secure", mebibytes << 20)
}

fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// What fsck finds in the protected files, with the keys that are lent.
fn check_macs(disk: &Disk) -> fsck::Report {
    let copy = Disk::new(disk.image());
    let volume = Volume::open(Box::new(copy.clone()), &Options::default()).unwrap();
    let tree = Tree::new(volume, None).unwrap();
    fsck::secure::check(&copy, None, &tree, &Default::default()).unwrap()
}

/// Panics unless the volume is sound, and every MAC has been checked and matches.
#[track_caller]
fn assert_sound(disk: &Disk) {
    disk.assert_clean();
    let report = check_macs(disk);
    assert!(report.findings.is_empty(), "{report}");
}

/// What a user can see of one file, and a seal vouches for.
#[derive(Debug, PartialEq)]
struct Seen {
    attributes: String,
    xattrs: BTreeMap<String, Vec<u8>>,
    /// For a link, its target.
    content: Vec<u8>,
}

fn see(mount: &Mount, path: &str) -> Result<Seen> {
    let file = mount.open(path)?;
    secure::check_attributes(&mount.tree, &file.node)?;
    let stat = mount.stat(&file)?;
    let acl = secure::acl(&mount.tree, &file.node, false)?.map(|acl| acl.to_vec());
    let owner = (stat.mode, stat.uid, stat.gid, acl);
    Ok(Seen {
        attributes: format!("{:?}", (stat.kind, owner, stat.device, stat.modified)),
        xattrs: mount.xattrs(&file)?,
        content: match stat.kind {
            Kind::Regular => mount.get(path)?,
            Kind::Symlink => mount.tree.read_link(&file.node)?.to_vec(),
            _ => Vec::new(),
        },
    })
}

/// Every file from `path` down.
fn see_all(disk: &Disk, path: &str) -> Result<BTreeMap<String, Seen>> {
    let mount = Mount::read_only(disk)?;
    let each = mount.members(path)?.into_iter();
    each.map(|it| Ok((it.handle.clone(), see(&mount, &it.handle)?)))
        .collect()
}

/// A key file, and its key.
fn key_file(seed: u8) -> (tempfile::NamedTempFile, [u8; 32]) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, [seed; 32]).unwrap();
    (file, [seed; 32])
}

/// Runs `fsck.udf_rs -y` with `options`, and returns its exit status.
fn repair(disk: &Disk, options: &[&str]) -> u8 {
    let options = fsck::cli::Options::parse_from([&["fsck", "-y", "disk"], options].concat());
    options.run_on(&|_| Ok(Box::new(disk.clone()))).status()
}

/// What each of up to `most` power cuts may leave of `work` on `disk`.
fn cuts_of(disk: &Disk, most: usize, work: impl FnOnce()) -> impl Iterator<Item = Disk> {
    let image = disk.image();
    disk.record();
    work();
    let mut cuts = PowerCuts::new(image, disk.take_events(), 512);
    let mut rng = fastrand::Rng::with_seed(1);
    let flushes = cuts.flushes();
    let step = flushes.len().div_ceil(most);
    let chosen = flushes.into_iter().step_by(step);
    chosen.map(move |flush| Disk::new(cuts.image_at(flush, &mut rng)))
}
