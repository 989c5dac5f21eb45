// SPDX-License-Identifier: GPL-2.0

//! Makes the seeds: every sample of the host tests, and what mkfs and the write path record.

use crate::disc::Journal;
use crate::{Device, Image};
use anyhow::Result;
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::Path;
use udf_core::common::stat::Kind;
use udf_core::format::secure::Algorithm::{Aes256Xts, Des, HmacSha256, TripleDes};
use udf_core::secure::{set_acl, Policy};
use udf_host_tests::iso9660::mastering::{folder, master, small_compressed};
use udf_host_tests::rig::Rig;
use udf_host_tests::secure::{key_of, logged, policy, sample_acl};
use udf_host_tests::writing::shapes::SHAPES;
use udf_host_tests::writing::{format_file, workload::Workload, Mount};
use udf_host_tests::{counting, sample_names, write_sample};
use udf_rs_tools::drive::close_volume;

/// The key of every protected seed. The file `key` holds it too.
pub const KEY: [u8; 32] = [7; 32];

/// Options of mkfs beside those of [`SHAPES`], and a size in MiB.
const MEDIA: &[(&str, u64)] = &[
    ("-m cdr", 4),
    ("-m cdr -r 1.50", 4),
    ("-m bdr", 6),
    ("--vat -b 512", 2),
    ("-m worm", 3),
    ("-m worm -r 1.02 -b 512", 2),
    ("--pow", 8),
    ("--pow --metadata duplicate", 8),
    ("-m cdrw", 6),
    ("-m cdrw -r 1.50", 6),
    ("-m dvdrw -r 2.50", 8),
    // Its bitmap has several groups.
    ("-b 512", 150),
];

/// Options of mkfs for volumes that it fills.
const MASTERED: &[&str] = &["--bridge", "-m bdrom", "-m cd", "-m cdr --closed"];

const ISO: &[(&str, &str)] = &[
    ("plain", "genisoimage -no-pad -o OUT IN"),
    ("joliet", "genisoimage -no-pad -J -joliet-long -o OUT IN"),
    ("enhanced", "genisoimage -no-pad -R -iso-level 4 -o OUT IN"),
    ("relocated", "genisoimage -no-pad -R -XA -o OUT IN"),
    ("bridge", "genisoimage -no-pad -udf -o OUT IN"),
    (
        "path-table",
        "xorriso -outdev OUT -padding 0 -rockridge off -joliet on -map IN /",
    ),
];

const DISCS: &[&str] = &[
    "cd-r",
    "dvd+r -r 1.50",
    "bd-r --pow",
    "bd-r --pow --metadata duplicate",
    "cd-rw",
    "dvd+rw -r 2.50",
    "dvd-ram",
];

/// Writes each seed to `out` as `NAME.img`.
pub fn write_seeds(out: &Path) -> Result<()> {
    fs::create_dir_all(out)?;
    fs::write(out.join("key"), KEY)?;
    let _key = key_of(KEY);
    // Reading all of the huge ones is slow and no fault.
    for name in sample_names().filter(|name| !name.ends_with("-huge")) {
        let file = tempfile::tempfile()?;
        write_sample(name, file.try_clone()?);
        save(out, name, &Image::load(&file)?)?;
    }
    let shapes = SHAPES.iter().filter(|shape| shape.sector_size == 512);
    for (options, mebibytes) in shapes
        .map(|shape| (shape.mkfs, 3))
        .chain(MEDIA.iter().copied())
    {
        written(
            out,
            &format!("mkfs {options}"),
            options,
            mebibytes,
            populate,
        )?;
    }
    for mirror in ["shared", "duplicate"] {
        let options = format!("-r 2.50 -b 4096 --metadata {mirror}");
        written(out, &format!("mkfs crowded {mirror}"), &options, 4, crowd)?;
    }
    write_secure(out)?;
    write_mastered(out)?;
    DISCS.iter().try_for_each(|disc| write_disc(out, disc))
}

fn file_name(name: &str) -> String {
    let words = name.split([' ', '-']).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("-")
}

fn save(out: &Path, name: &str, image: &Image) -> Result<()> {
    Ok(image.store(&File::create(out.join(file_name(name) + ".img"))?)?)
}

/// Formats and fills a volume. It is a seed both before and after its unmount.
fn written(
    out: &Path,
    name: &str,
    options: &str,
    mebibytes: u64,
    fill: impl Fn(&Mount) -> Result<()>,
) -> Result<()> {
    let device = Device::new(Image::load(
        format_file(options, mebibytes << 20).as_file(),
    )?);
    let mount = Mount::on_device(device.boxed())?;
    mount.start_writing()?;
    fill(&mount)?;
    mount.sync()?;
    if mount.tree.volume().integrity().open {
        save(out, &format!("{name} open"), &device.state().image)?;
    }
    mount.unmount()?;
    let image = &device.state().image;
    save(out, name, image)
}

/// A few files, among which each kind of structure occurs.
fn populate(mount: &Mount) -> Result<()> {
    let block = mount.block_len();
    mount.mkdir("directory")?;
    let scattered = mount.create("directory/scattered", Kind::Regular, b"")?;
    for index in 0..if block == 512 { 24 } else { 3 } {
        mount.write_all(&scattered, 2 * index * block, b"x")?;
    }
    mount.set_xattr(&scattered, "user.a", Some(&counting(1, 600)))?;
    mount.set_xattr(&scattered, "trusted.t", Some(b"short"))?;
    mount.set_xattr(&scattered, "security.s", Some(&counting(2, 4200)))?;
    for index in 0..=block / 280 {
        mount.link(&scattered, &format!("directory/{index:240}"))?;
    }
    mount.create("link", Kind::Symlink, b"/a/../b/./c")?;
    mount.create("device", Kind::BlockDevice, b"")?;
    mount.sync()?;
    let mut work = Workload::new(mount, block);
    (work.most_names, work.longest) = (9, 5000);
    for _ in 0..12 {
        work.step(mount)?;
    }
    work.close_all(mount);
    Ok(mount.mkdir("last")?)
}

/// Makes the metadata partition grow, and fills it until it is about to grow again.
fn crowd(mount: &Mount) -> Result<()> {
    let volume = mount.tree.volume();
    let blocks = || Ok::<_, anyhow::Error>(volume.partition(volume.root().partition)?.blocks());
    let mut names = (0..).map(|number| format!("crowd/{number}"));
    mount.mkdir("crowd")?;
    let before = blocks()?;
    while blocks()? == before {
        mount.put(&names.next().unwrap(), b"")?;
    }
    for name in names.take((blocks()? - before).saturating_sub(6) as usize) {
        mount.put(&name, b"")?;
    }
    Ok(())
}

fn write_secure(out: &Path) -> Result<()> {
    let key = key_of(KEY);
    let lost = key_of([8; 32]);
    let policies = [
        (
            "aes",
            logged(policy(Some(Aes256Xts), Some(HmacSha256), &key), 0),
        ),
        ("cipher", policy(Some(Aes256Xts), None, &key)),
        ("mac", logged(policy(None, Some(HmacSha256), &key), 1100)),
        ("des", policy(Some(TripleDes), Some(Des), &key)),
        ("log", logged(Policy::default(), 1100)),
        ("locked", policy(Some(Aes256Xts), Some(HmacSha256), &lost)),
    ];
    for (name, policy) in policies {
        written(out, &format!("secure {name}"), "--secure", 1, |mount| {
            mount.put("plain", &counting(1, 3000))?;
            mount.mkdir("vault")?;
            mount.protect("vault", &policy)?;
            mount.put("vault/file", &counting(2, 9000))?;
            let file = mount.open("vault/file")?;
            mount.set_xattr(&file, "user.a", Some(b"a note"))?;
            Ok(set_acl(
                &mount.tree,
                &file.node,
                Some(&sample_acl()),
                Some(0o640),
            )?)
        })?;
    }
    let options = format!("--encrypt --key-file {}", out.join("key").display());
    written(out, "secure partition", &options, 1, |mount| {
        Ok(mount.put("file", &counting(1, 3000))?)
    })
}

fn write_mastered(out: &Path) -> Result<()> {
    let source = folder(&[
        ("Mixed Case.tar.gz", &counting(1, 2049)),
        ("größe-日本語", b"unicode"),
        ("1/2/3/4/5/6/7/8/9/deep", b"deep"),
    ]);
    let shallow = source.path().join("1/2/3/4/5/6");
    symlink("/etc/../x/./y", shallow.join("absolute"))?;
    for &(name, command) in ISO {
        let from = if command.contains(" -R ") {
            source.path()
        } else {
            &shallow
        };
        save(
            out,
            &format!("iso {name}"),
            &Image::load(&master(command, from))?,
        )?;
    }
    save(out, "iso zisofs", &Image::load(&small_compressed())?)?;
    for options in MASTERED {
        let file = format_file(
            &format!("{options} --from {}", source.path().display()),
            4 << 20,
        );
        save(
            out,
            &format!("mastered {options}"),
            &Image::load(file.as_file())?,
        )?;
    }
    Ok(())
}

fn write_disc(out: &Path, disc: &str) -> Result<()> {
    let (kind, options) = disc.split_once(' ').unwrap_or((disc, ""));
    // A CD leaves a long gap after a session.
    let sectors = if kind == "cd-r" { 40_000 } else { 8192 };
    let rig = Rig::blank(kind, sectors);
    let insert = format!("insert {kind} {sectors}");
    *rig.journal.lock().unwrap() = Some(Vec::new());
    rig.mkfs(options).map_err(anyhow::Error::msg)?;
    let mount = rig.mount();
    populate(&mount)?;
    mount.unmount()?;
    if kind == "cd-r" {
        close_volume(&rig.drive(), false)?;
    }
    let bytes = rig.image().image();
    let mut image = Image::default();
    image.write(0, &bytes);
    image.size = bytes.len() as u64;
    let commands = rig.journal.lock().unwrap().take().unwrap_or_default();
    let name = file_name(&format!("disc {disc}"));
    fs::write(
        out.join(format!("{name}.disc")),
        Journal { insert, commands }.to_string(),
    )?;
    save(out, &name, &image)
}
