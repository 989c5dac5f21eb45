// SPDX-License-Identifier: GPL-2.0

//! Each allocation, and each request to the device, fails in turn.

use super::{Shape, SHAPES};
use udf_core::common::stat::Kind;
use udf_core::env::{fail_allocation, kill_at, now};
use udf_core::format::error::{Error, Result};
use udf_host_tests::counting;
use udf_host_tests::secure::{default_policy, logged, new_key};
use udf_host_tests::writing::model::{Model, Object};
use udf_host_tests::writing::{Disk, Mount};

type Operation = (&'static str, fn(&Mount) -> Result);

/// Each must happen wholly or not at all.
const OPERATIONS: &[Operation] = &[
    ("mkdir", |m| m.mkdir("a/new")),
    ("symlink", |m| {
        m.create("l", Kind::Symlink, &[b'x'; 200]).map(drop)
    }),
    ("mknod", |m| m.create("n", Kind::BlockDevice, b"").map(drop)),
    ("link", |m| m.link(&m.open("a/small")?, "b/twin")),
    ("unlink", |m| m.remove("a/large")),
    ("rmdir", |m| m.remove("b/empty")),
    ("move a directory", |m| {
        m.rename("b/empty", "a/moved", false)
    }),
    ("rename over", |m| m.rename("a/small", "b/plain", false)),
    ("exchange", |m| m.rename("a/small", "b/empty", true)),
    ("append", |m| {
        m.write_all(&m.open("a/large")?, 20_480, b"more")
    }),
    ("move out", |m| m.truncate(&m.open("a/small")?, 9000)),
    ("truncate", |m| m.truncate(&m.open("a/large")?, 4096)),
    ("punch", |m| m.punch(&m.open("a/large")?, 4096..8192)),
    ("fallocate", |m| {
        m.fallocate(&m.open("a/large")?, 0..40_960, false)
    }),
    ("first attribute", |m| {
        m.set_xattr(&m.open("b/plain")?, "user.x", Some(&[1; 700]))
    }),
    ("large attribute", |m| {
        m.set_xattr(&m.open("a/large")?, "trusted.x", Some(&[2; 5000]))
    }),
    ("last attribute", |m| {
        m.set_xattr(&m.open("a/large")?, "user.x", None)
    }),
    ("stream", |m| {
        if m.tree.volume().has_streams() {
            m.tree.write_stream(
                &m.open("a/large")?.node,
                b"x",
                (20_000, b"far"),
                false,
                now(),
            )
        } else {
            m.set_xattr(&m.open("a/large")?, "user.x", Some(b"near"))
        }
    }),
];

fn furnish(mount: &Mount) {
    for directory in ["a", "b", "b/empty"] {
        mount.mkdir(directory).unwrap();
    }
    for (path, len) in [("a/small", 50), ("a/large", 20_480), ("b/plain", 300)] {
        mount.put(path, &counting(len, len as usize)).unwrap();
    }
    for name in ["user.x", "trusted.x"] {
        let large = mount.open("a/large").unwrap();
        mount.set_xattr(&large, name, Some(&[3; 3000])).unwrap();
    }
}

/// A volume with a few files, closed and still open.
fn furnished(shape: Shape) -> [Vec<u8>; 2] {
    let disk = shape.format(2 << 20);
    let mount = shape.mount(&disk);
    furnish(&mount);
    mount.sync().unwrap();
    let open = disk.image();
    mount.unmount().unwrap();
    [disk.image(), open]
}

/// What the next mount finds, which must be sound. A spare name may be all that keeps a file.
fn after_remount(disk: &Disk) -> Vec<(String, Object)> {
    let mount = Mount::new(disk).unwrap();
    let model = Model::read(&mount).unwrap();
    mount.unmount().unwrap();
    disk.assert_clean();
    let describe = |(path, id)| {
        let names = Default::default();
        (
            path,
            Object {
                names,
                ..Object::clone(&model.objects[&id])
            },
        )
    };
    model.paths().into_iter().map(describe).collect()
}

/// `arm` sets up failure number `nth`, or ends it and says whether it is still to come.
fn fail_in_turn(shape: Shape, arm: fn(&Disk, Option<u64>) -> bool) {
    let [image, _] = furnished(shape);
    let before = after_remount(&Disk::new(image.clone()));
    for (name, operation) in OPERATIONS {
        let mut outcomes = Vec::new();
        for nth in 0.. {
            let disk = Disk::new(image.clone());
            let mount = shape.mount(&disk);
            arm(&disk, Some(nth));
            let done = operation(&mount);
            let is_whole = !mount.tree.has_failed();
            let synced = mount.sync().and_then(|()| mount.tree.close());
            let unharmed = arm(&disk, None);
            let context = format!("{shape:?}, {name}, failure {nth}: {done:?}, {synced:?}");
            for error in [done.err(), synced.err()].into_iter().flatten() {
                let expected = matches!(error, Error::NoMemory | Error::Io(_) | Error::ReadOnly(_));
                assert!(expected && !unharmed, "{context}");
            }
            drop(mount);
            let found = after_remount(&disk);
            assert!(done.is_ok() || !is_whole || found == before, "{context}");
            outcomes.push((found, done.is_ok() && synced.is_ok(), context));
            if unharmed {
                break;
            }
        }
        let after = &outcomes.last().unwrap().0;
        assert!(outcomes.len() > 3 && *after != before, "{name}");
        for (found, succeeded, context) in &outcomes {
            assert!(found == after || !succeeded, "{context}");
            let is_atomic = !["exchange", "rename over", "move a directory"].contains(name);
            assert!(
                found == after || *found == before || !is_atomic,
                "{context}"
            );
        }
    }
}

#[test]
fn each_allocation_may_fail() {
    for shape in [SHAPES[6], SHAPES[2]] {
        fail_in_turn(shape, |_, nth| fail_allocation(nth));
    }
}

#[test]
fn each_write_may_fail() {
    for shape in [SHAPES[6], SHAPES[2]] {
        fail_in_turn(shape, Disk::fail_after);
    }
}

/// Anybody can kill a task of their own, so that must not cost others the volume.
#[test]
fn a_killed_task_never_stops_the_volume() {
    let key = new_key();
    let protected = Disk::format("--secure", 2 << 20);
    let mount = Mount::new(&protected).unwrap();
    mount
        .protect("", &logged(default_policy(&key), 1024))
        .unwrap();
    furnish(&mount);
    mount.unmount().unwrap();
    let [plain, _] = furnished(SHAPES[6]);
    for image in [plain, protected.image()] {
        for (name, operation) in OPERATIONS {
            for nth in 0.. {
                let mount = Mount::new(&Disk::new(image.clone())).unwrap();
                kill_at(Some(nth));
                let done = operation(&mount);
                let committed = mount.tree.commit();
                kill_at(None);
                assert!(
                    committed.is_ok(),
                    "{name}, killed at {nth}: {done:?}, {committed:?}"
                );
                if done != Err(Error::Interrupted) {
                    break;
                }
            }
        }
    }
}

#[test]
fn each_allocation_of_a_recovery_may_fail() {
    for shape in [SHAPES[6], SHAPES[2]] {
        let [closed, open] = furnished(shape);
        let expected = after_remount(&Disk::new(closed));
        for nth in 0.. {
            let disk = Disk::new(open.clone());
            fail_allocation(Some(nth));
            let error = Mount::new(&disk).err();
            let unharmed = fail_allocation(None);
            assert!(
                matches!(error, None | Some(Error::NoMemory)),
                "{nth}: {error:?}"
            );
            assert!(after_remount(&disk) == expected, "failure {nth}");
            if unharmed {
                assert!(error.is_none() && nth > 50);
                break;
            }
        }
    }
}
