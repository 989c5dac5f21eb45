// SPDX-License-Identifier: GPL-2.0

//! Extended attribute spaces (4/9.1, 4/14.10, UDF 3.3.4).

use udf_core::format::attribute::{attribute_type, records, AttributeSpace, UseAttribute};
use udf_core::format::bytes::{self, Le16};
use udf_core::format::entity::names;
use udf_core::format::error::Result;
use udf_core::format::tag::{id, Stamp, Tag};

/// What is wrong with `space`, if anything.
pub fn fault(space: &[u8]) -> Option<&'static str> {
    if space.is_empty() {
        return None;
    }
    match Tag::verify(space, None) {
        Err(why) => return Some(why),
        Ok(tag) if tag.id.get() != id::ATTRIBUTE_HEADER => return Some("the header is missing"),
        Ok(_) => {}
    }
    records(space).find_map(|record| match record {
        Ok((kind, record)) => record_fault(kind, record),
        Err(why) => Some(why),
    })
}

/// Whether `space` marks a class that it lacks as the volume's revision asks (UDF 3.3.4.1).
pub fn marks_absence(space: &[u8], stamp: Stamp) -> bool {
    use attribute_type::{APPLICATION_USE, IMPLEMENTATION_USE};
    let Some(header) = bytes::load::<AttributeSpace>(space, 0) else {
        return true;
    };
    let classes = [
        (
            header.implementation_offset,
            IMPLEMENTATION_USE..=APPLICATION_USE - 1,
        ),
        (header.application_offset, APPLICATION_USE..=u32::MAX),
    ];
    classes.into_iter().all(|(offset, kinds)| {
        offset.get() == AttributeSpace::absent(stamp, space.len())
            || records(space)
                .flatten()
                .any(|(kind, _)| kinds.contains(&kind))
    })
}

fn record_fault(kind: u32, record: &[u8]) -> Option<&'static str> {
    if ![
        attribute_type::IMPLEMENTATION_USE,
        attribute_type::APPLICATION_USE,
    ]
    .contains(&kind)
    {
        return None;
    }
    let Some(header) = bytes::load::<UseAttribute>(record, 0) else {
        return Some("an attribute is cut short");
    };
    if header.use_len.get() as usize > record.len() - UseAttribute::SIZE {
        return Some("an attribute's content passes its end");
    }
    let name = header.identifier.name();
    let checksum = bytes::load::<Le16>(record, UseAttribute::SIZE).map(Le16::get);
    let has_checksum = name.starts_with(b"*UDF ") || name == names::XATTR;
    (has_checksum && checksum != Some(header.checksum())).then_some("wrong header checksum")
}

/// The sound attributes of `space` under a new header, whose location is still to be set.
pub fn rebuilt(space: &[u8], stamp: Stamp) -> Result<Vec<u8>> {
    let mut implementation = None;
    let mut application = None;
    let mut out = vec![0; AttributeSpace::SIZE];
    for (kind, record) in records(space).flatten() {
        if record_fault(kind, record).is_some() {
            continue;
        }
        if kind >= attribute_type::APPLICATION_USE {
            application.get_or_insert(out.len());
        } else if kind >= attribute_type::IMPLEMENTATION_USE {
            implementation.get_or_insert(out.len());
        }
        out.extend(record);
    }
    if out.len() == AttributeSpace::SIZE {
        return Ok(Vec::new());
    }
    let header = AttributeSpace::new(implementation, application, out.len(), stamp)?;
    bytes::store(&mut out, 0, &header)?;
    Ok(out)
}
