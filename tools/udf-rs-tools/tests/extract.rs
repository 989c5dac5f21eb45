// SPDX-License-Identifier: GPL-2.0

//! `udfctl extract` when it is cut off, and when the volume fails it.

use crate::mkfs::attributes::{layouts, DESCRIBE};
use crate::support::surgery::Image;
use crate::support::{assert_same, content, Scratch};
use clap::Parser;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex};
use udf_core::device::BlockDevice;
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::{Error, Result};
use udf_core::format::identifier::characteristic;
use udf_core::volume::{Options, Volume};
use udf_rs_tools::common::xattr;
use udf_rs_tools::udfctl::Verb;

#[test]
fn a_second_run_finishes_one_that_was_killed_or_refused_room() {
    let scratch = Scratch::with_sample();
    scratch.write("src/docs/inner/long", content("long", 100_000));
    scratch.ok(
        "cd src; ln -s alpha a-link; setfacl -m u:7:rx docs; chmod 555 docs/inner .
        cd ..; mkfs.udf_rs --from src v.img",
    );
    let expected = scratch.ok(&format!("cd src; {DESCRIBE}"));
    // The limit on a file's size kills it, or fails the write.
    for (setup, status) in [("ulimit -c 0", 153), ("trap '' XFSZ", 1)] {
        let script =
            format!("({setup}; ulimit -f 50; exec udfctl extract -p v.img out) || exit $?");
        scratch.expect(&script, status, "");
        assert_eq!(scratch.read("out/alpha"), scratch.read("src/alpha"));
        assert!(!scratch.path("out/docs/inner/long").exists());
        assert_eq!(scratch.expect("udfctl extract -p v.img out", 0, "").err, "");
        assert_same(&scratch.snapshot("out"), &scratch.snapshot("src"), setup);
        assert_eq!(scratch.ok(&format!("cd out; {DESCRIBE}")), expected);
        scratch.ok("[ out/twin1 -ef out/twin2 ]; chmod -R u+w out; rm -r out");
    }
    scratch.ok("chmod -R u+w src");
}

#[test]
fn a_second_run_changes_nothing_of_the_users() {
    let scratch = Scratch::with_sample();
    scratch.ok(
        "truncate -s 3M src/sparse; mkfs.udf_rs --from src v.img; udfctl extract v.img out
        for file in alpha sparse; do
            printf X | dd of=out/$file bs=1 seek=5000 conv=notrunc; touch -r src/$file out/$file
        done
        chmod 600 out/beta; chmod 710 out/docs",
    );
    let before = scratch.snapshot("out");
    let run = scratch.expect("udfctl extract v.img out", 1, "2 files are");
    assert!(run.err.contains("/alpha: File exists") && run.err.contains("/sparse: File exists"));
    assert_same(&scratch.snapshot("out"), &before, "out");
    assert_eq!(scratch.ok("stat -c %a out/beta out/docs"), "600\n710\n");
    let shared = scratch.ok(
        "mkdir -m 1777 shared; mkfs.udf_rs -qf --mode 777 --from src v.img
        udfctl extract --preserve v.img shared; stat -c %a shared",
    );
    assert_eq!(shared, "1777\n");
}

#[test]
fn the_leftovers_of_a_run_can_be_extracted_too() {
    let scratch = Scratch::new();
    scratch.write("first/file", content("file", 100_000));
    scratch.ok("mkfs.udf_rs --from first first.img
        (ulimit -c 0 -f 50; exec udfctl extract first.img src) || [ $? = 153 ]
        cp first/file src; echo start >src/file.udfctl-partial; mkfs.udf_rs --from src v.img");
    assert_eq!(scratch.snapshot("src").len(), 3);
    scratch.assert_reads_back("udfctl extract v.img out; udfctl extract v.img out");
}

#[test]
fn hidden_files_are_listed_and_extracted() {
    let scratch = Scratch::with_sample();
    let mut image = Image::make(&scratch, "");
    for name in ["alpha", "docs"] {
        image.edit_name(name, |fid| fid.characteristics |= characteristic::HIDDEN);
    }
    scratch.write("v.img", &image.bytes);
    scratch.ok("genisoimage -quiet -R -hidden alpha -hidden docs -o v.iso src");
    for volume in ["v.img", "v.iso"] {
        scratch.expect(&format!("udfctl ls {volume}"), 0, "/alpha\n/beta\n/docs\n");
        scratch.assert_reads_back(&format!("udfctl extract {volume} out"));
    }
}

#[test]
fn damaged_attributes_cost_no_content() {
    let scratch = Scratch::with_sample();
    scratch.ok("cd src; chmod 644 alpha beta; setfacl -m u:7:- alpha
        setfacl -m $(seq -s , -f u:%g:- 100 200) beta; setfattr -n user.victim -v 1 tiny");
    let mut bytes = Image::make(&scratch, "").bytes;
    for block in bytes.chunks_mut(512) {
        let find = |text: &[u8]| block.windows(text.len()).position(|it| it == text);
        // This zeroes a record in an entry, an attribute file and a stream directory.
        if let Some(at) = find(b"system.posix_acl").or(find(b"victim")) {
            block[at - 52..at + 6].fill(0);
        }
    }
    scratch.write("v.img", bytes);
    for options in ["", "--preserve"] {
        let run = scratch.expect(
            &format!("rm -rf out; udfctl extract {options} v.img out"),
            1,
            "/alpha: its attributes",
        );
        scratch.ok("rm -r out/lost+found");
        assert_eq!(run.err.contains("/tiny: "), !options.is_empty());
        assert_same(&scratch.snapshot("out"), &scratch.snapshot("src"), options);
        assert_eq!(scratch.ok("stat -c %a out/alpha out/beta"), "1600\n1600\n");
    }
}

/// Which reads fail, after the first that does.
#[derive(Clone, Copy, Debug)]
enum Fault {
    Once,
    /// Those of its first sector.
    Sector,
    /// All.
    Device,
}

#[derive(Default)]
struct Reads {
    count: usize,
    bad: Range<u64>,
}

/// An image whose read number `nth` fails.
#[derive(Clone)]
struct Failing {
    bytes: Arc<Vec<u8>>,
    nth: usize,
    fault: Fault,
    reads: Arc<Mutex<Reads>>,
}

impl Failing {
    fn new(bytes: &Arc<Vec<u8>>, nth: usize, fault: Fault) -> Self {
        let bytes = bytes.clone();
        let reads = Arc::default();
        Self {
            bytes,
            nth,
            fault,
            reads,
        }
    }
}

impl BlockDevice for Failing {
    fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn sector_size(&self) -> u32 {
        512
    }

    fn read(&self, DeviceOffset(at): DeviceOffset, buffer: &mut [u8]) -> Result {
        let end = at + buffer.len() as u64;
        let found = self
            .bytes
            .get(at as usize..end as usize)
            .ok_or(Error::PastEnd(at))?;
        let mut reads = self.reads.lock().unwrap();
        reads.count += 1;
        if reads.count == self.nth {
            reads.bad = match self.fault {
                Fault::Once => 0..0,
                Fault::Sector => at / 512 * 512..at / 512 * 512 + 512,
                Fault::Device => 0..u64::MAX,
            };
        }
        if reads.count == self.nth || at < reads.bad.end && reads.bad.start < end {
            buffer.fill(0xaa);
            return Err(Error::io(at));
        }
        buffer.copy_from_slice(found);
        Ok(())
    }

    fn write(&self, _: DeviceOffset, _: &[u8]) -> Result {
        panic!("extract has written to the volume");
    }

    fn write_back(&self) -> Result {
        Ok(())
    }

    fn flush(&self) -> Result {
        Ok(())
    }
}

/// The content of each path in `out`, with its mode and attributes.
type Tree = BTreeMap<String, (Vec<u8>, u32, Vec<Vec<u8>>)>;

/// Extracts `device` into `out`. Returns what is there, and the reports if that failed.
fn extract(scratch: &Scratch, device: &Failing) -> (Tree, Option<Vec<String>>) {
    let out = scratch.path("out");
    let Verb::Extract(verb) =
        Verb::parse_from(["udfctl", "extract", "-p", "v.img", out.to_str().unwrap()])
    else {
        panic!("another verb");
    };
    let reports = RefCell::new(Vec::new());
    let result = verb.run_on(Box::new(device.clone()), &|error| {
        reports.borrow_mut().push(format!("{error:#}"))
    });
    let describe = |(name, content): (String, Vec<u8>)| {
        let path = out.join(&name[1..]);
        let pair = |name: Vec<u8>| [xattr::get(&path, &name).unwrap(), name].concat();
        let attributes = xattr::list(&path).unwrap().into_iter().map(pair).collect();
        (
            name,
            (content, path.symlink_metadata().unwrap().mode(), attributes),
        )
    };
    let found = if out.exists() {
        scratch.snapshot("out")
    } else {
        BTreeMap::new()
    };
    if let Err(error) = &result {
        assert!(format!("{error:#}").starts_with("I/O error"), "{error:#}");
    }
    (
        found.into_iter().map(describe).collect(),
        result.err().map(|_| reports.into_inner()),
    )
}

/// Fails each read in turn. Without `LONG`, it is every eighth, from one that `seed` picks.
fn each_read_fails(scratch: &Scratch, bytes: Vec<u8>, what: &str, seed: usize) {
    let step = std::env::var_os("LONG")
        .filter(|long| long == "1")
        .map_or(8, |_| 1);
    let bytes = Arc::new(bytes);
    let clear = || _ = fs::remove_dir_all(scratch.path("out"));
    let sound = Failing::new(&bytes, 0, Fault::Once);
    clear();
    let (expected, failure) = extract(scratch, &sound);
    assert_eq!(failure, None, "{what}");
    let contents = expected
        .iter()
        .map(|(path, file)| (path.clone(), file.0.clone()));
    assert_same(&contents.collect(), &scratch.snapshot("src"), what);
    let count = sound.reads.lock().unwrap().count;
    for (nth, fault) in (1 + seed % step..=count)
        .step_by(step)
        .flat_map(|nth| [Fault::Once, Fault::Sector, Fault::Device].map(|it| (nth, it)))
    {
        let what = format!("{what}: read {nth}, {fault:?}");
        clear();
        let (found, failure) = extract(scratch, &Failing::new(&bytes, nth, fault));
        assert_eq!(failure.is_none(), matches!(fault, Fault::Once), "{what}");
        let Some(reports) = failure else {
            assert!(found == expected, "{what}");
            continue;
        };
        for (path, file) in found
            .iter()
            .filter(|(path, _)| !path.ends_with(".udfctl-partial"))
        {
            assert!(
                expected.get(path).is_some_and(|it| it.0 == file.0),
                "{what}: {path} is wrong"
            );
            assert_eq!(
                file.1 & 0o077 & !expected[path].1,
                0,
                "{what}: {path} is more open"
            );
        }
        // Without its UDF root a bridge volume gives the other side, which has no attributes.
        if what.starts_with("--bridge") && reports.is_empty() && found.keys().eq(expected.keys()) {
            continue;
        }
        for (path, _) in expected
            .iter()
            .filter(|&(path, file)| found.get(path) != Some(file))
        {
            let names = |report: &String| path.starts_with(report.split(':').next().unwrap());
            assert!(
                found.is_empty() || reports.iter().any(names),
                "{what}: {path} is not in {reports:?}"
            );
        }
        if !found.is_empty() {
            assert!(
                extract(scratch, &sound) == (expected.clone(), None),
                "{what}: the second run"
            );
        }
    }
    clear();
    extract(scratch, &sound);
}

fn small_sample() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("src/folder/file", content("file", 5000));
    scratch.write("src/small", "small");
    scratch.ok("cd src; ln -s $(printf 'long/%.0s' {1..70})end link; ln small folder/twin
        setfacl -m $(seq -s , -f u:%g:- 100 200) folder/file; setfattr -n user.note -v $(seq -s , 200) small");
    scratch
}

#[test]
fn each_read_fails_on_every_layout() {
    let scratch = small_sample();
    for (seed, options) in layouts().chain(["--secure".into()]).enumerate() {
        each_read_fails(
            &scratch,
            Image::make(&scratch, &options).bytes,
            &options,
            seed,
        );
    }
}

#[test]
fn each_read_fails_on_iso9660() {
    let scratch = small_sample();
    for (seed, options) in ["-R", "-R -J"].repeat(4).into_iter().enumerate() {
        scratch.ok(&format!("xorrisofs -quiet -no-pad {options} -o v.iso src"));
        each_read_fails(&scratch, scratch.read("v.iso"), options, seed);
    }
}

/// Both keep the file as it was before, where a reader could take it for the newest.
#[test]
fn each_read_fails_on_a_volume_with_a_history() {
    let scratch = small_sample();
    for (seed, options) in ["-m cdr", "-m cdr -r 1.50", "-m worm"]
        .into_iter()
        .enumerate()
    {
        scratch.ok(&format!(
            "chmod 644 src/small; rm -f v.img; mkfs.udf_rs {options} --from src v.img 1500"
        ));
        let memory = crate::support::memory::Memory::new(scratch.read("v.img"));
        let volume = Volume::open(Box::new(memory.clone()), &Options::default()).unwrap();
        let tree = udf_core::tree::Tree::new(volume, None).unwrap();
        tree.start_writing(&|at, repair| repair(&tree.open(at)?))
            .unwrap();
        let file = crate::mkfs::attributes::open(&tree, "small");
        let any = udf_core::tree::SetMode::Any;
        let now = udf_core::env::now();
        tree.set_xattr(&file, b"user.later", Some(b"yes"), any, now)
            .unwrap();
        drop(file);
        tree.stop_writing().unwrap();
        // Otherwise most reads are the search for the end of the recording.
        let mut bytes = memory.bytes();
        let last = bytes.iter().rposition(|&byte| byte != 0).unwrap();
        bytes.truncate((last + 1).next_multiple_of(2048));
        each_read_fails(&scratch, bytes, options, seed);
        assert_eq!(
            xattr::get(&scratch.path("out/small"), b"user.later").unwrap(),
            b"yes"
        );
    }
}
