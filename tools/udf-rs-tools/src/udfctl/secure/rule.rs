// SPDX-License-Identifier: GPL-2.0

//! `udfctl rule`

use crate::common::text::escape;
use crate::secure::mounted::Mounted;
use anyhow::{ensure, Context, Result};
use clap::{Args, ValueEnum, ValueHint};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use udf_core::format::bytes;
use udf_core::format::charset::Utf8;
use udf_core::format::name::Units;
use udf_core::format::secure::{AccessRule, POSIX_ID};
use udf_core::secure::access::class::{DEFAULT, GROUP, MASK, OTHER, OWNER, OWNING_GROUP, USER};
use udf_core::secure::access::permission::{DELETE, READ, WRITE};
use udf_core::secure::control::{request, NO_RULE};
use udf_core::secure::records::Record;
use zerocopy::IntoBytes;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Grant {
    /// May delete the file
    Delete,
    /// May not delete the file
    NoDelete,
    /// May read the stream
    R,
    /// May write the stream
    W,
    /// May read and write the stream
    Rw,
    /// May not use the stream
    None,
    /// Has no rule for the stream
    Unset,
}

/// Set the access rules that setfacl cannot
///
/// setfacl decides who may read, write and execute a file on a Secure UDF volume. The same
/// rules also say who may delete or rename it, and further ones who may use one of its streams.
/// Both only restrict what the file's and the folder's permissions allow.
#[derive(Args)]
pub struct Rule {
    /// The user stream that the rule is for
    #[arg(long, value_name = "NAME")]
    stream: Option<OsString>,
    /// The file or folder
    #[arg(value_hint = ValueHint::AnyPath)]
    path: PathBuf,
    /// user:, user:UID, group:, group:GID, mask: or other:, after default: for new files
    #[arg(value_parser = parse_who)]
    who: (u32, u32),
    grant: Grant,
}

fn parse_who(text: &str) -> Result<(u32, u32), &'static str> {
    let (default, rest) = text
        .strip_prefix("default:")
        .map_or((0, text), |rest| (DEFAULT, rest));
    let (kind, id) = rest.split_once(':').unwrap_or((rest, ""));
    let (class, id) = match (kind, id, id.parse()) {
        ("user", "", _) => (OWNER, 0),
        ("user", _, Ok(id)) => (USER, id),
        ("group", "", _) => (OWNING_GROUP, 0),
        ("group", _, Ok(id)) => (GROUP, id),
        ("mask", "", _) => (MASK, 0),
        ("other", "", _) => (OTHER, 0),
        _ => return Err("it is user:, user:UID, group:, group:GID, mask: or other:"),
    };
    Ok((class | default, id))
}

/// The host name of the stream that `record` is about.
pub fn stream_of(record: &Record) -> Vec<u8> {
    let units = Units::parse(record.stream).filter(|_| !record.stream.is_empty());
    units.map_or(Vec::new(), |units| units.translate(&Utf8).0.to_vec())
}

/// An access record, in the manner of `getfacl`.
pub fn describe(record: &Record) -> String {
    let rule: AccessRule = bytes::load(record.body, 0).unwrap_or_default();
    let kind = rule.kind.get();
    let id = rule.id.get();
    let who = match kind & !DEFAULT {
        OWNER => "user:".into(),
        USER => format!("user:{id}"),
        OWNING_GROUP => "group:".into(),
        GROUP => format!("group:{id}"),
        MASK => "mask:".into(),
        OTHER => "other:".into(),
        other => format!("type-{other}:{id}"),
    };
    let letter = |(bit, letter)| {
        if rule.permissions.get() >> bit & 1 != 0 {
            letter
        } else {
            '-'
        }
    };
    let letters: String = (0u32..).zip("rwxd".chars()).map(letter).collect();
    let default = if kind & DEFAULT != 0 { "default:" } else { "" };
    match record.stream {
        [] => format!("{default}{who}:{letters}"),
        _ => format!(
            "{default}{who}:{letters} for stream {}",
            escape(stream_of(record))
        ),
    }
}

impl Rule {
    pub fn run(&self) -> Result<()> {
        let is_for_file = matches!(self.grant, Grant::Delete | Grant::NoDelete);
        let stream = self.stream.as_ref().map_or(&[][..], |name| name.as_bytes());
        ensure!(
            is_for_file == stream.is_empty(),
            "delete and no-delete are for the file; the rest need --stream"
        );
        let permissions = match self.grant {
            Grant::Delete => DELETE,
            Grant::NoDelete | Grant::None => 0,
            Grant::R => READ,
            Grant::W => WRITE,
            Grant::Rw => READ | WRITE,
            Grant::Unset => NO_RULE,
        };
        let rule = AccessRule {
            kind: self.who.0.into(),
            permissions: permissions.into(),
            id_type: POSIX_ID.into(),
            id: self.who.1.into(),
        };
        let file = Mounted::at(&self.path);
        let is_it = |record: Record| {
            let other: AccessRule = bytes::load(record.body, 0).unwrap_or_default();
            record.stream.is_empty() && (other.kind, other.id) == (rule.kind, rule.id)
        };
        if is_for_file && ![OWNER, OWNING_GROUP, OTHER].contains(&self.who.0) {
            let exists = file.access_rules()?.iter().any(is_it).then_some(());
            exists.with_context(|| {
                format!(
                    "{}: its ACL has no such entry: add one with setfacl",
                    file.name
                )
            })?;
        }
        file.set(request::RULE, &[rule.as_bytes(), stream].concat())
    }
}
