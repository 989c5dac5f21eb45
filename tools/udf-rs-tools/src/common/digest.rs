// SPDX-License-Identifier: GPL-2.0

//! The digest of a file's content. Zeros cost nothing, whether they are holes or not.

use twox_hash::XxHash3_128;
pub use udf_core::format::checksum::Digest;

const UNIT: usize = 4096;

pub fn is_zeros(bytes: &[u8]) -> bool {
    bytes.chunks(UNIT).all(|part| [0; UNIT].starts_with(part))
}

/// Hashes the number and the bytes of each unit that is not all zeros, and then the size.
pub struct Digester {
    hasher: XxHash3_128,
    /// The number of a unit that has come in parts, and those parts.
    partial: Option<u64>,
    parts: [u8; UNIT],
}

fn hash_unit(hasher: &mut XxHash3_128, number: u64, unit: &[u8]) {
    if !is_zeros(unit) {
        hasher.write(&number.to_le_bytes());
        hasher.write(unit);
    }
}

impl Default for Digester {
    fn default() -> Self {
        Self {
            hasher: XxHash3_128::new(),
            partial: None,
            parts: [0; UNIT],
        }
    }
}

impl Digester {
    /// The digest of the whole of `content`.
    pub fn of(content: &[u8]) -> Digest {
        let mut this = Self::default();
        this.add(0, content);
        this.finish(content.len() as u64)
    }

    /// Takes content in ascending order. What it is not given is zeros.
    pub fn add(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (number, at) = (offset / UNIT as u64, (offset % UNIT as u64) as usize);
            if self.partial != Some(number) {
                self.end_partial();
            }
            let part;
            (part, bytes) = bytes.split_at(bytes.len().min(UNIT - at));
            if part.len() == UNIT {
                hash_unit(&mut self.hasher, number, part);
            } else {
                self.parts[at..][..part.len()].copy_from_slice(part);
                self.partial = Some(number);
            }
            offset += part.len() as u64;
        }
    }

    fn end_partial(&mut self) {
        if let Some(number) = self.partial.take() {
            hash_unit(&mut self.hasher, number, &self.parts);
            self.parts.fill(0);
        }
    }

    pub fn finish(mut self, size: u64) -> Digest {
        self.end_partial();
        self.hasher.write(&size.to_le_bytes());
        self.hasher.finish_128().to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_and_holes_do_not_matter() {
        let mut content: Vec<u8> = (0..30_000u32).map(|at| (at % 251) as u8).collect();
        content[5000..20_000].fill(0);
        for step in [1, 512, 4096, 5000] {
            let mut digester = Digester::default();
            let pieces = (0..).step_by(step).zip(content.chunks(step));
            for (offset, piece) in pieces.filter(|(_, piece)| !is_zeros(piece)) {
                digester.add(offset, piece);
            }
            assert_eq!(digester.finish(30_000), Digester::of(&content), "{step}");
        }
        assert_ne!(Digester::of(&[0; 5]), Digester::of(&[0; 6]));
    }
}
