// SPDX-License-Identifier: GPL-2.0

//! The streams that hold records about a file's other streams (S 5.2 to 5.4).
//!
//! They are kept as they are recorded, so that a seal covers every byte and nothing is lost.

use crate::env::Vec;
use crate::format::bytes::{self, align4, clamp_u32, Le16, Le32};
use crate::format::entity::EntityId;
use crate::format::error::{Error, Result, Structure};
use crate::format::secure::StreamHeader;
use zerocopy::IntoBytes;

/// The longest of these streams.
pub const MAX_LEN: u64 = 1 << 20;
const DELETED: u16 = 1;

/// Whether a record counts its encryptions before it names its stream, as a privacy record does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Layout {
    #[default]
    Plain,
    Counted,
}

/// A record that is in use.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    /// The recorded name of the stream that it is about. The default stream has none.
    pub stream: &'a [u8],
    /// The number of encryptions.
    pub count: u16,
    /// What follows the name.
    pub body: &'a [u8],
    whole: &'a [u8],
}

/// A stream of records. One that has none is not recorded.
#[derive(Debug, Default)]
pub struct Records {
    bytes: Vec<u8>,
    layout: Layout,
    /// Whether it differs from its stream.
    pub(super) changed: bool,
}

/// The header of a type 1 stream that has `count` records.
pub fn header(count: u32) -> StreamHeader {
    StreamHeader {
        implementation: EntityId::ours(),
        kind: 1.into(),
        count: count.into(),
        ..StreamHeader::default()
    }
}

/// The header of the stream `bytes` of the file at `block`, if it is of type 1.
pub fn parse_header(bytes: &[u8], block: u32) -> Result<StreamHeader> {
    let short = Structure::SecurityStream.damaged(block, "its header is cut short");
    let header: StreamHeader = bytes::load(bytes, 0).ok_or(short)?;
    match header.kind.get() {
        0 => Err(Structure::SecurityStream.damaged(block, "its header is blank")),
        1 => Ok(header),
        _ => Err(Error::Unsupported("a security stream of unknown type")),
    }
}

/// The records after the header of `stream`, each of which starts with its length.
/// `None` stands for one that does not fit, and ends the list.
pub fn split(stream: &[u8]) -> impl Iterator<Item = Option<&[u8]>> + Clone {
    let mut rest = stream.get(StreamHeader::SIZE..).unwrap_or(&[]);
    core::iter::from_fn(move || {
        let all = Some(core::mem::take(&mut rest)).filter(|all| !all.is_empty())?;
        let len = bytes::load::<Le32>(all, 0).map(|len| len.get() as usize);
        let len = len.filter(|&len| len >= 4 && len % 4 == 0);
        let parts = len.and_then(|len| all.split_at_checked(len));
        Some(parts.map(|(record, after)| {
            rest = after;
            record
        }))
    })
}

impl Layout {
    fn name_offset(self) -> usize {
        match self {
            Self::Plain => 8,
            Self::Counted => 10,
        }
    }

    /// `None` if it is malformed, and `Some(None)` if it is deleted.
    fn parse(self, whole: &[u8]) -> Option<Option<Record<'_>>> {
        let [flags, count]: [Le16; 2] = bytes::load(whole, 4)?;
        let start = self.name_offset();
        let name_len = usize::from(*whole.get(start.saturating_sub(2))?);
        let record = Record {
            stream: bytes::slice(whole, start, name_len).ok()?,
            count: if self == Self::Counted {
                count.get()
            } else {
                1
            },
            body: whole.get(align4(start.saturating_add(name_len))..)?,
            whole,
        };
        Some((flags.get() & DELETED == 0).then_some(record))
    }
}

impl Records {
    /// Checks the stream `bytes` of the file at `block`.
    pub fn parse(bytes: Vec<u8>, layout: Layout, block: u32) -> Result<Self> {
        let damaged = |why| Structure::SecurityStream.damaged(block, why);
        let this = Self {
            bytes,
            layout,
            changed: false,
        };
        if this.bytes.is_empty() {
            return Ok(this);
        }
        let header = parse_header(&this.bytes, block)?;
        if split(&this.bytes).any(|record| record.and_then(|r| layout.parse(r)).is_none()) {
            return Err(damaged("the length of a record is wrong"));
        }
        if this.iter().count() == header.count.get() as usize {
            Ok(this)
        } else {
            Err(damaged("its number of records is wrong"))
        }
    }

    /// The stream.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The records that are in use.
    pub fn iter(&self) -> impl Iterator<Item = Record<'_>> + Clone {
        split(&self.bytes).filter_map(|whole| self.layout.parse(whole?)?)
    }

    /// The first record about `stream`.
    pub fn find(&self, stream: &[u8]) -> Option<Record<'_>> {
        self.iter().find(|record| record.stream == stream)
    }

    /// A copy with the records that `keep` accepts.
    pub(super) fn filtered(&self, keep: impl Fn(&Record<'_>) -> bool) -> Result<Self> {
        let mut copy = Self {
            bytes: Vec::new(),
            layout: self.layout,
            changed: true,
        };
        for record in self.iter().filter(keep) {
            copy.append(record.whole)?;
        }
        Ok(copy)
    }

    /// Adds a record about `stream`.
    pub(super) fn push(&mut self, stream: &[u8], body: &[u8]) -> Result {
        let name_len = u8::try_from(stream.len()).map_err(|_| Error::NameTooLong)?;
        let name_start = self.layout.name_offset();
        let body_start = align4(name_start.saturating_add(stream.len()));
        let len = align4(body_start.saturating_add(body.len()));
        let mut record = Vec::filled(len, 0)?;
        bytes::store(&mut record, 0, &Le32::from(clamp_u32(len)))?;
        bytes::store(&mut record, 6, &Le16::from(1))?;
        bytes::store(&mut record, name_start.saturating_sub(2), &[name_len, 0])?;
        bytes::store(&mut record, name_start, stream)?;
        bytes::store(&mut record, body_start, body)?;
        self.append(&record)
    }

    /// Makes `body` the one record about `stream`, or removes it.
    pub(super) fn set(&mut self, stream: &[u8], body: Option<&[u8]>) -> Result {
        let mut copy = self.filtered(|record| record.stream != stream)?;
        if let Some(body) = body {
            copy.push(stream, body)?;
        }
        *self = copy;
        Ok(())
    }

    fn append(&mut self, record: &[u8]) -> Result {
        if self.bytes.len().saturating_add(record.len()) as u64 > MAX_LEN {
            return Err(Error::NoSpace);
        }
        let count = bytes::load::<StreamHeader>(&self.bytes, 0).map_or(0, |h| h.count.get());
        self.bytes
            .resize(self.bytes.len().max(StreamHeader::SIZE), 0)?;
        self.bytes.extend_from_slice(record)?;
        self.changed = true;
        bytes::store(
            &mut self.bytes,
            0,
            header(count.saturating_add(1)).as_bytes(),
        )
    }
}
