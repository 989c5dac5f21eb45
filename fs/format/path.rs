// SPDX-License-Identifier: GPL-2.0

//! The content of a symbolic link: a list of path components (4/14.16).

use super::bytes::{self, recorded, Le16};
use super::charset::Charset;
use super::error::{Error, Result, Structure};
use super::name::{compress_new, Units};
use crate::env::Vec;
use zerocopy::IntoBytes;

/// The longest target on the host, without its NUL.
pub const TARGET_MAX: usize = 4095;
/// The longest recorded target. No target of [`TARGET_MAX`] bytes takes more.
pub const RECORDED_MAX: u64 = 16_384;

const AGREED_ROOT: u8 = 1;
const ROOT: u8 = 2;
const PARENT: u8 = 3;
const CURRENT: u8 = 4;
const NAMED: u8 = 5;

recorded! {
    /// What precedes each component's name (4/14.16.1).
    pub struct Component [4] {
        kind: u8,
        name_len: u8,
        version: Le16,
    }
}

/// The host's form of the target recorded in the link at `block`.
pub fn decode(mut recorded: &[u8], charset: &dyn Charset, block: u32) -> Result<Vec<u8>> {
    let damaged = |why| Structure::Symlink.damaged(block, why);
    let mut target = Vec::new();
    while !recorded.is_empty() {
        let header = bytes::take(&mut recorded, Component::SIZE as u64);
        let component: Component = bytes::load(header, 0).ok_or(damaged("it is cut short"))?;
        let name = bytes::take(&mut recorded, component.name_len.into());
        if name.len() != component.name_len.into() {
            return Err(damaged("it is cut short"));
        }
        if target.last().is_some_and(|&last| last != b'/') {
            target.push(b'/')?;
        }
        match component.kind {
            // A root that is a matter of agreement has no meaning here.
            AGREED_ROOT if !name.is_empty() => {}
            AGREED_ROOT | ROOT => target = Vec::from_slice(b"/")?,
            PARENT => target.extend_from_slice(b"..")?,
            CURRENT => target.push(b'.')?,
            NAMED => {
                let units = Units::parse(name).ok_or(damaged("unknown compression ID"))?;
                target.extend_from_slice(&units.translate(charset).0)?;
            }
            _ => return Err(damaged("unknown component type")),
        }
        if target.len() > TARGET_MAX {
            return Err(Error::NameTooLong);
        }
    }
    if target.is_empty() {
        return Err(damaged("it has no target"));
    }
    Ok(target)
}

/// The recorded form of `target`. The format cannot hold doubled or trailing slashes.
pub fn encode(target: &[u8], charset: &dyn Charset) -> Result<Vec<u8>> {
    let mut recorded = Vec::new();
    let mut push = |kind, name: &[u8]| {
        let component = Component {
            kind,
            name_len: name.len() as u8,
            version: 0.into(),
        };
        recorded.extend_from_slice(component.as_bytes())?;
        recorded.extend_from_slice(name)
    };
    if target.starts_with(b"/") {
        push(ROOT, &[])?;
    }
    for part in target.split(|&byte| byte == b'/') {
        match part {
            b"" => {}
            b"." => push(CURRENT, &[])?,
            b".." => push(PARENT, &[])?,
            name => push(NAMED, &compress_new(name, charset)?)?,
        }
    }
    Ok(recorded)
}
