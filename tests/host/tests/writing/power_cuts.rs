// SPDX-License-Identifier: GPL-2.0

//! Power cuts at random points of random work, with writes reordered between flushes.

use super::{ballast, for_seeds, Hog, Shape, SHAPES};
use fastrand::Rng;
use std::rc::Rc;
use udf_core::common::stat::Kind;
use udf_host_tests::writing::model::{Id, Model, Object};
use udf_host_tests::writing::workload::{Synced, Workload};
use udf_host_tests::writing::{Disk, Mount, PowerCuts};

const STEPS: usize = 500;
const CUTS_PER_SEED: usize = 80;
const SPARE_NAME: &str = "udf_rs-rescued-";

/// One operation: the device's events during it, and the state after it.
struct Step {
    events: std::ops::Range<usize>,
    synced: Synced,
    model: Model,
}

/// What has been promised when the power fails after `cut` events.
struct Promises<'a> {
    /// The operations that had started.
    steps: &'a [Step],
    cut: usize,
}

impl Promises<'_> {
    /// The states of the file since it was last made durable; `None` where it did not exist.
    fn versions(&self, id: Id) -> Vec<Option<&Rc<Object>>> {
        let mut versions: Vec<_> = self.since_sync(id).map(|it| it.objects.get(&id)).collect();
        versions.dedup_by_key(|version| version.map(Rc::as_ptr));
        versions
    }

    fn since_sync(&self, id: Id) -> impl Iterator<Item = &Model> {
        let covers = |step: &Step| {
            step.events.end <= self.cut && [Synced::All, Synced::File(id)].contains(&step.synced)
        };
        let first = self.steps.iter().rposition(covers).unwrap();
        self.steps[first..].iter().map(|step| &step.model)
    }

    /// Whatever was synced is there, unless it has been deleted since.
    fn check_survivors(&self, found: &Model) {
        for &id in self.steps.last().unwrap().model.objects.keys() {
            if !found.objects.contains_key(&id) {
                let had_no_name = self.since_sync(id).any(|it| it.name_count(id) == 0);
                assert!(had_no_name, "file {id} was synced, and is gone");
            }
        }
    }

    /// Everything that a file shows, it has held since it was last synced.
    fn check_file(&self, id: Id, found: &Object) {
        let versions: Vec<_> = self.versions(id).into_iter().flatten().collect();
        assert!(!versions.is_empty(), "file {id} is back from the dead");
        let any = |test: &dyn Fn(&Object) -> bool| versions.iter().any(|it| test(it));
        assert!(any(&|it| (it.kind, it.mode) == (found.kind, found.mode)));
        let len = found.content.len();
        assert!(any(&|it| it.content.len() <= len), "file {id} is too short");
        assert!(any(&|it| it.content.len() >= len), "file {id} is too long");
        if !any(&|it| it.content == found.content) {
            assert_eq!(found.kind, Kind::Regular);
            for (at, byte) in found.content.iter().enumerate() {
                let held = any(&|it| it.content.get(at).unwrap_or(&0) == byte);
                assert!(held, "file {id} never had {byte} at {at}");
            }
        }
        for name in found.xattrs.keys().chain(versions[0].xattrs.keys()) {
            let held = any(&|it| it.xattrs.get(name) == found.xattrs.get(name));
            assert!(held, "attribute {name} of file {id}");
        }
    }

    /// A name leads to a file that it has led to; so a rename leaves the old file or the new.
    fn check_names(&self, id: Id, found: &Object) {
        let versions: Vec<_> = self.versions(id).into_iter().flatten().collect();
        for name in found.names.keys().chain(versions[0].names.keys()) {
            let target = found.names.get(name);
            let held = versions.iter().any(|it| it.names.get(name) == target);
            let excused = name.starts_with(SPARE_NAME);
            assert!(held || excused, "{name} of {id} leads to {target:?}");
        }
    }

    fn check(&self, disk: &Disk) {
        let crashed = Model::read(&Mount::read_only(disk).unwrap()).unwrap();
        self.check_survivors(&crashed);
        for (&id, object) in &crashed.objects {
            self.check_file(id, object);
            self.check_names(id, object);
        }
        check_recovery(disk, &crashed);
    }
}

/// The volume has nothing worse than what the first mount repairs, and that loses no file.
fn check_recovery(disk: &Disk, crashed: &Model) {
    disk.assert_recoverable();
    let mount = Mount::new(disk).unwrap();
    let recovered = Model::read(&mount).unwrap();
    mount.unmount().unwrap();
    disk.assert_clean();
    // In particular, no block had to come from the mirror.
    assert!(disk.reports().iter().all(|it| it.contains("left open")));
    assert!(recovered.objects.keys().eq(crashed.objects.keys()));
    for (id, before) in &crashed.objects {
        let mut after = Object::clone(&recovered.objects[id]);
        for (name, target) in &before.names {
            let is_directory = crashed.objects[target].kind == Kind::Directory;
            let is_spare = name.starts_with(SPARE_NAME);
            if crashed.name_count(*target) > 1 && (is_directory || is_spare) {
                let kept = after.names.insert(name.clone(), *target);
                // After two exchanges in a row, a file may have two spare names and no other.
                let is_surplus = is_spare && recovered.name_count(*target) > 1;
                assert!(kept.is_none() || !is_surplus, "{name} was not needed");
            }
        }
        assert!(after == **before, "recovery changed file {id}");
    }
}

/// The power fails again while the volume is being made safe.
fn interrupt_recovery(disk: &Disk, block_size: usize, rng: &mut Rng) {
    let image = disk.image();
    disk.record();
    drop(Mount::new(disk).unwrap());
    let cut = rng.usize(..=disk.event_count());
    let again = Disk::new(PowerCuts::new(image, disk.take_events(), block_size).image_at(cut, rng));
    let crashed = Model::read(&Mount::read_only(&again).unwrap()).unwrap();
    let recovered = Model::read(&Mount::read_only(disk).unwrap()).unwrap();
    assert!(crashed.objects.keys().eq(recovered.objects.keys()));
    check_recovery(&again, &crashed);
}

fn record_work(shape: Shape, disk: &Disk, seed: u64) -> (Vec<Step>, usize) {
    let mount = shape.mount(disk);
    let mut work = Workload::new(&mount, seed);
    (work.most_names, work.longest) = (20 + seed as usize % 4 * 30, 20_000);
    let ballast = (seed % 3 == 0).then(|| ballast(&mount, 150 << 10));
    let mut steps = vec![Step {
        events: 0..0,
        synced: Synced::All,
        model: work.model.clone(),
    }];
    for _ in 0..STEPS {
        let start = disk.event_count();
        let synced = work.step(&mount).unwrap();
        steps.push(Step {
            events: start..disk.event_count(),
            synced,
            model: work.model.clone(),
        });
    }
    let block_size = mount.block_len() as usize;
    work.close_all(&mount);
    ballast.into_iter().for_each(|file| mount.close(file));
    mount.unmount().unwrap();
    (steps, block_size)
}

#[test]
fn a_power_cut_loses_nothing() {
    const _: () = assert!(SHAPES.len() * CUTS_PER_SEED > 1000);
    for_seeds(SHAPES.len() as u64, |seed| {
        let shape = Shape::of_seed(seed);
        let mut rng = Rng::with_seed(seed);
        let disk = shape.format(4 << 20);
        let blank = disk.image();
        disk.record();
        let (steps, block_size) = record_work(shape, &disk, seed);
        let count = disk.event_count();
        let mut replay = PowerCuts::new(blank, disk.take_events(), block_size);

        let mut cuts = rng.choose_multiple(replay.flushes(), CUTS_PER_SEED * 3 / 4);
        cuts.resize_with(CUTS_PER_SEED, || rng.usize(1..=count));
        cuts.sort_unstable();
        for (index, cut) in cuts.into_iter().enumerate() {
            let started = steps.partition_point(|step| step.events.start <= cut);
            let steps = &steps[..started];
            let image = replay.image_at(cut, &mut rng);
            if index % 4 == 0 {
                interrupt_recovery(&Disk::new(image.clone()), block_size, &mut rng);
            }
            Promises { steps, cut }.check(&Disk::new(image));
        }
    });
}

/// With no room to copy the directory, its blocks are overwritten.
#[test]
fn a_power_cut_during_a_deletion_without_room_loses_no_other_name() {
    let disk = SHAPES[1].format(2 << 20);
    let mount = SHAPES[1].mount(&disk);
    let name = |index: usize| format!("{index:0100}");
    (0..200).for_each(|index| mount.put(&name(index), b"text").unwrap());
    mount.sync().unwrap();
    let before = disk.image();
    disk.record();
    let mut hog = Hog::default();
    for index in (0..200).step_by(20) {
        hog.take_all(&mount);
        mount.remove(&name(index)).unwrap();
        mount.sync().unwrap();
    }
    let mut cuts = PowerCuts::new(before, disk.take_events(), 512);
    let mut rng = Rng::with_seed(0);
    for cut in cuts.flushes().into_iter().flat_map(|flush| [flush; 3]) {
        let left = Disk::new(cuts.image_at(cut, &mut rng));
        let mount = Mount::read_only(&left).unwrap();
        for index in (0..200).filter(|index| index % 20 != 0) {
            assert_eq!(mount.get(&name(index)).unwrap(), b"text");
        }
        check_recovery(&left, &Model::read(&mount).unwrap());
    }
}

/// Each of these is one commit, or would be if its order were safe.
#[test]
fn a_file_that_moves_as_directories_come_and_go_is_never_lost() {
    for script in [
        "+new +new/deep a/one>new/deep/one b/two>new/two",
        "+b/new a/one>b/new/one +a/new b/two>a/new/two",
        "+a/new b/two>a/new/two a/one>c/one",
        "a/one>c/one -a b/two>c/two -b",
        "a/one>one -a b/two>two -b",
        "+new a/one>new/one -a new>b/new b/two>c/two",
        "c/d/three>a/three -c/d a/one>c/one",
        "c/d/three>b/three -c/d -c",
        "c/d/three>c/three -c/d c/three>three -c a/one>one -a",
        "a/one>one a>b/a -b/a b/two>two -b",
        "a>b/a b/a/one>b/one -b/a",
        "c/d/three>c/three c/d>a/d -a/d",
        "+new a/one>new/one -a b/two>two new>b/new",
    ] {
        let disk = Disk::format("-b 512", 2 << 20);
        let mount = Mount::new(&disk).unwrap();
        ["a", "b", "c", "c/d"]
            .into_iter()
            .for_each(|path| mount.mkdir(path).unwrap());
        ["a/one", "b/two", "c/d/three"]
            .into_iter()
            .for_each(|path| mount.put(path, b"text").unwrap());
        mount.sync().unwrap();
        let before = disk.image();
        disk.record();
        for step in script.split(' ') {
            let done = match (step.split_at(1), step.split_once('>')) {
                (_, Some((from, to))) => mount.rename(from, to, false),
                (("+", path), _) => mount.mkdir(path),
                ((_, path), _) => mount.remove(path),
            };
            done.unwrap();
        }
        mount.sync().unwrap();
        let mut cuts = PowerCuts::new(before, disk.take_events(), 512);
        let mut rng = Rng::with_seed(0);
        for cut in cuts.flushes().into_iter().flat_map(|flush| [flush; 12]) {
            let left = Disk::new(cuts.image_at(cut, &mut rng));
            let crashed = Model::read(&Mount::read_only(&left).unwrap()).unwrap();
            let files = crashed
                .objects
                .values()
                .filter(|it| it.kind == Kind::Regular);
            assert_eq!(files.count(), 3, "{script}");
            check_recovery(&left, &crashed);
        }
    }
}

/// Otherwise a file of overlayfs's lower layer would come back.
#[test]
fn a_name_that_gets_a_whiteout_is_never_free() {
    for (from, to) in [("a/one", "a/new"), ("a/one", "b/two"), ("a/c", "b/c")] {
        let disk = Disk::format("-b 512", 2 << 20);
        let mount = Mount::new(&disk).unwrap();
        for path in ["a", "a/c", "b"] {
            mount.mkdir(path).unwrap();
        }
        mount.put("a/one", b"1").unwrap();
        mount.put("b/two", b"2").unwrap();
        mount.sync().unwrap();
        let address = |mount: &Mount, path| mount.open(path).map(|file| file.node.address());
        let moved = address(&mount, from);
        let before = disk.image();
        disk.record();
        mount.rename_with_whiteout(from, to).unwrap();
        assert!(address(&mount, from).is_ok_and(|at| Ok(at) != moved));
        mount.unmount().unwrap();
        disk.assert_clean();
        let mut cuts = PowerCuts::new(before, disk.take_events(), 512);
        let mut rng = Rng::with_seed(0);
        for cut in cuts.flushes().into_iter().flat_map(|flush| [flush; 12]) {
            let left = Disk::new(cuts.image_at(cut, &mut rng));
            let mount = Mount::read_only(&left).unwrap();
            assert!(address(&mount, from).is_ok());
            assert!([from, to].iter().any(|it| address(&mount, it) == moved));
            check_recovery(&left, &Model::read(&mount).unwrap());
        }
    }
}

#[test]
fn fsync_covers_a_move_of_the_directory_above() {
    let disk = Disk::format("-b 512", 4 << 20);
    let mount = Mount::new(&disk).unwrap();
    mount.mkdir("old").unwrap();
    mount.put("old/file", b"text").unwrap();
    mount.sync().unwrap();
    mount.rename("old", "new", false).unwrap();
    mount
        .fsync(&mount.open("new/file").unwrap(), false)
        .unwrap();
    let after_cut = Mount::read_only(&Disk::new(disk.image())).unwrap();
    assert_eq!(after_cut.get("new/file").unwrap(), b"text");
}

#[test]
fn a_spare_name_from_an_earlier_cut_hinders_no_exchange() {
    let disk = Disk::format("-b 512", 4 << 20);
    let mount = Mount::new(&disk).unwrap();
    mount.mkdir("folder").unwrap();
    mount.put("one", b"1").unwrap();
    mount.put("folder/two", b"2").unwrap();
    for number in 100..103 {
        mount
            .put(&format!("folder/{SPARE_NAME}{number}"), b"")
            .unwrap();
    }
    mount.sync().unwrap();
    while mount.tree.volume().integrity().take_unique_id() < 99 {}
    mount.rename("one", "folder/two", true).unwrap();
    assert_eq!(mount.get("one").unwrap(), b"2");
    assert_eq!(mount.list(&mount.open("folder").unwrap()).unwrap().len(), 4);
    mount.unmount().unwrap();
    disk.assert_clean();
}

#[test]
fn a_spare_name_goes_if_a_newer_one_leads_to_its_file() {
    let disk = Disk::format("-b 512", 4 << 20);
    let mount = Mount::new(&disk).unwrap();
    let [older, newer] = [99, 100].map(|number| format!("{SPARE_NAME}{number}"));
    mount.mkdir(&newer).unwrap();
    mount.put(&format!("{newer}/file"), b"text").unwrap();
    let file = mount.open(&format!("{newer}/file")).unwrap();
    mount.link(&file, &older).unwrap();
    mount.sync().unwrap();

    let left = Disk::new(disk.image());
    let mount = Mount::new(&left).unwrap();
    assert!(mount.open(&older).is_err());
    assert_eq!(mount.get(&format!("{newer}/file")).unwrap(), b"text");
    mount.unmount().unwrap();
    left.assert_clean();
}
