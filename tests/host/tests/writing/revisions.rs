// SPDX-License-Identifier: GPL-2.0

//! Every revision on every medium, through its life: fsck must not even have a note.
//!
//! Each gets one block size, or all four with `LONG=1`. `SAVE` in the environment names a folder
//! that gets every image, for other checkers.

use fastrand::Rng;
use std::path::Path;
use udf_core::format::entry::{file_type, Entry};
use udf_core::format::tag::{id, Tag};
use udf_host_tests::counting;
use udf_host_tests::writing::workload::Workload;
use udf_host_tests::writing::{seeds, Disk, Mount};
use udf_rs_tools::fsck;

const REVISIONS: [&str; 6] = ["1.02", "1.50", "2.00", "2.01", "2.50", "2.60"];
const BLOCK_SIZES: [usize; 4] = [512, 1024, 2048, 4096];

/// Each with the first revision that has it.
const MEDIA: [(&str, &str); 21] = [
    ("-m hd", "1.02"),
    ("-m hd --space unalloctable", "1.02"),
    ("-m hd --ad long --noefe", "1.02"),
    ("-m hd --metadata duplicate", "2.50"),
    ("-m mo", "1.02"),
    ("-m mo --space freedtable", "1.02"),
    ("-m worm", "1.02"),
    ("-m cd", "1.02"),
    ("-m cdr", "1.50"),
    ("-m cdrw", "1.50"),
    ("-m dvd", "1.02"),
    ("-m dvdr", "1.50"),
    ("-m dvd+r", "1.50"),
    ("-m dvdrw", "1.50"),
    ("-m dvd+rw", "1.50"),
    ("-m dvdram", "1.02"),
    ("-m bdrom", "1.02"),
    ("-m bdr", "1.50"),
    ("-m bdre", "1.02"),
    ("-m bdr --pow", "2.60"),
    ("-m bdr --pow --metadata duplicate", "2.60"),
];

struct Life {
    options: String,
    block_size: usize,
    rng: Rng,
}

impl Life {
    fn judge(&self, disk: &Disk, stage: &str) {
        if let Some(folder) = std::env::var_os("SAVE") {
            let name = format!("{stage}{}.img", self.options.replace(' ', ""));
            std::fs::write(Path::new(&folder).join(name), disk.image()).unwrap();
        }
        let report = disk.check();
        // A lost stream keeps its name, whatever Windows makes of it.
        let is_of_a_name = |finding: &fsck::Finding| finding.kind == fsck::Kind::Portability;
        assert!(
            report.findings.iter().all(is_of_a_name),
            "{stage}: {report}"
        );
    }

    fn work_on(&mut self, disk: &Disk) {
        let mut work = Workload::new(&Mount::new(disk).unwrap(), self.rng.u64(..));
        work.longest = 30_000;
        work.most_names = 150;
        for _ in 0..2 {
            let mount = Mount::new(disk).unwrap();
            for _ in 0..120 {
                if let Err(error) = work.step(&mount) {
                    panic!("{}: {error}", work.last);
                }
            }
            work.close_all(&mount);
            mount.unmount().unwrap();
        }
    }

    /// Without its integrity descriptors, every copy of some directories and a few other entries.
    fn damaged(&mut self, disk: &Disk) -> Disk {
        let mut image = disk.image();
        let choice = self.rng.u32(..);
        for block in image.chunks_mut(self.block_size) {
            let Ok(tag) = Tag::verify(block, None) else {
                continue;
            };
            let location = tag.location.get();
            let is_chosen = |one_in| Rng::with_seed((location ^ choice).into()).u32(..one_in) == 0;
            let is_lost = match Entry::split(block, location).map(|it| it.entry.icb.file_type) {
                Ok(file_type::DIRECTORY) => is_chosen(3),
                Ok(file_type::REGULAR | file_type::STREAM_DIRECTORY | file_type::ATTRIBUTES) => {
                    is_chosen(12)
                }
                _ => tag.id.get() == id::INTEGRITY,
            };
            if is_lost {
                block.fill(0);
            }
        }
        Disk::new(image)
    }

    fn run(&mut self, folder: &Path) {
        let size = if self.options.contains("--pow") {
            self.block_size as u64 * 16_384
        } else {
            6 << 20
        };
        let empty = Disk::format(&self.options, size);
        self.judge(&empty, "empty");
        let mastered = Disk::format(
            &format!("{} --from {}", self.options, folder.display()),
            size,
        );
        self.judge(&mastered, "mastered");
        let is_writable = Mount::new(&empty).is_ok();
        if is_writable {
            self.work_on(&empty);
            self.judge(&empty, "written");
            self.work_on(&mastered);
            self.judge(&mastered, "changed");
        }
        let damaged = self.damaged(&mastered);
        let outcome = fsck::repair(&damaged, None).unwrap();
        assert!(!outcome.before.is_clean());
        assert_eq!(outcome.error, None, "{}", outcome.after);
        self.judge(&damaged, "repaired");
    }
}

fn sample() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    for index in 0..40 {
        let directory = path(&format!("{}/{}", index % 2, index % 3));
        std::fs::create_dir_all(&directory).unwrap();
        let content = counting(index, index as usize * 211);
        std::fs::write(directory.join(format!("file-{index}-é")), content).unwrap();
    }
    std::fs::write(path("日本語"), counting(0, 70_000)).unwrap();
    std::fs::hard_link(path("日本語"), path("1/twin")).unwrap();
    std::os::unix::fs::symlink("0/1", path("link")).unwrap();
    for (name, len) in [("日本語", 5), ("0", 3000)] {
        let flags = rustix::fs::XattrFlags::empty();
        rustix::fs::setxattr(path(name), "user.a", &vec![7; len], flags).unwrap();
    }
    folder
}

#[test]
fn each_is_kept_when_a_volume_is_made_written_and_repaired() {
    let folder = sample();
    let mut failed = Vec::new();
    for round in seeds(1).take(BLOCK_SIZES.len()) {
        for (row, (medium, first)) in (round..).zip(MEDIA) {
            for (turn, revision) in (row..).zip(REVISIONS).filter(|it| it.1 >= first) {
                let block_size = BLOCK_SIZES[turn as usize % BLOCK_SIZES.len()];
                let mut life = Life {
                    options: format!("{medium} -r {revision} -b {block_size}"),
                    block_size,
                    rng: Rng::with_seed(row * 100 + turn),
                };
                let run = std::panic::AssertUnwindSafe(|| life.run(folder.path()));
                if std::panic::catch_unwind(run).is_err() {
                    failed.push(life.options);
                }
            }
        }
    }
    assert!(failed.is_empty(), "these failed: {failed:#?}");
}
