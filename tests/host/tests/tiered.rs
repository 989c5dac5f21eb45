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

#[test]
fn it_keeps_its_order_while_its_tiers_double() {
    let mut rng = fastrand::Rng::with_seed(2);
    let mut tiered = Tiered::default();
    let mut plain = Vec::new();
    for value in 0..600_000u32 {
        // A change in the middle turns each later ring.
        let is_inside = value % 500 == 1;
        let index = rng.usize(if is_inside { 0 } else { plain.len() }..=plain.len());
        tiered.insert(index, value).unwrap();
        plain.insert(index, value);
        if value % 1500 == 2 {
            let index = rng.usize(..plain.len());
            tiered.remove(index, 1);
            plain.remove(index);
        }
        assert!(
            value % 50_000 != 0 || tiered.iter().eq(&plain),
            "after {value}"
        );
    }
    tiered.remove(700, 500_000);
    plain.drain(700..500_700);
    assert!(tiered.iter().eq(&plain));
}
