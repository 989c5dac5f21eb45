// SPDX-License-Identifier: GPL-2.0

//! Resolves the options and the medium's defaults into one layout that the standard allows.

use super::film;
use super::media::{Media, Recording};
use super::options::{BootArea, Descriptors, Mirror, Options, Space};
use anyhow::{ensure, Result};
use udf_core::format::address::BlockSize;
use udf_core::format::chain::Chains;
use udf_core::format::entity::{EntityId, Revision};
use udf_core::format::entry::STRATEGY_LINKED;
use udf_core::format::tag::Stamp;
use udf_core::format::volume::access;

/// What is known about the place where the volume goes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Destination {
    /// The size in bytes, unless it is an image that is yet to be made.
    pub size: Option<u64>,
    /// The sector size, if it is a device.
    pub sector_size: Option<u32>,
    /// The medium, if a drive names it.
    pub media: Option<Media>,
    /// Whether it is the whole of a disk that is not removable.
    pub is_fixed_disk: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Sparing {
    pub tables: u8,
    pub packets: Option<u16>,
}

#[derive(Clone, Copy, Debug)]
pub struct Vat {
    pub closed: bool,
    pub min_sectors: u64,
    /// Whether it goes straight to a disc, whose drive knows where the recording ends.
    pub is_in_drive: bool,
}

/// Every choice about the volume except its size, names and content.
#[derive(Clone, Debug)]
pub struct Recipe {
    pub media: Media,
    pub recording: Recording,
    pub revision: Revision,
    pub block_size: BlockSize,
    /// The blocks in a packet.
    pub packet: u64,
    /// The partition's access type.
    pub access: u32,
    pub write_protected: bool,
    pub space: Option<Space>,
    pub sparing: Option<Sparing>,
    pub vat: Option<Vat>,
    pub metadata: Option<Mirror>,
    /// Whether entries use strategy 4096.
    pub linked: bool,
    pub descriptors: Descriptors,
    pub extended_entries: bool,
    /// Whether it is a disc that libcdio and pycdlib can read, as long as no entry is extended.
    pub is_plain: bool,
    /// Whether it is a Blu-ray disc with a player's directory.
    pub has_film: bool,
    /// Whether it has ISO 9660, with or without UDF.
    pub bridge: bool,
    pub iso_only: bool,
    pub has_el_torito: bool,
    /// Whether each regular file gets a checksum.
    pub checksums: bool,
    /// Whether it is in the Secure UDF domain.
    pub secure: bool,
    pub boot_area: BootArea,
    /// Whether nothing is recorded at the end, which is not formatted yet (UDF 6.13.2.2).
    pub defers_end: bool,
}

impl Recipe {
    pub fn new(options: &Options, destination: &Destination) -> Result<Self> {
        let shape = &options.shape;
        let dvd_video = options.content.dvd_video;
        let iso_only = options.content.iso_only;
        let has_el_torito = options.boot.has_el_torito();
        let bridge = options.content.bridge || dvd_video || iso_only || has_el_torito;
        let fitted = shape.fit.as_ref().and_then(|fit| fit.media);
        let media = shape.media_type.or(destination.media).or(fitted);
        let media = media.unwrap_or(match () {
            () if bridge => Media::Dvd,
            () if shape.pseudo_overwrite => Media::BdR,
            () => Media::Hd,
        });
        let profile = media.profile();
        let selection = options.content.selection()?;
        let has_film = media.is_blu_ray() && !iso_only && film::is_in(selection)?;
        // A film must have a metadata partition and no VAT (UDF 6.16.4.1).
        let default = match profile.recording {
            Recording::Sequential if has_film => Recording::Mastered,
            recording => recording,
        };
        let recording = recording(options, default, bridge)?;

        let is_mastered = recording == Recording::Mastered;
        let revision = shape.udfrev.unwrap_or(match () {
            () if dvd_video => Revision::V1_02,
            () if options.security.is_secure() => Revision::V2_01,
            () if shape.pseudo_overwrite => Revision::V2_60,
            () if shape.metadata.is_some() => Revision::V2_50,
            () => profile.revision,
        });
        let access = match recording {
            Recording::Mastered => access::READ_ONLY,
            Recording::Overwrite | Recording::Spared if shape.read_only => access::READ_ONLY,
            Recording::Overwrite | Recording::Spared => access::OVERWRITABLE,
            Recording::Erased => access::REWRITABLE,
            Recording::Worm | Recording::Sequential => access::WRITE_ONCE,
            Recording::PseudoOverwrite => access::PSEUDO_OVERWRITABLE,
        };
        // UDF 2.2.10 leaves no choice about whether there is a metadata partition.
        let has_metadata = revision >= Revision::V2_50
            && !iso_only
            && !matches!(access, access::WRITE_ONCE | access::REWRITABLE);
        // UDF 2.3.3. On a WORM disc a space set would be out of date after the first change.
        let has_space = matches!(access, access::OVERWRITABLE | access::REWRITABLE)
            || recording == Recording::Worm && shape.space.is_some();
        let is_plain = is_mastered && !has_metadata;
        let recipe = Self {
            media,
            recording,
            revision,
            block_size: block_size(options, destination, media, bridge)?,
            packet: shape.packetlen.unwrap_or(match recording {
                Recording::Spared if profile.packet == 1 => 32,
                _ => profile.packet,
            }),
            access,
            write_protected: shape.read_only,
            space: has_space.then(|| shape.space.unwrap_or(Space::UnallocBitmap)),
            sparing: (recording == Recording::Spared).then(|| Sparing {
                tables: shape.spartable.unwrap_or(2),
                packets: shape.sparspace,
            }),
            vat: (recording == Recording::Sequential).then(|| Vat {
                closed: shape.closed,
                is_in_drive: false,
                // The shortest track of a CD.
                min_sectors: match shape.minblocks {
                    None if media == Media::CdR => 300,
                    blocks => blocks.unwrap_or(0).into(),
                },
            }),
            metadata: has_metadata.then(|| match shape.metadata {
                None if media.is_blu_ray() && is_mastered => Mirror::Duplicate,
                mirror => mirror.unwrap_or(Mirror::Shared),
            }),
            linked: recording == Recording::Worm
                && shape.strategy.unwrap_or(STRATEGY_LINKED) == STRATEGY_LINKED,
            // Players, libcdio and pycdlib look for content in extents.
            descriptors: match shape.ad {
                None if is_mastered || has_film => Descriptors::Short,
                form => form.unwrap_or(Descriptors::InIcb),
            },
            extended_entries: revision >= Revision::V2_00 && !shape.noefe && !is_plain,
            is_plain,
            has_film,
            bridge,
            iso_only,
            has_el_torito,
            checksums: options.content.has_checksums(),
            secure: options.security.is_secure(),
            defers_end: false,
            boot_area: match options.boot.bootarea {
                None if media == Media::Hd && !bridge && destination.is_fixed_disk => {
                    BootArea::Mbr(None)
                }
                area => area.unwrap_or(BootArea::Erase),
            },
        };
        options.security.check(&recipe)?;
        recipe.check(options)?;
        Ok(recipe)
    }

    /// Refuses options that would have no effect, or would break the standard.
    fn check(&self, options: &Options) -> Result<()> {
        let shape = &options.shape;
        let revision = self.revision;
        let is_closed_film = self.has_film && self.recording == Recording::Mastered;
        ensure!(
            revision >= Revision::V1_50 || (self.vat.is_none() && self.sparing.is_none()),
            "a VAT or a sparing table needs UDF 1.50 or later, not {revision}"
        );
        ensure!(
            revision >= Revision::V2_60 || !shape.pseudo_overwrite,
            "pseudo-overwrite needs UDF 2.60, not {revision}"
        );
        ensure!(
            self.metadata.is_some() || shape.metadata.is_none(),
            "--metadata needs UDF 2.50 or later, and a partition that is neither write-once nor \
             erased before writing"
        );
        ensure!(
            self.space.is_some() || shape.space.is_none(),
            "--space does not apply: read-only, VAT and pseudo-overwrite volumes record no free \
             space"
        );
        ensure!(
            self.vat.is_some() || ((!shape.closed || is_closed_film) && shape.minblocks.is_none()),
            "--closed and --minblocks need a VAT"
        );
        ensure!(
            self.sparing.is_some() || shape.sparspace.is_none(),
            "--sparspace needs a sparing table"
        );
        ensure!(
            self.bridge || options.iso == Default::default(),
            "the options for ISO 9660 need --bridge or --iso-only"
        );
        ensure!(
            !self.iso_only || options.names.label.chars().count() <= 32,
            "--label is too long: ISO 9660 holds 32 characters"
        );
        if options.content.dvd_video {
            let short = self.descriptors == Descriptors::Short;
            ensure!(
                revision == Revision::V1_02 && short,
                "DVD-Video needs UDF 1.02 and short allocation descriptors"
            );
        }
        Ok(())
    }

    /// The tag fields of every descriptor. Serial number 0 promises no disaster recovery.
    pub fn stamp(&self) -> Stamp {
        Stamp {
            version: if self.revision >= Revision::V2_00 {
                3
            } else {
                2
            },
            serial: 0,
        }
    }

    pub fn chains(&self) -> Chains {
        Chains {
            block_size: self.block_size,
            stamp: self.stamp(),
            revision: self.revision,
        }
    }

    pub fn domain(&self) -> EntityId {
        self.domain_with(if self.write_protected { 2 } else { 0 })
    }

    /// The domain with the write-protect `flags`.
    pub fn domain_with(&self, flags: u8) -> EntityId {
        if self.secure {
            EntityId::secure_domain(self.revision, flags)
        } else {
            EntityId::domain(self.revision, flags)
        }
    }

    /// The blocks to which areas are aligned: a packet, and at least the 4 KiB of a modern disk.
    pub fn grain(&self) -> u64 {
        self.packet.max(self.block_size.blocks_in(4096u32))
    }

    /// The blocks by which a metadata file grows (UDF 2.2.10).
    pub fn metadata_unit(&self) -> u64 {
        self.packet.max(32)
    }

    /// Whether it is a film that players can take (UDF 6.16.4.1).
    pub fn is_film(&self) -> bool {
        self.has_film && self.metadata.is_some()
    }

    /// Whether the metadata file should be able to grow and stay one extent, as in the driver.
    pub fn keeps_room_for_metadata(&self) -> bool {
        self.metadata.is_some()
            && self.access == access::OVERWRITABLE
            && self.sparing.is_none()
            && self.block_size == BlockSize::OPTICAL
    }

    /// The blocks of an ICB. Strategy 4096 keeps one blank for an indirect entry (UDF 6.6).
    pub fn icb_blocks(&self) -> u64 {
        1 + u64::from(self.linked)
    }

    /// Whether readers tell free sectors by their being blank.
    pub fn is_write_once(&self) -> bool {
        matches!(
            self.access,
            access::WRITE_ONCE | access::PSEUDO_OVERWRITABLE
        )
    }
}

/// The medium's way of recording, unless an option asks for another.
fn recording(options: &Options, default: Recording, bridge: bool) -> Result<Recording> {
    let shape = &options.shape;
    let freed = shape.space.is_some_and(Space::is_freed);
    let linked = shape.strategy == Some(STRATEGY_LINKED);
    let iso = match options.boot.has_el_torito() {
        true => "a bootable volume",
        false => "a bridge volume",
    };
    let requests = [
        (bridge, iso, Recording::Mastered),
        (shape.vat, "--vat", Recording::Sequential),
        (shape.spartable.is_some(), "--spartable", Recording::Spared),
        (shape.pseudo_overwrite, "--pow", Recording::PseudoOverwrite),
        (linked, "--strategy 4096", Recording::Worm),
        (freed, "a freed space set", Recording::Erased),
    ];
    let mut made = requests.into_iter().filter(|request| request.0);
    match (made.next(), made.next()) {
        (Some((_, one, _)), Some((_, other, _))) => {
            anyhow::bail!("{one} cannot be combined with {other}")
        }
        (request, _) => Ok(request.map_or(default, |request| request.2)),
    }
}

fn block_size(
    options: &Options,
    destination: &Destination,
    media: Media,
    bridge: bool,
) -> Result<BlockSize> {
    let default = match (media, destination.sector_size) {
        _ if bridge => 2048,
        (Media::Hd | Media::Mo | Media::Worm, Some(sector)) => sector,
        (Media::Hd, None) => 512,
        (_, sector) => sector.unwrap_or(0).max(2048),
    };
    let Some(size) = options.shape.blocksize.or(BlockSize::new(default)) else {
        anyhow::bail!("the device's sectors of {default} bytes are not supported");
    };
    ensure!(
        !bridge || size == BlockSize::OPTICAL,
        "ISO 9660 or a bridge volume needs blocks of 2048 bytes"
    );
    let sector = destination.sector_size.unwrap_or(0);
    ensure!(
        size.get() >= sector,
        "blocks of {} bytes are smaller than the device's sectors of {sector}",
        size.get()
    );
    Ok(size)
}
