// SPDX-License-Identifier: GPL-2.0

//! One lost sector costs at most one file.

use super::{key_file, noise, repair, see};
use clap::Parser;
use std::path::Path;
use udf_core::format::secure::function;
use udf_host_tests::secure::{default_policy, key_of, logged};
use udf_host_tests::writing::{Disk, Mount};
use udf_rs_tools::udfctl::Verb;

const FILES: [&str; 4] = ["vault/a", "vault/b", "vault/sub/c", "vault/sub/d"];

fn contents() -> impl Iterator<Item = Vec<u8>> {
    [10, 700, 4200, 30]
        .into_iter()
        .map(|len| noise(len, len as u64))
}

fn kept(found: &[Vec<u8>]) -> usize {
    contents().filter(|content| found.contains(content)).count()
}

fn read_folder(path: &Path, found: &mut Vec<Vec<u8>>) {
    for entry in std::fs::read_dir(path)
        .unwrap()
        .map(|it| it.unwrap().path())
    {
        if entry.is_dir() {
            read_folder(&entry, found);
        } else {
            found.extend(std::fs::read(entry));
        }
    }
}

fn extract(disk: &Disk, key: &str) -> Vec<Vec<u8>> {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().to_str().unwrap();
    let Verb::Extract(verb) =
        Verb::parse_from(["udfctl", "extract", "--key-file", key, "disk", out])
    else {
        unreachable!()
    };
    // It fails if anything is damaged.
    let _ = verb.run_on(Box::new(disk.clone()), &|_| {});
    let mut found = Vec::new();
    read_folder(folder.path(), &mut found);
    found
}

fn read_mounted(mount: &Mount, path: &str, found: &mut Vec<Vec<u8>>) {
    found.extend(see(mount, path).map(|seen| seen.content));
    let names = mount
        .open(path)
        .ok()
        .filter(|file| file.kind == super::Kind::Directory);
    for (name, _) in names.map_or(Vec::new(), |it| mount.list(&it).expect(path)) {
        read_mounted(mount, &format!("{path}/{name}"), found);
    }
}

/// Zeroes each sector of the partition in turn, with the folder `top` private.
fn sweep(top: &str, seed: u8) {
    let (file, bytes) = key_file(seed);
    let path = file.path().to_str().unwrap();
    let disk = Disk::format("--secure", 500 << 10);
    let key = key_of(bytes);
    let mount = Mount::new(&disk).unwrap();
    if !top.is_empty() {
        mount.mkdir(top).unwrap();
    }
    mount
        .protect(top, &logged(default_policy(&key), 0))
        .unwrap();
    for folder in ["vault", "vault/sub"].into_iter().filter(|&it| it != top) {
        mount.mkdir(folder).unwrap();
    }
    for (name, content) in FILES.iter().zip(contents()) {
        mount.put(name, &content).unwrap();
    }
    let partition = mount.tree.volume().descriptors().partitions[0];
    mount.unmount().unwrap();
    drop(key);
    let image = disk.image();
    assert_eq!(kept(&extract(&disk, path)), FILES.len());

    let start = partition.start.get() as usize;
    let mut failures = Vec::new();
    for sector in start..start + partition.len.get() as usize {
        let mut image = image.clone();
        if image[sector * 512..][..512] == [0; 512] {
            continue;
        }
        image[sector * 512..][..512].fill(0);
        let disk = Disk::new(image);
        let extracted = kept(&extract(&disk, path));
        let status = repair(&disk, &["--key-file", path]);
        let _key = key_of(bytes);
        let mount = Mount::new(&disk).unwrap();
        let mut found = Vec::new();
        read_mounted(&mount, "", &mut found);
        let mounted = kept(&found);
        let is_private = mount.put(&format!("{top}/new"), b"new").is_ok_and(|()| {
            let file = mount.open(&format!("{top}/new")).unwrap();
            mount.tree.required_functions(&file.node).unwrap() & function::PRIVACY != 0
        });
        let is_gone = mount.open(top).is_err() && !top.is_empty();
        let is_mended = status <= 1 || status == 4 && mounted < FILES.len();
        if extracted.min(mounted) < FILES.len() - 1 || !is_mended || !(is_private || is_gone) {
            let outcome = format!(
                "{extracted} extracted, {mounted} read, fsck {status}, private {is_private}"
            );
            failures.push(format!("block {}: {outcome}", sector - start));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("; "));
}

#[test]
fn a_private_folder_survives_any_lost_sector() {
    sweep("vault", 1);
}

#[test]
fn a_private_root_survives_any_lost_sector_and_stays_private() {
    sweep("", 2);
}
