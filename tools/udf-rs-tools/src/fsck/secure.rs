// SPDX-License-Identifier: GPL-2.0

//! Protected files (Secure UDF 5).

use super::{Kind, Place, Report};
use crate::reader::directory;
use crate::reader::node::Node;
use crate::reader::secure::{is_protected, options_for};
use crate::reader::volume::disk::cause;
use crate::reader::volume::Volume;
use crate::secure::keys::KeySource;
use crate::secure::offline::{join, lacks_key, Lender};
use crate::secure::partition::Partition;
use std::collections::HashSet;
use udf_core::device::BlockDevice;
use udf_core::env::Device;
use udf_core::format::address::Address;
use udf_core::format::entry::file_type;
use udf_core::format::error::{Error, Result};
use udf_core::format::secure::{function, required_functions, KeyId};
use udf_core::secure::{check_name, rescue, verify};
use udf_core::tree::Tree;
use udf_core::volume;

/// A protected file, and the names in it.
struct Found {
    at: Address,
    path: String,
    members: Vec<(Vec<u8>, Address)>,
}

/// The protected files of `volume`, with their paths. Those that should be and are not go in
/// `report`.
fn protected_files(volume: &Volume, report: &mut Report) -> Vec<Found> {
    let disk = &volume.disk;
    let root = volume
        .file_sets
        .default_set()
        .map(|(_, set)| (set.root.location.into(), String::from("/"), 0));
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
        let mut members = Vec::new();
        if node.is_directory() {
            let content = directory::read(disk, &node).unwrap_or_default();
            let records = directory::scan(&content)
                .flatten()
                .filter(|it| it.is_member());
            members.extend(records.map(|it| (it.host_name().to_vec(), it.target())));
            unread.extend(
                members
                    .iter()
                    .map(|(name, at)| (*at, join(&path, name), integrity)),
            );
        }
        if is_protected(disk, &node) {
            found.push(Found { at, path, members });
        }
    }
    found
}

fn add_fault(report: &mut Report, at: Address, path: &str, error: Error) {
    let place = Place {
        path: Some(path.into()),
        ..at.into()
    };
    match error {
        Error::Unsupported(_) => report.fault(Kind::Unsupported, place, "Secure UDF 5.1", error),
        Error::Protected(..) => report.fault(Kind::Altered, place, "Secure UDF 5.4", error),
        _ => report.fault(Kind::Security, place, "Secure UDF 5", cause(error)),
    }
}

/// Checks the names in `directory`, but for those of the files that are known to be `faulty`.
fn check_names(
    tree: &Tree,
    directory: &Found,
    faulty: &HashSet<Address>,
    report: &mut Report,
) -> Result {
    let node = tree.open(directory.at)?;
    for (name, at) in directory
        .members
        .iter()
        .filter(|it| !faulty.contains(&it.1))
    {
        // The check of the structure reports a name that leads nowhere.
        let Ok(member) = tree.open(*at) else {
            continue;
        };
        match check_name(tree, &node, name, Some(&member)) {
            Err(error) if !lacks_key(&error) => {
                add_fault(report, *at, &join(&directory.path, name), error)
            }
            _ => {}
        }
    }
    let missing = rescue::missing_names(tree, &node, false);
    tree.drop_unpinned();
    match missing {
        Ok(count @ 1..) => {
            let place = Place {
                path: Some(directory.path.clone()),
                ..directory.at.into()
            };
            let message = format!("{count} names that it has vouched for are gone");
            report.fault(Kind::Altered, place, "Secure UDF 5.4", message);
            Ok(())
        }
        Err(error) if !lacks_key(&error) => Err(error),
        _ => Ok(()),
    }
}

/// Checks the security streams of each protected file of the session at byte `start` of `device`,
/// which is also `tree`, and the MACs of those whose key is lent or follows from `source`.
pub fn check(
    device: &dyn BlockDevice,
    start: Option<u64>,
    tree: &Tree,
    source: &KeySource,
) -> anyhow::Result<Report> {
    let volume = &Volume::open(device, start)?.0;
    volume.disk.medium.lift_budget();
    let mut report = Report::default();
    let lender = Lender::new(source);
    let mut unchecked = Vec::<(KeyId, u64)>::new();
    let mut faulty = HashSet::new();
    // A power cut may leave one copy behind the other.
    let is_open = volume.is_open();
    if !tree
        .key_table()
        .is_ok_and(|table| is_open || !table.is_degraded)
    {
        let message = "a copy of the table of keys is damaged or lost";
        report.fault(Kind::Security, Place::default(), "Secure UDF 5", message);
    }
    let files = protected_files(volume, &mut report);
    for file in &files {
        let node = tree.open(file.at);
        let needed = node
            .as_ref()
            .map_or(Ok(None), |node| lender.lend_for(tree, node))?;
        let user = needed.and_then(|users| users.first().copied());
        let error = match (node.and_then(|node| verify(tree, &node)), user) {
            (Ok(None), _) => continue,
            (Ok(Some(_)), Some(id)) => {
                match unchecked.iter_mut().find(|(other, _)| *other == id) {
                    Some((_, count)) => *count += 1,
                    None => unchecked.push((id, 1)),
                }
                continue;
            }
            (Ok(Some(_)), None) => Error::Invalid("the volume has no slot for its key"),
            (Err(error), _) => error,
        };
        faulty.insert(file.at);
        add_fault(&mut report, file.at, &file.path, error);
    }
    let is_directory = |at| {
        tree.open(at)
            .is_ok_and(|node| crate::secure::offline::is_directory(&node))
    };
    for file in files
        .iter()
        .filter(|it| !faulty.contains(&it.at) && is_directory(it.at))
    {
        if let Err(error) = check_names(tree, file, &faulty, &mut report) {
            add_fault(&mut report, file.at, &file.path, error);
        }
    }
    let is_wrong =
        source.is_given() && lender.first().is_none() && volume.disk.medium.secure.is_none();
    if let Some((id, _)) = unchecked.first().filter(|_| is_wrong) {
        return Err(source.wrong(id));
    }
    report.lacks_key = !unchecked.is_empty();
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
    let Some(options) = options_for(&*image, start) else {
        return Ok(Report::default());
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
    let users = Partition::find(device, start)?.users();
    let (volume, mut report) = Volume::open(device, start).ok()?;
    volume.disk.medium.locked?;
    let need = users
        .first()
        .map_or("has lost every slot of its key".into(), |id| {
            format!("needs key {id}")
        });
    let message = format!("only the volume structures are checked: the partition {need}");
    report.note(Place::default(), "Secure UDF 3.3", message);
    report.lacks_key = true;
    Some(report)
}
