//! Three nodes on a real etcd. Run them one at a time: `cargo test --test crash -- --ignored --test-threads 1`.

mod device;
mod etcd;
mod faults;
mod history;
mod operation;
mod site;
