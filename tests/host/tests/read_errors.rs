// SPDX-License-Identifier: GPL-2.0

//! Each read of the device fails in turn. Every call must give the right answer or an I/O error,
//! and once the device works again no trace may be left.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use udf_core::common::stat::Kind;
use udf_core::device::BlockDevice;
use udf_core::env::Device;
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::{Error, Result};
use udf_core::iso9660::{Iso, Node};
use udf_host_tests::counting;
use udf_host_tests::iso9660::mastering;
use udf_host_tests::writing::model::Model;
use udf_host_tests::writing::{Disk, Mount};

const LAYOUTS: &[&str] = &[
    "-r 1.02 -b 512",
    "-r 2.01 -b 2048 --space unalloctable",
    "-r 2.50 -b 512 --metadata duplicate",
    "-r 2.60 -b 4096 --metadata shared",
    "-m cdrw",
    "-m cdrw -r 2.50",
    "-m cdr -r 1.50",
    "-m dvd+r",
    "-m bdr --pow",
    "-m worm -b 2048",
    "--secure -b 2048",
];

/// How the device fails, from the chosen read on.
#[derive(Clone, Copy, Debug)]
enum Fault {
    Once,
    /// Every read of the sector that this one starts in.
    BadSector,
    /// Every read.
    Gone,
}

#[derive(Default)]
struct Plan {
    fault: Option<(usize, Fault)>,
    bad: Range<u64>,
    has_failed: bool,
    /// Counts the steps of a session.
    step: u32,
    /// The step of each read, and where it started.
    reads: Vec<(u32, u64)>,
}

#[derive(Clone)]
struct Failing {
    disk: Disk,
    plan: Arc<Mutex<Plan>>,
}

impl Failing {
    fn new(image: &[u8], fault: Option<(usize, Fault)>) -> Self {
        let plan = Plan {
            fault,
            ..Plan::default()
        };
        let disk = Disk::new(image.to_vec());
        disk.record();
        Self {
            disk,
            plan: Arc::new(Mutex::new(plan)),
        }
    }

    fn device(&self) -> Device {
        Box::new(self.clone())
    }

    /// Ends a fault that has begun.
    fn heal(&self) {
        self.plan.lock().unwrap().bad = 0..0;
    }

    /// The value of `result`, or `None` for an error that the fault explains.
    #[track_caller]
    fn judge<T>(&self, result: Result<T>) -> Option<T> {
        let plan = &mut *self.plan.lock().unwrap();
        plan.step += 1;
        match result {
            Ok(value) => Some(value),
            Err(Error::Io(_) | Error::ReadOnly(_)) if plan.has_failed => None,
            Err(error) => panic!("{error}"),
        }
    }
}

impl BlockDevice for Failing {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn sector_size(&self) -> u32 {
        self.disk.sector_size()
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        let mut plan = self.plan.lock().unwrap();
        let fault = plan.fault.filter(|&(index, _)| index == plan.reads.len());
        let step = plan.step;
        plan.reads.push((step, at.0));
        match fault {
            Some((_, Fault::BadSector)) => plan.bad = at.0 & !511..(at.0 | 511) + 1,
            Some((_, Fault::Gone)) => plan.bad = 0..u64::MAX,
            _ => {}
        }
        if fault.is_some() || at.0 < plan.bad.end && plan.bad.start < at.0 + buffer.len() as u64 {
            plan.has_failed = true;
            buffer.fill(0xee);
            return Err(Error::io(at.0));
        }
        self.disk.read(at, buffer)
    }

    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        self.disk.write(at, bytes)
    }

    fn write_back(&self) -> Result {
        self.disk.write_back()
    }

    fn flush(&self) -> Result {
        self.disk.flush()
    }
}

/// Runs `session` on `image` without a fault, and then with each fault at each of its reads.
fn with_each_fault(name: &str, image: &[u8], session: impl Fn(&Failing)) {
    let sound = Failing::new(image, None);
    session(&sound);
    let reads = std::mem::take(&mut sound.plan.lock().unwrap().reads);
    let is_long = udf_host_tests::writing::seeds(1).end > 1;
    let is_blank =
        |&(_, at): &(u32, u64)| image.iter().skip(at as usize).take(512).all(|&it| it == 0);
    let mut seen = BTreeSet::new();
    for (index, &(step, at)) in reads.iter().enumerate() {
        // Unless the run is long, a step's repeated reads of a sector share a turn. So do those of
        // a search through blank sectors.
        let is_search = index > 2 && reads[index - 2..=index].iter().all(is_blank);
        if is_search && index % 1009 != 0 || !seen.insert((step, at / 512)) && !is_long {
            continue;
        }
        for fault in [Fault::Once, Fault::BadSector, Fault::Gone] {
            let run = || session(&Failing::new(image, Some((index, fault))));
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(run));
            assert!(outcome.is_ok(), "{name}: {fault:?}, read {index} at {at}");
        }
    }
}

/// A volume that was written in two mounts, so that it has an earlier state to fall back to.
fn populated(layout: &str) -> Disk {
    let is_disc = layout.starts_with("-m");
    let disk = Disk::format(layout, if is_disc { 5 << 20 } else { 3 << 20 });
    let mount = Mount::new(&disk).unwrap();
    mount.mkdir("many").unwrap();
    for name in ["kept", "changed", "deleted"] {
        mount.put(name, &counting(1, 3000)).unwrap();
    }
    mount.unmount().unwrap();

    let mount = Mount::new(&disk).unwrap();
    for index in 0..12 {
        let name = format!("many/{index:0200}");
        mount.put(&name, &counting(index, 40)).unwrap();
    }
    let file = mount.open("kept").unwrap();
    mount.write_all(&file, 9000, b"later").unwrap();
    mount.set_xattr(&file, "user.a", Some(b"stream")).unwrap();
    mount
        .set_xattr(&file, "trusted.b", Some(&counting(2, 4500)))
        .unwrap();
    drop(file);
    mount.create("link", Kind::Symlink, b"kept").unwrap();
    mount.unmount().unwrap();
    disk
}

/// Every file, each also through a look-up of its path.
fn read_all(mount: &Mount) -> Result<Model> {
    let model = Model::read(mount)?;
    for (path, _) in model.paths() {
        mount.open(&path)?;
    }
    match mount.open("many/missing") {
        Err(Error::NotFound) => Ok(model),
        found => found.map(|_| panic!("a name is made up")),
    }
}

fn change(mount: &Mount) -> Result {
    mount.write_all(&mount.open("changed")?, 2500, &counting(7, 2000))?;
    mount.put("many/new", &counting(8, 5000))?;
    mount.remove("deleted")?;
    mount.sync()
}

fn udf_session(device: &Failing, before: &Model) {
    let mut is_changed = false;
    if let Some(mount) = device.judge(Mount::on_device(device.device())) {
        let is_writable = device.judge(mount.start_writing()).is_some();
        if mount.tree.volume().passed_over().is_some() {
            assert!(!is_writable, "an earlier state could be changed");
        } else {
            let found = device.judge(read_all(&mount));
            assert!(found.is_none_or(|found| found == *before), "misread");
            device.heal();
            if device.plan.lock().unwrap().has_failed {
                assert!(read_all(&mount).unwrap() == *before, "misread afterwards");
            }
            is_changed = is_writable && device.judge(change(&mount)).is_some();
            device.judge(mount.unmount());
        }
    }

    if device.disk.event_count() == 0 {
        return;
    }
    let mount = Mount::new(&device.disk).unwrap();
    let after = read_all(&mount).unwrap();
    for (path, id) in before.paths() {
        let object = &before.objects[&id];
        if object.kind != Kind::Directory && path != "/changed" && path != "/deleted" {
            assert!(after.objects.get(&id) == Some(object), "{path} is harmed");
        }
    }
    if is_changed {
        let changed = [counting(1, 2500), counting(7, 2000)].concat();
        assert!(mount.get("changed").unwrap() == changed);
        assert!(mount.get("many/new").unwrap() == counting(8, 5000));
        assert_eq!(after.find("deleted"), None);
    }
}

#[test]
fn udf() {
    for layout in LAYOUTS {
        let disk = populated(layout);
        let before = Model::read(&Mount::read_only(&disk).unwrap()).unwrap();
        with_each_fault(layout, &disk.image(), |device| udf_session(device, &before));
    }
}

/// The name and the next position of the first name of `directory` from `position` on.
fn next_name(mount: &Mount, directory: &str, position: u64) -> Result<Option<(String, u64)>> {
    let mut found = None;
    let directory = mount.open(directory)?;
    mount.tree.list(&directory.node, position, &mut |listed| {
        found = Some((String::from_utf8_lossy(listed.name).into(), listed.next));
        false
    })?;
    Ok(found)
}

#[test]
fn a_listing_goes_past_a_bad_sector_and_then_fails_even_if_it_heals() {
    let image = populated(LAYOUTS[0]).image();
    let name = format!("{:0200}", 5).into_bytes();
    let at = image.windows(200).position(|it| it == name).unwrap() as u64;
    let device = Failing::new(&image, None);
    let mount = Mount::on_device(device.device()).unwrap();
    device.plan.lock().unwrap().bad = at..at + 1;
    mount.open(&format!("many/{:0200}", 11)).unwrap();

    let mut names = Vec::new();
    let mut position = 0;
    let error = loop {
        match next_name(&mount, "many", position) {
            Ok(found) => {
                let (name, next) = found.expect("the listing ends well");
                names.push(name.parse::<u32>().unwrap());
                position = next;
            }
            Err(error) => break error,
        }
        if names.last() > Some(&5) {
            device.heal();
        }
    };
    assert!(matches!(error, Error::Io(_)));
    assert_eq!(names, [0, 1, 2, 3, 4, 7, 8, 9, 10, 11]);
    assert_eq!(mount.list(&mount.open("many").unwrap()).unwrap().len(), 12);
}

/// The path, attributes and content of all that is in or below `node`.
fn read_iso(iso: &Iso, path: &str, node: &Node, all: &mut Vec<String>) -> Result {
    let stat = iso.stat(node);
    let mut content = vec![0; stat.size as usize];
    let mut names = Vec::new();
    match stat.kind {
        Kind::Regular => iso.read(node, 0, &mut content)?,
        Kind::Symlink => content = iso.read_link(node)?.to_vec(),
        _ => iso.list(node, 0, &mut |listed| {
            names.push(String::from_utf8_lossy(listed.name).into_owned());
            true
        })?,
    }
    all.push(format!(
        "{path} {stat:?} {}",
        String::from_utf8_lossy(&content)
    ));
    for name in names {
        let inode = iso
            .lookup(node, name.as_bytes(), &mut Default::default())?
            .ok_or(Error::NotFound)?;
        read_iso(iso, &format!("{path}/{name}"), &iso.node(inode)?, all)?;
    }
    Ok(())
}

#[test]
fn iso9660() {
    let image = std::io::Read::bytes(std::io::BufReader::new(mastering::small_compressed()));
    let image: Vec<u8> = image.map(Result::unwrap).collect();
    let open = |device: &Failing| {
        let iso = Iso::open(device.device(), Default::default(), None)?;
        iso.node(iso.root()).map(|root| (iso, root))
    };
    let read = |(iso, root): &(Iso, Node)| {
        let mut all = Vec::new();
        read_iso(iso, "", root, &mut all).map(|()| all)
    };
    let expected = read(&open(&Failing::new(&image, None)).unwrap()).unwrap();
    with_each_fault("ISO 9660", &image, |device| {
        if let Some(volume) = device.judge(open(device)) {
            let found = device.judge(read(&volume));
            assert!(found.is_none_or(|found| found == expected));
            device.heal();
            device.plan.lock().unwrap().fault = None;
            assert!(read(&volume).unwrap() == expected);
        }
    });
}
