// SPDX-License-Identifier: GPL-2.0

//! `udfctl`: one module for each verb, with its arguments and a `run` method.

mod append;
mod burn;
mod close;
mod disc;
mod disc_image;
mod drive_report;
mod extract;
mod files;
mod history;
mod info;
mod iso_info;
mod label;
mod ls;
mod map;
mod mount;
mod probe;
mod resize;
mod secure;
mod source;
mod stream;
mod try_drive;
mod uuid;
mod verify;

pub use secure::upgrade::upgrade_volume;

use anyhow::Result;
use clap::Parser;

const NOTES: &str = "\
A sector that cannot be read is tried once more. If it fails again, info, ls, map and extract go \
on without it, say so and fail; history and a change of the label stop.

The exit status is 0 on success, 1 if anything failed and 2 for a wrong command line.

Examples:
Describe a volume, and list its files without mounting it:
  udfctl info /dev/sr0
  udfctl ls -lR /dev/sr0
Rescue the files of a damaged stick. If that is cut off, run it again:
  udfctl extract /dev/sdX rescued
Restore one directory with its owners, ACLs and attributes, as root:
  udfctl extract --preserve backup.img restored home/alice
Check that an archive still holds what was recorded, and what the folder holds now:
  udfctl verify /dev/sr0
  udfctl verify --against photos /dev/sr0
Bring back what was deleted, or what a new format has left:
  udfctl extract --scan /dev/sdX rescued
Mount an image without the module and without root:
  udfctl mount disc.img folder
  udfctl unmount folder
Rename a volume, and make it fill a disk that has grown:
  udfctl label /dev/sdX Holiday
  udfctl resize /dev/sdX
Save a named stream of a mounted file:
  udfctl stream get /mnt/setup.exe Zone.Identifier >zone.txt
Encrypt a folder of a mounted Secure UDF volume:
  udfctl key new
  udfctl protect /mnt/private
  udfctl passphrase recovery /mnt/private
Record an image, and read the disc back:
  udfctl burn /dev/sr0 film.iso
Finish a write-once disc, so that any drive reads it:
  udfctl close --finalise /dev/sr0";

/// Inspect, change and rescue UDF and ISO 9660 volumes
///
/// Works on block devices and image files, without root where the file allows. The verbs that
/// only read get round damage as fsck.udf_rs does, and write nothing to the volume.
#[derive(Parser)]
#[command(name = "udfctl", bin_name = "udfctl", version, after_long_help = NOTES)]
pub enum Verb {
    Info(info::Info),
    Probe(probe::Probe),
    Label(label::Label),
    Uuid(uuid::Uuid),
    Resize(resize::Resize),
    Mount(mount::Mount),
    #[command(visible_alias = "umount")]
    Unmount(mount::Unmount),
    Map(map::Map),
    Ls(ls::Ls),
    Extract(extract::Extract),
    Verify(verify::Verify),
    Stream(stream::Stream),
    Key(secure::key::Key),
    Passphrase(secure::passphrase::Passphrase),
    Upgrade(secure::upgrade::Upgrade),
    Protect(secure::protect::Protect),
    Unprotect(secure::protect::Unprotect),
    Rule(secure::rule::Rule),
    Status(secure::status::Status),
    Log(secure::log::Log),
    Export(secure::export::Export),
    Import(secure::import::Import),
    Discard(secure::protect::Discard),
    History(history::History),
    Disc(disc::Disc),
    Burn(burn::Burn),
    Close(close::Close),
    TryDrive(try_drive::TryDrive),
}

impl Verb {
    pub fn run(&self) -> Result<()> {
        match self {
            Self::Info(verb) => verb.run(),
            Self::Probe(verb) => verb.run(),
            Self::Label(verb) => verb.run(),
            Self::Uuid(verb) => verb.run(),
            Self::Resize(verb) => verb.run(),
            Self::Mount(verb) => verb.run(),
            Self::Unmount(verb) => verb.run(),
            Self::Map(verb) => verb.run(),
            Self::Ls(verb) => verb.run(),
            Self::Extract(verb) => verb.run(),
            Self::Verify(verb) => verb.run(),
            Self::Stream(verb) => verb.run(),
            Self::Key(verb) => verb.run(),
            Self::Passphrase(verb) => verb.run(),
            Self::Upgrade(verb) => verb.run(),
            Self::Protect(verb) => verb.run(),
            Self::Unprotect(verb) => verb.run(),
            Self::Rule(verb) => verb.run(),
            Self::Status(verb) => verb.run(),
            Self::Log(verb) => verb.run(),
            Self::Export(verb) => verb.run(),
            Self::Import(verb) => verb.run(),
            Self::Discard(verb) => verb.run(),
            Self::History(verb) => verb.run(),
            Self::Disc(verb) => verb.run(),
            Self::Burn(verb) => verb.run(),
            Self::Close(verb) => verb.run(),
            Self::TryDrive(verb) => verb.run(),
        }
    }
}
