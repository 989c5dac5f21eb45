// SPDX-License-Identifier: GPL-2.0

//! What ECMA-167 allows beyond UDF.

use udf_core::env::{self, Device};
use udf_core::format::error::{Error, Result};
use udf_core::image::Image;
use udf_core::tree::Tree;
use udf_core::volume::{Options, Volume};
use udf_host_tests::{counting, write_sample};

fn sample(name: &str) -> Device {
    let file = tempfile::tempfile().unwrap();
    assert!(write_sample(name, file.try_clone().unwrap()));
    Box::new(Image::new(file).unwrap())
}

fn open(name: &str, others: &[&str]) -> Result<Box<Tree>> {
    let mut members = env::Vec::new();
    for other in others {
        members.push(sample(other))?;
    }
    Tree::new(
        Volume::open_set(sample(name), members, &Options::default())?,
        None,
    )
}

fn read(tree: &Tree, path: &str) -> Result<String> {
    let mut node = tree.open(tree.volume().root())?;
    for name in path.split('/') {
        node = tree.open(
            tree.lookup(&node, name.as_bytes())?
                .ok_or(Error::NotFound)?,
        )?;
    }
    let mut content = vec![0; node.size() as usize];
    tree.read(&node, 0, &mut content)?;
    Ok(String::from_utf8(content).unwrap())
}

#[test]
fn the_newest_entry_of_any_hierarchy_is_current() {
    let tree = open("ecma-strategies", &[]).unwrap();
    for (name, version) in [
        ("array", 0),
        ("chain", 3),
        ("master", 4),
        ("tree", 5),
        ("worm", 1),
    ] {
        assert_eq!(
            read(&tree, name),
            Ok(format!("version {version}")),
            "{name}"
        );
    }
    assert!(read(&tree, "loop")
        .unwrap_err()
        .to_string()
        .contains("loop"));
    assert!(matches!(read(&tree, "private"), Err(Error::Unsupported(_))));
}

#[test]
fn older_versions_carry_their_number() {
    let tree = open("ecma-files", &[]).unwrap();
    for (name, content) in [("a", "ten"), ("a;2", "two"), ("a;1", "one"), ("b", "only")] {
        assert_eq!(read(&tree, &format!("versions/{name}")).unwrap(), content);
    }
}

#[test]
fn an_extended_descriptor_gives_its_information_length() {
    let tree = open("ecma-files", &[]).unwrap();
    assert!(read(&tree, "extended").unwrap().as_bytes() == counting(1, 5000));
}

#[test]
fn a_logical_volume_spans_its_set() {
    let tree = open("ecma-set-3", &["ecma-set-2", "ecma-set-1"]).unwrap();
    assert!(read(&tree, "span").unwrap().as_bytes() == counting(1, 3 * 4096));
    assert_eq!(read(&tree, "far").unwrap(), "volume 1");
    assert!(matches!(
        tree.volume().check_writable(),
        Err(Error::ReadOnly(_))
    ));
    let missing = open("ecma-set-3", &["ecma-set-1"]).err();
    assert_eq!(missing, Some(Error::MissingVolume(2)));
    assert!(matches!(open("ecma-set-1", &[]), Err(Error::Invalid(_))));
}
