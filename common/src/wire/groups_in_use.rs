use bytes::BufMut;

use super::fields::put_address;
use super::{Fields, KIND_GROUPS_IN_USE, WireError, preamble, read_preamble};
use crate::net::GroupBlock;

/// Tells other senders of groups that they cannot read in a catalogue: those of leased titles, and all those
/// of a sender with a secret.
///
/// It is not signed, since senders take any key's word for its groups.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupsInUse {
    /// The sender's run.
    pub run: u64,
    /// Up to [`Self::MAX_BLOCKS`] of them.
    pub blocks: Vec<GroupBlock>,
}

impl GroupsInUse {
    /// As many as fit the smallest packet.
    pub const MAX_BLOCKS: usize = 56;

    /// The datagram.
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
        let (run, count) = (fields.u64()?, fields.u8()?);
        let block = |_| {
            let count = fields.u8()?;
            GroupBlock::new(fields.address()?, count).ok_or(WireError::Malformed)
        };
        Ok(Self { run, blocks: (0..count).map(block).collect::<Result<_, _>>()? })
    }
}
