//! The datagram with which senders avoid choosing each other's multicast groups.

use bytes::BufMut;

use super::fields::{put_address, valid};
use super::{Fields, KIND_GROUPS_IN_USE, WireError, preamble, read_preamble};
use crate::net::GroupBlock;

/// Lists the groups that other senders cannot learn from a catalogue: those of leased titles, and all those of a sender
/// with a secret. It is not signed, since senders avoid the groups that any key claims.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupsInUse {
    /// The sender's [run](crate::catalogue::Station::run).
    pub run: u64,
    /// The groups, in at most [`Self::MAX_BLOCKS`] blocks.
    pub blocks: Vec<GroupBlock>,
}

impl GroupsInUse {
    /// The most blocks in one datagram, so that it fits the smallest packet.
    pub const MAX_BLOCKS: usize = 56;

    /// Writes the datagram.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = preamble(KIND_GROUPS_IN_USE).to_vec();
        out.put_u64(self.run);
        out.put_u8(self.blocks.len() as u8);
        for block in &self.blocks {
            out.put_u8(block.count());
            put_address(&mut out, block.first());
        }
        out
    }

    /// Reads a datagram.
    pub fn decode(datagram: &[u8]) -> Result<Self, WireError> {
        let mut fields = Fields::new(datagram);
        if read_preamble(&mut fields)? != KIND_GROUPS_IN_USE {
            return Err(WireError::Foreign);
        }
        let mut notice = Self { run: fields.u64()?, blocks: Vec::new() };
        for _ in 0..fields.u8()? {
            let count = fields.u8()?;
            notice.blocks.push(valid(GroupBlock::new(fields.address()?, count))?);
        }
        Ok(notice)
    }
}
