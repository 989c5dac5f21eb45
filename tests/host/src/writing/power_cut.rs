// SPDX-License-Identifier: GPL-2.0

//! What a disk may hold after a power cut.

use super::Event;
use fastrand::Rng;

/// Replays recorded events. Between two flushes, any blocks may have reached the medium.
pub struct PowerCuts {
    durable: Vec<u8>,
    events: Vec<Event>,
    /// The events before this one are in `durable`.
    applied: usize,
    block_size: usize,
}

impl PowerCuts {
    /// For the `events` that followed `image`. A block of `block_size` is never torn.
    pub fn new(image: Vec<u8>, events: Vec<Event>, block_size: usize) -> Self {
        Self {
            durable: image,
            events,
            applied: 0,
            block_size,
        }
    }

    /// The position of each flush: the moments at which the most is undecided.
    pub fn flushes(&self) -> Vec<usize> {
        let is_flush = |&index: &usize| matches!(self.events[index], Event::Flush);
        (0..self.events.len()).filter(is_flush).collect()
    }

    /// One possible image after `cut` events. Cuts must be asked for in order.
    pub fn image_at(&mut self, cut: usize, rng: &mut Rng) -> Vec<u8> {
        let is_flush = |event: &Event| matches!(event, Event::Flush);
        let flushed = self.events[..cut].iter().rposition(is_flush).unwrap_or(0);
        for event in &self.events[self.applied..flushed] {
            if let Event::Write(at, bytes) = event {
                self.durable[*at..][..bytes.len()].copy_from_slice(bytes);
            }
        }
        self.applied = flushed;

        let mut image = self.durable.clone();
        let share = rng.f32();
        for event in &self.events[flushed..cut] {
            let Event::Write(at, bytes) = event else {
                continue;
            };
            for (index, block) in bytes.chunks(self.block_size).enumerate() {
                if rng.f32() < share {
                    image[at + index * self.block_size..][..block.len()].copy_from_slice(block);
                }
            }
        }
        image
    }
}
