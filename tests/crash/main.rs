//! The `mcpttd` program and its store on a real disk: killed, short of space, and given files that it must not use.

mod core;
mod files;
mod kills;
mod node;
mod requests;
