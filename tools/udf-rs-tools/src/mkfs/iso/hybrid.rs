// SPDX-License-Identifier: GPL-2.0

//! Booting the same image from a stick: a master boot record that leads to El Torito's images.

use super::el_torito::{BiosImage, ElTorito, Loader, VIRTUAL_SECTOR};
use crate::mkfs::mbr::Mbr;
use crate::mkfs::plan::Plan;
use udf_core::iso9660::layout::SECTOR;

const PER_SECTOR: u64 = SECTOR / VIRTUAL_SECTOR;

/// Reads the sectors that the address packet at its end names, and jumps to the address after
/// that. ISOLINUX takes the drive from the stack, GRUB from SI, and any other program from DL.
#[rustfmt::skip]
const LOADER: [u8; 0x40] = [
    0x31, 0xc0,                   //       xor  ax, ax
    0xfa,                         //       cli
    0x8e, 0xd0,                   //       mov  ss, ax
    0xbc, 0x00, 0x7c,             //       mov  sp, 0x7c00
    0xfb,                         //       sti
    0x06, 0x57,                   //       push es; push di      The BIOS's plug and play header.
    0x8e, 0xd8, 0x8e, 0xc0,       //       mov  ds, ax; mov es, ax
    0xfc,                         //       cld
    0xbe, 0x00, 0x7c,             //       mov  si, 0x7c00
    0xbf, 0x00, 0x06,             //       mov  di, 0x600
    0xb9, 0x00, 0x01,             //       mov  cx, 256
    0xf3, 0xa5,                   //       rep movsw             Make room for the image.
    0xea, 0x20, 0x06, 0x00, 0x00, //       jmp  0:0x620
    0x52,                         //       push dx
    0xbe, 0x40, 0x06,             //       mov  si, 0x640
    0xb4, 0x42, 0xcd, 0x13,       //       mov  ah, 0x42; int 0x13
    0x72, 0x0f,                   //       jc   fail
    0x5a, 0x52,                   //       pop  dx; push dx
    0x68, 0xff, 0x00, 0x6a, 0x3f, //       push 255; push 63     Heads and sectors, not used:
    0x6a, 0x01,                   //       push 1                the drive takes block addresses.
    0xbe, 0x40, 0x06,             //       mov  si, 0x640
    0xff, 0x6c, 0x10,             //       jmp  far [si + 16]
    0xcd, 0x18,                   // fail: int  0x18             Try the next device.
    0xf4, 0xeb, 0xfd,             //       hlt; jmp $ - 1
    0x00, 0x01,                   //                             The same for GRUB, at SI - 1.
];

/// The code for an image at the virtual sector `start`.
fn code(bios: &BiosImage, start: u64) -> Vec<u8> {
    let (first, count, address, entry): (u64, u16, u16, u16) = match bios.loader {
        // Each has a second way in, for disks.
        Loader::Isolinux => (start, bios.loaded_sectors(), 0x7c00, 0x7c44),
        Loader::Grub => (start + PER_SECTOR, 1, 0x8000, 0x8000),
        _ => (start, bios.loaded_sectors(), 0x7c00, 0x7c00),
    };
    let packet = [16, count, address, 0].map(u16::to_le_bytes);
    let far = [entry, 0].map(u16::to_le_bytes);
    let first = first.to_le_bytes();
    [&LOADER, packet.as_flattened(), &first, far.as_flattened()].concat()
}

pub fn master_boot_record(boot: &ElTorito, plan: &Plan) -> Mbr {
    /// UEFI refuses partitions that overlap, but passes over one of this type. Linux does not.
    const UNUSED: u8 = 0;
    const HIDDEN_FILESYSTEM: u8 = 0x17;
    const EFI_SYSTEM: u8 = 0xef;
    let mut mbr = Mbr::new(plan.identity.serial);
    if let Some(bios) = &boot.bios {
        mbr.set_code(&code(bios, plan.sector(bios.node) * PER_SECTOR));
    }
    let kind = boot.efi.map_or(HIDDEN_FILESYSTEM, |_| UNUSED);
    mbr.set_partition(0, kind, 0..plan.size() / VIRTUAL_SECTOR);
    if let Some((node, size)) = boot.efi {
        let start = plan.sector(node) * PER_SECTOR;
        mbr.set_partition(1, EFI_SYSTEM, start..start + size.div_ceil(VIRTUAL_SECTOR));
    }
    mbr
}
