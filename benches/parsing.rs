//! Reading a message, beside rsip. Both then give the fields by which a message finds its transaction.

mod common;

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use mcpttd::unstable::sip::Message;
use rsip::headers::{ToTypedHeader, UntypedHeader};
use rsip::message::HeadersExt;

fn parsing(criterion: &mut Criterion) {
    let invite = common::invite();
    assert!((1800..2200).contains(&invite.len()), "{}", invite.len());
    let ok = common::accept(&Message::parse(invite.clone()).unwrap());
    for (name, bytes) in [("parsing/invite", invite), ("parsing/200", ok)] {
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Bytes(bytes.len() as u64));
        group.bench_function("mcpttd", |bencher| {
            bencher.iter(|| {
                let message = Message::parse(black_box(bytes.clone())).unwrap();
                black_box((message.branch(), message.call_id(), message.sequence()));
            });
        });
        group.bench_function("rsip", |bencher| {
            bencher.iter(|| {
                let message = rsip::SipMessage::try_from(black_box(&bytes[..])).unwrap();
                let (via, sequence) = (message.via_header().unwrap(), message.cseq_header().unwrap());
                let via = via.typed().unwrap();
                black_box((via.branch().unwrap(), message.call_id_header().unwrap().value(), sequence.seq().unwrap()));
            });
        });
    }
}

criterion_group!(benches, parsing);
criterion_main!(benches);
