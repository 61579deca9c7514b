//! Real servers on loopback sockets. Nothing here asserts a duration: every wait is for an event.

mod addresses;
mod admin;
mod api;
mod commands;
mod draining;
mod harness;
#[path = "../issuer/mod.rs"]
mod issuer;
mod keys;
mod media;
mod process;
mod provisioning;
mod records;
mod regroup;
mod streams;
mod systemd;
mod systems;
mod tls;
mod trace;
