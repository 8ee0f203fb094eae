//! Making other people's text safe to show.

use std::error::Error;
use std::fmt::{self, Write};

/// Characters of a peer's message that are shown.
const MAX_SHOWN_CHARS: usize = 2000;

/// Displays text with the characters escaped that could move a cursor, start a log line or reorder
/// what is around them.
#[derive(Debug, Clone, Copy)]
pub struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for c in self.0.chars() {
            let breaks_line = matches!(c, '\u{2028}' | '\u{2029}');
            let sets_direction = matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || breaks_line || sets_direction {
                write!(f, "{}", c.escape_default())?;
            } else {
                f.write_char(c)?;
            }
        }
        Ok(())
    }
}

/// One safe line of bounded length about a failed call: the peer's message, or the root cause if
/// the connection failed.
pub fn describe(status: &tonic::Status) -> String {
    let root = std::iter::successors(status.source(), |&error| error.source()).last();
    let text = match root {
        Some(cause) => cause.to_string(),
        None if status.message().is_empty() => status.code().to_string(),
        None => status.message().to_owned(),
    };
    Escaped(&text.chars().take(MAX_SHOWN_CHARS).collect::<String>()).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped_and_other_scripts_are_not() {
        let shown = Escaped("a\n\u{1b}[2J\u{9b}\u{202e}鍵 é").to_string();
        assert_eq!(shown, "a\\n\\u{1b}[2J\\u{9b}\\u{202e}鍵 é");
    }
}
