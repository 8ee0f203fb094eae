//! Reading the TOML config files of clients, nodes and dealers.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use staircase_proto::ConfigError;
use zeroize::Zeroizing;

/// No config comes near this; it keeps a wrong path, such as a device, from filling memory.
const MAX_FILE_LEN: u64 = 1 << 20;

/// The file at `path` parses, but what it says cannot be used.
pub fn invalid(path: &Path, cause: impl ToString) -> ConfigError {
    ConfigError::Invalid { path: path.to_owned(), line: None, message: cause.to_string() }
}

/// Resolves a path that the config file at `config` names.
pub fn beside(config: &Path, path: &Path) -> PathBuf {
    config.parent().unwrap_or(config).join(path)
}

/// Reads a config file, or a small file that one names, as editors save them: in UTF-8, or in
/// UTF-16 with a byte-order mark. It may hold a key.
pub fn read(path: &Path) -> Result<Zeroizing<String>, ConfigError> {
    let mut bytes = Zeroizing::new(Vec::new());
    // One byte over the limit tells a file that is too large from one that just fits.
    let read =
        File::open(path).and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes));
    let path = path.to_owned();
    match read {
        Err(cause) => Err(ConfigError::Read { path, cause }),
        Ok(len) if len as u64 > MAX_FILE_LEN => Err(ConfigError::TooLarge { path }),
        Ok(_) => decode(&bytes).ok_or(ConfigError::Encoding { path }),
    }
}

/// The text, in the encoding that its byte-order mark names, or else in UTF-8.
fn decode(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, []) = bytes.as_chunks() else { return None };
        char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
    };
    let text = Zeroizing::new(match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => str::from_utf8(rest).ok()?.to_owned(),
    });
    // UTF-32, and UTF-16 without its mark, get this far; only their zeros give them away.
    (!text.contains('\0')).then_some(text)
}

/// Reads and parses a config file.
pub fn load<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    let text = read(path)?;
    toml::from_str(&text).map_err(|error| {
        let line = line_of(&error, &text);
        let mut message = error.message().to_owned();
        if line.and_then(|line| text.lines().nth(line - 1)).is_some_and(has_unusual_space) {
            message.push_str("; the line has a space that is not ASCII, such as a no-break space");
        }
        ConfigError::Invalid { path: path.to_owned(), line, message }
    })
}

/// The line of `text` that `error` is about, from 1.
fn line_of(error: &toml::de::Error, text: &str) -> Option<usize> {
    // An error about the file as a whole, such as a missing key, has the span 0..0.
    let span = error.span().filter(|span| span.end > 0)?;
    let before = text.get(..span.start)?;
    Some(1 + before.matches('\n').count())
}

/// Text that was pasted from a web page often has one, and it looks like any other space.
fn has_unusual_space(line: &str) -> bool {
    line.chars().any(|c| c.is_whitespace() && !c.is_ascii())
}
