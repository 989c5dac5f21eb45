// SPDX-License-Identifier: GPL-2.0

//! `udfctl import`

use super::export::borrow_key;
use super::rule::stream_of;
use crate::common::text::{escape, escape_path};
use crate::common::xattr;
use crate::secure::keys::KeySource;
use crate::secure::mounted::{log_records, Mounted};
use crate::secure::package::{preview, Opener, Packed, Preview, Unpacker, KEY_STREAM};
use anyhow::{bail, ensure, Context, Result};
use clap::{Args, ValueHint};
use rustix::fs::{linkat, AtFlags, Mode, OFlags, Timespec, Timestamps, CWD};
use std::fs::{File, Permissions};
use std::io::{BufReader, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{fchown, FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use udf_core::env;
use udf_core::format::bytes;
use udf_core::format::charset::Utf8;
use udf_core::format::entry::{file_type, Entry};
use udf_core::format::name::compress;
use udf_core::format::package::PackedEntry;
use udf_core::format::secure::{
    function, required_functions, stream, AccessRule, Direction, KeyId,
};
use udf_core::format::time::{Time, Timestamp};
use udf_core::secure::access::{permission::DELETE, posix_acl};
use udf_core::secure::control::{request, WINDOW};
use udf_core::secure::log::Ring;
use udf_core::secure::records::{Layout, Records};
use udf_core::secure::suite::Keys;
use udf_core::secure::{Policy, Seal};
use udf_core::tree::UNIT;
use udf_core::volume::partition::keys::is_blank;
use zerocopy::IntoBytes;

const CHUNK: u64 = 1 << 20;

/// Unpack a file that udfctl export has packed
///
/// The file gets its name only after the package's MAC has been checked. It has the package's
/// protection and that of its new folder, whose key prevails. Only an administrator can bring
/// along its owner and its log. If a key is given, a package without a MAC is refused.
#[derive(Args)]
pub struct Import {
    /// Start a new access log in place of the package's
    #[arg(long)]
    without_log: bool,
    /// Allow single DES
    #[arg(long)]
    force_des: bool,
    /// The package
    #[arg(value_hint = ValueHint::FilePath)]
    package: PathBuf,
    /// The file to make, on a mounted Secure UDF volume; it must not exist
    #[arg(value_hint = ValueHint::FilePath)]
    file: PathBuf,
    #[command(flatten)]
    source: KeySource,
}

/// The system streams of a package that are applied once it has been checked.
#[derive(Default)]
struct Security {
    access: Vec<u8>,
    log: Vec<u8>,
    license: Vec<u8>,
    seal: Option<Seal>,
}

impl Import {
    pub fn run(&self) -> Result<()> {
        let name = || escape_path(&self.package);
        let mut package = BufReader::new(File::open(&self.package).with_context(name)?);
        let found = preview(&mut package).with_context(name)?;
        let seal = found.seal;
        let log = &found.log;
        ensure!(
            seal.is_some() || !self.source.is_given(),
            "{}: it has no MAC to check",
            name()
        );
        ensure!(
            self.file.symlink_metadata().is_err(),
            "{}: it exists",
            escape_path(&self.file)
        );
        let user = found.user().map(|id| borrow_key(&self.source, &[id]));
        let opener = seal
            .zip(user.transpose()?)
            .map(|(seal, user)| Opener::open(&seal, found.slot, &user));
        let opener = opener.transpose().with_context(name)?;
        let unpacker =
            Unpacker::new(package, opener.as_ref().map(|it| &it.package)).with_context(name)?;
        let keys = opener.as_ref().map(|it| &*it.file);
        let entry = unpacker.header.file;
        let functions = required_functions(&unpacker.attributes);
        let needs_key = functions & (function::PRIVACY | function::INTEGRITY) != 0;
        ensure!(
            functions & !function::KNOWN == 0 && needs_key == seal.is_some(),
            "{}: it requires a function that udf_rs cannot give",
            name()
        );
        ensure!(
            entry.icb.file_type == file_type::REGULAR,
            "{}: it does not hold a regular file",
            name()
        );

        let folder = self
            .file
            .parent()
            .filter(|it| *it != Path::new(""))
            .unwrap_or(Path::new("."));
        let file = rustix::fs::open(
            folder,
            OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC,
            Mode::RUSR | Mode::WUSR,
        );
        let file = File::from(file.map_err(|errno| Mounted::at(folder).explain(errno))?);
        let mounted = Mounted::opened(&file, &self.file);
        let mut policy = self.policy(mounted.policy()?, &found)?;
        if functions & function::LOGGING != 0 {
            policy.file_strategy =
                (policy.file_strategy.get() | unpacker.header.log_strategy.get()).into();
        }
        mounted.set_policy(&policy)?;
        let security = unpack(unpacker, keys, &file, &mounted).with_context(name)?;
        ensure!(
            security.seal == seal && security.log.starts_with(log),
            "{}: it changed while it was being read",
            name()
        );
        self.apply(&security, &entry, &file, &mounted)?;
        let source = format!("/proc/self/fd/{}", file.as_raw_fd());
        linkat(CWD, source, CWD, &self.file, AtFlags::SYMLINK_FOLLOW)
            .map_err(|errno| mounted.explain(errno))?;
        Ok(file.sync_all()?)
    }

    /// What the folder has given the new file, and what the package adds to that.
    fn policy(&self, mut policy: Policy, found: &Preview) -> Result<Policy> {
        let log = &found.log;
        if let Some((seal, user)) = found.seal.zip(found.user()) {
            let inherited = policy;
            for (field, packed) in [
                (&mut policy.cipher, seal.cipher),
                (&mut policy.mac, seal.mac_algorithm),
            ] {
                ensure!(
                    *field != 0
                        || packed != udf_core::format::secure::Algorithm::Des as u8
                        || self.force_des,
                    "the file would use single DES, which needs --force-des"
                );
                *field = if *field == 0 { packed } else { *field };
            }
            policy.key = if inherited.key == KeyId::default() {
                user
            } else {
                inherited.key
            };
        }
        if !log.is_empty() && !policy.logs() {
            let header = Ring::parse(log, u64::MAX, 0)?.header;
            (policy.file_strategy, policy.directory_strategy) =
                (header.file_strategy, header.directory_strategy);
            policy.log_limit = header.max_size;
        }
        Ok(policy)
    }

    fn apply(
        &self,
        security: &Security,
        entry: &PackedEntry,
        file: &File,
        mounted: &Mounted,
    ) -> Result<()> {
        if !self.without_log {
            for records in log_records(&security.log)?.chunks(64) {
                mounted
                    .set(request::LOG, &records.concat())
                    .context("cannot import the log; see --without-log")?;
            }
        }
        mounted.set(request::IMPORTED, &[])?;
        let mut mode = Entry {
            icb: entry.icb,
            permissions: entry.permissions,
            ..Entry::default()
        }
        .mode();
        if rustix::process::geteuid().is_root() {
            fchown(file, Some(entry.uid.get()), Some(entry.gid.get()))?
        } else {
            // Under another owner, these would lend that owner's rights.
            mode &= 0o1777;
        }
        let rules = Records::parse(env::Vec::from_slice(&security.access)?, Layout::Plain, 0)?;
        // An ACL that says no more than the mode takes the place of an inherited one.
        mounted.set_attribute(b"system.posix_acl_access", &posix_acl(&rules, mode)?)?;
        file.set_permissions(Permissions::from_mode(mode.into()))?;
        for record in rules.iter() {
            let rule: AccessRule = bytes::load(record.body, 0).unwrap_or_default();
            if !record.stream.is_empty() || rule.permissions.get() & DELETE == 0 {
                mounted.set(
                    request::RULE,
                    &[rule.as_bytes(), &stream_of(&record)].concat(),
                )?;
            }
        }
        let time = |stamp: Timestamp| {
            let Time { seconds, nanos } = stamp.into();
            Timespec {
                tv_sec: seconds,
                tv_nsec: nanos.into(),
            }
        };
        rustix::fs::futimens(
            file,
            &Timestamps {
                last_access: time(entry.accessed),
                last_modification: time(entry.modified),
            },
        )?;
        ensure!(
            security.license.is_empty(),
            "the file is under a licence scheme that udf_rs cannot honour"
        );
        Ok(())
    }
}

/// Writes the content and the user streams to `file`, and checks the package.
fn unpack(
    mut unpacker: Unpacker<impl Read>,
    keys: Option<&Keys>,
    file: &File,
    mounted: &Mounted,
) -> Result<Security> {
    let size = unpacker.header.file.size.get();
    let len = keys.map_or(size, |keys| keys.suite.recorded_len(size));
    let cipher = keys.map_or(Ok(None), |keys| keys.cipher(&[]))?;
    for offset in (0..len).step_by(CHUNK as usize) {
        let mut chunk = unpacker.take(CHUNK.min(len - offset))?;
        if let Some(cipher) = &cipher {
            cipher.apply(Direction::Decrypt, offset / UNIT, UNIT as usize, &mut chunk)?;
        }
        if !is_blank(&chunk) {
            file.write_all_at(bytes::take(&mut &*chunk, size - offset), offset)?;
        }
    }
    file.set_len(size)?;
    let mut security = Security::default();
    let mut users = Vec::new();
    unpacker.finish(
        |Packed {
             name,
             is_system,
             content,
         }| {
            match (is_system, &*name) {
                (false, _) => users.push((name, content)),
                (_, stream::ACCESS | stream::ACCESS_SPACED) => security.access = content,
                (_, stream::LICENSE | stream::LICENSE_SPACED) => security.license = content,
                (_, stream::LOG) => security.log = content,
                (_, stream::SEAL) => security.seal = Seal::parse(&content, 0).ok(),
                // The module makes these anew.
                (_, stream::USERS | stream::PRIVACY | stream::INTEGRITY | KEY_STREAM) => {}
                _ => bail!(
                    "it has the system stream {}, which udf_rs does not know",
                    escape(&name)
                ),
            }
            Ok(())
        },
    )?;
    for (name, content) in users {
        let mut value = env::Vec::from_slice(&content)?;
        if let Some(keys) = keys {
            value = keys.decrypt_stream(&compress(&name, &Utf8)?, value)?;
        }
        for offset in (0..value.len().max(1)).step_by(WINDOW as usize) {
            let window = xattr::window(offset as u64, &name);
            mounted.set_attribute(&window, bytes::take(&mut &value[offset..], WINDOW))?;
        }
    }
    Ok(security)
}
