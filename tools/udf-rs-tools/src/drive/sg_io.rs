// SPDX-License-Identifier: GPL-2.0

//! Sending commands to a drive through the `SG_IO` ioctl.

use rustix::io::Errno;
use rustix::ioctl::{ioctl, Opcode, Updater};
use std::ffi::{c_int, c_uint, c_void};
use std::fs::File;
use std::ptr::null_mut;
use std::time::Duration;
use udf_core::device::mmc::{Data, Outcome, Sense, Transport};

const SG_IO: Opcode = 0x2285;
const SG_DXFER_NONE: c_int = -1;
const SG_DXFER_TO_DEV: c_int = -2;
const SG_DXFER_FROM_DEV: c_int = -3;
const SG_INFO_CHECK: c_uint = 1;
const DID_NO_CONNECT: u16 = 1;
const DID_TIME_OUT: u16 = 3;

/// `struct sg_io_hdr` of `<scsi/sg.h>`.
#[repr(C)]
struct Header {
    interface_id: c_int,
    dxfer_direction: c_int,
    cmd_len: u8,
    mx_sb_len: u8,
    iovec_count: u16,
    dxfer_len: c_uint,
    dxferp: *mut c_void,
    cmdp: *const u8,
    sbp: *mut u8,
    timeout: c_uint,
    flags: c_uint,
    pack_id: c_int,
    usr_ptr: *mut c_void,
    status: u8,
    masked_status: u8,
    msg_status: u8,
    sb_len_wr: u8,
    host_status: u16,
    driver_status: u16,
    resid: c_int,
    duration: c_uint,
    info: c_uint,
}

/// An open drive, or its generic SCSI device.
pub struct SgIo {
    file: File,
    longest_transfer: usize,
}

impl SgIo {
    /// One command to `file` can carry `longest_transfer` bytes.
    pub fn new(file: File, longest_transfer: usize) -> Self {
        Self {
            file,
            longest_transfer,
        }
    }
}

impl Transport for SgIo {
    fn send(&self, command: &[u8], mut data: Data<'_>, seconds: u32) -> Outcome<usize> {
        let (dxfer_direction, start, len) = match &mut data {
            Data::None => (SG_DXFER_NONE, null_mut(), 0),
            Data::In(buffer) => (SG_DXFER_FROM_DEV, buffer.as_mut_ptr(), buffer.len()),
            Data::Out(bytes) => (SG_DXFER_TO_DEV, bytes.as_ptr().cast_mut(), bytes.len()),
        };
        let mut sense = [0; 32];
        let mut header = Header {
            interface_id: b'S'.into(),
            dxfer_direction,
            cmd_len: command.len().try_into().or(Err(Sense::NO_ANSWER))?,
            mx_sb_len: sense.len() as u8,
            iovec_count: 0,
            dxfer_len: len.try_into().or(Err(Sense::NO_ANSWER))?,
            dxferp: start.cast(),
            cmdp: command.as_ptr(),
            sbp: sense.as_mut_ptr(),
            timeout: seconds.saturating_mul(1000),
            flags: 0,
            pack_id: 0,
            usr_ptr: null_mut(),
            status: 0,
            masked_status: 0,
            msg_status: 0,
            sb_len_wr: 0,
            host_status: 0,
            driver_status: 0,
            resid: 0,
            duration: 0,
            info: 0,
        };
        // SAFETY: `SG_IO` takes a `struct sg_io_hdr` and updates it, and `Header` has its layout.
        let request = unsafe { Updater::<SG_IO, Header>::new(&mut header) };
        // SAFETY: The header points to `command`, `sense` and `data`, with their lengths, and all
        // outlive the call. The kernel writes only to `sense` and to the buffer of `Data::In`.
        unsafe { ioctl(&self.file, request) }.map_err(|errno| match errno {
            Errno::NOMEM | Errno::INTR | Errno::AGAIN => Sense::NO_ANSWER,
            _ => Sense::UNREACHABLE,
        })?;
        match header.host_status {
            DID_NO_CONNECT => return Err(Sense::UNREACHABLE),
            DID_TIME_OUT => return Err(Sense::TIMED_OUT),
            _ => {}
        }
        if header.info & SG_INFO_CHECK != 0 {
            parse_sense(&sense[..sense.len().min(header.sb_len_wr.into())]).into_outcome()?;
        }
        Ok(usize::try_from(header.resid).unwrap_or(0))
    }

    fn longest_transfer(&self) -> usize {
        self.longest_transfer
    }

    fn pause(&self) {
        std::thread::sleep(Duration::from_millis(20));
    }

    fn report(&self, message: std::fmt::Arguments<'_>) {
        eprintln!("{message}");
    }
}

/// Sense data in the fixed or the descriptor format.
fn parse_sense(bytes: &[u8]) -> Sense {
    let sense = match (bytes.first().map(|format| format & 0x7e), bytes.len()) {
        (Some(0x70), 14..) => Sense(bytes[2] & 0xf, bytes[12], bytes[13]),
        (Some(0x72), 4..) => Sense(bytes[1] & 0xf, bytes[2], bytes[3]),
        _ => return Sense::NO_ANSWER,
    };
    if bytes[0] & 1 != 0 {
        sense.deferred()
    } else {
        sense
    }
}
