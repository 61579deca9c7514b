//! Reading an INVITE of 2 KB, beside rsip. Both then give the fields by which a message finds its transaction.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Context, Result};
use bytes::Bytes;
use mcpttd::unstable::sip::Message;
use rsip::headers::{ToTypedHeader, UntypedHeader};
use rsip::message::HeadersExt;

use super::median;
use crate::print;

const ROUNDS: u32 = 20_000;

/// How many times faster we are.
pub fn speed_ratio(runs: usize) -> Result<f64> {
    let text = include_str!("invite.sip").replace('\n', "\r\n");
    let (head, body) = text.split_once("\r\n\r\n").context("the sample has no body")?;
    let invite = Bytes::from(format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()));
    let ours = || {
        let message = Message::parse(black_box(invite.clone())).ok()?;
        Some(black_box((message.branch(), message.call_id(), message.sequence())).2)
    };
    let theirs = || {
        let message = rsip::SipMessage::try_from(black_box(&invite[..])).ok()?;
        let (via, sequence) = (message.via_header().ok()?.typed().ok()?, message.cseq_header().ok()?.seq().ok()?);
        Some(black_box((via.branch()?, message.call_id_header().ok()?.value(), sequence)).2)
    };
    let times: Option<Vec<_>> = (0..=5 * runs).map(|_| time(ours).zip(time(theirs))).collect();
    let times = &times.context("the sample does not parse")?[1..];
    let [ours, theirs] = [median(times.iter().map(|both| both.0)), median(times.iter().map(|both| both.1))];
    print(format_args!("{} bytes: mcpttd {ours:.2} µs, rsip {theirs:.2} µs", invite.len()))?;
    Ok(theirs / ours)
}

fn time(parse: impl Fn() -> Option<u32>) -> Option<f64> {
    let start = Instant::now();
    (0..ROUNDS).try_for_each(|_| parse().map(drop))?;
    Some(start.elapsed().as_secs_f64() * 1e6 / f64::from(ROUNDS))
}
