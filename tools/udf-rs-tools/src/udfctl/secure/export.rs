// SPDX-License-Identifier: GPL-2.0

//! `udfctl export`

use crate::common::text::escape_path;
use crate::secure::keyring::{self, Ring};
use crate::secure::keys::{KeySource, UserKey};
use crate::secure::mounted::Mounted;
use crate::secure::package::{Opener, Packed, Packer};
use crate::secure::rekey::FileKey;
use anyhow::{anyhow, ensure, Context, Result};
use clap::{Args, ValueHint};
use std::fs::{self, File, Metadata};
use std::io::{BufWriter, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use udf_core::env::now;
use udf_core::format::entry::{file_type, Entry};
use udf_core::format::package::{MainHeader, PackedEntry, Trailer};
use udf_core::format::secure::{function, stream, with_requirement, KeyId};
use udf_core::format::tag::Stamp;
use udf_core::format::time::Time;
use udf_core::secure::control::{request, Status, WINDOW};
use udf_core::secure::suite::Keys;
use udf_core::secure::Seal;
use udf_core::volume::partition::keys::Key;

/// Pack a file with its security streams
///
/// Writes the packed data of Secure UDF's appendix A, for udfctl import. A private file stays
/// encrypted in it. If the file has a key, a passphrase or key file is needed even if the key is
/// loaded. That one opens the package, which has a MAC and no key of any other file.
#[derive(Args)]
pub struct Export {
    /// Leave out the access log, which only the owner may read
    #[arg(long)]
    without_log: bool,
    /// The file, on a mounted Secure UDF volume
    #[arg(value_hint = ValueHint::FilePath)]
    file: PathBuf,
    /// The package to make; it must not exist
    #[arg(value_hint = ValueHint::FilePath)]
    package: PathBuf,
    #[command(flatten)]
    source: KeySource,
}

/// Gets one of the keys `ids`, which the module has too while this program runs.
pub fn borrow_key(source: &KeySource, ids: &[KeyId]) -> Result<UserKey> {
    let key = source.obtain(ids)?;
    keyring::add(&key, Ring::Process, None).map(|()| key)
}

/// The keys of the package of the file that has `seal` and `key`.
fn opener(seal: &Seal, key: &FileKey, user: &UserKey) -> Result<Opener> {
    let folder = if seal.is_old() {
        Key::new(&user.bytes)
    } else {
        user.open(&key.slots)?.key()
    };
    Opener::wrap(Keys::under(&folder, seal)?, user)
}

fn packed_entry(metadata: &Metadata) -> PackedEntry {
    let time = |seconds, nanos: i64| {
        Time {
            seconds,
            nanos: nanos as u32,
        }
        .into()
    };
    let mut entry = Entry::new(file_type::REGULAR, true, 0, now());
    entry.set_mode(metadata.mode() as u16 & 0o7777);
    let modified = time(metadata.mtime(), metadata.mtime_nsec());
    PackedEntry {
        icb: entry.icb,
        uid: metadata.uid().into(),
        gid: metadata.gid().into(),
        permissions: entry.permissions,
        size: metadata.len().into(),
        accessed: time(metadata.atime(), metadata.atime_nsec()),
        modified,
        created: modified,
        changed: time(metadata.ctime(), metadata.ctime_nsec()),
    }
}

impl Export {
    pub fn run(&self) -> Result<()> {
        let status = Mounted::at(&self.file).status()?.0;
        let key = Mounted::at(&self.file).key()?;
        let user = key
            .as_ref()
            .map(|key| borrow_key(&self.source, &key.users()));
        let user = user.transpose()?;
        let metadata = self
            .file
            .metadata()
            .with_context(|| escape_path(&self.file))?;
        ensure!(
            metadata.is_file(),
            "{}: only a file can be exported",
            escape_path(&self.file)
        );
        let file = File::open(&self.file).map_err(|error| {
            Mounted::at(&self.file)
                .explain(rustix::io::Errno::from_io_error(&error).unwrap_or(rustix::io::Errno::IO))
        })?;
        let name = || escape_path(&self.package);
        let out = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&self.package);
        let out = out.with_context(name)?;
        let packed = self.pack(
            &file,
            &status,
            key.as_ref().zip(user.as_ref()),
            BufWriter::new(&out),
        );
        packed
            .and_then(|()| out.sync_all().with_context(name))
            .inspect_err(|_| _ = fs::remove_file(&self.package))
    }

    fn pack(
        &self,
        mut file: &File,
        status: &Status,
        key: Option<(&FileKey, &UserKey)>,
        out: impl Write,
    ) -> Result<()> {
        let mounted = Mounted::opened(file, &self.file);
        // The first request logs the export, and the commit brings the MACs up to date.
        mounted.window(request::EXPORT, &[], 0)?;
        file.sync_all()?;
        let metadata = file.metadata()?;
        let mut streams = self.streams(file, &mounted)?;
        let seal = streams
            .iter()
            .find(|it| it.is_system && it.name == stream::SEAL);
        let seal = seal.map(|seal| Seal::parse(&seal.content, 0)).transpose()?;
        ensure!(
            seal.map(|seal| seal.source.key) == key.map(|(key, _)| key.status.key),
            "{}: its key changed while it was being exported",
            mounted.name
        );
        let opener = seal
            .zip(key)
            .map(|(seal, (key, user))| opener(&seal, key, user));
        let opener = opener.transpose()?;
        streams.extend(opener.as_ref().and_then(Opener::stream));
        let keys = opener.map(|opener| opener.package);

        let functions = status.functions.get();
        let entry = packed_entry(&metadata);
        let flag = |wanted: u32, flag| if functions & wanted != 0 { flag } else { 0 };
        let flags = flag(u32::MAX, MainHeader::SECURE | MainHeader::HAS_STREAMS)
            | flag(function::INTEGRITY, MainHeader::INTEGRITY)
            | flag(function::LOGGING, MainHeader::LOGGING);
        let header = MainHeader {
            file: entry,
            flags: flags.into(),
            log_strategy: status.policy.file_strategy,
            ..MainHeader::default()
        };
        let attributes = with_requirement(
            &[],
            functions,
            Stamp {
                version: 3,
                serial: 0,
            },
        )?;
        let mut packer = Packer::new(out, keys.as_ref(), header, &attributes, streams.len())?;

        let changed = || format!("{}: it changed while it was being exported", mounted.name);
        let len = status.policy.suite()?.recorded_len(metadata.len());
        for offset in (0..len).step_by(WINDOW as usize) {
            let mut window = vec![0; WINDOW.min(len - offset) as usize];
            match keys {
                Some(_) => {
                    let recorded = mounted.window(request::EXPORT, &[], offset)?;
                    window = recorded
                        .filter(|it| it.len() == window.len())
                        .with_context(changed)?;
                }
                None => file
                    .read_exact(&mut window)
                    .map_err(|error| match error.kind() {
                        ErrorKind::UnexpectedEof => anyhow!(changed()),
                        _ => anyhow!(error).context(mounted.name.clone()),
                    })?,
            }
            packer.write(&window)?;
        }
        let after = packed_entry(&file.metadata()?);
        ensure!(
            (after.size, after.changed) == (entry.size, entry.changed),
            changed()
        );
        for stream in &streams {
            packer.packed(entry, stream)?;
        }
        let user = rustix::process::getuid().as_raw().into();
        packer.finish(Trailer {
            user,
            time: now().into(),
            ..Trailer::default()
        })
    }

    /// The system streams, the volume's users first (S 6.4.1), and then the user streams.
    fn streams(&self, file: &File, mounted: &Mounted) -> Result<Vec<Packed>> {
        use stream::{ACCESS, ACCESS_SPACED, INTEGRITY, LOG, PRIVACY, SEAL, USERS};
        let mut streams = Vec::new();
        let mut add = |name: &[u8], is_system, content: Vec<u8>| {
            if !(is_system && content.is_empty()) {
                streams.push(Packed {
                    name: name.to_vec(),
                    is_system,
                    content,
                });
            }
        };
        for names in [
            &[USERS][..],
            &[ACCESS, ACCESS_SPACED],
            &[PRIVACY],
            &[INTEGRITY],
            &[SEAL],
        ] {
            add(names[0], true, mounted.stream(names)?);
        }
        if !self.without_log && mounted.policy()?.logs() {
            mounted
                .get(request::LOG)
                .context("cannot export the log; see --without-log")?;
            add(LOG, true, mounted.log()?);
        }
        let mut names = vec![0; WINDOW as usize];
        let len = rustix::fs::flistxattr(file, &mut names)?;
        for name in names[..len]
            .split(|&byte| byte == 0)
            .filter_map(|name| name.strip_prefix(b"user."))
        {
            let content = mounted.whole(request::EXPORT, name)?;
            add(
                name,
                false,
                content.with_context(|| {
                    format!("{}: it has an attribute that is not a stream", mounted.name)
                })?,
            );
        }
        Ok(streams)
    }
}
