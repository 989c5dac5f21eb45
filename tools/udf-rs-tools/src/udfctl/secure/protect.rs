// SPDX-License-Identifier: GPL-2.0

//! `udfctl protect`, `udfctl unprotect` and `udfctl discard`

use super::log::{parse_actions, Strategies};
use super::{check_links, likely_user, members, Handle, MountedFolder};
use crate::common::cli::report;
use crate::common::text::escape_path;
use crate::secure::keyring;
use crate::secure::keys::parse_id;
use crate::secure::mounted::{unless_refused, Mounted};
use crate::secure::rekey::{self, Goal, Member, Shape};
use crate::secure::{CipherName, MacName};
use anyhow::{bail, ensure, Context, Result};
use clap::{Args, ValueHint};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use udf_core::format::secure::{Algorithm, KeyId};
use udf_core::secure::control::request;
use udf_core::secure::log::MIN_LIMIT;
use udf_core::secure::Policy;

/// Make files private, tamper-evident or logged
///
/// Works on a mounted Secure UDF volume. A folder is protected with all that it holds, and its
/// new files inherit that. It gets one key for all of them. What a file has already is kept. Without --private, --integrity or
/// --log, files become private and tamper-evident.
#[derive(Args)]
pub struct Protect {
    /// Encrypt content and streams [default: aes]
    #[arg(long, value_name = "CIPHER", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "aes")]
    private: Option<CipherName>,
    /// Keep a MAC of content, streams and policy [default: hmac]
    #[arg(long, value_name = "MAC", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "hmac")]
    integrity: Option<MacName>,
    /// Log these actions, as udfctl log names them, or all [default: all but read-attributes]
    #[arg(long, value_name = "ACTIONS", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "default", value_parser = parse_actions)]
    log: Option<Strategies>,
    /// The size at which a log drops its oldest records, or 0 for none [default: 0]
    #[arg(long, value_name = "BYTES", requires = "log")]
    log_limit: Option<u64>,
    /// The name of the key [default: the file's, its folder's, or the only one loaded]
    #[arg(long, value_name = "NAME", value_parser = parse_id)]
    key: Option<KeyId>,
    /// Allow single DES
    #[arg(long)]
    force_des: bool,
    /// Files and folders
    #[arg(required = true, value_hint = ValueHint::AnyPath)]
    paths: Vec<PathBuf>,
}

impl Protect {
    pub fn run(&self) -> Result<()> {
        let is_default = self.private.is_none() && self.integrity.is_none() && self.log.is_none();
        let private = self.private.or(is_default.then_some(CipherName::Aes));
        let integrity = self.integrity.or(is_default.then_some(MacName::Hmac));
        let cipher = private
            .map(|name| name.algorithm(self.force_des))
            .transpose()?;
        let mac = integrity
            .map(|name| name.algorithm(self.force_des))
            .transpose()?;
        let limit = self.log_limit.unwrap_or(0);
        ensure!(
            limit == 0 || limit >= MIN_LIMIT,
            "a log needs at least {MIN_LIMIT} bytes"
        );
        let wish = |mut policy: Policy| {
            for (field, algorithm) in [(&mut policy.cipher, cipher), (&mut policy.mac, mac)] {
                if algorithm.is_some() && (*field == 0 || !is_default) {
                    *field = Algorithm::code(algorithm);
                }
            }
            if let Some(log) = self.log {
                (policy.file_strategy, policy.directory_strategy) =
                    (log.files.into(), log.directories.into());
                policy.log_limit = self.log_limit.map_or(policy.log_limit, Into::into);
            }
            policy
        };
        for path in &self.paths {
            let mut failures = 0;
            let members = members(path, &mut failures)?;
            let goal = cipher.or(mac).map(|_| self.goal(path, &members));
            if let Some(goal) = goal.transpose()?.flatten() {
                let applied = rekey::apply(&MountedFolder { erases: false }, &members, goal, &wish);
                applied.with_context(|| escape_path(path))?;
            } else {
                // A folder can require only what all its files have.
                let files = members.iter().rev().filter(|it| it.shape != Shape::Special);
                failures += set_each(files, |member| {
                    let mut policy = wish(member.policy);
                    if policy.key == KeyId::default() && policy.cipher | policy.mac != 0 {
                        policy.key = members[0].policy.key;
                    }
                    policy
                });
            }
            ensure!(failures == 0, "{}: {failures} failed", escape_path(path));
        }
        Ok(())
    }

    /// The key for the folder, or `None` if it keeps the keys of version 0.1.0.
    fn goal(&self, path: &Path, members: &[Member<Handle>]) -> Result<Option<Goal>> {
        let own = members[0].key.as_ref();
        let goal = match (own, self.key) {
            (Some(own), Some(user)) if !own.users().contains(&user) => Goal::New(user),
            (Some(own), _) if own.is_old() => return Ok(None),
            (Some(own), _) => Goal::Known(own.status.key),
            (None, Some(user)) => Goal::New(user),
            (None, None) => Goal::New(Self::only_key(path)?),
        };
        let (kept, users) = match goal {
            Goal::Known(key) => (Some(key), own.map(|own| own.users()).unwrap_or_default()),
            Goal::New(user) => (None, vec![user]),
        };
        for member in members.iter().filter(|_| self.key.is_none()) {
            let mut others = member.key.iter().flat_map(|key| key.users());
            if let Some(other) = others.find(|user| !users.contains(user)) {
                let name = &member.handle.file.name;
                bail!("{name}: key {other} would no longer open it; name the folder's with --key");
            }
        }
        check_links(members, kept).map(|()| Some(goal))
    }

    fn only_key(path: &Path) -> Result<KeyId> {
        let parent = fs::canonicalize(path)?
            .parent()
            .map_or(Ok(None), |path| unless_refused(Mounted::at(path).key()))?;
        match (
            parent.flatten().as_ref().and_then(likely_user),
            &keyring::list()?[..],
        ) {
            (Some(key), _) | (None, &[key]) => Ok(key),
            (None, []) => bail!("no key is loaded: run udfctl key new"),
            (None, _) => bail!("several keys are loaded: name one with --key"),
        }
    }
}

/// Gives each of `members` its `policy`. Returns how many failed, which are reported.
fn set_each<'a>(
    members: impl Iterator<Item = &'a Member<Handle>>,
    policy: impl Fn(&Member<Handle>) -> Policy,
) -> u64 {
    let errors = members.filter_map(|it| it.handle.file.set_policy(&policy(it)).err());
    errors.inspect(|error| report("udfctl", error)).count() as u64
}

/// Take protection off files
///
/// A folder loses it with all that it holds. Without an option, all protection goes. The log
/// itself is kept, and only an administrator can stop it.
#[derive(Args)]
pub struct Unprotect {
    /// Decrypt
    #[arg(long)]
    private: bool,
    /// Drop the MACs
    #[arg(long)]
    integrity: bool,
    /// Stop logging
    #[arg(long)]
    log: bool,
    /// Files and folders
    #[arg(required = true, value_hint = ValueHint::AnyPath)]
    paths: Vec<PathBuf>,
}

impl Unprotect {
    pub fn run(&self) -> Result<()> {
        let all = !(self.private || self.integrity || self.log);
        let weaken = |member: &Member<Handle>| {
            let old = member.policy;
            let mut policy = if all || self.log {
                Policy::default()
            } else {
                old
            };
            policy.cipher = if all || self.private { 0 } else { old.cipher };
            policy.mac = if all || self.integrity { 0 } else { old.mac };
            policy.key = if policy.cipher | policy.mac == 0 {
                KeyId::default()
            } else {
                old.key
            };
            policy
        };
        for path in &self.paths {
            let mut failures = 0;
            let members = members(path, &mut failures)?;
            let files = members
                .iter()
                .filter(|it| it.shape != Shape::Special || it.key.is_some());
            failures += set_each(files, weaken);
            ensure!(failures == 0, "{}: {failures} failed", escape_path(path));
        }
        Ok(())
    }
}

/// Delete files that cannot be unlocked
///
/// A protected file cannot be deleted without what it requires. This lets an administrator
/// delete one whose key is lost, whose policy has been altered or that is under a licence. A
/// folder is deleted with all that it holds.
#[derive(Args)]
pub struct Discard {
    /// Files and folders
    #[arg(required = true, value_hint = ValueHint::AnyPath)]
    paths: Vec<PathBuf>,
}

impl Discard {
    pub fn run(&self) -> Result<()> {
        self.paths.iter().try_for_each(|path| discard(path, None))
    }
}

/// Deletes `path`, unless it is on another device than its folder.
fn discard(path: &Path, device: Option<u64>) -> Result<()> {
    use std::os::unix::fs::MetadataExt;
    let name = || escape_path(path);
    // The kernel forgets that a file is given up when it drops the inode.
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let open = || rustix::fs::open(path, flags, Mode::empty());
    let mut opened = open();
    // Its folder may refuse the name.
    if let (Err(Errno::BADMSG | Errno::UCLEAN), Some(own)) = (&opened, path.file_name()) {
        let folder = Path::new(".").join(path.parent().unwrap_or(path));
        Mounted::at(&folder).set(request::DISCARD, own.as_encoded_bytes())?;
        opened = open();
    }
    let held = File::from(opened.with_context(name)?);
    let metadata = held.metadata().with_context(name)?;
    ensure!(
        device.is_none_or(|device| device == metadata.dev()),
        "{}: another volume is mounted there",
        name()
    );
    Mounted::opened(&held, path).set(request::DISCARD, &[])?;
    if !metadata.is_dir() {
        return fs::remove_file(path).with_context(name);
    }
    for entry in fs::read_dir(path).with_context(name)?.collect::<Vec<_>>() {
        discard(&entry.with_context(name)?.path(), Some(metadata.dev()))?;
    }
    fs::remove_dir(path).with_context(name)
}
