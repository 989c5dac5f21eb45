// SPDX-License-Identifier: GPL-2.0

//! Users, keys and policies for the tests of Secure UDF.

use crate::writing::Mount;
use anyhow::Context;
use udf_core::common::stat::Kind;
use udf_core::format::bytes::{copy_padded, load};
use udf_core::format::error::Result;
use udf_core::format::secure::{Algorithm, KeyId};
use udf_core::secure::control::Status;
use udf_core::secure::log::action;
use udf_core::secure::{control, set_policy, Caller, Policy};
use udf_core::volume::partition::keys::Key;
use udf_rs_tools::secure::keys::{Lent, UserKey};
use udf_rs_tools::secure::rekey::{self, FileKey, Folder, Goal, Member, Shape};

/// A user, where root owns every file. Its only group has its own number.
pub struct User(pub u32);

impl User {
    /// The owner and administrator.
    pub const ROOT: Self = Self(0);
}

impl Caller for User {
    fn uid(&self) -> u32 {
        self.0
    }

    fn is_owner(&self) -> bool {
        self.0 == 0
    }

    fn is_in_group(&self, gid: Option<u32>) -> bool {
        gid.unwrap_or(0) == self.0
    }

    fn may_read(&self) -> bool {
        true
    }

    fn is_admin(&self) -> bool {
        self.0 == 0
    }
}

/// A key that no other test has. The core finds it until it is dropped.
pub fn new_key() -> Lent {
    let mut bytes = [0; 32];
    fastrand::fill(&mut bytes);
    key_of(bytes)
}

/// The key of a key file that holds `bytes`.
pub fn key_of(bytes: [u8; 32]) -> Lent {
    let id = Key::new(&bytes).id([0; 16]);
    let bytes = bytes.into();
    UserKey { id, bytes }.lend()
}

/// The policy with `cipher` and `mac` under `key`, and without a log.
pub fn policy(cipher: Option<Algorithm>, mac: Option<Algorithm>, key: &Lent) -> Policy {
    Policy {
        cipher: Algorithm::code(cipher),
        mac: Algorithm::code(mac),
        key: cipher.or(mac).map_or(KeyId::default(), |_| key.0.id),
        ..Policy::default()
    }
}

/// What `udfctl protect` gives by default.
pub fn default_policy(key: &Lent) -> Policy {
    policy(Some(Algorithm::Aes256Xts), Some(Algorithm::HmacSha256), key)
}

/// `policy` with every action logged, in at most `limit` bytes.
pub fn logged(policy: Policy, limit: u64) -> Policy {
    Policy {
        file_strategy: action::OF_FILES.into(),
        directory_strategy: action::OF_DIRECTORIES.into(),
        log_limit: limit.into(),
        ..policy
    }
}

/// `user::rw-,user:7:r--,group::---,mask::r--,other::---`
pub fn sample_acl() -> Vec<u8> {
    let entries = [
        (1u16, 6u16, !0u32),
        (2, 4, 7),
        (4, 0, !0),
        (16, 4, !0),
        (32, 0, !0),
    ];
    let encode = |(tag, bits, id): (u16, u16, u32)| {
        [
            &tag.to_le_bytes()[..],
            &bits.to_le_bytes(),
            &id.to_le_bytes(),
        ]
        .concat()
    };
    [
        vec![2, 0, 0, 0],
        entries.into_iter().flat_map(encode).collect(),
    ]
    .concat()
}

impl Folder for Mount {
    type Handle = String;

    fn set(&self, path: &String, policy: &Policy) -> anyhow::Result<KeyId> {
        self.with_room(|| self.protect(path, policy))
            .context(path.clone())?;
        let status: Status = load(&self.query(path, "policy")?, 0).unwrap();
        Ok(status.policy.key)
    }

    fn fail(&self, error: anyhow::Error) {
        eprintln!("{error:#}");
    }
}

impl Mount {
    /// Gives the file at `path` the protection `policy`.
    pub fn protect(&self, path: &str, policy: &Policy) -> Result {
        let file = self.open(path)?;
        let parent = self.open(path.rsplit_once('/').map_or("", |(parent, _)| parent))?;
        self.write_back(&file)?;
        let source = |offset, buffer: &mut [u8]| {
            copy_padded(buffer, &self.read(&file, offset, buffer.len() as u64)?);
            Ok(())
        };
        let place = (&*parent.node, &file.node);
        set_policy(&self.tree, place, &User::ROOT, policy, &source)
    }

    /// `path` and all that is below it, each after its directory.
    pub fn members(&self, path: &str) -> Result<Vec<Member<String>>> {
        let mut all = Vec::new();
        let mut pending = vec![(path.to_owned(), None)];
        while let Some((path, parent)) = pending.pop() {
            let file = self.open(&path)?;
            if file.kind == Kind::Directory {
                for (name, _) in self.list(&file)? {
                    pending.push((format!("{path}/{name}"), Some(all.len())));
                }
            }
            let status: Status = load(&self.query(&path, "policy")?, 0).unwrap();
            all.push(Member {
                file: self.tree.inode_number(file.node.address()),
                parent,
                shape: match file.kind {
                    Kind::Directory => Shape::Directory,
                    Kind::Regular => Shape::File,
                    _ => Shape::Special,
                },
                policy: status.policy,
                key: self.query(&path, "keys").ok().map(|it| FileKey::parse(&it)),
                handle: path,
            });
        }
        Ok(all)
    }

    /// Makes all of `path` private and tamper-evident under a new key for `user`, or finishes that.
    pub fn rekey(&self, path: &str, user: &Lent) -> anyhow::Result<()> {
        let members = self.members(path)?;
        let goal = rekey::unfinished(&members).map_or(Goal::New(user.0.id), Goal::Known);
        let Policy { cipher, mac, .. } = default_policy(user);
        rekey::apply(self, &members, goal, &|policy| Policy {
            cipher,
            mac,
            ..policy
        })
    }

    /// What the control `request` gives for the file at `path`.
    pub fn query(&self, path: &str, request: &str) -> Result<Vec<u8>> {
        let node = &self.open(path)?.node;
        Ok(control::get(&self.tree, node, &User::ROOT, request.as_bytes())?.to_vec())
    }

    /// Makes the control `request` with `value` of the file at `path`.
    pub fn command(&self, path: &str, request: &str, value: &[u8]) -> Result {
        let node = &self.open(path)?.node;
        let request = (request.as_bytes(), value);
        control::set(&self.tree, (node, node), &User::ROOT, request, &|_, _| {
            Ok(())
        })
    }
}
