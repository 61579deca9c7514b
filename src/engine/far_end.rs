//! A peer inside the process, for the benchmark in which the server has every core.

use std::sync::Arc;

use bytes::Bytes;

use super::work::Mail;
use crate::sip::Outbox;

/// Takes requests, and writes their answers one after another with the end of each.
pub type Answerer = dyn Fn(&mut dyn Iterator<Item = &[u8]>, &mut Vec<u8>, &mut Vec<usize>) + Send + Sync;

#[derive(Clone)]
pub struct FarEnd(pub Arc<Answerer>);

impl std::fmt::Debug for FarEnd {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("FarEnd")
    }
}

impl FarEnd {
    /// Takes the requests out of `outbox`. Their answers are to come in as they would by a socket.
    pub fn answer(&self, outbox: &mut Outbox) -> Option<Mail> {
        let flow = outbox.packets.iter().find(|packet| packet.transaction.is_some())?.flow;
        let (mut answers, mut ends) = (Vec::with_capacity(outbox.bytes.len() / 4), Vec::new());
        let requests = outbox.packets.extract_if(.., |packet| packet.transaction.is_some());
        self.0(&mut requests.map(|packet| &outbox.bytes[packet.range]), &mut answers, &mut ends);
        Some(Mail::Simulated(Bytes::from(answers), ends, flow))
    }
}
