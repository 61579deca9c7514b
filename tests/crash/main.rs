//! The `mcpttd` program and its store on a real disk: killed, short of space, and given files that it must not use.
//! The tests of a cluster need etcd, and run only with `--ignored`.

mod archives;
mod cluster;
mod core;
mod files;
mod kills;
mod node;
mod requests;
mod subjects;
