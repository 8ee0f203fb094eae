//! A rate in bytes a second, as a user writes it in a flag or a config file.

use bytesize::ByteSize;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

const ADVICE: &str = "a rate is bytes a second, such as 500KiB or 2MiB";

/// Reads `2MiB`, `2MiB/s`, `500k` or `100000`.
pub fn parse(text: &str) -> Result<u64, &'static str> {
    let size = text.strip_suffix("/s").unwrap_or(text);
    // Links are sold in Mb/s. Taking those for bytes would allow eight times what was meant.
    let means_bits = size.ends_with('b') && (size.contains(char::is_uppercase) || size != text);
    if means_bits {
        return Err(ADVICE);
    }
    size.parse::<ByteSize>().map(|size| size.as_u64()).map_err(|_| ADVICE)
}

/// For an optional key of a config file, which holds a number or what [`parse`] reads.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    let rate = match toml::Value::deserialize(deserializer)? {
        toml::Value::Integer(bytes) => bytes.try_into().map_err(|_| ADVICE),
        toml::Value::String(text) => parse(&text),
        _ => Err(ADVICE),
    };
    rate.map(Some).map_err(D::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_in_bytes_and_never_in_bits() {
        for (text, rate) in
            [("2MiB", 2 << 20), ("1.5 MB/s", 1_500_000), ("500k", 500_000), ("70000", 70_000)]
        {
            assert_eq!(parse(text), Ok(rate), "{text}");
        }
        for text in ["", "fast", "-1", "10Mb", "10Mb/s", "10mb/s", "10Mbit", "10Mbps"] {
            assert_eq!(parse(text), Err(ADVICE), "{text}");
        }
    }
}
