//! A connection's unsent bytes. Messages are packed into PDUs as they come.

use std::collections::VecDeque;

use crate::codec::{LdpId, append_to_pdu, start_pdu};

/// How many PDUs of a backlog are still worth sending ahead of a fatal Notification.
const FAREWELL_PDUS: usize = 2;

#[derive(Debug, Default)]
pub(super) struct Outbox {
    pdus: VecDeque<Vec<u8>>,
    /// How much of the first PDU has gone.
    taken: usize,
    length: usize,
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.length
    }

    /// `max_pdu` counts the whole PDU, since some peers do.
    pub fn push(&mut self, sender: LdpId, message: &[u8], max_pdu: usize) {
        let begun = self.pdus.len() == 1 && self.taken > 0;
        match self.pdus.back_mut().filter(|pdu| !begun && pdu.len() + message.len() <= max_pdu) {
            Some(pdu) => {
                append_to_pdu(pdu, message);
                self.length += message.len();
            }
            None => {
                let mut pdu = start_pdu(sender);
                append_to_pdu(&mut pdu, message);
                self.length += pdu.len();
                self.pdus.push_back(pdu);
            }
        }
    }

    pub fn take(&mut self, buffer: &mut [u8]) -> usize {
        let mut filled = 0;
        while filled < buffer.len()
            && let Some(pdu) = self.pdus.front()
        {
            let count = (pdu.len() - self.taken).min(buffer.len() - filled);
            buffer[filled..][..count].copy_from_slice(&pdu[self.taken..][..count]);
            filled += count;
            self.taken += count;
            if self.taken == pdu.len() {
                self.pdus.pop_front();
                self.taken = 0;
            }
        }
        self.length -= filled;
        filled
    }

    /// The head of the backlog, ending on a PDU boundary.
    pub fn into_farewell(self) -> Vec<u8> {
        self.pdus.into_iter().take(FAREWELL_PDUS).flatten().skip(self.taken).collect()
    }
}
