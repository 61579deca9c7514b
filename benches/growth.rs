//! Each parser at the usual size of its input, and at ten times that. Time is linear if the throughput holds.

#[path = "../tests/growth/inputs.rs"]
mod inputs;

use std::hint::black_box;

use bytes::Bytes;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};

fn growth(criterion: &mut Criterion) {
    for input in inputs::INPUTS {
        let mut group = criterion.benchmark_group(format!("growth/{}", input.name));
        for (size, count) in [("usual", input.usual), ("tenfold", 10 * input.usual)] {
            let bytes = Bytes::from((input.make)(count));
            group.throughput(Throughput::Bytes(bytes.len() as u64));
            group.bench_function(size, |bencher| bencher.iter(|| (input.read)(black_box(&bytes))));
        }
    }
}

criterion_group!(benches, growth);
criterion_main!(benches);
