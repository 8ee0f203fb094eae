//! What must hold of any bytes that are read as share files. The fuzz targets use this file too.

use std::collections::BTreeSet;

use rand::SeedableRng;
use rand::rngs::StdRng;
use staircase_codec::Scheme;
use staircase_codec::sealed::{KeyShare, Layout, Opener, Sealer, ShareHeader};

const ATTRIBUTES: &[u8] = b"attributes";

/// Gives a header the checksum of what it now says.
pub(crate) fn mend_checksum(file: &mut [u8]) {
    if let Some((fields, sum)) =
        file.get_mut(..ShareHeader::LEN).and_then(<[u8]>::split_last_chunk_mut)
    {
        *sum = crc32fast::hash(fields).to_be_bytes();
    }
}

/// Steps tile a share, stripes tile a step, and every byte has a stripe. `at` picks which to try.
pub(crate) fn check_layout(layout: &Layout, at: u64) {
    let scheme = layout.scheme();
    let stripes = layout.stripes();
    let steps = scheme.steps().len();
    let cut = at % stripes;
    for step in BTreeSet::from([0, at as usize % steps, steps - 1]) {
        let whole = layout.range(step, 0..stripes);
        assert_eq!(whole, layout.prefix_len(step)..layout.prefix_len(step + 1));
        let parts = [0..cut, cut..cut + 1, cut + 1..u64::MAX].map(|part| layout.range(step, part));
        assert_eq!([whole.start, parts[0].end, parts[1].end], parts.clone().map(|part| part.start));
        assert!(parts[2].end == whole.end && !parts[1].is_empty());
        let [start, end] = [step, step + 1].map(|step| ShareHeader::step_offset(layout, step));
        assert_eq!(end - start, KeyShare::LEN as u64 + layout.step_len(step));
        let load = (scheme.steps()[step] - scheme.z()) as u64;
        assert!(whole.end * load > layout.size() + layout.attributes_len() as u64);
    }
    // A reader adds up what all the shares send, and seeks with signed offsets.
    assert!(ShareHeader::step_offset(layout, steps) * (scheme.n() as u64) < 1 << 63);
    assert_eq!(layout.stripes_for(0..u64::MAX), 0..stripes);
    let byte = at % (layout.size() + 1);
    let holding = layout.stripes_for(byte..byte + 1);
    assert!(!holding.is_empty() && holding.end <= stripes);
    assert!(byte == layout.size() || holding.start == byte / layout.stripe_size() as u64);
    assert!(layout.stripes_within(at as usize, scheme.n()) >= 1);
}

/// Returns the header, if `file` starts with one.
pub(crate) fn check_header(file: &[u8], at: u64) -> Option<ShareHeader> {
    let header = ShareHeader::parse(file).ok()?;
    let scheme = header.layout().scheme();
    assert!((1..=scheme.n()).contains(&header.number()));
    // The threshold is a step whether or not its bit is set. Nothing else has two spellings.
    let mut canonical = file[..ShareHeader::LEN].to_vec();
    canonical[14 + scheme.threshold() / 8] |= 1 << (scheme.threshold() % 8);
    mend_checksum(&mut canonical);
    assert_eq!(header.to_bytes(), canonical);
    check_layout(header.layout(), at);
    Some(header)
}

/// An object, and its share files.
pub(crate) struct Split {
    data: Vec<u8>,
    pub(crate) files: Vec<Vec<u8>>,
}

impl Split {
    pub(crate) fn new(scheme: &Scheme, size: usize) -> Self {
        let data: Vec<_> = (0..size).map(|at| (at % 251) as u8).collect();
        let rng = StdRng::seed_from_u64(size as u64);
        let mut sealer = Sealer::new(scheme, 1024, ShareHeader::CONTEXT, rng).unwrap();
        let key_hash = sealer.key_hash();
        let key_shares = sealer.key_shares().to_vec();
        sealer.write(&data).unwrap();
        let (layout, shares) = sealer.finish(ATTRIBUTES).unwrap();
        let file = |at: usize| {
            let mut file = ShareHeader::new(at + 1, &layout, key_hash).unwrap().to_bytes();
            for (key_share, step) in key_shares[at].iter().zip(&shares[at]) {
                file.extend(key_share.as_ref().iter().chain(step));
            }
            file
        };
        Self { files: (0..scheme.n()).map(file).collect(), data }
    }

    /// Opens `files` under the first header among them. Whatever they hold, the result is the
    /// object or an error, and no intact file is blamed. Returns the shares that were blamed, or
    /// `None` if the object could not be opened.
    pub(crate) fn check_opening(&self, files: &[Vec<u8>]) -> Option<Vec<usize>> {
        let parsed: Vec<_> =
            files.iter().filter_map(|file| Some((ShareHeader::parse(file).ok()?, file))).collect();
        let first = &parsed.first()?.0;
        let layout = first.layout();
        let held: Vec<_> =
            parsed.iter().map(|(header, file)| (header.number(), steps(layout, file))).collect();
        let keys: Vec<_> = held.iter().map(|(number, (keys, _))| (*number, &keys[..])).collect();
        let shares: Vec<_> = held.iter().map(|(number, (_, held))| (*number, &held[..])).collect();

        let mut opener = Opener::new(layout, ShareHeader::CONTEXT, first.key_hash(), &keys).ok()?;
        let plain = opener.open(0..layout.stripes(), &shares).ok();
        let searched = opener.open_despite_damage(0..layout.stripes(), &shares).ok();
        for opened in plain.iter().chain(searched.iter().map(|(opened, _)| opened)) {
            assert_eq!(*opened.data, *self.data);
            assert_eq!(opened.attributes.as_deref(), Some(ATTRIBUTES));
        }
        let (_, blamed) = searched?;
        let is_intact = |number: usize| {
            let mut claimants = parsed.iter().filter(|(header, _)| header.number() == number);
            claimants
                .all(|(_, file)| self.files.get(number - 1).is_some_and(|f| f.starts_with(file)))
        };
        for &(number, keys) in &keys {
            let cleared = opener.are_genuine(number, keys) && !blamed.contains(&number);
            assert!(cleared || !is_intact(number), "share {number} is intact, but was blamed");
        }
        Some(blamed)
    }
}

/// The key shares and bytes of the steps that `file` is long enough for.
fn steps<'a>(layout: &Layout, file: &'a [u8]) -> (Vec<KeyShare>, Vec<&'a [u8]>) {
    let step = |step| {
        let [start, end] = [step, step + 1].map(|step| ShareHeader::step_offset(layout, step));
        let (key_share, bytes) = file.get(start as usize..end as usize)?.split_at(KeyShare::LEN);
        Some((KeyShare::from_bytes(key_share).unwrap(), bytes))
    };
    (0..layout.scheme().steps().len()).map_while(step).unzip()
}
