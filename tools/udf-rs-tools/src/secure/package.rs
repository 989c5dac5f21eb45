// SPDX-License-Identifier: GPL-2.0

//! Packed data (Secure UDF 6.4): a file with its streams, for another volume.
//!
//! ```text
//! main header | attributes | default stream | (sub-header | stream)... | trailer
//! ```
//!
//! Each part is padded to the block size. The standard allows only a triple DES MAC, so the last
//! stream of a package that has a key holds an HMAC of all that is before it.

use super::keys::{Cost, KeySource, UserKey};
use anyhow::{ensure, Context, Result};
use sha2::{Digest, Sha256};
use std::fs::{self, File};
use std::io::{BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use udf_core::env::crypto::{self, Cipher};
use udf_core::format::bytes::{self, Le16, Le32, Le64};
use udf_core::format::crc::crc_itu_t;
use udf_core::format::key_table::KeySlot;
use udf_core::format::package::{MainHeader, PackageTag, PackedEntry, SubHeader, Trailer};
use udf_core::format::secure::{stream, Algorithm, KeyId};
use udf_core::secure::cbc_mac::CbcMac;
use udf_core::secure::suite::Keys;
use udf_core::secure::Seal;
use udf_core::volume::partition::keys::Key;
use zerocopy::{FromBytes, Immutable, IntoBytes};

const BLOCK_LEN: u64 = 2048;
const MAC_STREAM: &[u8] = b"*udf_rs Package";
pub const KEY_STREAM: &[u8] = b"*udf_rs Key";
/// The longest stream that is read into memory.
const LONGEST_STREAM: u64 = 256 << 20;
const ALTERED: &str = "the package has been altered: its MAC does not match";

/// The keys of the package of one file.
pub struct PackageKeys {
    id: Le32,
    des: Cipher,
    hmac: Key,
}

/// What opens a package.
pub struct Opener {
    /// The keys of the file in it.
    pub file: Box<Keys>,
    pub package: PackageKeys,
    /// The file's own key, wrapped. Version 0.1.0 had none, and derived both from the user's.
    pub slot: Option<KeySlot>,
}

impl Opener {
    /// For a new package of the file that has `file`, which `user` is to open.
    pub fn wrap(file: Box<Keys>, user: &UserKey) -> Result<Self> {
        let slot = user.slot_for(&file.secret, file.secret.new_id()?);
        Self::with_slot(file, slot)
    }

    fn with_slot(file: Box<Keys>, slot: KeySlot) -> Result<Self> {
        Ok(Self {
            package: PackageKeys::new(&file.secret.key().derive(b"package", &[]), &slot.key)?,
            slot: Some(slot),
            file,
        })
    }

    /// For the package that has `seal` and `slot`.
    pub fn open(seal: &Seal, slot: Option<KeySlot>, user: &UserKey) -> Result<Self> {
        if let Some(slot) = slot {
            return Self::with_slot(Keys::new(seal.suite()?, user.open(&[slot])?)?, slot);
        }
        ensure!(seal.is_old(), "the package has lost its key");
        let key = Key::new(&user.bytes);
        Ok(Self {
            file: Keys::under(&key, seal)?,
            package: PackageKeys::new(&key.derive(b"package", &seal.source.nonce), &user.id)?,
            slot,
        })
    }

    /// The stream that holds the slot.
    pub fn stream(&self) -> Option<Packed> {
        self.slot.map(|slot| Packed {
            name: KEY_STREAM.into(),
            is_system: true,
            content: slot.as_bytes().into(),
        })
    }
}

impl PackageKeys {
    fn new(key: &Key, id: &KeyId) -> Result<Self> {
        Ok(Self {
            id: bytes::load(&id.check, 0).unwrap_or_default(),
            des: key.cipher(Algorithm::TripleDes, b"des-mac", &[])?,
            hmac: key.derive(b"mac", &[]),
        })
    }

    /// `header` with its key identifiers and MACs (S 6.4.3.5).
    fn signed(&self, header: &MainHeader) -> Result<MainHeader> {
        let mut bare = MainHeader {
            tag: PackageTag::default(),
            ..*header
        };
        (
            bare.key_id,
            bare.integrity_key_id,
            bare.mac,
            bare.integrity_mac,
        ) = Default::default();
        let mut mac = CbcMac::new(&self.des);
        mac.update(bare.as_bytes())?;
        let mac = mac.finish()?;
        Ok(MainHeader {
            key_id: self.id,
            integrity_key_id: self.id,
            mac,
            integrity_mac: mac,
            ..*header
        })
    }
}

/// The checks of all that has passed.
struct Sums<'a> {
    keys: Option<&'a PackageKeys>,
    len: u64,
    crc: u16,
    des: Option<CbcMac<'a>>,
    hash: Sha256,
}

impl<'a> Sums<'a> {
    fn new(keys: Option<&'a PackageKeys>) -> Self {
        let des = keys.map(|keys| CbcMac::new(&keys.des));
        Self {
            keys,
            len: 0,
            crc: 0,
            des,
            hash: Sha256::new(),
        }
    }

    fn add(&mut self, bytes: &[u8]) -> Result<()> {
        self.len += bytes.len() as u64;
        self.crc = crc_itu_t(self.crc, bytes);
        self.hash.update(bytes);
        Ok(self.des.as_mut().map_or(Ok(()), |des| des.update(bytes))?)
    }

    fn hmac(&self) -> Option<[u8; 32]> {
        Some(self.keys?.hmac.mac(&[&self.hash.clone().finalize()]))
    }

    /// `trailer` with the sums (S 6.4.5).
    fn finish(self, mut trailer: Trailer) -> Result<Trailer> {
        (trailer.crc, trailer.crc_len) = (Le16::from(self.crc), Le64::from(self.len));
        if let Some(mut des) = self.des {
            des.update(trailer.user.as_bytes())?;
            des.update(trailer.time.as_bytes())?;
            trailer.mac = des.finish()?;
        }
        Ok(trailer)
    }
}

/// The bytes of a header, with a tag for `id`.
fn tagged(id: u16, header: &(impl IntoBytes + Immutable)) -> Vec<u8> {
    let mut bytes = header.as_bytes().to_vec();
    let tag = PackageTag::of(id, &bytes[PackageTag::SIZE..]);
    bytes[..PackageTag::SIZE].copy_from_slice(tag.as_bytes());
    bytes
}

fn untagged<T: FromBytes + IntoBytes + Immutable>(id: u16, bytes: &[u8]) -> Result<T> {
    let header =
        bytes::load::<T>(bytes, 0).filter(|header| tagged(id, header) == header.as_bytes());
    header.context("it is not a Secure UDF package, or a header in it is damaged")
}

/// Writes a package, part by part.
pub struct Packer<'a, W> {
    out: W,
    sums: Sums<'a>,
}

impl<'a, W: Write> Packer<'a, W> {
    /// Starts a package that is to have `streams` besides the default one, which comes next.
    pub fn new(
        out: W,
        keys: Option<&'a PackageKeys>,
        mut header: MainHeader,
        attributes: &[u8],
        streams: usize,
    ) -> Result<Self> {
        header.block_len = (BLOCK_LEN as u16).into();
        header.streams = (1 + streams as u32 + u32::from(keys.is_some())).into();
        header.attributes_len = (attributes.len() as u32).into();
        let header = keys.map_or(Ok(header), |keys| keys.signed(&header))?;
        let mut this = Self {
            out,
            sums: Sums::new(keys),
        };
        for part in [&tagged(PackageTag::MAIN, &header), attributes] {
            this.write(part)?;
            this.pad()?;
        }
        Ok(this)
    }

    /// Adds to the default stream.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.sums.add(bytes)?;
        Ok(self.out.write_all(bytes)?)
    }

    /// Adds the stream `name`. `header` has all but its name and length.
    fn stream(&mut self, mut header: SubHeader, name: &[u8], content: &[u8]) -> Result<()> {
        header.file.size = (content.len() as u64).into();
        header.name_len = (name.len() as u16).into();
        bytes::store(&mut header.name, 0, name)?;
        for part in [&tagged(PackageTag::SUB, &header), content] {
            self.pad()?;
            self.write(part)?;
        }
        Ok(())
    }

    /// Adds `stream` of the file that has `entry`.
    pub fn packed(&mut self, entry: PackedEntry, stream: &Packed) -> Result<()> {
        let flags = if stream.is_system {
            SubHeader::SYSTEM
        } else {
            0
        };
        let header = SubHeader {
            file: entry,
            flags: flags.into(),
            ..SubHeader::default()
        };
        self.stream(header, &stream.name, &stream.content)
    }

    /// Ends the package. `trailer` has the user and the time.
    pub fn finish(mut self, trailer: Trailer) -> Result<()> {
        self.pad()?;
        if let Some(mac) = self.sums.hmac() {
            let header = SubHeader {
                flags: SubHeader::SYSTEM.into(),
                ..SubHeader::default()
            };
            self.stream(header, MAC_STREAM, &mac)?;
            self.pad()?;
        }
        let mut trailer = tagged(PackageTag::TRAILER, &self.sums.finish(trailer)?);
        trailer.resize(BLOCK_LEN as usize, 0);
        self.out.write_all(&trailer)?;
        Ok(self.out.flush()?)
    }

    fn pad(&mut self) -> Result<()> {
        let len = self.sums.len;
        self.write(&vec![0; (len.next_multiple_of(BLOCK_LEN) - len) as usize])
    }
}

/// A stream of a package.
pub struct Packed {
    pub name: Vec<u8>,
    pub is_system: bool,
    pub content: Vec<u8>,
}

/// Reads a package. Nothing that it gives is to be trusted before [`Self::finish`] succeeds.
pub struct Unpacker<'a, R> {
    source: R,
    sums: Sums<'a>,
    pub header: MainHeader,
    pub attributes: Vec<u8>,
}

impl<'a, R: Read> Unpacker<'a, R> {
    /// Reads up to the default stream.
    pub fn new(source: R, keys: Option<&'a PackageKeys>) -> Result<Self> {
        let (header, attributes) = Default::default();
        let mut this = Self {
            source,
            sums: Sums::new(keys),
            header,
            attributes,
        };
        this.header = untagged(PackageTag::MAIN, &this.take(MainHeader::SIZE as u64)?)?;
        let block_len = this.header.block_len.get();
        ensure!(
            (512..=4096).contains(&block_len) && block_len % 512 == 0,
            "its block size is {block_len}"
        );
        if let Some(keys) = keys {
            ensure!(
                crypto::equal(
                    keys.signed(&this.header)?.as_bytes(),
                    this.header.as_bytes()
                ),
                ALTERED
            );
        }
        this.skip_padding()?;
        this.attributes = this.take(this.header.attributes_len.get().into())?;
        this.skip_padding().map(|()| this)
    }

    /// The next `len` bytes.
    pub fn take(&mut self, len: u64) -> Result<Vec<u8>> {
        ensure!(
            len <= LONGEST_STREAM,
            "it has a stream of {len} bytes, which is too long"
        );
        let mut bytes = Vec::new();
        self.source.by_ref().take(len).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 == len, "the package is cut off");
        self.sums.add(&bytes).map(|()| bytes)
    }

    /// Shows `visit` each stream after the default one, and checks the whole package.
    pub fn finish(mut self, mut visit: impl FnMut(Packed) -> Result<()>) -> Result<Trailer> {
        let mut is_vouched_for = false;
        for _ in 1..self.header.streams.get() {
            self.skip_padding()?;
            let expected = self.sums.hmac();
            let stream = self.stream()?;
            is_vouched_for = stream.is_system && stream.name == MAC_STREAM;
            if is_vouched_for {
                ensure!(
                    expected.is_some_and(|mac| crypto::equal(&mac, &stream.content)),
                    ALTERED
                )
            } else {
                visit(stream)?
            }
        }
        self.skip_padding()?;
        let mut bytes = vec![0; self.header.block_len.get().into()];
        self.source
            .read_exact(&mut bytes)
            .context("the package is cut off")?;
        let trailer: Trailer = untagged(PackageTag::TRAILER, &bytes)?;
        let has_key = self.sums.keys.is_some();
        let matches = crypto::equal(self.sums.finish(trailer)?.as_bytes(), trailer.as_bytes());
        ensure!(!has_key || matches && is_vouched_for, ALTERED);
        ensure!(matches, "the package is damaged: its CRC does not match");
        Ok(trailer)
    }

    fn stream(&mut self) -> Result<Packed> {
        let header: SubHeader = untagged(PackageTag::SUB, &self.take(SubHeader::SIZE as u64)?)?;
        self.skip_padding()?;
        Ok(Packed {
            name: name_of(&header)?.to_vec(),
            is_system: header.flags.get() & SubHeader::SYSTEM != 0,
            content: self.take(header.file.size.get())?,
        })
    }

    fn skip_padding(&mut self) -> Result<()> {
        let len = self.sums.len;
        let padding = len.next_multiple_of(self.header.block_len.get().into()) - len;
        self.take(padding).map(drop)
    }
}

fn name_of(header: &SubHeader) -> Result<&[u8]> {
    let name = header.name.get(..header.name_len.get().into());
    name.context("the name of a stream in it is too long")
}

/// What follows the content in a package, and is needed before it.
#[derive(Default)]
pub struct Preview {
    pub seal: Option<Seal>,
    pub slot: Option<KeySlot>,
    /// The header of the log.
    pub log: Vec<u8>,
}

impl Preview {
    /// The user's key that opens the package, if it needs one.
    pub fn user(&self) -> Option<KeyId> {
        self.seal
            .map(|seal| self.slot.map_or(seal.source.key, |slot| slot.user))
    }
}

/// Nothing is checked yet.
pub fn preview(source: &mut (impl Read + Seek)) -> Result<Preview> {
    let start = Unpacker::new(&mut *source, None)?;
    let header = start.header;
    let mut at = start.sums.len;
    let padded = |len: u64| {
        len.div_ceil(header.block_len.get().into())
            .saturating_mul(header.block_len.get().into())
    };
    let mut read = |at: u64, len: usize| {
        let mut bytes = vec![0; len];
        let read = source
            .seek(SeekFrom::Start(at))
            .and_then(|_| source.read_exact(&mut bytes));
        read.context("the package is cut off").map(|()| bytes)
    };
    let mut found = Preview::default();
    let mut size = header.file.size.get();
    for _ in 1..header.streams.get() {
        at = at.saturating_add(padded(size));
        let sub: SubHeader = untagged(PackageTag::SUB, &read(at, SubHeader::SIZE)?)?;
        (at, size) = (at + padded(SubHeader::SIZE as u64), sub.file.size.get());
        match (sub.flags.get() & SubHeader::SYSTEM != 0, name_of(&sub)?) {
            (true, stream::SEAL) => {
                let len = size.min(2 * Seal::SIZE as u64) as usize;
                found.seal = Some(Seal::parse(&read(at, len)?, 0)?);
            }
            (true, KEY_STREAM) => found.slot = bytes::load(&read(at, KeySlot::SIZE)?, 0),
            (true, stream::LOG) => found.log = read(at, 128)?,
            _ => {}
        }
    }
    source.rewind()?;
    Ok(found)
}

/// Replaces a package of version 0.1.0 at `path` by one with a key slot.
pub fn upgrade(path: &Path, source: &KeySource) -> Result<()> {
    let path = &fs::canonicalize(path)?;
    let mut old = BufReader::new(File::open(path)?);
    let found = preview(&mut old)?;
    let Some(seal) = found.seal.filter(|_| found.slot.is_none()) else {
        return Ok(());
    };
    let before = Opener::open(&seal, None, &source.obtain(&[seal.source.key])?)?;
    let after = Opener::wrap(before.file, &source.renew(Cost::LEAST)?)?;
    let permissions = old.get_ref().metadata()?.permissions();
    let unpacker = Unpacker::new(old, Some(&before.package))?;
    let mut temporary = path.clone().into_os_string();
    temporary.push(format!(".udfctl-{}", std::process::id()));
    let new = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&temporary)?;
    let replace = || {
        repack(unpacker, &after, BufWriter::new(&new))?;
        new.set_permissions(permissions)?;
        new.sync_all()?;
        Ok(fs::rename(&temporary, path)?)
    };
    replace().inspect_err(|_| _ = fs::remove_file(&temporary))
}

fn repack(mut old: Unpacker<impl Read>, opener: &Opener, out: impl Write) -> Result<()> {
    const CHUNK: u64 = 1 << 20;
    let header = old.header;
    // The slot counts in the place of the default stream or of the MAC.
    let streams = (header.streams.get() as usize).saturating_sub(1);
    let mut new = Packer::new(out, Some(&opener.package), header, &old.attributes, streams)?;
    let len = opener.file.suite.recorded_len(header.file.size.get());
    for offset in (0..len).step_by(CHUNK as usize) {
        new.write(&old.take(CHUNK.min(len - offset))?)?;
    }
    let mut add = |stream: Packed| new.packed(header.file, &stream);
    let trailer = old.finish(&mut add)?;
    opener.stream().map_or(Ok(()), add)?;
    new.finish(trailer)
}
