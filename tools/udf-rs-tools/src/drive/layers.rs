// SPDX-License-Identifier: GPL-2.0

//! Where the second layer of a DVD+R DL starts.
//!
//! A drive that only reads needs the second layer recorded as far as the first, so finalising
//! pads it. With the break in the middle of the volume, there is nothing to pad.

use anyhow::{ensure, Context, Result};
use udf_core::device::mmc::{Data, Drive};

const READ_DISC_STRUCTURE: u8 = 0xad;
const SEND_DISC_STRUCTURE: u8 = 0xbf;
const LAYER_BOUNDARY: u8 = 0x20;
const LEN: usize = 12;
const ECC_BLOCK: u32 = 16;

fn command(code: u8) -> [u8; 12] {
    [code, 0, 0, 0, 0, 0, 0, LAYER_BOUNDARY, 0, LEN as u8, 0, 0]
}

/// The break to set for a volume of `sectors`, if the disc is not to keep its own.
pub fn choose_break(drive: &Drive, sectors: u32, wanted: Option<u32>) -> Result<Option<u32>> {
    const IS_SET: u8 = 1 << 7;
    let mut answer = [0; LEN];
    match drive.run(&command(READ_DISC_STRUCTURE), Data::In(&mut answer)) {
        Err(_) if wanted.is_none() => return Ok(None),
        outcome => outcome.context("cannot read the layer break")?,
    }
    let present = u32::from_be_bytes([answer[8], answer[9], answer[10], answer[11]]);
    let is_set = answer[4] & IS_SET != 0;
    let least = sectors.div_ceil(2).next_multiple_of(ECC_BLOCK);
    let Some(wanted) = wanted else {
        return Ok((!is_set && least < present && sectors > present).then_some(least));
    };
    ensure!(
        !is_set || wanted == present,
        "the layer break has been fixed at sector {present}"
    );
    ensure!(
        wanted % ECC_BLOCK == 0 && (least..=present).contains(&wanted),
        "the layer break must be a multiple of {ECC_BLOCK} from {least} to {present}"
    );
    Ok((!is_set).then_some(wanted))
}

/// Fixes the break for good.
pub fn set_break(drive: &Drive, sector: u32) -> Result<()> {
    let mut list = [0; LEN];
    list[1] = LEN as u8 - 2;
    list[8..].copy_from_slice(&sector.to_be_bytes());
    let sent = drive.run(&command(SEND_DISC_STRUCTURE), Data::Out(&list));
    sent.context("cannot set the layer break")
}
