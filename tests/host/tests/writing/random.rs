// SPDX-License-Identifier: GPL-2.0

//! Random operations against a model.

use super::{ballast, for_seeds, Shape, SHAPES};
use udf_host_tests::writing::workload::Workload;
use udf_host_tests::writing::{Disk, Mount};

/// Runs several mounts of `steps` operations each, and checks the volume after every one.
fn run(shape: Shape, disk: &Disk, work: &mut Workload, steps: u32) {
    for _ in 0..4 {
        let mount = shape.mount(disk);
        for _ in 0..steps {
            if let Err(error) = work.step(&mount) {
                panic!("{shape:?}: {}: {error}", work.last);
            }
        }
        work.model.assert_matches(&mount);
        work.close_all(&mount);
        mount.unmount().unwrap();
        disk.assert_clean();
        work.model.assert_matches(&Mount::read_only(disk).unwrap());
    }
    assert_eq!(disk.reports(), [""; 0]);
}

fn remove_all(shape: Shape, disk: &Disk, work: &Workload) {
    let mount = shape.mount(disk);
    for (path, _) in work.model.paths().iter().skip(1).rev() {
        mount.remove(path).unwrap();
    }
    mount.unmount().unwrap();
    disk.assert_clean();
}

#[test]
fn a_volume_follows_the_model() {
    for_seeds(SHAPES.len() as u64, |seed| {
        let shape = Shape::of_seed(seed);
        let disk = shape.format(12 << 20);
        let mut work = Workload::new(&shape.mount(&disk), seed);
        work.most_names = 300;
        run(shape, &disk, &mut work, 600);
        remove_all(shape, &disk, &work);
    });
}

#[test]
fn a_full_volume_follows_the_model() {
    for_seeds(SHAPES.len() as u64, |seed| {
        let shape = Shape::of_seed(seed);
        let disk = shape.format(6 << 20);
        let mount = shape.mount(&disk);
        let file = ballast(&mount, 400 << 10);
        let mut work = Workload::new(&mount, seed);
        work.most_names = 200;
        for _ in 0..2000 {
            if let Err(error) = work.step(&mount) {
                panic!("{shape:?}: {}: {error}", work.last);
            }
        }
        assert!(work.refusals > 20, "{shape:?} was never full");
        work.model.assert_matches(&mount);
        work.close_all(&mount);
        mount.close(file);
        mount.unmount().unwrap();
        disk.assert_clean();

        work.model.assert_matches(&Mount::read_only(&disk).unwrap());
    });
}
