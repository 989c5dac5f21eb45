// SPDX-License-Identifier: GPL-2.0

//! Folders, and the images that genisoimage and xorriso make of them.

use crate::counting;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{symlink, PermissionsExt};
use std::path::Path;
use std::process::Command;
use tempfile::TempDir;

/// A folder with these paths and contents.
pub fn folder(files: &[(&str, &[u8])]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, content) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    folder
}

/// A folder with all that Rock Ridge records and an unprivileged user can make.
pub fn posix_folder() -> TempDir {
    let sparse = [counting(1, 50_000), vec![0; 300_000], counting(2, 70_001)].concat();
    let folder = folder(&[
        ("empty", b""),
        ("Mixed Case.tar.gz", &counting(1, 2049)),
        ("mixed case.tar.gz", b"lower"),
        ("sparse", &sparse),
        ("größe-日本語", b"unicode"),
        (&"n".repeat(240), b"long"),
        ("1/2/3/4/5/6/7/8/9/10/11/12/13/14/15/deep", b"deep"),
    ]);
    let path = |name: &str| folder.path().join(name);
    fs::create_dir(path("many")).unwrap();
    for n in 0..300 {
        fs::write(path(&format!("many/file number {n}")), n.to_string()).unwrap();
    }
    fs::set_permissions(path("empty"), Permissions::from_mode(0o6751)).unwrap();
    symlink("/etc/../x/./y", path("absolute")).unwrap();
    symlink("/", path("root")).unwrap();
    // genisoimage garbles a target of much over 300 bytes.
    symlink(vec!["c".repeat(90); 3].join("/"), path("far")).unwrap();
    let made = Command::new("mkfifo").arg(path("fifo")).status();
    assert!(made.unwrap().success());
    folder
}

/// Runs `command`, in which IN stands for `folder` and OUT for the image.
pub fn master(command: &str, folder: &Path) -> File {
    let scratch = TempDir::new().unwrap();
    let image = scratch.path().join("image.iso");
    let mut words = command.split(' ').map(|word| match word {
        "IN" => folder.as_os_str(),
        "OUT" => image.as_os_str(),
        _ => word.as_ref(),
    });
    let mut process = Command::new(words.next().unwrap());
    process
        .args(words)
        .env("LC_ALL", "C.UTF-8")
        .env("TZ", "XXX-5:30");
    let output = process.output().unwrap();
    assert!(output.status.success(), "{command}: {output:?}");
    File::options().read(true).write(true).open(image).unwrap()
}

/// A small image with a compressed file, a link, a continuation area and Joliet.
pub fn small_compressed() -> File {
    let folder = folder(&[("sub/text", &[b'x'; 70_000]), (&"n".repeat(200), b"long")]);
    symlink("../a/b", folder.path().join("link")).unwrap();
    let command = "xorriso -outdev OUT -padding 0 -joliet on -map IN / -set_filter_r --zisofs /";
    master(command, folder.path())
}
