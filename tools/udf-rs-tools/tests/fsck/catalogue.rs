// SPDX-License-Identifier: GPL-2.0

//! Each kind of damage, and how to plant it in the sample volume.

use crate::support::surgery::Image;
use udf_core::format::address::Block;
use udf_core::format::allocation::{Allocation, ExtentKind, LongAd};
use udf_core::format::entry::file_type;
use udf_core::format::file_set::FileSet;
use udf_core::format::identifier::{characteristic, Identifier};
use udf_core::format::integrity::Integrity;
use udf_core::format::partition_map::SparingTable;
use udf_core::format::space::SpaceBitmap;
use udf_core::format::tag::id;
use udf_core::format::vat::VatHeader;
use udf_core::format::volume::LogicalVolume;
use udf_rs_tools::fsck::Kind;

/// What a layout has.
pub mod has {
    pub const ANY: u8 = 0;
    /// Integrity that is kept up to date, and anchors at the end.
    pub const IN_PLACE: u8 = 1;
    pub const BITMAP: u8 = 1 << 1;
    pub const TABLE: u8 = 1 << 2;
    pub const SPARING: u8 = 1 << 3;
    pub const METADATA: u8 = 1 << 4;
    pub const MIRROR: u8 = 1 << 5;
    pub const VAT: u8 = 1 << 6;
    pub const STREAMS: u8 = 1 << 7;
}
use has::*;

pub struct Damage {
    pub name: &'static str,
    pub kind: Kind,
    pub needs: u8,
    pub plant: fn(&mut Image),
    /// The start of the paths that may have another name afterwards, with the same content.
    pub moved: &'static str,
    /// The file whose content the damage itself destroys.
    pub destroyed: &'static str,
}

const NONE: &str = "-";

fn damage(name: &'static str, kind: Kind, needs: u8, plant: fn(&mut Image)) -> Damage {
    Damage {
        name,
        kind,
        needs,
        plant,
        moved: NONE,
        destroyed: NONE,
    }
}

impl Damage {
    fn moves(self, moved: &'static str) -> Self {
        Self { moved, ..self }
    }

    fn destroys(self, destroyed: &'static str) -> Self {
        Self { destroyed, ..self }
    }
}

pub fn all() -> Vec<Damage> {
    let groups = [volume(), tables(), entries(), names()];
    groups.into_iter().flatten().collect()
}

pub fn named(name: &str) -> Damage {
    all().into_iter().find(|it| it.name == name).unwrap()
}

fn edit_integrity(image: &mut Image, edit: impl FnOnce(&mut Integrity)) {
    image.edit(image.find(id::INTEGRITY)[0], edit);
}

fn volume() -> Vec<Damage> {
    vec![
        damage("no recognition", Kind::Recognition, ANY, |it| {
            it.wipe([32768])
        }),
        damage("first anchor", Kind::Anchor, IN_PLACE, |it| {
            it.wipe([256 * it.block])
        }),
        damage("all anchors", Kind::Anchor, ANY, |it| {
            it.wipe(it.find(id::ANCHOR))
        }),
        damage("main sequence", Kind::Sequence, ANY, |it| {
            let at = it.find(id::PARTITION)[0];
            it.bytes[at + 190] ^= 1;
        }),
        damage("reserve sequence", Kind::Sequence, ANY, |it| {
            it.wipe([it.find(id::PRIMARY_VOLUME)[1]]);
        }),
        damage("sequences disagree", Kind::Sequence, ANY, |it| {
            let at = it.find(id::LOGICAL_VOLUME)[1];
            it.edit(at, |it: &mut LogicalVolume| it.label[1] = b'X');
        }),
        damage("later number in the reserve", Kind::Sequence, ANY, |it| {
            let at = it.find(id::LOGICAL_VOLUME)[1];
            it.edit(at, |raw: &mut [u8; 260]| (raw[16], raw[257]) = (99, 9));
        }),
        damage("no integrity", Kind::Integrity, ANY, |it| {
            it.wipe(it.find(id::INTEGRITY))
        }),
        damage("left open", Kind::Open, IN_PLACE, |it| {
            edit_integrity(it, |it| it.state = Integrity::OPEN.into());
        }),
        damage("next unique ID", Kind::NextUniqueId, IN_PLACE, |it| {
            edit_integrity(it, |it| it.next_unique_id = 17.into());
        }),
        damage("free count", Kind::Counts, IN_PLACE, |it| {
            let at = it.find(id::INTEGRITY)[0];
            it.edit(at, |raw: &mut [u8; 84]| raw[Integrity::SIZE] ^= 1);
        }),
        damage("file count", Kind::Counts, IN_PLACE, |it| {
            let at = it.find(id::INTEGRITY)[0];
            let files = it.get::<Integrity>(at).summary_offset() + 32;
            it.edit(at, |raw: &mut [u8; 160]| raw[files] -= 1);
        }),
        damage("no file set", Kind::FileSet, ANY, |it| {
            it.wipe(it.find(id::FILE_SET))
        }),
    ]
}

/// The bits of a bitmap. That of a metadata partition comes second.
fn bits(image: &mut Image, index: usize) -> &mut [u8] {
    let at = image.find(id::SPACE_BITMAP)[index];
    let len = image.get::<SpaceBitmap>(at).bytes.get() as usize;
    &mut image.bytes[at + SpaceBitmap::SIZE..][..len]
}

fn tables() -> Vec<Damage> {
    vec![
        damage("all marked free", Kind::UsedButFree, BITMAP, |it| {
            bits(it, 0).fill(0xff)
        }),
        damage("all marked used", Kind::Leaked, BITMAP, |it| {
            bits(it, 0).fill(0)
        }),
        damage("bitmap header", Kind::SpaceRecord, BITMAP, |it| {
            it.wipe([it.find(id::SPACE_BITMAP)[0]]);
        }),
        damage("no table", Kind::SpaceRecord, TABLE, |it| {
            it.wipe(it.find(id::SPACE_TABLE))
        }),
        damage("table lists used blocks", Kind::UsedButFree, TABLE, |it| {
            it.edit(it.find(id::SPACE_TABLE)[0], |raw: &mut [u8; 48]| {
                raw[44] = 3
            });
        }),
        damage("sparing table", Kind::SparingTable, SPARING, |it| {
            it.wipe([it.find(id::SPARING_TABLE)[0]]);
        }),
        damage("spare out of range", Kind::SparingTable, SPARING, |it| {
            let at = it.find(id::SPARING_TABLE)[1];
            it.edit(at, |raw: &mut [u8; 64]| raw[SparingTable::SIZE + 7] = 0x7f);
        }),
        damage("metadata file", Kind::MetadataFile, METADATA, |it| {
            it.wipe(it.entries_of_type(file_type::METADATA));
        }),
        damage("mirror file", Kind::MetadataFile, METADATA, |it| {
            it.wipe(it.entries_of_type(file_type::METADATA_MIRROR));
        }),
        damage("metadata bitmap", Kind::UsedButFree, METADATA, |it| {
            bits(it, 1).fill(0xff)
        }),
        damage("metadata bitmap file", Kind::SpaceRecord, METADATA, |it| {
            it.wipe(it.entries_of_type(file_type::METADATA_BITMAP));
        }),
        damage("mirrored entry", Kind::MetadataBlock, MIRROR, |it| {
            it.wipe([it.entries("docs")[0]])
        }),
        damage("mirrored names", Kind::MetadataBlock, MIRROR, |it| {
            it.wipe([it.names("note-20")[0] / it.block * it.block]);
        }),
        damage(
            "entry only in a flawed mirror",
            Kind::MetadataFile,
            MIRROR,
            |it| {
                it.wipe([it.entries("alpha")[0]]);
                let mirror = it.entries_of_type(file_type::METADATA_MIRROR);
                it.edit_entries(mirror, |it| it.entry.icb.strategy = 77.into());
            },
        ),
        damage("stale mirror", Kind::Mirror, MIRROR, |it| {
            it.wipe([it.entries("alpha")[1]])
        }),
        damage("recording cut off", Kind::Unfinished, VAT, |it| {
            it.bytes.extend([0x5a; 4096])
        }),
        damage("no VAT", Kind::Vat, VAT, |it| {
            // The entry, and its copy.
            it.wipe([1, 2].map(|back| it.bytes.len() - back * it.block))
        }),
        damage("VAT entry", Kind::Vat, VAT | STREAMS, |it| {
            let index = it.icb("tiny").location.block.get() as usize;
            it.edit_entries(it.entries_of_type(file_type::VAT), |vat| {
                vat.descriptors[VatHeader::SIZE + 4 * index + 2] = 0x7f;
            });
        })
        .destroys("/tiny"),
        damage("system streams", Kind::Streams, STREAMS, |it| {
            let set = it.get::<FileSet>(it.find(id::FILE_SET)[0]);
            it.wipe(it.entries_at(set.system_streams));
        }),
        damage("unique ID map", Kind::UniqueIdMap, STREAMS, |it| {
            it.edit_name("beta", |fid| fid.icb.unique_id = 18_000.into());
        }),
    ]
}

fn edit_extent(image: &mut Image, name: &str, edit: impl Fn(Allocation) -> Vec<Allocation>) {
    image.edit_entry(name, |it| it.set_extents(&edit(it.first_extent())));
}

fn entries() -> Vec<Damage> {
    vec![
        damage("entry CRC", Kind::Entry, ANY, |it| {
            for at in it.entries("alpha") {
                it.bytes[at + 36] ^= 1;
            }
        }),
        damage("no entry", Kind::DanglingName, ANY, |it| {
            it.wipe(it.entries("alpha"))
        })
        .destroys("/alpha"),
        damage("no directory", Kind::Orphan, ANY, |it| {
            it.wipe(it.entries("docs"))
        })
        .moves("/docs"),
        damage("no root", Kind::Root, ANY, |it| it.wipe(it.entries("/"))).moves("/"),
        damage("low link count", Kind::LinkCountLow, ANY, |it| {
            it.edit_entry("twin1", |it| it.entry.links = 1.into());
        }),
        damage("high link count", Kind::LinkCountHigh, ANY, |it| {
            it.edit_entry("docs", |it| it.entry.links = 9.into());
        }),
        damage("unique ID twice", Kind::UniqueId, ANY, |it| {
            let id = it.parts(it.entries("alpha")[0]).entry.unique_id;
            it.edit_entry("beta", |it| it.entry.unique_id = id);
        }),
        damage("size too large", Kind::Size, ANY, |it| {
            it.edit_entry("alpha", |it| it.entry.size = (1 << 62).into());
        }),
        damage("size too small", Kind::Size, ANY, |it| {
            it.edit_entry("alpha", |it| it.entry.size = 10.into());
        }),
        damage("blocks recorded", Kind::BlocksRecorded, ANY, |it| {
            it.edit_entry("alpha", |it| it.entry.blocks_recorded = 999.into());
        }),
        damage("object size", Kind::ObjectSize, STREAMS, |it| {
            it.edit_entry("alpha", |it| it.entry.object_size = 1.into());
        }),
        damage("extent outside", Kind::Extents, ANY, |it| {
            edit_extent(it, "alpha", |own| {
                vec![Allocation {
                    at: own.at.plus(1 << 30),
                    ..own
                }]
            });
        })
        .destroys("/alpha"),
        damage("broken chain", Kind::Extents, ANY, |it| {
            let kind = ExtentKind::Continuation;
            edit_extent(it, "alpha", |own| {
                vec![
                    own,
                    Allocation {
                        kind,
                        len: 512,
                        ..own
                    },
                ]
            });
        }),
        damage("cross-linked data", Kind::CrossLink, IN_PLACE, |it| {
            // Whichever of the two gets the copy, both must keep the content.
            let alpha = it.parts(it.entries("alpha")[0]);
            let beta = it.icb("beta");
            it.edit_entries(it.entries_at(beta), |it| {
                it.descriptors = alpha.descriptors.clone();
                (it.entry.size, it.entry.object_size) = (alpha.entry.size, alpha.entry.size);
            });
        })
        .destroys("/beta"),
        damage("data over structures", Kind::CrossLink, IN_PLACE, |it| {
            edit_extent(it, "beta", |own| {
                vec![Allocation {
                    at: own.at.partition.at(Block(0)),
                    ..own
                }]
            });
        })
        .destroys("/beta"),
        damage("attributes", Kind::Attributes, ANY, |it| {
            it.edit_entry("alpha", |it| it.attributes = vec![0x5a; 48]);
        }),
        damage("attribute file", Kind::Attributes, ANY, |it| {
            let other = it.icb("beta");
            it.edit_entry("alpha", |it| it.entry.attribute_file = other);
        }),
        damage("stream directory", Kind::Streams, STREAMS, |it| {
            let other = it.icb("docs");
            it.edit_entry("alpha", |it| it.entry.streams = other);
        }),
        damage("symbolic link", Kind::Symlink, ANY, |it| {
            it.edit_entry("tiny", |it| it.entry.icb.file_type = file_type::SYMLINK);
        }),
        damage("device without numbers", Kind::FileType, ANY, |it| {
            it.edit_entry("tiny", |it| {
                it.entry.icb.file_type = file_type::BLOCK_DEVICE
            });
        }),
        damage("extent after the recording", Kind::Extents, VAT, |it| {
            edit_extent(it, "alpha", |own| {
                vec![Allocation {
                    at: own.at.plus(5000),
                    ..own
                }]
            });
        })
        .destroys("/alpha"),
        damage("ICB strategy", Kind::Entry, ANY, |it| {
            it.edit_entry("docs", |it| it.entry.icb.strategy = 77.into());
        }),
        damage("file type", Kind::FileType, ANY, |it| {
            it.edit_entry("tiny", |it| it.entry.icb.file_type = 99);
        }),
        damage("type of a system file", Kind::FileType, ANY, |it| {
            it.edit_entry("alpha", |it| it.entry.icb.file_type = file_type::ATTRIBUTES);
        }),
        damage("type of a stream directory", Kind::FileType, ANY, |it| {
            it.edit_entry("alpha", |it| {
                it.entry.icb.file_type = file_type::STREAM_DIRECTORY
            });
        }),
    ]
}

fn point(image: &mut Image, name: &str, icb: LongAd) {
    image.edit_name(name, |fid| fid.icb = icb);
}

fn names() -> Vec<Damage> {
    vec![
        damage("identifier CRC", Kind::Identifier, ANY, |it| {
            for at in it.names("note-07") {
                it.bytes[at + 40] ^= 1;
            }
        })
        .moves("/docs/note-07"),
        // Linux does not check the CRC, and so still reads the file.
        damage("identifier CRC, all free", Kind::Orphan, BITMAP, |it| {
            (named("identifier CRC").plant)(it);
            (0..it.find(id::SPACE_BITMAP).len()).for_each(|index| bits(it, index).fill(0xff));
        })
        .moves("/docs/note-07"),
        damage("open, no directory", Kind::Orphan, IN_PLACE, |it| {
            (named("left open").plant)(it);
            (named("no directory").plant)(it);
        })
        .moves("/docs"),
        damage("open orphan, no anchors", Kind::Orphan, IN_PLACE, |it| {
            for name in ["left open", "orphan", "all anchors"] {
                (named(name).plant)(it);
            }
        })
        .moves("/alpha"),
        damage("no root, no integrity", Kind::Root, ANY, |it| {
            (named("no root").plant)(it);
            (named("no integrity").plant)(it);
        })
        .moves("/"),
        damage("block of names", Kind::Identifier, ANY, |it| {
            let names = it.names("note-20");
            let block = it.block;
            it.wipe(names.into_iter().map(|at| at / block * block));
        })
        .moves("/docs/"),
        damage("orphan", Kind::Orphan, ANY, |it| {
            it.edit_name("alpha", |fid| {
                fid.characteristics |= characteristic::DELETED
            });
        })
        .moves("/alpha"),
        damage("orphan directory", Kind::Orphan, ANY, |it| {
            it.edit_name("inner", |fid| {
                fid.characteristics |= characteristic::DELETED
            });
        })
        .moves("/docs/inner"),
        damage("name leads outside", Kind::DanglingName, ANY, |it| {
            it.edit_name("beta", |fid| fid.icb.location.block = (1 << 30).into());
        })
        .moves("/beta"),
        damage("directory loop", Kind::DirectoryLink, ANY, |it| {
            point(it, "leaf", it.icb("docs"))
        })
        .moves("/docs/inner/leaf"),
        damage("directory twice", Kind::DirectoryLink, ANY, |it| {
            point(it, "alpha", it.icb("inner"))
        })
        .moves("/alpha"),
        damage("directory bit", Kind::FileType, ANY, |it| {
            it.edit_name("docs", |fid| fid.characteristics = 0);
        }),
        damage("name twice", Kind::DuplicateName, ANY, |it| {
            it.rename("note-09", b"\x08note-08")
        })
        .moves("/docs/note-09"),
        damage("unreadable name", Kind::BadName, ANY, |it| {
            it.rename("beta", b"\x07beta")
        })
        .moves("/beta"),
        damage("wrong parent", Kind::ParentLink, ANY, |it| {
            let root = it.icb("/");
            let entries = it.entries("inner");
            for &at in &entries {
                let first = at + it.parts(at).entry.fixed_len();
                it.edit(first, |fid: &mut Identifier| fid.icb = root);
            }
            it.edit_entries(entries, |_| {});
        }),
    ]
}
