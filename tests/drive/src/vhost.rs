// SPDX-License-Identifier: GPL-2.0

//! The drive as the one target of a virtio-scsi controller, served to QEMU over vhost-user.
//!
//! The guest's memory is read and written through its file, which needs no unsafe code.

use anyhow::{bail, Context, Result};
use rustix::event::{poll, PollFd, PollFlags};
use rustix::net::{recvmsg, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use std::fs::File;
use std::io::{IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use udf_test_drive::Unit;

/// An address in the guest's memory, and a length.
type Buffer = (u64, usize);

const VIRTIO_VERSION_1: u64 = 1 << 32;
/// No protocol feature is used, but without this QEMU 7.2 allows no memory at all.
const HAS_PROTOCOL_FEATURES: u64 = 1 << 30;
const CONTROL_QUEUE: usize = 0;
/// After the event queue.
const REQUEST_QUEUE: usize = 2;
/// The fixed parts of a request and of its response, and where the command lies in the first.
const REQUEST_LEN: usize = 51;
const RESPONSE_LEN: usize = 108;
const COMMAND: usize = 19;

struct Region {
    guest: u64,
    len: u64,
    /// Where QEMU has it. The rings are named by such addresses.
    host: u64,
    offset: u64,
    file: File,
}

#[derive(Default)]
struct Queue {
    len: u64,
    descriptors: u64,
    used: u64,
    available: u64,
    next: u16,
    kick: Option<File>,
    call: Option<File>,
}

pub struct Controller {
    unit: Unit,
    memory: Vec<Region>,
    queues: [Queue; 3],
}

/// The little-endian number in `bytes`.
fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |sum, &b| sum << 8 | u64::from(b))
}

impl Controller {
    pub fn new(unit: Unit) -> Self {
        Self {
            unit,
            memory: Vec::new(),
            queues: Default::default(),
        }
    }

    /// Serves QEMU until it goes away.
    pub fn serve(&mut self, socket: &UnixStream) -> Result<()> {
        loop {
            let kick = |index: usize| Some((index, self.queues[index].kick.as_ref()?));
            let kicks = [CONTROL_QUEUE, REQUEST_QUEUE].map(kick);
            let kicks = || kicks.iter().flatten();
            let mut waited = vec![PollFd::new(socket, PollFlags::IN)];
            waited.extend(kicks().map(|(_, kick)| PollFd::new(kick, PollFlags::IN)));
            poll(&mut waited, None)?;
            let ready = waited.iter().position(|it| !it.revents().is_empty());
            if let Some(position @ 1..) = ready {
                let &(index, mut kick) = kicks().nth(position - 1).context("no queue")?;
                kick.read_exact(&mut [0; 8])?;
                self.run_requests(index)?;
            } else if !self.obey(socket)? {
                return Ok(());
            }
        }
    }

    /// Handles one message. Returns whether there was one.
    fn obey(&mut self, mut socket: &UnixStream) -> Result<bool> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(8))];
        let mut header = [0; 12];
        let mut rights = RecvAncillaryBuffer::new(&mut space);
        let buffers = &mut [IoSliceMut::new(&mut header)];
        if recvmsg(socket, buffers, &mut rights, RecvFlags::WAITALL)?.bytes == 0 {
            return Ok(false);
        }
        let mut files = Vec::new();
        for message in rights.drain() {
            if let RecvAncillaryMessage::ScmRights(all) = message {
                files.extend(all.map(File::from));
            }
        }
        let mut body = vec![0; number(&header[8..]) as usize];
        socket.read_exact(&mut body)?;
        let mut reply = |value: u64| {
            let flags_and_len = [5u32, 8].map(u32::to_le_bytes).concat();
            socket.write_all(&[&header[..4], &flags_and_len, &value.to_le_bytes()].concat())
        };
        let index = usize::from(body.first().copied().unwrap_or(0));
        match number(&header[..4]) {
            // GET_FEATURES
            1 => reply(VIRTIO_VERSION_1 | HAS_PROTOCOL_FEATURES)?,
            // GET_PROTOCOL_FEATURES
            15 => reply(0)?,
            // SET_FEATURES, SET_OWNER, RESET_OWNER, SET_VRING_ERR, SET_PROTOCOL_FEATURES,
            // SET_VRING_ENABLE
            2..=4 | 14 | 16 | 18 => {}
            // SET_MEM_TABLE
            5 => {
                let region = |(raw, file): (&[u8], File)| Region {
                    guest: number(&raw[..8]),
                    len: number(&raw[8..16]),
                    host: number(&raw[16..24]),
                    offset: number(&raw[24..32]),
                    file,
                };
                self.memory = body[8..].chunks(32).zip(files).map(region).collect();
            }
            // SET_VRING_NUM
            8 => self.queues[index].len = number(&body[4..8]),
            // SET_VRING_ADDR
            9 => {
                let [a, b, c] = [8, 16, 24].map(|at| self.guest_address(number(&body[at..at + 8])));
                let queue = &mut self.queues[index];
                (queue.descriptors, queue.used, queue.available) = (a?, b?, c?);
            }
            // SET_VRING_BASE
            10 => self.queues[index].next = number(&body[4..8]) as u16,
            // GET_VRING_BASE, which stops the queue
            11 => {
                self.queues[index].kick = None;
                reply(u64::from(self.queues[index].next) << 32 | index as u64)?;
            }
            // SET_VRING_KICK, SET_VRING_CALL
            12 => self.queues[index].kick = files.pop(),
            13 => self.queues[index].call = files.pop(),
            other => bail!("unexpected vhost-user request {other}"),
        }
        Ok(true)
    }

    fn run_requests(&mut self, index: usize) -> Result<()> {
        loop {
            let queue = &self.queues[index];
            if number(&self.read(queue.available + 2, 2)?) == u64::from(queue.next) {
                return Ok(());
            }
            let slot = u64::from(queue.next) % queue.len;
            let head = number(&self.read(queue.available + 4 + 2 * slot, 2)?);
            let (request, buffers) = self.gather(queue, head)?;
            let room: usize = buffers.iter().map(|(_, len)| len).sum();
            let response = match index {
                CONTROL_QUEUE => self.manage_tasks(&request, room),
                _ => self.respond(&request, room - RESPONSE_LEN),
            };
            let mut rest = &response[..];
            for (address, len) in buffers {
                let part;
                (part, rest) = rest.split_at(len.min(rest.len()));
                self.write(address, part)?;
            }

            let queue = &mut self.queues[index];
            queue.next = queue.next.wrapping_add(1);
            let queue = &self.queues[index];
            let element = (response.len() as u64) << 32 | head;
            self.write(queue.used + 4 + 8 * slot, &element.to_le_bytes())?;
            self.write(queue.used + 2, &queue.next.to_le_bytes())?;
            if let Some(mut call) = queue.call.as_ref() {
                call.write_all(&1u64.to_ne_bytes())?;
            }
        }
    }

    /// What a chain of descriptors sends, and the buffers that it has for the answer.
    fn gather(&self, queue: &Queue, mut index: u64) -> Result<(Vec<u8>, Vec<Buffer>)> {
        const HAS_NEXT: u8 = 1;
        const IS_WRITABLE: u8 = 2;
        let mut request = Vec::new();
        let mut buffers = Vec::new();
        loop {
            let raw = self.read(queue.descriptors + 16 * index, 16)?;
            let address = number(&raw[..8]);
            let len = number(&raw[8..12]) as usize;
            match raw[12] & IS_WRITABLE {
                0 => request.extend(self.read(address, len)?),
                _ => buffers.push((address, len)),
            }
            if raw[12] & HAS_NEXT == 0 {
                return Ok((request, buffers));
            }
            index = number(&raw[14..]);
        }
    }

    /// No command is ever waiting, so only a reset has anything to do.
    fn manage_tasks(&mut self, request: &[u8], room: usize) -> Vec<u8> {
        const LOGICAL_UNIT_RESET: u8 = 5;
        if let [0, 0, 0, 0, LOGICAL_UNIT_RESET, ..] = request {
            self.unit.reset();
        }
        vec![0; room]
    }

    fn respond(&mut self, request: &[u8], room: usize) -> Vec<u8> {
        const BAD_TARGET: u8 = 3;
        const CHECK_CONDITION: u8 = 2;
        let mut response = vec![0; RESPONSE_LEN];
        let (command, data) = request[COMMAND..].split_at(REQUEST_LEN - COMMAND);
        if request[1] != 0 || request[3] != 0 {
            response[11] = BAD_TARGET;
            return response;
        }
        let mut not_taken = 0;
        match self.unit.send(&command[..12], data) {
            Ok(reply) => {
                response.extend(&reply.data[..reply.data.len().min(room)]);
                not_taken = reply.not_taken;
            }
            Err((key, code, qualifier)) => {
                (response[0], response[10]) = (18, CHECK_CONDITION);
                let sense = &mut response[12..];
                (sense[0], sense[2], sense[7]) = (0x70, key, 10);
                (sense[12], sense[13]) = (code, qualifier);
            }
        }
        let residue = (room + RESPONSE_LEN - response.len() + not_taken) as u32;
        response[4..8].copy_from_slice(&residue.to_le_bytes());
        response
    }

    fn guest_address(&self, host: u64) -> Result<u64> {
        let mut regions = self.memory.iter();
        let region = regions.find(|it| (it.host..it.host + it.len).contains(&host));
        let region = region.context("a ring lies outside the guest's memory")?;
        Ok(host - region.host + region.guest)
    }

    fn locate(&self, address: u64) -> Result<(&File, u64)> {
        let mut regions = self.memory.iter();
        let region = regions.find(|it| (it.guest..it.guest + it.len).contains(&address));
        let region = region.context("a buffer lies outside the guest's memory")?;
        Ok((&region.file, address - region.guest + region.offset))
    }

    fn read(&self, address: u64, len: usize) -> Result<Vec<u8>> {
        let (file, offset) = self.locate(address)?;
        let mut bytes = vec![0; len];
        file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    fn write(&self, address: u64, bytes: &[u8]) -> Result<()> {
        let (file, offset) = self.locate(address)?;
        Ok(file.write_all_at(bytes, offset)?)
    }
}
