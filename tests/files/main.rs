//! Settings and directory files, as `mcpttd check` and the directory's readers take them.

mod access;
mod clauses;
mod directory;
mod documents;
mod harness;
mod init;
mod saved;
mod settings;
