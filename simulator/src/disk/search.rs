//! Finding bytes on a disk. The checks search every disk for every erased key share, which a
//! comparison at each position would make the slowest part of a run.

/// Bytes to search for, by Horspool's method.
pub(super) struct Needle<'a> {
    bytes: &'a [u8],
    /// How far a window that ends in a given byte can move on without passing a match.
    shifts: [usize; 256],
}

impl<'a> Needle<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        let mut shifts = [bytes.len(); 256];
        for distance in (1..bytes.len()).rev() {
            let byte = bytes[bytes.len() - 1 - distance];
            shifts[usize::from(byte)] = distance;
        }
        Self { bytes, shifts }
    }

    pub(super) fn is_in(&self, haystack: &[u8]) -> bool {
        let Some(&last) = self.bytes.last() else { return true };
        let mut end = self.bytes.len();
        while end <= haystack.len() {
            let byte = haystack[end - 1];
            if byte == last && haystack[..end].ends_with(self.bytes) {
                return true;
            }
            end += self.shifts[usize::from(byte)];
        }
        false
    }
}
