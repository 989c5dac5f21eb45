// SPDX-License-Identifier: GPL-2.0

//! Text from a medium or a user, made safe for a terminal.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use udf_core::format::time::{Civil, Time};

/// `bytes` on one line, with backslashes, controls and invalid UTF-8 escaped.
pub fn escape(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        text += &escape_controls(&chunk.valid().replace('\\', "\\\\"));
        let _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

/// [`escape`] for a path.
pub fn escape_path(path: impl AsRef<Path>) -> String {
    escape(path.as_ref().as_os_str().as_bytes())
}

/// `text` without the characters that move the cursor or reorder a line. Applying it to the
/// result of [`escape`] changes nothing.
pub fn escape_controls(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(
            character,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        );
        if character.is_control() || reorders {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// A size for people, such as `1.5 GiB`.
pub fn human_size(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0) as usize {
        0 => format!("{bytes} B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power - 1];
            format!("{:.1} {unit}", bytes as f64 / (1u64 << (10 * power)) as f64)
        }
    }
}

/// `time` in UTC, such as `2001-09-09T01:46:40Z`.
pub fn date(time: Time) -> String {
    let it = Civil::from_seconds(time.seconds);
    let day = format!("{:04}-{:02}-{:02}", it.year, it.month, it.day);
    format!("{day}T{:02}:{:02}:{:02}Z", it.hour, it.minute, it.second)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_what_a_terminal_would_obey() {
        assert_eq!(escape("é 日本"), "é 日本");
        assert_eq!(escape(b"a\x1b[2J\n\\\xff"), r"a\u{1b}[2J\n\\\xff");
        assert_eq!(escape("\u{9b}\u{202e}"), r"\u{9b}\u{202e}");
    }

    #[test]
    fn sizes() {
        assert_eq!(human_size(0), "0 B");
        assert_eq!(human_size(1536), "1.5 KiB");
        assert_eq!(human_size(u64::MAX), "16.0 EiB");
    }
}
