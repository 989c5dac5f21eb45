// SPDX-License-Identifier: GPL-2.0

//! Look-ups that follow a listing are served from what it kept, and must give the same.

use super::*;
use udf_core::iso9660::Check;
use udf_host_tests::iso9660::builder::{posix, Volume, SECTOR};

/// `dir` holds more names than a listing keeps, with twins that differ in case or not at all.
fn twins() -> Disc {
    let file = tempfile::tempfile().unwrap();
    let mut volume = Volume::new(file.try_clone().unwrap(), SECTOR);
    let root = volume.rock_ridge_root();
    let directory = volume.directory("DIR", 20).with(&posix("dir", 0o40755));
    let records: Vec<_> = (0..300)
        .map(|n| {
            let name = match n % 3 {
                0 => format!("NAME-{}", n / 3),
                1 => format!("name-{}", n / 3),
                _ => format!("name-{}", n / 6),
            };
            (volume.file(&format!("F{n}"), &vec![1; n])).with(&posix(&name, 0o100644))
        })
        .collect();
    volume.fill(&directory, &root, &records);
    volume.finish(&root, &[directory]);
    Disc::open(file, |options| options.check = Some(Check::Relaxed)).unwrap()
}

/// The inode and the attributes that each of `names` leads to.
fn look_up(disc: &Disc, directory: &Node, names: &[Vec<u8>]) -> Vec<Result<Option<(u64, Stat)>>> {
    let open = |inode| Ok((inode, disc.0.stat(&*disc.0.shared_node(inode)?)));
    let one = |name: &Vec<u8>| {
        disc.0
            .lookup(directory, name, &mut Default::default())?
            .map(open)
            .transpose()
    };
    names.iter().map(one).collect()
}

fn list(disc: &Disc, directory: &Node) -> Vec<Vec<u8>> {
    let mut names = Vec::new();
    let listed = disc.0.list(directory, 0, &mut |listed| {
        names.push(listed.name.to_vec());
        true
    });
    listed.map(|()| names).unwrap()
}

#[test]
fn a_listing_changes_no_answer() {
    let samples = ["attributes", "names", "sections", "rock-ridge"];
    let samples = samples.map(|name| (Disc::sample(&format!("iso-{name}")), ""));
    for (disc, path) in samples.into_iter().chain([(twins(), "dir")]) {
        let directory = disc.node(path).unwrap();
        let mut names = list(&disc, &directory);
        names.extend(names.clone().iter().map(|name| name.to_ascii_uppercase()));
        names.extend([b"Name-7".to_vec(), b"absent".to_vec()]);
        let before = look_up(&disc, &directory, &names);
        list(&disc, &directory);
        assert_eq!(look_up(&disc, &directory, &names), before);
    }
}

#[test]
fn files_are_opened_ahead_only_once_one_has_been_looked_up() {
    let disc = twins();
    let directory = disc.node("dir").unwrap();
    let mut inode = 0;
    let listed = disc.0.list(&directory, 0, &mut |listed| {
        inode = listed.inode;
        false
    });
    listed.unwrap();
    let is_kept = || {
        let [first, second] = [(); 2].map(|()| disc.0.shared_node(inode).unwrap());
        std::ptr::eq::<Node>(&*first, &*second)
    };
    list(&disc, &directory);
    assert!(!is_kept());
    assert_eq!(disc.inode("dir/NAME-0"), Ok(inode));
    list(&disc, &directory);
    assert!(is_kept());
}
