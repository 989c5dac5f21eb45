// SPDX-License-Identifier: GPL-2.0

//! Protected files (Secure UDF 5).

use super::{Kind, Place, Report};
use crate::common::text::escape;
use crate::reader::directory;
use crate::reader::node::Node;
use crate::reader::secure::{is_protected, partition_key};
use crate::reader::volume::disk::cause;
use crate::reader::volume::header::Header;
use crate::reader::volume::Volume;
use crate::secure::keys::KeySource;
use std::collections::HashSet;
use udf_core::device::BlockDevice;
use udf_core::env::Device;
use udf_core::format::address::Address;
use udf_core::format::entry::file_type;
use udf_core::format::error::Error;
use udf_core::format::secure::{function, required_functions, KeyId};
use udf_core::secure::verify;
use udf_core::tree::Tree;
use udf_core::volume;

const LONGEST_PATH: usize = 4096;
/// The most keys that one passphrase is tried for. Each try takes long, by design.
const MOST_KEYS: usize = 64;

/// The protected files of `volume`, with their paths. Those that should be and are not go in
/// `report`.
fn protected_files(volume: &Volume, report: &mut Report) -> Vec<(Address, String)> {
    let disk = &volume.disk;
    let root = volume
        .file_sets
        .default_set()
        .map(|(_, set)| (set.root.location.into(), String::new(), 0));
    let mut unread = Vec::from_iter(root);
    let mut seen = HashSet::new();
    let mut found = Vec::new();
    while let Some((at, path, inherited)) = unread.pop() {
        let Some(node) = seen.insert(at).then(|| Node::load(disk, at).ok()).flatten() else {
            continue;
        };
        let integrity = required_functions(&node.attributes) & function::INTEGRITY;
        if inherited > integrity && (node.is_directory() || node.file_type() == file_type::REGULAR)
        {
            let place = Place {
                path: Some(path.clone()),
                ..at.into()
            };
            let message = "it lacks the integrity that its directory requires";
            report.fault(Kind::Altered, place, "Secure UDF 5.1", message);
        }
        if node.is_directory() {
            let content = directory::read(disk, &node).unwrap_or_default();
            let members = directory::scan(&content)
                .flatten()
                .filter(|it| it.is_member());
            // A hostile volume could otherwise make every path as long as it is deep.
            let folder = if path.len() < LONGEST_PATH {
                &path
            } else {
                "..."
            };
            unread.extend(members.map(|it| {
                (
                    it.target(),
                    format!("{folder}/{}", escape(&*it.host_name())),
                    integrity,
                )
            }));
        }
        if is_protected(disk, &node) {
            found.push((at, if path.is_empty() { "/".into() } else { path }));
        }
    }
    found
}

/// Checks the security streams of each protected file of the session at byte `start` of `device`,
/// which is also `tree`, and the MACs of those whose key is lent or follows from `source`.
/// Nothing of this can be repaired.
pub fn check(
    device: &dyn BlockDevice,
    start: Option<u64>,
    tree: &Tree,
    source: &KeySource,
) -> anyhow::Result<Report> {
    let volume = &Volume::open(device, start)?.0;
    volume.disk.medium.lift_budget();
    let mut report = Report::default();
    let mut lent = Vec::new();
    let mut unchecked = Vec::<(KeyId, u64)>::new();
    for (at, path) in protected_files(volume, &mut report) {
        let check = || tree.open(at).and_then(|node| verify(tree, &node));
        let mut result = check();
        if let (Ok(Some(id)), true) = (result, source.is_given()) {
            let is_new =
                unchecked.len() < MOST_KEYS && !unchecked.iter().any(|(other, _)| *other == id);
            if let Some(key) = is_new.then(|| source.try_for(&id)).transpose()?.flatten() {
                lent.push(key.lend());
                result = check();
            }
        }
        let place = Place {
            path: Some(path),
            ..at.into()
        };
        match result {
            Ok(None) => {}
            Ok(Some(id)) => match unchecked.iter_mut().find(|(other, _)| *other == id) {
                Some((_, count)) => *count += 1,
                None => unchecked.push((id, 1)),
            },
            Err(error @ Error::Unsupported(_)) => {
                report.fault(Kind::Unsupported, place, "Secure UDF 5.1", error)
            }
            Err(error @ Error::Protected(..)) => {
                report.fault(Kind::Altered, place, "Secure UDF 5.4", error)
            }
            Err(error) => report.fault(Kind::Security, place, "Secure UDF 5", cause(error)),
        }
    }
    let has_partition_key = volume.disk.medium.secure.is_some();
    if let (Some((id, _)), true) = (
        unchecked.first(),
        source.is_given() && lent.is_empty() && !has_partition_key,
    ) {
        return Err(source.wrong(id));
    }
    for (id, count) in unchecked {
        let message = format!("the MACs of {count} files are not checked: they need key {id}");
        report.note(Place::default(), "Secure UDF 5.4", message);
    }
    Ok(report)
}

/// [`check`] for the device that `reopen` opens. Nothing is found if it is not of Secure UDF.
pub(super) fn check_device(
    reopen: &dyn Fn() -> anyhow::Result<Device>,
    start: Option<u64>,
    source: &KeySource,
) -> anyhow::Result<Report> {
    let image = reopen()?;
    let header = Header::find(&*image, start.unwrap_or(0)).ok();
    let Some((medium, _)) = header.filter(|(_, header)| header.logical.domain.is_secure_domain())
    else {
        return Ok(Report::default());
    };
    let options = volume::Options {
        session: start.map(|_| medium.start.0 as u32),
        ..Default::default()
    };
    let again = reopen()?;
    match volume::Volume::open(again, &options).and_then(|volume| Tree::new(volume, None)) {
        Ok(tree) => check(&*image, start, &tree, source),
        Err(error) => {
            let mut report = Report::default();
            let message = format!("protected files cannot be checked: {error}");
            report.fault(Kind::Security, Place::default(), "Secure UDF 5", message);
            Ok(report)
        }
    }
}

/// What can be checked of a volume whose partition is encrypted under a key that is not there.
pub(super) fn check_locked(device: &dyn BlockDevice, start: Option<u64>) -> Option<Report> {
    let id = partition_key(device, start)?;
    let (volume, mut report) = Volume::open(device, start).ok()?;
    volume.disk.medium.locked?;
    let message = format!("only the volume structures are checked: the partition needs key {id}");
    report.note(Place::default(), "Secure UDF 3.3", message);
    Some(report)
}
