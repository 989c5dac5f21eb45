// SPDX-License-Identifier: GPL-2.0

//! The sequence beneath the extent maps.

use udf_core::common::tiered::Tiered;

#[test]
fn it_agrees_with_a_vector() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut tiered = Tiered::default();
    let mut plain = Vec::new();
    let mut longest = 0;
    for value in 0..12_000u32 {
        let index = rng.usize(..=plain.len());
        // Half of the changes are at or beside the border of a tier.
        let near_border = (index / 256 * 256 + rng.usize(..3)).saturating_sub(1);
        let index = if rng.bool() {
            index
        } else {
            near_border.min(plain.len())
        };
        if rng.u8(..10) < if value < 6000 { 8 } else { 5 } {
            tiered.insert(index, value).unwrap();
            plain.insert(index, value);
        } else {
            let count = if rng.u8(..200) == 0 {
                rng.usize(..300)
            } else {
                rng.usize(..3)
            };
            tiered.remove(index, count);
            plain.drain(index..plain.len().min(index + count));
        }
        assert_eq!(tiered.len(), plain.len());
        assert_eq!(tiered.get(index), plain.get(index));
        assert!(value % 16 != 0 || tiered.iter().eq(&plain), "after {value}");
        longest = longest.max(plain.len());
    }
    assert!(longest > 2000);
}
