//! What the benchmarks share.
#![allow(dead_code, unused_imports, reason = "each benchmark uses a part")]

mod rig;

pub use rig::*;

/// That of the server.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
