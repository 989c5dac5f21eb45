// SPDX-License-Identifier: GPL-2.0

//! The names, the UUID and the date of a volume.

use super::options::Names;
use super::source::{Kind, Source};
use anyhow::{ensure, Context, Result};
use std::hash::{BuildHasher, RandomState};
use udf_core::format::name::{store_dstring, BYTE_ORDER_MARKS};
use udf_core::format::time::{Time, Timestamp};

/// The time of recording.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    pub now: Time,
    /// Whether the image must depend only on the folder and the options.
    pub reproducible: bool,
}

impl Clock {
    /// `SOURCE_DATE_EPOCH` if it is set, else the present.
    pub fn from_environment() -> Result<Self> {
        let epoch = std::env::var_os("SOURCE_DATE_EPOCH").filter(|epoch| !epoch.is_empty());
        let now = match &epoch {
            None => udf_core::env::now(),
            Some(epoch) => Time {
                seconds: (epoch.to_str().and_then(|epoch| epoch.parse().ok()))
                    .filter(|seconds| (0..=Timestamp::MAX_SECONDS).contains(seconds))
                    .context("SOURCE_DATE_EPOCH is not a number of seconds since 1970")?,
                nanos: 0,
            },
        };
        Ok(Self {
            now,
            reproducible: epoch.is_some(),
        })
    }
}

/// The identifiers, as they are recorded.
pub struct Identity {
    pub label: [u8; 128],
    pub volume: [u8; 32],
    pub volume_set: [u8; 128],
    pub file_set: [u8; 32],
    pub info: [[u8; 36]; 3],
    /// The part of the UUID that is not the time.
    pub serial: u32,
}

impl Identity {
    pub fn new(names: &Names, clock: Clock, source: &Source) -> Result<Self> {
        let label = match &names.lvid {
            Some(lvid) => field("--lvid", lvid)?,
            None => field("--label", &names.label)?,
        };
        ensure!(label != [0; 128], "UDF does not allow an empty label");
        let mut volume = [0; 32];
        match &names.vid {
            Some(vid) => volume = field("--vid", vid)?,
            None => _ = store_dstring(&mut volume, &names.label),
        }
        let serial = if clock.reproducible {
            digest(&label, source)
        } else {
            RandomState::new().hash_one(clock.now.nanos) as u32
        };
        // UDF 2.2.2.5
        let fresh = || format!("{:08x}{serial:08x}", clock.now.seconds as u32);
        let uuid = names.uuid.clone().unwrap_or_else(fresh);
        let info = |option, text: &Option<String>| field(option, text.as_deref().unwrap_or(""));
        Ok(Self {
            label,
            volume,
            volume_set: match &names.fullvsid {
                Some(whole) => field("--fullvsid", whole)?,
                None => field("--vsid with the UUID", &(uuid + &names.vsid))?,
            },
            file_set: field("--fsid", &names.fsid)?,
            info: [
                info("--owner", &names.owner)?,
                info("--organization", &names.organization)?,
                info("--contact", &names.contact)?,
            ],
            serial,
        })
    }
}

fn field<const N: usize>(option: &str, text: &str) -> Result<[u8; N]> {
    let mut field = [0; N];
    ensure!(
        !text.contains(BYTE_ORDER_MARKS),
        "{option} has U+FEFF or U+FFFE, which UDF does not allow"
    );
    ensure!(
        store_dstring(&mut field, text),
        "{option} is too long: it holds {} Latin-1 characters, or {} of others",
        N - 2,
        (N - 2) / 2
    );
    Ok(field)
}

/// Tells apart reproducible volumes of the same date.
fn digest(label: &[u8], source: &Source) -> u32 {
    let crc = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);
    let mut digest = crc.digest();
    digest.update(label);
    for link in &source.links {
        digest.update(link.name.as_bytes());
        if let Kind::File(size) = source.nodes[link.node].kind {
            digest.update(&size.to_le_bytes());
        }
    }
    digest.finalize()
}
