// SPDX-License-Identifier: GPL-2.0

//! The emulator refuses what it claims to, so that its silence elsewhere means something.

use super::*;
use udf_core::device::mmc::Sense;

#[test]
fn the_drive_refuses_what_a_real_one_may() {
    let sectors = |count: usize| vec![1; count * 2048];
    let rig = Rig::blank("dvd+r", 4096);
    let drive = rig.drive();
    drive.wait_until_ready().unwrap();
    drive.write(0, &sectors(16)).unwrap();
    assert_eq!(drive.write(0, &sectors(16)), Err(Sense(5, 0x21, 2)));
    assert_eq!(drive.write(32, &sectors(16)), Err(Sense(5, 0x21, 2)));
    assert_eq!(drive.write(16, &sectors(15)), Err(Sense(5, 0x64, 1)));
    assert_eq!(
        drive.read(16, &mut sectors(1), false),
        Err(Sense(5, 0x21, 0))
    );
    assert_eq!(rig.control("violations").lines().count(), 3);

    let drive = Rig::formatted("cd-rw", 4096).drive();
    assert_eq!(drive.write(64, &sectors(16)), Err(Sense(5, 0x64, 1)));
    assert_eq!(drive.write(16, &sectors(32)), Err(Sense(5, 0x64, 1)));

    // A read ends a CD's packet, and the link moves the next writable address on.
    let drive = Rig::formatted("cd-r", 4096).drive();
    let next = drive.track(1).unwrap().next.unwrap();
    drive.write(next, &sectors(5)).unwrap();
    drive.read(16, &mut sectors(1), false).unwrap();
    assert_eq!(drive.write(next + 5, &sectors(1)), Err(Sense(5, 0x21, 2)));
    assert_eq!(drive.track(1).unwrap().next, Some(next + 12));

    // The drive starts out set for track-at-once, which only a CD has, and which a flush ends.
    let drive = Rig::blank("dvd-r", 4096).drive();
    drive.wait_until_ready().unwrap();
    assert_eq!(drive.write(0, &sectors(16)), Err(Sense(5, 0x64, 0)));
    let drive = Rig::blank("cd-r", 4096).drive();
    drive.wait_until_ready().unwrap();
    drive.write(0, &sectors(1)).unwrap();
    drive.flush().unwrap();
    assert_eq!(drive.track(2).unwrap().next, Some(452));
}
