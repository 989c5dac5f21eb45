// SPDX-License-Identifier: GPL-2.0

//! What the tests share: a scratch folder in which the programs run, and snapshots of trees.

pub mod memory;
pub mod surgery;

use serde_json::Value;
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use tempfile::TempDir;

/// The content of each path: a file's bytes, a link's target, or a mark for anything else.
pub type Snapshot = BTreeMap<String, Vec<u8>>;

pub const DIRECTORY: &[u8] = b"<directory>";

/// Bytes in which every line tells where it belongs.
pub fn content(name: &str, len: usize) -> Vec<u8> {
    let lines = (0..).flat_map(|line| format!("{name} {line}\n").into_bytes());
    lines.take(len).collect()
}

#[track_caller]
pub fn assert_same(found: &Snapshot, expected: &Snapshot, what: &str) {
    let paths = found.keys().chain(expected.keys());
    let differing = paths.filter(|&path| found.get(path) != expected.get(path));
    let differing: Vec<_> = differing.take(8).collect();
    assert!(differing.is_empty(), "{what}: these differ: {differing:?}");
}

/// A folder to work in. Commands run there, with the tools on their `PATH`.
pub struct Scratch(TempDir);

/// What a command did.
#[derive(Debug)]
pub struct Outcome {
    pub status: i32,
    pub out: String,
    pub err: String,
}

impl Scratch {
    pub fn new() -> Self {
        let this = Self(TempDir::new().unwrap());
        fs::create_dir(this.path("bin")).unwrap();
        for (program, name) in [
            (env!("CARGO_BIN_EXE_mkfs-udf_rs"), "bin/mkfs.udf_rs"),
            (env!("CARGO_BIN_EXE_fsck-udf_rs"), "bin/fsck.udf_rs"),
            (env!("CARGO_BIN_EXE_udfctl"), "bin/udfctl"),
        ] {
            symlink(program, this.path(name)).unwrap();
        }
        this
    }

    /// With a small tree in `src`, which every reader can represent.
    pub fn with_sample() -> Self {
        let this = Self::new();
        let sizes = [
            ("alpha", 9000),
            ("beta", 7000),
            ("tiny", 9),
            ("twin1", 5000),
        ];
        for (name, len) in sizes.into_iter().chain([("docs/inner/leaf", 4097)]) {
            this.write(&format!("src/{name}"), content(name, len));
        }
        for name in (0..44).map(|index| format!("docs/note-{index:02}")) {
            this.write(&format!("src/{name}"), content(&name, 20));
        }
        fs::hard_link(this.path("src/twin1"), this.path("src/twin2")).unwrap();
        this
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    pub fn run(&self, script: &str) -> Outcome {
        let own = self.path("bin");
        let rest = std::env::var("PATH").unwrap();
        let output = Command::new("bash")
            .args(["-eo", "pipefail", "-c", script])
            .current_dir(self.0.path())
            .env("PATH", format!("{}:{rest}:/usr/sbin", own.display()))
            .envs([("LC_ALL", "C.UTF-8"), ("TZ", "UTC")])
            .env_remove("SOURCE_DATE_EPOCH")
            .stdin(Stdio::null())
            .output()
            .unwrap();
        Outcome {
            status: output.status.code().unwrap_or(-1),
            out: String::from_utf8_lossy(&output.stdout).into(),
            err: String::from_utf8_lossy(&output.stderr).into(),
        }
    }

    /// The output of a script that must succeed.
    #[track_caller]
    pub fn ok(&self, script: &str) -> String {
        self.expect(script, 0, "").out
    }

    /// Runs a script that must end with `status`, and say `text`.
    #[track_caller]
    pub fn expect(&self, script: &str, status: i32, text: &str) -> Outcome {
        let outcome = self.run(script);
        let says = outcome.out.contains(text) || outcome.err.contains(text);
        assert!(
            outcome.status == status && says,
            "{script}: expected status {status} and {text:?}, got {}:\n{}{}",
            outcome.status,
            outcome.out,
            outcome.err
        );
        outcome
    }

    /// The `KEY=VALUE` lines of a script that must succeed.
    #[track_caller]
    pub fn facts(&self, script: &str) -> BTreeMap<String, String> {
        let out = self.ok(script);
        let pairs = out.lines().filter_map(|line| line.split_once('='));
        pairs.map(|(a, b)| (a.into(), b.into())).collect()
    }

    pub fn json(&self, script: &str) -> Value {
        serde_json::from_str(&self.run(script).out).unwrap()
    }

    pub fn snapshot(&self, folder: &str) -> Snapshot {
        let mut snapshot = Snapshot::new();
        add_folder(&self.path(folder), "", &mut snapshot);
        snapshot
    }

    /// Runs a script that fills the empty folder `out`, which must then equal `src`.
    #[track_caller]
    pub fn assert_reads_back(&self, script: &str) {
        self.ok(&format!("rm -rf out; mkdir out; {script}"));
        // Only root could remove the read-only folders that some readers make.
        self.ok("chmod -R u+w out");
        assert_same(&self.snapshot("out"), &self.snapshot("src"), script);
    }
}

fn add_folder(folder: &Path, prefix: &str, snapshot: &mut Snapshot) {
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = format!("{prefix}/{}", entry.file_name().to_string_lossy());
        let kind = entry.file_type().unwrap();
        let path = entry.path();
        let content = if kind.is_dir() {
            add_folder(&path, &name, snapshot);
            DIRECTORY.to_vec()
        } else if kind.is_symlink() {
            fs::read_link(path).unwrap().into_os_string().into_vec()
        } else if kind.is_file() {
            fs::read(path).unwrap()
        } else {
            b"<special>".to_vec()
        };
        snapshot.insert(name, content);
    }
}
