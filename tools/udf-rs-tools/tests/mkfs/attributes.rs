// SPDX-License-Identifier: GPL-2.0

//! ACLs, extended attributes, streams and holes, through `--from` and `extract --preserve`.

use crate::support::memory::Memory;
use crate::support::{content, Scratch};
use std::collections::BTreeMap;
use std::os::unix::fs::FileExt;
use udf_core::format::tag::{id, Tag};
use udf_core::secure;
use udf_core::tree::{NodeRef, Tree};
use udf_rs_tools::common::{acl, xattr};

/// Prints the mode, the time and the attributes of all in the current directory.
pub const DESCRIBE: &str = r"find . -printf '%p %m %.17T@\n' | sort
    find . -print0 | sort -z | xargs -0 getfattr -h -d -m '^(user|system)\.' -e hex";

/// The options of every layout.
pub fn layouts() -> impl Iterator<Item = String> {
    const LAYOUTS: &str = include_str!("../../../../tests/selftests/common/layouts.txt");
    let lines = LAYOUTS.lines().filter(|line| !line.starts_with('#'));
    lines.map(|line| Vec::from_iter(line.split_whitespace().skip(2)).join(" "))
}

const FILES: [&str; 7] = ["", "folder", "denied", "long-acl", "tagged", "tiny", "fifo"];

fn sample() -> Scratch {
    let scratch = Scratch::new();
    for (name, len) in [
        ("denied", 5000),
        ("long-acl", 200),
        ("tagged", 3000),
        ("tiny", 280),
        ("folder/plain", 9),
    ] {
        scratch.write(&format!("src/{name}"), content(name, len));
    }
    scratch.ok(
        r#"cd src; mkfifo fifo; ln tagged folder/twin; chmod 644 denied; chmod 600 long-acl
        setfacl -m u:1001:- denied; setfacl -m g:1002:rw fifo; setfacl -m u:1003:r tiny
        setfacl -m "$(seq -s , -f u:%g:rw 2000 2460)" long-acl
        setfacl -m u:1004:rwx,d:g:1005:rx folder; setfacl -m d:u:1006:r .
        setfattr -n user.root -v top .; setfattr -n user.note -v folder folder
        setfattr -n user.empty tagged; setfattr -n user.a/b -v slash tagged
        setfattr -n user.日本 -v "$(seq 600)" tagged
        for index in {1..14}; do setfattr -n user.number-$index -v $index tiny; done"#,
    );
    scratch
}

/// The file `name` of the root directory, or else that.
pub fn open(tree: &Tree, name: &str) -> NodeRef {
    let root = tree.open(tree.volume().root()).unwrap();
    secure::unlock(tree, &root).unwrap();
    let mut found = root.clone();
    let listed = tree.list(&root, 0, &mut |member| {
        if member.name == name.as_bytes() {
            found = tree.open(tree.address(member.inode).unwrap()).unwrap();
        }
        true
    });
    listed.unwrap();
    found
}

/// The attributes of `name` as the driver shows them.
fn recorded(tree: &Tree, name: &str) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let node = open(tree, name);
    let mut names = Vec::new();
    secure::unlock(tree, &node).unwrap();
    let listed = tree.list_xattrs(&node, &mut |name| {
        names.push(name.to_vec());
        Ok(())
    });
    listed.unwrap();
    let value = |name: Vec<u8>| (name.clone(), tree.get_xattr(&node, &name).unwrap().to_vec());
    let mut all: BTreeMap<_, _> = names.into_iter().map(value).collect();
    for name in [acl::ACCESS, acl::DEFAULT]
        .into_iter()
        .filter(|_| tree.is_secure())
    {
        assert!(!all.contains_key(name));
        let value = secure::acl(tree, &node, name == acl::DEFAULT).unwrap();
        all.extend(value.map(|value| (name.to_vec(), value.to_vec())));
    }
    all
}

#[test]
fn every_layout_carries_attributes() {
    let scratch = sample();
    let expected = scratch.ok(&format!("cd src; {DESCRIBE}"));
    for options in
        layouts().chain(["--secure", "--secure --noefe", "-r 2.00 --ad short"].map(String::from))
    {
        scratch.ok(&format!(
            "rm -rf v.img out; mkfs.udf_rs --from src {options} v.img"
        ));
        let check = scratch.ok("fsck.udf_rs -n v.img");
        assert_eq!(check.lines().count(), 1, "{options}: {check}");
        let tree = Memory::new(scratch.read("v.img")).tree().unwrap();
        for name in FILES {
            let path = scratch.path(&format!("src/{name}"));
            let value = |name: Vec<u8>| (name.clone(), xattr::get(&path, &name).unwrap());
            let all: BTreeMap<_, _> = xattr::list(&path).unwrap().into_iter().map(value).collect();
            assert!(
                !all.is_empty() && recorded(&tree, name) == all,
                "{options}: {name}"
            );
        }
        let extracted = scratch.expect(
            "udfctl extract --preserve v.img out; diff -r -x fifo src out",
            0,
            "",
        );
        assert_eq!(extracted.err, "", "{options}");
        assert_eq!(
            scratch.ok(&format!("cd out; {DESCRIBE}")),
            expected,
            "{options}"
        );
    }
}

#[test]
fn other_readers_get_past_attributes() {
    let scratch = sample();
    scratch.ok("rm src/fifo");
    for options in ["-r 1.02", "-b 2048", "-m bdrom"] {
        scratch.ok(&format!(
            "rm -f v.img; mkfs.udf_rs --from src {options} v.img"
        ));
        scratch.assert_reads_back("7zz x -tudf -sns- -oout v.img");
    }
}

#[test]
fn without_its_acl_a_file_gives_nobody_more() {
    let scratch = Scratch::new();
    let cases = [
        ("u::rw,u:7:rw,g::-,o::-", "600"),
        ("u::rw,u:7:-,g::r,o::r", "600"),
        ("u::rw,g::rw,g:7:-,o::r", "660"),
        ("u::rwx,u:7:rwx,g::rwx,m::r,o::rx", "744"),
        ("u::rw,u:7:rw,g::r,o::r", "644"),
    ];
    scratch.ok("mkdir src");
    for (index, (acl, _)) in cases.iter().enumerate() {
        scratch.ok(&format!(
            "cd src; touch {index}; setfattr -n user.s {index}; setfacl --set {acl} {index}"
        ));
    }
    let expected = cases.map(|(_, mode)| format!("{mode}\n")).concat();
    for (make, extract, warning) in [
        ("", "", "only --preserve keeps its ACL"),
        ("--secure", "", "only --preserve keeps its ACL"),
        (
            "--bridge",
            "-p --format iso9660",
            "src/0 and 4 more: ISO 9660 holds no ACL",
        ),
        ("--no-xattrs", "-p", "the ACL is left out"),
    ] {
        let script = format!("rm -rf v.img out; mkfs.udf_rs -q --from src {make} v.img; udfctl extract {extract} v.img out");
        scratch.expect(&script, 0, warning);
        assert_eq!(
            scratch.ok("stat -c %a out/?; getfattr -d -m '^(user|system)' out/?"),
            expected,
            "{make}"
        );
    }
    scratch.ok("mkfs.udf_rs -f --from src v.img 2000; udfctl extract --streams v.img streams");
    assert_eq!(scratch.ok("stat -c %a streams/?:s"), expected);
    scratch.expect("udfctl ls -l v.img 0", 0, "-rw-------+ ");
}

#[test]
fn the_mode_of_the_root_binds_its_acl() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; setfacl -m u:7:rwx src; mkfs.udf_rs --mode 750 --from src v.img");
    let tree = Memory::new(scratch.read("v.img")).tree().unwrap();
    scratch.ok("chmod 750 src");
    assert_eq!(
        recorded(&tree, "")[acl::ACCESS],
        xattr::get(&scratch.path("src"), acl::ACCESS).unwrap()
    );
}

#[test]
fn every_layout_keeps_holes() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; truncate -s 3000000001 src/void");
    // More extents than the largest entry holds, and a file that ends in a part of a block.
    let file = std::fs::File::create(scratch.path("src/striped")).unwrap();
    for index in 1..=300 {
        file.write_all_at(&content("stripe", 100 + index), index as u64 * 12288)
            .unwrap();
    }
    let holes = |name: &str| {
        let file = std::fs::File::open(scratch.path(name)).unwrap();
        let len = file.metadata().unwrap().len();
        let size = udf_core::format::address::BlockSize::OPTICAL;
        (
            len,
            udf_rs_tools::common::holes::data_runs(&file, len, size).unwrap(),
        )
    };
    for options in layouts().filter(|options| !options.contains("--bridge")) {
        scratch.ok(&format!(
            "rm -rf v.img out; mkfs.udf_rs --from src {options} v.img; udfctl extract v.img out"
        ));
        let check = scratch.ok("fsck.udf_rs -n v.img; cmp src/striped out/striped");
        assert_eq!(check.lines().count(), 1, "{options}: {check}");
        assert!(
            scratch.path("v.img").metadata().unwrap().len() < 5 << 20,
            "{options}"
        );
        for name in ["void", "striped"] {
            assert_eq!(
                holes(&format!("out/{name}")),
                holes(&format!("src/{name}")),
                "{options}"
            );
        }
    }
    scratch.ok("rm -r src/void v.img out; mkfs.udf_rs --from src v.img");
    scratch.expect("7zz x -tudf -oout v.img", 2, "Unsupported Method");
    // A read-only disc keeps them only if the zeros would not fit.
    scratch.expect(
        "rm v.img; mkfs.udf_rs -m dvd --from src v.img 1500",
        0,
        "7-Zip cannot extract",
    );
    for (options, warning) in [
        ("--bridge", "recorded as zeros"),
        ("--no-holes", ""),
        ("-m dvd", ""),
        ("-m bdrom", ""),
    ] {
        scratch.expect(
            &format!("rm v.img; mkfs.udf_rs --from src {options} v.img"),
            0,
            warning,
        );
        scratch.assert_reads_back("7zz x -tudf -oout v.img");
    }
}

/// UDF 2.2.1.2
#[test]
fn the_crc_of_a_continuation_covers_what_the_revision_asks_for() {
    let scratch = Scratch::new();
    scratch.write("src/striped", []);
    let file = std::fs::File::create(scratch.path("src/striped")).unwrap();
    for index in 0..100 {
        std::os::unix::fs::FileExt::write_all_at(&file, b"stripe", index << 16).unwrap();
    }
    for revision in ["1.02", "2.00", "2.01"] {
        scratch.ok(&format!(
            "rm -f v.img; mkfs.udf_rs -b 512 -r {revision} --from src v.img"
        ));
        let image = scratch.read("v.img");
        let tags = image
            .chunks(512)
            .filter_map(|block| Tag::verify(block, None).ok());
        let lengths: Vec<_> = tags
            .filter(|tag| tag.id.get() == id::ALLOCATION_EXTENT)
            .map(|tag| tag.crc_len.get())
            .collect();
        assert!(lengths.len() > 1, "{revision}");
        let is_right = |&len: &u16| (len > 8) == (revision == "2.01");
        assert!(lengths.iter().all(is_right), "{revision}: {lengths:?}");
    }
}
