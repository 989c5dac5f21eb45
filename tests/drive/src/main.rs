// SPDX-License-Identifier: GPL-2.0

//! `drive-emulator serve MIB`, on the host, prints the arguments that give the drive to a QEMU
//! guest with that much memory, and an empty line. It listens on a Unix socket in a private folder.
//! A second number is the longest transfer in KiB, which is otherwise that of a USB bridge.
//!
//! `drive-emulator control DEVICE LINE...`, in the guest, has the drive obey each line.

#![forbid(unsafe_code)]

mod vhost;

use anyhow::{bail, ensure, Result};
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixListener;
use udf_core::device::mmc::{command, Data, Drive};
use udf_rs_tools::drive::SgIo;
use udf_test_drive::{Unit, CONTROL, CONTROL_ANSWER, USB_TRANSFER_KIB};

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [verb, memory] if verb == "serve" => serve(memory.parse()?, USB_TRANSFER_KIB),
        [verb, memory, kib] if verb == "serve" => serve(memory.parse()?, kib.parse()?),
        [verb, device, lines @ ..] if verb == "control" => control(device, lines),
        _ => bail!("usage: drive-emulator serve MIB [KIB] | control DEVICE LINE..."),
    }
}

fn serve(memory: u32, transfer_kib: usize) -> Result<()> {
    // The path of a socket must be short.
    let folder = std::env::temp_dir().join(format!("drive-emulator.{}", std::process::id()));
    DirBuilder::new().mode(0o700).create(&folder)?;
    let path = folder.join("socket");
    let listener = UnixListener::bind(&path)?;
    println!("-object\nmemory-backend-memfd,id=memory,size={memory}M,share=on");
    println!("-machine\nmemory-backend=memory");
    println!("-chardev\nsocket,id=drive,path={}", path.display());
    let sectors = transfer_kib * 2;
    println!("-device\nvhost-user-scsi-pci,chardev=drive,num_queues=1,max_sectors={sectors}\n");
    let (socket, _) = listener.accept()?;
    fs::remove_dir_all(folder)?;
    let mut unit = Unit::default();
    unit.longest_transfer = transfer_kib << 10;
    vhost::Controller::new(unit).serve(&socket)
}

fn control(device: &str, lines: &[String]) -> Result<()> {
    let file = fs::File::options().read(true).write(true).open(device)?;
    let drive = Drive::new(Box::new(SgIo::new(file, 0)))?;
    for line in lines {
        let mut answer = vec![0; 4096];
        drive.run(&command(CONTROL, 0, 0, 0), Data::Out(line.as_bytes()))?;
        drive.run(&command(CONTROL_ANSWER, 0, 0, 0), Data::In(&mut answer))?;
        let answer = String::from_utf8_lossy(&answer);
        let answer = answer.trim_end_matches('\0');
        ensure!(!answer.starts_with("error: "), "{line}: {answer}");
        if !answer.is_empty() {
            println!("{answer}");
        }
    }
    Ok(())
}
