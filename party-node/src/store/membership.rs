//! Whether the node is joining: whether it may have forgotten something that it acknowledged.
//!
//! A node cannot find that out from its peers, since it never talks to them. It is told so when it
//! is made blank or restored, and is told again when a repair has given it all that it lacked.

use staircase_net::host::Host;
use staircase_proto::v1::Standing;

use crate::disk::{Disk, Table};
use crate::error::Error;

/// The key in the meta table.
pub(super) const KEY: &[u8] = b"membership";

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Membership {
    pub(super) standing: Standing,
    /// Random for each joining, and 0 for a member. Only a repair that began after the node forgot
    /// can know it, so an earlier one cannot end the joining.
    pub(super) joining_id: u64,
}

impl Membership {
    pub(super) const MEMBER: Self = Self { standing: Standing::Member, joining_id: 0 };

    pub(super) fn joining(standing: Standing, host: &(dyn Host + 'static)) -> Self {
        Self { standing, joining_id: host.random_u64().max(1) }
    }

    pub(super) fn write(self, disk: &dyn Disk) -> Result<(), Error> {
        disk.put(Table::Meta, KEY, &self.encode())?;
        disk.sync_database()
    }

    /// A folder without the key is a founding node's, or was written by 0.1.0.
    pub(super) fn read(disk: &dyn Disk) -> Result<Self, Error> {
        let Some(stored) = disk.get(Table::Meta, KEY)? else { return Ok(Self::MEMBER) };
        // To be joining by mistake costs only a repair.
        let unreadable = Self { standing: Standing::Restored, joining_id: 1 };
        Ok(Self::decode(&stored).unwrap_or(unreadable))
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (&standing, id) = bytes.split_first()?;
        let standing = Standing::try_from(i32::from(standing)).ok()?;
        let joining_id = u64::from_be_bytes(id.try_into().ok()?);
        let is_consistent = (standing == Standing::Member) == (joining_id == 0);
        is_consistent.then_some(Self { standing, joining_id })
    }

    pub(super) fn encode(self) -> Vec<u8> {
        [&[self.standing as u8][..], &self.joining_id.to_be_bytes()].concat()
    }
}

/// Durably makes the node on `disk` joining. No store may be open on it.
#[cfg_attr(not(feature = "simulation"), allow(unreachable_pub, reason = "exported by the feature"))]
pub fn begin_joining(
    disk: &dyn Disk,
    host: &(dyn Host + 'static),
    standing: Standing,
) -> Result<(), Error> {
    Membership::joining(standing, host).write(disk)
}

/// Whether the node on `disk` is joining.
#[cfg(feature = "simulation")]
pub fn is_joining(disk: &dyn Disk) -> Result<bool, Error> {
    Ok(Membership::read(disk)? != Membership::MEMBER)
}

/// Call this at each start of a node that was made blank. Only the first does anything.
pub(crate) fn join_once(disk: &dyn Disk, host: &(dyn Host + 'static)) -> Result<(), Error> {
    match disk.get(Table::Meta, KEY)? {
        Some(_) => Ok(()),
        None => begin_joining(disk, host, Standing::Blank),
    }
}
