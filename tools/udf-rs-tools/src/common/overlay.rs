// SPDX-License-Identifier: GPL-2.0

//! A device whose writes stay in memory.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use udf_core::device::BlockDevice;
use udf_core::env::Device;
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::{Error, Result};

const SECTOR: usize = 512;

/// By their offsets. A sector of zeros is empty.
type Sectors = BTreeMap<u64, Vec<u8>>;

/// Its clones share the device and the writes.
#[derive(Clone)]
pub struct Overlay {
    device: Arc<dyn BlockDevice>,
    written: Arc<Mutex<Sectors>>,
    /// Whether a sector that cannot be read gives zeros.
    is_forgiving: bool,
}

impl Overlay {
    pub fn new(device: Device) -> Self {
        Self {
            device: device.into(),
            written: Arc::default(),
            is_forgiving: false,
        }
    }

    /// One that takes what cannot be read for zeros, so that a search goes on.
    pub fn forgiving(device: Device) -> Self {
        Self {
            is_forgiving: true,
            ..Self::new(device)
        }
    }

    fn written(&self) -> MutexGuard<'_, Sectors> {
        self.written.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl BlockDevice for Overlay {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn sector_size(&self) -> u32 {
        self.device.sector_size()
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        match self.device.read(at, buffer) {
            Err(Error::Io(_)) if self.is_forgiving => {
                for (offset, part) in (at.0..).step_by(SECTOR).zip(buffer.chunks_mut(SECTOR)) {
                    if self.device.read(DeviceOffset(offset), part).is_err() {
                        part.fill(0);
                    }
                }
            }
            read => read?,
        }
        let end = at.0 + buffer.len() as u64;
        for (&start, sector) in self.written().range(at.0 - at.0 % SECTOR as u64..end) {
            for offset in start.max(at.0)..end.min(start + SECTOR as u64) {
                let byte = sector.get((offset - start) as usize);
                buffer[(offset - at.0) as usize] = byte.copied().unwrap_or(0);
            }
        }
        Ok(())
    }

    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        if (at.0 as usize | bytes.len()) % SECTOR != 0 {
            return Err(Error::Invalid("a write is not of whole sectors"));
        }
        let kept = |sector: &[u8]| {
            if sector == [0; SECTOR] {
                Vec::new()
            } else {
                sector.to_vec()
            }
        };
        let sectors = bytes.chunks(SECTOR).map(kept);
        self.written().extend((at.0..).step_by(SECTOR).zip(sectors));
        Ok(())
    }

    fn write_back(&self) -> Result {
        Ok(())
    }

    fn flush(&self) -> Result {
        Ok(())
    }

    fn session_start(&self, number: Option<u32>) -> Result<Option<DeviceOffset>> {
        self.device.session_start(number)
    }

    fn recorded_end(&self) -> Option<DeviceOffset> {
        self.device.recorded_end()
    }

    fn session_end(&self, inside: Option<u32>) -> Option<DeviceOffset> {
        self.device.session_end(inside)
    }

    fn is_drive(&self) -> bool {
        self.device.is_drive()
    }
}
