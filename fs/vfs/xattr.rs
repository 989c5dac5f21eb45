// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, and the windows through which a stream of any size is read and written.

use super::{Inode, Locked, Object, SuperBlock, UdfFs};
use crate::env::Vec;
use crate::format::error::Structure;
use crate::linux::fs::xattr::{self, Expect};
use crate::linux::{self, prelude::*};
use crate::secure::{self, log::action};
use crate::tree::SetMode;

/// Followed by `OFFSET/NAME`. No stream has a slash in its name, so none is hidden by this.
const WINDOW_PREFIX: &[u8] = b"user.udf_rs.stream/";
const CAPABILITY: &[u8] = b"security.capability";
/// The largest value that Linux passes.
const WINDOW_LEN: usize = 65_536;

/// The offset and the stream that `name` stands for, if it is a window.
fn window(name: &[u8]) -> Result<Option<(u64, &[u8])>> {
    let Some(rest) = name.strip_prefix(WINDOW_PREFIX) else {
        return Ok(None);
    };
    let mut parts = rest.splitn(2, |&byte| byte == b'/');
    let (offset, stream) = parts.next().zip(parts.next()).ok_or(EINVAL)?;
    let offset = core::str::from_utf8(offset)?.parse().map_err(|_| EINVAL)?;
    Ok(Some((offset, stream)))
}

/// The stream that `name` stands for, if the file is protected and it is a user's attribute.
fn protected_stream<'a>(inode: &Inode, name: &'a [u8]) -> Result<Option<&'a [u8]>> {
    Ok(if inode.is_protected() {
        window(name)?
            .map(|(_, stream)| stream)
            .or(name.strip_prefix(b"user."))
    } else {
        None
    })
}

impl xattr::Operations for UdfFs {
    fn get_xattr(inode: &Inode, name: &[u8]) -> Result<Vec<u8>> {
        let (mounted, Object::Udf(tree, node)) = (inode.mounted(), inode.object()?) else {
            return Err(ENODATA);
        };
        if let Some(stream) = protected_stream(inode, name)? {
            inode.allow_reading(stream)?;
        } else {
            mounted.counted(secure::check_attributes(tree, node))?;
        }
        let Some((offset, stream)) = window(name)? else {
            return match mounted.read(tree.get_xattr(node, name)) {
                Err(error) if error == EFBIG => Err(E2BIG),
                // A program whose capabilities are lost still runs, without them.
                Err(error) if error == EUCLEAN && name == CAPABILITY && linux::is_executing() => {
                    Err(ENODATA)
                }
                value => value,
            };
        };
        let mut value = Vec::filled(WINDOW_LEN, 0)?;
        let (len, _) = mounted.read(tree.read_stream(node, stream, offset, &mut value))?;
        value.truncate(len);
        Ok(value)
    }

    fn set_xattr(inode: &Inode, name: &[u8], value: Option<&[u8]>, expect: Expect) -> Result {
        let sb = inode.super_block();
        let node = inode.node()?;
        let now = inode.now();
        let mode = match expect {
            Expect::Either => SetMode::Any,
            Expect::Absent => SetMode::Create,
            Expect::Present => SetMode::Replace,
        };
        match protected_stream(inode, name)? {
            Some(stream) => inode.allow_writing(stream, value.is_none())?,
            None => inode.allow(action::WRITE_ATTRIBUTES, &[])?,
        }
        let window = window(name)?;
        sb.retry_on_enospc(|| match (window, value, mode) {
            (None, ..) => sb.change(|tree| tree.set_xattr(node, name, value, mode, now)),
            (Some((offset, stream)), Some(data), SetMode::Any) => {
                sb.change(|tree| tree.write_stream(node, stream, (offset, data), true, now))
            }
            _ => Err(EINVAL),
        })?;
        inode.attributes_changed(now);
        Ok(())
    }

    fn list_xattrs(inode: &Inode, is_shown: &dyn Fn(&[u8]) -> bool) -> Result<Vec<u8>> {
        let mut names = Vec::new();
        let Object::Udf(tree, node) = inode.object()? else {
            return Ok(names);
        };
        let mounted = inode.mounted();
        mounted.counted(secure::check_attributes(tree, node))?;
        let add = &mut |name: &[u8]| {
            // A list that is longer than Linux passes is refused, however long it is.
            if names.len() <= WINDOW_LEN && is_shown(name) {
                names.extend_from_slice(name)?;
                names.push(0)?;
            }
            Ok(())
        };
        mounted.read(tree.list_xattrs(node, add))?;
        mounted.read(secure::list_acls(tree, node, add))?;
        (names.len() <= WINDOW_LEN).then_some(names).ok_or(E2BIG)
    }

    fn has_acls(sb: &SuperBlock) -> bool {
        sb.data().tree().is_ok() && !sb.data().tunable.read().no_acl
    }

    fn set_mode(inode: &Locked, mode: u16) -> Result {
        inode.set_permissions(mode)
    }

    fn report_bad_acl(inode: &Inode) {
        let block = inode.node().map_or(0, |node| node.address().block.0);
        let cause = Structure::Attribute.damaged(block, "its ACL is not valid");
        inode.mounted().report(cause);
    }
}
