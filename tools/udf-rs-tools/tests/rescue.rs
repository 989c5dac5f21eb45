// SPDX-License-Identifier: GPL-2.0

//! `--scan`, `--ddrescue-map` and `--state`.

use crate::support::memory::Memory;
use crate::support::{assert_same, content, Scratch, Snapshot, DIRECTORY};
use udf_core::common::stat::{Kind, Listed};
use udf_core::env::now;
use udf_core::tree::{NewFile, NodeRef, Tree};

const LAYOUTS: [&str; 6] = [
    "",
    "-r 1.02 -b 4096",
    "-r 2.50",
    "-r 2.60 --metadata duplicate -b 2048",
    "-m cdr -r 1.50",
    "-m bdr",
];

fn sample(scratch: &Scratch, flags: &str) {
    scratch.ok(&format!(
        "rm -rf v.img out; mkfs.udf_rs --from src {flags} v.img 4000"
    ));
}

/// Has the driver's core change `v.img`, given its root.
fn change(scratch: &Scratch, work: impl FnOnce(&Tree, &NodeRef)) {
    let mut bytes = scratch.read("v.img");
    // The image of a write-once disc ends with its recording.
    let size = Memory::new(bytes.clone())
        .tree()
        .unwrap()
        .volume()
        .block_size();
    bytes.resize(size.bytes(4000u32) as usize, 0);
    let device = Memory::new(bytes);
    let tree = device.tree().unwrap();
    tree.start_writing(&|at, repair| repair(&tree.open(at)?))
        .unwrap();
    work(&tree, &tree.open(tree.volume().root()).unwrap());
    tree.stop_writing().unwrap();
    scratch.write("v.img", device.bytes());
}

/// `rm -r`
fn remove(tree: &Tree, directory: &NodeRef, name: &[u8]) {
    let at = tree.lookup(directory, name).unwrap().unwrap();
    let node = tree.open(at).unwrap();
    let mut names = Vec::new();
    if tree.stat(&node).unwrap().kind == Kind::Directory {
        let add = &mut |it: Listed| {
            names.push(it.name.to_vec());
            true
        };
        tree.list(&node, 0, add).unwrap();
    }
    names.iter().for_each(|name| remove(tree, &node, name));
    tree.unlink(directory, name, &node, now()).unwrap();
    tree.release(&node);
}

/// The contents of the regular files, whatever they are called.
fn contents(snapshot: Snapshot) -> Vec<Vec<u8>> {
    let mut all: Vec<_> = snapshot
        .into_values()
        .filter(|it| it != DIRECTORY)
        .collect();
    all.sort();
    all.dedup();
    all
}

#[test]
fn a_scan_of_a_sound_volume_adds_nothing() {
    let scratch = Scratch::with_sample();
    scratch.ok("mkfs.udf_rs --from src inner.img; mv inner.img src");
    for flags in LAYOUTS
        .into_iter()
        .chain(["-m worm", "-m cdrw", "--bridge"])
    {
        sample(&scratch, flags);
        scratch.assert_reads_back("udfctl extract --scan v.img out");
    }
}

#[test]
fn a_scan_brings_back_a_deleted_folder_with_its_names() {
    let scratch = Scratch::with_sample();
    for flags in LAYOUTS {
        sample(&scratch, flags);
        change(&scratch, |tree, root| remove(tree, root, b"docs"));
        assert!(!scratch.ok("udfctl ls -R --lost v.img").contains("docs"));
        scratch.ok(
            "udfctl extract --scan v.img out; mv out/lost+found/docs out; rmdir out/lost+found",
        );
        assert_same(&scratch.snapshot("out"), &scratch.snapshot("src"), flags);
    }
}

#[test]
fn a_deleted_file_whose_blocks_are_in_use_again_is_never_called_whole() {
    let scratch = Scratch::new();
    scratch.write("src/folder/large", content("large", 1_500_000));
    sample(&scratch, "-r 2.50");
    let new_file = NewFile {
        kind: Kind::Regular,
        mode: 0o644,
        uid: 0,
        gid: 0,
        device: (0, 0),
        target: &[],
        now: now(),
    };
    change(&scratch, |tree, root| {
        let new = tree.create(root, &new_file).unwrap();
        tree.link(root, b"new", &new, now()).unwrap();
        remove(tree, root, b"folder");
        tree.commit().unwrap();
        let bytes = content("new", 1 << 20);
        tree.reserve(&new, 0, 1 << 20).unwrap();
        tree.write(&new, 0, &bytes, 1 << 20).unwrap();
    });
    scratch.expect(
        "udfctl extract --scan v.img out",
        1,
        "another file has taken the place",
    );
    let left = scratch.read("out/lost+found/folder/large.udfctl-partial");
    let original = scratch.read("src/folder/large");
    assert!(left.iter().zip(&original).all(|(a, b)| a == b || *a == 0));
    assert!(left.iter().any(|&byte| byte != 0) && left != original);
}

/// mkfs.udf_rs empties an image file, and mkudffs treats it as a disk.
#[test]
fn a_scan_finds_what_a_new_format_has_left() {
    let scratch = Scratch::new();
    for index in 0..200 {
        scratch.write(&format!("src/a/early-{index}"), "early");
    }
    scratch.write("src/a/filler", content("filler", 300_000));
    for name in ["one", "two", "three"] {
        scratch.write(&format!("src/z/y/kept/{name}"), content(name, 30_000));
    }
    for (old, new) in [
        ("", "mkudffs"),
        ("-b 2048", "mkudffs -b 512"),
        ("-r 2.50 -b 2048", "mkudffs -b 1024"),
        ("-r 2.50 --metadata duplicate", "mkudffs"),
    ] {
        sample(&scratch, old);
        scratch.ok(&format!(
            "{new} v.img; udfctl extract --scan v.img out || [ $? = 1 ]"
        ));
        let found = contents(scratch.snapshot("out"));
        for file in contents(scratch.snapshot("src/z")) {
            assert!(found.contains(&file), "{old}, then {new}");
        }
    }
}

#[test]
fn a_volume_without_any_descriptor_gives_its_files() {
    let scratch = Scratch::with_sample();
    for flags in LAYOUTS {
        sample(&scratch, flags);
        let device = Memory::new(scratch.read("v.img"));
        let tree = device.tree().unwrap();
        let (size, partition) = (
            tree.volume().block_size(),
            tree.volume().descriptors().partitions[0],
        );
        let [start, len] = [partition.start, partition.len].map(|it| size.bytes(it.get()) as usize);
        let mut bytes = device.bytes();
        bytes[..start].fill(0);
        bytes
            .iter_mut()
            .skip(start + len)
            .for_each(|byte| *byte = 0);
        scratch.write("v.img", bytes);
        scratch.expect("udfctl ls v.img", 1, "--scan");
        scratch.assert_reads_back("udfctl extract v.img out");
    }
    scratch.expect(
        "truncate -s 1M blank; udfctl extract --scan blank none",
        1,
        "found no entry",
    );
}

#[test]
fn a_scan_survives_random_damage() {
    let scratch = Scratch::with_sample();
    let mut rng = fastrand::Rng::with_seed(1);
    for flags in LAYOUTS {
        sample(&scratch, flags);
        let sound = scratch.read("v.img");
        let used: Vec<_> = (0..sound.len() / 512)
            .filter(|it| sound[it * 512] != 0)
            .collect();
        for _ in 0..4 {
            let mut bytes = sound.clone();
            // Sectors in the wrong places keep their CRCs, and so imply partitions that never were.
            for _ in 0..60 {
                let [from, to] = [(); 2].map(|()| used[rng.usize(..used.len())] * 512);
                bytes.copy_within(from..from + 512, to);
            }
            scratch.write("v.img", bytes);
            scratch.ok("timeout 60 udfctl ls -lR --scan --streams v.img || [ $? = 1 ]");
        }
    }
}

#[test]
fn a_map_of_ddrescue_names_the_files_that_bad_areas_touch() {
    let scratch = Scratch::with_sample();
    for maker in [
        "mkfs.udf_rs --from src v.img 4000",
        "genisoimage -quiet -R -o v.img src",
        "mkfs.udf_rs --from src part.img 4000; truncate -s 4M v.img; echo 2048, | sfdisk -q v.img
            dd if=part.img of=v.img bs=1M seek=1 conv=notrunc status=none",
    ] {
        scratch.ok(&format!(
            "rm -rf v.img copy.* out; {maker}
            at=$(($(grep -abo 'alpha 500' v.img | cut -d: -f1) / 512 * 512))
            printf '0 +\\n0 %d +\\n%d 512 -\\n%d 9999999 +\\n' $at $at $((at + 512)) >faults
            ddrescue -q --test-mode=faults v.img copy.img copy.map"
        ));
        // Without the map, the zeros look like content.
        scratch.ok("udfctl ls --damaged copy.img | cmp - /dev/null");
        let listed = scratch.expect(
            "udfctl ls --damaged --ddrescue-map copy.map copy.img",
            1,
            "512 bytes",
        );
        assert_eq!(listed.out, "/alpha\n");
        scratch.ok(r"printf '\xef\xbb\xbf' >windows.map; sed 's/$/\r/' copy.map >>windows.map");
        let report = scratch.json("udfctl ls -R --json --ddrescue-map windows.map copy.img");
        assert_eq!(report["damaged"], serde_json::json!(["/alpha"]));
        assert_eq!(report["files"][0]["size"], 9000);
        scratch.expect(
            "udfctl extract --ddrescue-map copy.map copy.img out",
            1,
            "/alpha",
        );
        scratch.ok("rm out/alpha.udfctl-partial; cp src/alpha out; diff -r src out");
    }
    scratch.expect(
        "udfctl ls --ddrescue-map src/alpha copy.img",
        1,
        "line 1 is not",
    );
    scratch.expect(
        "udfctl ls --ddrescue-map /dev/null copy.img",
        1,
        "lists no area",
    );
}

#[test]
fn each_state_of_the_history_can_be_listed_and_extracted() {
    let scratch = Scratch::with_sample();
    for flags in ["-m cdr -r 1.50", "-m bdr"] {
        sample(&scratch, flags);
        change(&scratch, |tree, root| remove(tree, root, b"docs"));
        change(&scratch, |tree, root| remove(tree, root, b"alpha"));
        let history = scratch.json("udfctl history --json v.img");
        let states = history.as_array().unwrap();
        assert_eq!(states.len(), 3);
        for (state, names) in states.iter().zip([52, 5, 4]) {
            let listed = scratch.ok(&format!("udfctl ls -R --state {} v.img", state["number"]));
            assert_eq!(listed.lines().count(), names);
        }
        scratch.assert_reads_back("udfctl extract --state 1 v.img out");
        scratch.expect("udfctl ls --state 4 v.img", 1, "states are 1 to 3");
    }
    sample(&scratch, "");
    scratch.expect("udfctl ls --state 1 v.img", 1, "no VAT");
}
