// SPDX-License-Identifier: GPL-2.0

//! The names that Windows does not allow (UDF 4.2.2.1.4).

use super::name::Units;

/// The names of devices. A number stands for each of 1 to 9.
const DEVICES: [&[u8]; 6] = [b"AUX", b"CON", b"NUL", b"PRN", b"COM1", b"LPT1"];

/// Why Windows cannot open a file by `name`, if it cannot.
pub fn objection(name: Units<'_>) -> Option<&'static str> {
    let bytes = name
        .iter()
        .map(|unit| u8::try_from(unit).unwrap_or(u8::MAX));
    let is_illegal = |byte: u8| byte < b' ' || b"\"*/:<>?\\|".contains(&byte);
    let stem = bytes.clone().take_while(|&byte| byte != b'.');
    let stem = stem.map(|byte| match byte {
        b'1'..=b'9' => b'1',
        _ => byte.to_ascii_uppercase(),
    });
    if bytes.clone().any(is_illegal) {
        Some("Windows does not allow a character of the name")
    } else if DEVICES
        .iter()
        .any(|device| stem.clone().eq(device.iter().copied()))
    {
        Some("Windows takes the name for that of a device")
    } else if matches!(bytes.last(), Some(b' ' | b'.')) {
        Some("Windows drops the dot or space at the end of the name")
    } else {
        None
    }
}
