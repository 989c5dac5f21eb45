// SPDX-License-Identifier: GPL-2.0

//! Images from genisoimage and xorriso, compared with the folder that they were made from.

use super::*;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use udf_core::common::stat::Kind;
use udf_core::iso9660::{Check, Hierarchy};
use udf_host_tests::counting;
use udf_host_tests::iso9660::mastering::{folder, master, posix_folder};

fn compare(disc: &Disc, folder: &Path, path: &str, posix: bool) {
    let source = folder.join(format!("./{path}"));
    let wanted = source.symlink_metadata().unwrap();
    let stat = disc.stat(path);
    if !path.is_empty() {
        assert_eq!(stat.modified.seconds, wanted.mtime(), "{path}");
    }
    if posix && !path.is_empty() {
        assert_eq!(u32::from(stat.mode), wanted.mode() & 0o7777, "{path}");
        assert_eq!(
            (stat.uid, stat.gid),
            (Some(wanted.uid()), Some(wanted.gid()))
        );
    }
    match stat.kind {
        Kind::Regular => assert!(disc.read(path) == Ok(fs::read(source).unwrap()), "{path}"),
        Kind::Symlink => {
            let target = disc.0.read_link(&disc.node(path).unwrap()).unwrap();
            assert_eq!(*target, *source.read_link().unwrap().as_os_str().as_bytes());
        }
        Kind::Directory => {
            let entries = source.read_dir().unwrap();
            let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
            let mut names = names.collect::<Vec<_>>();
            let mut listed = disc.names(path).unwrap();
            listed.retain(|name| !name.eq_ignore_ascii_case("rr_moved"));
            names.sort();
            listed.sort();
            assert_eq!(listed, names);
            let parent = path.rsplit_once('/').unwrap_or_default().0;
            assert_eq!(disc.0.parent(&disc.node(path).unwrap()), disc.inode(parent));
            for name in names {
                compare(disc, folder, &format!("{path}/{name}"), posix);
            }
        }
        kind => assert_eq!((kind, wanted.mode() >> 12), (Kind::Fifo, 1)),
    }
}

#[test]
fn rock_ridge() {
    let folder = posix_folder();
    for command in [
        "genisoimage -R -o OUT IN",
        "genisoimage -R -D -iso-level 3 -o OUT IN",
        "genisoimage -R -iso-level 4 -o OUT IN",
        "genisoimage -R -J -joliet-long -o OUT IN",
        "genisoimage -R -XA -o OUT IN",
        "genisoimage -R -apple -o OUT IN",
        "xorriso -outdev OUT -map IN /",
        "xorriso -outdev OUT -compliance new_rr -hardlinks on -md5 on -map IN /",
        "xorriso -outdev OUT -compliance deep_paths_off:long_paths -rr_reloc_dir rr_moved -map IN /",
    ] {
        println!("{command}");
        let disc = Disc::open(master(command, folder.path()), |_| {}).unwrap();
        compare(&disc, folder.path(), "", true);
    }
}

#[test]
fn the_owner_in_an_xa_field_does_not_hide_rock_ridge() {
    let folder = folder(&[("Mixed Case", b"text")]);
    let image = master("genisoimage -R -xa -o OUT IN", folder.path());
    let mut root = [0; 4];
    image.read_exact_at(&mut root, 16 * 2048 + 158).unwrap();
    let owner = u64::from(u32::from_le_bytes(root)) * 2048 + 36;
    // The owner's high byte lies where an entry would have its length.
    for high in 0..=255 {
        image.write_all_at(&[high], owner).unwrap();
        let disc = Disc::open(image.try_clone().unwrap(), |_| {}).unwrap();
        assert_eq!(disc.names("").unwrap(), ["Mixed Case"], "{high}");
    }
}

#[test]
fn zisofs() {
    let folder = posix_folder();
    for block in ["32k", "64k", "128k"] {
        let command = format!(
            "xorriso -outdev OUT -zisofs block_size={block} -map IN / -set_filter_r --zisofs /"
        );
        let image = master(&command, folder.path());
        let disc = Disc::open(image.try_clone().unwrap(), |_| {}).unwrap();
        assert!(disc.node("sparse").unwrap().is_encoded());
        compare(&disc, folder.path(), "", true);

        let raw = Disc::open(image, |options| options.nocompress = true).unwrap();
        assert!(raw.read("sparse").unwrap().starts_with(b"\x37\xe4\x53\x96"));
    }
}

#[test]
fn joliet() {
    let folder = folder(&[
        ("Read Me.txt", b"upper"),
        ("read me.txt", b"lower"),
        ("größe/a/b/日本語", &counting(1, 5000)),
        (&"j".repeat(103), b"long"),
    ]);
    for command in [
        "genisoimage -J -joliet-long -o OUT IN",
        "genisoimage -J -joliet-long -ucs-level 1 -R -o OUT IN",
        "xorriso -outdev OUT -rockridge off -joliet on -compliance joliet_long_names -map IN /",
    ] {
        let image = master(command, folder.path());
        let disc = Disc::open(image.try_clone().unwrap(), |o| o.norock = true).unwrap();
        compare(&disc, folder.path(), "", false);
        assert_eq!(disc.text(&("J".repeat(103) + "..")), "long");

        let strict = |options: &mut Options| {
            (options.norock, options.check) = (true, Some(Check::Strict));
        };
        let disc = Disc::open(image, strict).unwrap();
        assert_eq!(disc.inode("READ ME.TXT"), Err(Error::NotFound));
    }
}

#[test]
fn plain_hierarchies() {
    let folder = folder(&[("dir/file.txt", &counting(1, 5000)), ("noext", b"bare")]);
    for command in [
        "genisoimage -o OUT IN",
        "genisoimage -iso-level 2 -N -d -o OUT IN",
        "genisoimage -iso-level 3 -R -J -o OUT IN",
        "genisoimage -iso-level 4 -o OUT IN",
        "genisoimage -udf -o OUT IN",
        "xorriso -outdev OUT -joliet on -map IN /",
    ] {
        let plain = |options: &mut Options| (options.norock, options.nojoliet) = (true, true);
        let disc = Disc::open(master(command, folder.path()), plain).unwrap();
        compare(&disc, folder.path(), "", false);
        assert_eq!(disc.stat("noext").mode, 0o555);
    }
}

#[test]
fn enhanced_hierarchy() {
    let folder = folder(&[
        (&"Long Name ".repeat(18), b"long"),
        ("Dir.x/a.b.c", b"dots"),
    ]);
    for command in [
        "genisoimage -iso-level 4 -o OUT IN",
        "xorriso -outdev OUT -compliance iso_9660_1999 -map IN /",
    ] {
        let enhanced = |options: &mut Options| options.descriptor = Some(Hierarchy::Enhanced);
        let disc = Disc::open(master(command, folder.path()), enhanced).unwrap();
        compare(&disc, folder.path(), "", false);
    }
}
