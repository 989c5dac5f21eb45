// SPDX-License-Identifier: GPL-2.0

//! The command line. Flags that mkudffs also has keep their meaning.

use super::fit::Capacity;
use super::iso::IsoOptions;
use super::media::Media;
use super::secure::Security;
use super::selection::{Graft, Selection};
use crate::common::patterns::Exclusions;
use crate::drive::DiscOptions;
use clap::{value_parser, ArgGroup, Args, Parser, ValueEnum, ValueHint};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use udf_core::format::address::BlockSize;
use udf_core::format::entity::Revision;
use udf_core::format::entry::{NO_OWNER, STRATEGY_LINKED, STRATEGY_SINGLE};

const NOTES: &str = "\
Without --force, the whole target is read first, and must hold only zeros or erased flash memory. \
That is quick for an image with holes, and takes as long as a copy for a device or a formatted \
disc that is blank. A target that cannot be read is refused.

--from keeps types, modes, owners, times, hard links, device numbers, ACLs, extended attributes, \
named streams and holes. If anything in the folder cannot be read, no volume is made. Only root \
sees the attributes called trusted.*. Each file gets a checksum, which udfctl verify checks.

The boot options name files by their paths in the volume. ISOLINUX, GRUB and any other loader with \
room for a boot information table get one in the volume; the folder is not changed. An image of the \
size of a floppy disk is booted as one.

ISO 9660 holds no ACL, so on that side of a bridge volume the mode is cut until it gives nobody \
more than the ACL did. On bridge volumes and video discs, holes are recorded as zeros. A warning \
says so in each case. Other read-only discs have holes as zeros if that takes at most 64 MiB.

On Blu-ray media, a folder with BDMV or BDAV gives a film for players. On a BD-R it is recorded \
whole, without a VAT. The .ssif file of a 3D film shares its blocks with the two .m2ts files.

A disc in a drive is left untouched unless the volume fits and all of the folder can be read. It is \
then blanked or formatted as needed, recorded, and read back.

If SOURCE_DATE_EPOCH is set, it is the time of recording, no file is dated later, and the same \
folder and options give the same image.

The exit status is 0 on success, 1 on failure and 2 for a wrong command line.

Examples:
Format a USB stick, and destroy what it holds:
  mkfs.udf_rs --force --label Holiday /dev/sdX
Make an empty image of 1 GiB:
  mkfs.udf_rs --blocksize 2048 volume.img 524288
Master a DVD image that readers of ISO 9660 accept too:
  mkfs.udf_rs --media-type dvd --bridge --from photos photos.iso
Check that a folder fits a DVD without its backup files, and write nothing:
  mkfs.udf_rs --no-write --fit dvd --exclude '*~' --from photos photos.iso
Make an image that a PC boots from a disc or a stick:
  mkfs.udf_rs --from live --boot-bios isolinux/isolinux.bin --boot-efi efi.img --hybrid live.iso
Compress a plain ISO 9660 image as it is made:
  mkfs.udf_rs --iso-only --readable --from docs - | xz >docs.iso.xz
Record a folder on the disc in a drive, so that more can be added later:
  mkfs.udf_rs --from archive /dev/sr0
Make an image to publish, the same each time, without your owners and attributes:
  SOURCE_DATE_EPOCH=0 mkfs.udf_rs --all-root --no-xattrs --from site site.img";

/// Make a UDF filesystem
///
/// Formats a block device or an image file with any revision of UDF from 1.02 to 2.60, and can
/// fill it from a folder. The media type picks the defaults; other options override them in any
/// order.
#[derive(Clone, Debug, Parser)]
#[command(name = "mkfs.udf_rs", bin_name = "mkfs.udf_rs", version)]
#[command(args_override_self = true, after_long_help = NOTES)]
pub struct Options {
    /// The block device or image file, or - for standard output; a missing image is created
    #[arg(value_hint = ValueHint::FilePath)]
    pub device: PathBuf,
    /// The size of the volume in blocks [default: all of the device, or what --from needs]
    #[arg(value_parser = value_parser!(u64).range(1..))]
    pub blocks: Option<u64>,
    /// Overwrite whatever the target holds, without reading it first
    #[arg(short, long, short_alias = 'F')]
    pub force: bool,
    /// Show what would be made, and write nothing
    #[arg(short, long)]
    pub no_write: bool,
    /// Fail if the image file exists, and end the image of a VAT volume at its last sector
    #[arg(long)]
    pub new_file: bool,
    /// Print only errors and warnings
    #[arg(short, long)]
    pub quiet: bool,
    /// Print the summary as one JSON object
    #[arg(long, conflicts_with = "quiet")]
    pub json: bool,
    /// Show progress even if standard error is not a terminal
    #[arg(long, conflicts_with = "quiet")]
    pub progress: bool,
    /// Accepted for mkudffs's sake: text is always UTF-8
    #[arg(long, alias = "locale", hide = true)]
    pub utf8: bool,
    #[command(flatten)]
    pub names: Names,
    #[command(flatten)]
    pub content: Content,
    #[command(flatten)]
    pub shape: Shape,
    #[command(flatten)]
    pub boot: Boot,
    #[command(flatten)]
    pub iso: IsoOptions,
    #[command(flatten)]
    pub security: Security,
    #[command(flatten)]
    pub disc: DiscOptions,
}

impl Options {
    /// Whether the image goes to standard output.
    pub fn is_piped(&self) -> bool {
        self.device == Path::new("-")
    }
}

/// What --iso-only has no use for.
const UDF_ONLY: [&str; 29] = [
    "bridge",
    "dvd_video",
    "uuid",
    "lvid",
    "vid",
    "vsid",
    "fullvsid",
    "fsid",
    "owner",
    "organization",
    "contact",
    "udfrev",
    "read_only",
    "metadata",
    "spartable",
    "sparspace",
    "vat",
    "closed",
    "minblocks",
    "pseudo_overwrite",
    "space",
    "strategy",
    "ad",
    "noefe",
    "boot_image",
    "secure",
    "encrypt",
    "key",
    "force_des",
];

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Names")]
pub struct Names {
    /// The label: sets --lvid, and as much of --vid as fits
    #[arg(short, long, short_alias = 'L', default_value = "LinuxUDF")]
    #[arg(default_value_if("iso_only", "true", "CDROM"))]
    pub label: String,
    /// 16 lower-case hexadecimal digits that start the volume set identifier [default: random]
    #[arg(short, long, value_parser = uuid)]
    pub uuid: Option<String>,
    /// The logical volume identifier
    #[arg(long, value_name = "TEXT")]
    pub lvid: Option<String>,
    /// The volume identifier
    #[arg(long, value_name = "TEXT")]
    pub vid: Option<String>,
    /// The volume set identifier after the UUID
    #[arg(long, value_name = "TEXT", default_value = "LinuxUDF")]
    pub vsid: String,
    /// The whole volume set identifier
    #[arg(long, value_name = "TEXT", conflicts_with_all = ["uuid", "vsid"])]
    pub fullvsid: Option<String>,
    /// The file set identifier
    #[arg(long, value_name = "TEXT", default_value = "LinuxUDF")]
    pub fsid: String,
    /// Who made the volume
    #[arg(long, value_name = "TEXT")]
    pub owner: Option<String>,
    /// The organisation that made the volume
    #[arg(long, value_name = "TEXT")]
    pub organization: Option<String>,
    /// How to reach them
    #[arg(long, value_name = "TEXT")]
    pub contact: Option<String>,
}

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Content", group(ArgGroup::new("tree").multiple(true)))]
pub struct Content {
    /// Fill the volume from this folder, with its ACLs, extended attributes, streams and holes
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath, group = "tree")]
    pub from: Option<PathBuf>,
    /// Take only the files and directories of the folder that this file lists, or - for standard
    /// input
    ///
    /// Each line is a path from the folder, or one that starts with the folder. NULs may end the
    /// lines, as with find -print0. A directory comes with all below it.
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, requires = "from")]
    pub files_from: Option<PathBuf>,
    /// Add the file or directory SOURCE as PATH
    ///
    /// A file goes into a PATH that ends with a slash, and takes the place of a file that is there.
    /// Directories are merged. Write \= for an equals sign in PATH.
    #[arg(long, value_name = "PATH=SOURCE", value_parser = Graft::parse, group = "tree")]
    pub graft: Vec<Graft>,
    #[command(flatten)]
    pub exclusions: Exclusions,
    /// Mark what matches this pattern, which is as for --exclude, as hidden
    #[arg(long, value_name = "PATTERN", requires = "tree")]
    pub hidden: Vec<String>,
    /// Let everyone read all, as genisoimage -r does: root owns it, without ACLs or write, setuid,
    /// setgid and sticky bits, and what anyone may execute everyone may
    #[arg(long, requires = "tree")]
    pub readable: bool,
    /// Record no checksums of the files
    #[arg(long, requires = "tree")]
    pub no_checksums: bool,
    /// Record every file as owned by root
    #[arg(long, requires = "tree")]
    pub all_root: bool,
    /// Leave out extended attributes, streams and ACLs; a mode is cut to what its ACL allowed
    #[arg(long, requires = "tree")]
    pub no_xattrs: bool,
    /// Record holes as zeros, for readers such as 7-Zip that refuse a file with holes
    #[arg(long, requires = "tree")]
    pub no_holes: bool,
    /// Add an ISO 9660 tree with Joliet and Rock Ridge that shares the file data
    #[arg(long, requires = "tree")]
    pub bridge: bool,
    /// Master plain ISO 9660 with Joliet and Rock Ridge, and no UDF
    #[arg(long, requires = "tree", conflicts_with_all = UDF_ONLY)]
    pub iso_only: bool,
    /// Master a DVD-Video disc from a folder that holds VIDEO_TS
    #[arg(long, requires = "tree")]
    pub dvd_video: bool,
    /// The owner of the root directory, or -1 for none [default: 0, or the folder's]
    #[arg(long, value_parser = owner, allow_negative_numbers = true)]
    pub uid: Option<u32>,
    /// The group of the root directory, or -1 for none [default: 0, or the folder's]
    #[arg(long, value_parser = owner, allow_negative_numbers = true)]
    pub gid: Option<u32>,
    /// The octal mode of the root directory [default: 0755, or the folder's]
    #[arg(long, value_parser = mode)]
    pub mode: Option<u16>,
    #[arg(skip)]
    selection: Arc<OnceLock<Selection>>,
}

impl Content {
    /// Whether the volume is to be filled.
    pub fn is_given(&self) -> bool {
        self.from.is_some() || !self.graft.is_empty()
    }

    pub fn has_checksums(&self) -> bool {
        self.is_given() && !self.no_checksums
    }

    /// Its lists are read only once, since one may be standard input.
    pub(super) fn selection(&self) -> anyhow::Result<&Selection> {
        match self.selection.get() {
            Some(selection) => Ok(selection),
            None => Selection::new(self).map(|new| self.selection.get_or_init(|| new)),
        }
    }
}

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Layout")]
pub struct Shape {
    /// The medium that the volume is for [default: hd]
    #[arg(short, long, value_name = "TYPE")]
    pub media_type: Option<Media>,
    /// Write nothing unless the volume fits this disc or size
    ///
    /// It is cd, cd-650, dvd, dvd-dl, bd, bd-dl, bd-tl, bd-ql, the media type of a disc, or a size
    /// such as 8GB or 700MiB. A disc is also the default of --media-type.
    #[arg(long, value_name = "MEDIUM", value_parser = Capacity::parse)]
    pub fit: Option<Capacity>,
    /// 1.02, 1.50, 2.00, 2.01, 2.50 or 2.60 [default: by media type]
    #[arg(short = 'r', long, value_name = "REVISION", value_parser = revision)]
    pub udfrev: Option<Revision>,
    /// 512, 1024, 2048 or 4096 [default: the device's sector size]
    #[arg(short, long, value_name = "BYTES", value_parser = block_size)]
    pub blocksize: Option<BlockSize>,
    /// Mark the volume as write-protected
    #[arg(long)]
    pub read_only: bool,
    /// Whether the metadata partition's mirror has its own blocks (UDF 2.50 and later)
    #[arg(long, value_name = "MIRROR")]
    pub metadata: Option<Mirror>,
    /// Make a sparable partition, with 1 to 4 copies of its table
    #[arg(long, value_name = "COPIES", value_parser = value_parser!(u8).range(1..=4))]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "2")]
    pub spartable: Option<u8>,
    /// The number of spare packets [default: up to 1024 blocks' worth]
    #[arg(long, value_name = "PACKETS")]
    pub sparspace: Option<u16>,
    /// The packet or ECC block to which structures are aligned [default: by media type]
    #[arg(long, value_name = "BLOCKS", value_parser = packet)]
    pub packetlen: Option<u64>,
    /// Record sequentially, with a virtual allocation table
    #[arg(long, conflicts_with_all = ["spartable", "pseudo_overwrite"])]
    pub vat: bool,
    /// End a VAT volume with a second anchor, as read-only drives need
    #[arg(long)]
    pub closed: bool,
    /// The least that a VAT volume records [default: 300 for cdr]
    #[arg(long, value_name = "BLOCKS")]
    pub minblocks: Option<u32>,
    /// Make a pseudo-overwritable partition for BD-R (UDF 2.60)
    #[arg(long, visible_alias = "pow", conflicts_with = "spartable")]
    pub pseudo_overwrite: bool,
    /// How free space is recorded [default: unallocbitmap]
    #[arg(long)]
    pub space: Option<Space>,
    /// The ICB strategy: 4, or 4096 for WORM media
    #[arg(long, value_parser = strategy)]
    pub strategy: Option<u16>,
    /// How content is described, where the layout leaves a choice [default: inicb]
    #[arg(long)]
    pub ad: Option<Descriptors>,
    /// Use plain file entries from UDF 2.00 on too
    #[arg(long)]
    pub noefe: bool,
}

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Booting", group(ArgGroup::new("el_torito").multiple(true)))]
pub struct Boot {
    /// Let a BIOS boot this file of the volume, such as isolinux/isolinux.bin; implies --bridge
    #[arg(long, value_name = "FILE", requires = "tree", group = "el_torito")]
    pub boot_bios: Option<String>,
    /// Let UEFI boot this file of the volume, which is a FAT image; implies --bridge
    #[arg(long, value_name = "FILE", requires = "tree", group = "el_torito")]
    pub boot_efi: Option<String>,
    /// Make the image boot from a stick or a disk too
    #[arg(long, requires = "el_torito", conflicts_with = "bootarea")]
    pub hybrid: bool,
    /// The first 32 KiB: preserve, erase, mbr or mbr:SECTOR_SIZE [default: mbr on a whole fixed
    /// disk, else erase]
    #[arg(long, value_name = "FILL", value_parser = boot_area)]
    pub bootarea: Option<BootArea>,
    /// Record this file, and an ISO/IEC 13346 boot descriptor for it
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub boot_image: Option<PathBuf>,
    /// The system that the boot descriptor is for
    #[arg(long, value_name = "ID", value_parser = entity, requires = "boot_image")]
    pub boot_architecture: Option<String>,
    /// The loader that understands the boot image
    #[arg(long, value_name = "ID", value_parser = entity, requires = "boot_image")]
    pub boot_id: Option<String>,
    /// Where in memory the boot image goes [default: 0]
    #[arg(long, value_name = "ADDRESS", value_parser = address, requires = "boot_image")]
    pub boot_load: Option<u64>,
    /// Where it starts to run [default: the load address]
    #[arg(long, value_name = "ADDRESS", value_parser = address, requires = "boot_image")]
    pub boot_start: Option<u64>,
}

impl Boot {
    pub fn has_el_torito(&self) -> bool {
        self.boot_bios.is_some() || self.boot_efi.is_some()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Mirror {
    /// The mirror file describes the same blocks
    Shared,
    /// All metadata is recorded twice
    Duplicate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[value(rename_all = "lower")]
pub enum Space {
    UnallocBitmap,
    UnallocTable,
    FreedBitmap,
    FreedTable,
}

impl Space {
    pub fn is_table(self) -> bool {
        matches!(self, Self::UnallocTable | Self::FreedTable)
    }

    pub fn is_freed(self) -> bool {
        matches!(self, Self::FreedBitmap | Self::FreedTable)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[value(rename_all = "lower")]
pub enum Descriptors {
    /// Inside the file entry if it fits, else as short
    InIcb,
    /// Short allocation descriptors
    Short,
    /// Long allocation descriptors
    Long,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BootArea {
    Preserve,
    Erase,
    /// A partition table that counts in sectors of this size, or in the device's.
    Mbr(Option<BlockSize>),
}

type Parsed<T> = Result<T, &'static str>;

fn revision(text: &str) -> Parsed<Revision> {
    use Revision as R;
    let all = [R::V1_02, R::V1_50, R::V2_00, R::V2_01, R::V2_50, R::V2_60];
    let bcd = u16::from_str_radix(text.trim_start_matches("0x"), 16).ok();
    all.into_iter()
        .find(|revision| revision.to_string() == text || Some(revision.0) == bcd)
        .ok_or("the revisions are 1.02, 1.50, 2.00, 2.01, 2.50 and 2.60")
}

fn block_size(text: &str) -> Parsed<BlockSize> {
    let size = text.parse().ok().and_then(BlockSize::new);
    size.ok_or("the sizes are 512, 1024, 2048 and 4096")
}

fn packet(text: &str) -> Parsed<u64> {
    let valid = |blocks: &u64| blocks.is_power_of_two() && *blocks <= 128;
    let blocks = text.parse().ok().filter(valid);
    blocks.ok_or("it must be a power of two up to 128")
}

fn strategy(text: &str) -> Parsed<u16> {
    match text.parse() {
        Ok(strategy @ (STRATEGY_SINGLE | STRATEGY_LINKED)) => Ok(strategy),
        _ => Err("the strategies are 4 and 4096"),
    }
}

fn uuid(text: &str) -> Parsed<String> {
    let digit = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    let valid = text.len() == 16 && text.bytes().all(digit);
    let uuid = valid.then(|| text.to_owned());
    uuid.ok_or("it must be 16 lower-case hexadecimal digits")
}

fn owner(text: &str) -> Parsed<u32> {
    match text {
        "-1" => Ok(NO_OWNER),
        _ => text.parse().map_err(|_| "it must be a 32-bit number or -1"),
    }
}

fn mode(text: &str) -> Parsed<u16> {
    let mode = u16::from_str_radix(text, 8).ok();
    let mode = mode.filter(|&mode| mode <= 0o7777);
    mode.ok_or("it must be an octal number up to 7777")
}

fn boot_area(text: &str) -> Parsed<BootArea> {
    match (text, text.strip_prefix("mbr:")) {
        ("preserve", _) => Ok(BootArea::Preserve),
        ("erase", _) => Ok(BootArea::Erase),
        ("mbr", _) => Ok(BootArea::Mbr(None)),
        (_, Some(size)) => Ok(BootArea::Mbr(Some(block_size(size)?))),
        _ => Err("the choices are preserve, erase, mbr and mbr:SECTOR_SIZE"),
    }
}

fn entity(text: &str) -> Parsed<String> {
    let valid = text.len() <= 23 && text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    let entity = valid.then(|| text.to_owned());
    entity.ok_or("it must be at most 23 printable ASCII characters")
}

fn address(text: &str) -> Parsed<u64> {
    let address = match text.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => text.parse(),
    };
    address.map_err(|_| "it must be a decimal number, or hexadecimal after 0x")
}
