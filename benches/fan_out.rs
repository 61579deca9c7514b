//! A regroup and its removal through a simulated shard, with the 200 to each notice. An element is one notice.
//!
//! actix and the sockets are left out: `mcptt-load` measures the whole.

mod common;

use common::{FIRE, Rig};
use criterion::{BenchmarkId, Criterion, SamplingMode, Throughput, criterion_group, criterion_main};

fn fan_out(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("fan_out");
    group.sampling_mode(SamplingMode::Flat).sample_size(20);
    for users in [1000, 10_000] {
        let mut rig = None;
        group.throughput(Throughput::Elements(2 * users as u64));
        for (kind, list) in [("group_regroup", FIRE), ("user_regroup", &common::user_list(users))] {
            group.bench_function(BenchmarkId::new(kind, users), |bencher| {
                let rig = rig.get_or_insert_with(|| Rig::new(users));
                bencher.iter_custom(|rounds| {
                    for _ in 0..rounds {
                        rig.regroup("dispatcher", "create", list);
                        rig.regroup("dispatcher", "remove", "");
                        rig.expire_transactions();
                    }
                    let (tally, rounds) = (std::mem::take(&mut rig.tally), rounds as usize);
                    assert_eq!((tally.successes, tally.requests), (2 * rounds, 2 * rounds * users));
                    tally.spent
                });
            });
        }
    }
}

criterion_group!(benches, fan_out);
criterion_main!(benches);
